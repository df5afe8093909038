"""Turns whatever a user passes as coordinates into typed columns, losing no digit."""

import math
import numbers
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import InvalidEvent
from beam_sketches.model.time.calendar import EPOCH, MICROSECOND, micros_of

Column = NDArray[Any]
Mask = NDArray[np.bool_]

INT_LIMIT = 2**63 - 1
"""Integers beyond this size are read as this size, which is outside every axis."""

TOO_FAR = "is too far from 1970"


class Reading(NamedTuple):
    """A column as numbers. Rows under a fault's mask hold a placeholder."""

    values: Column
    faults: Sequence[tuple[Mask, str]] = ()
    nanos: Column | int = 0
    """What a time has beyond its whole microseconds."""


def as_array(data: Any) -> Column:
    """Like `np.asarray`, but with no cast to float, which loses digits.

    Python values therefore stay objects, and so do the values of a column that has a gap.
    """
    if is_arrow(data, "type") and hasattr(data, "take"):
        return _read_arrow(data)
    if hasattr(data, "iloc") and data.ndim == 1 and not isinstance(data.dtype, np.dtype):
        if getattr(data.dtype, "tz", None) is not None:
            data = data.dt.tz_convert(None)
        elif data.hasnans:
            return np.asarray(data.astype(object).to_numpy(object, na_value=None))
    if isinstance(data, np.ma.MaskedArray) and np.ma.getmask(data).any():
        return np.array(data.tolist(), dtype=object)
    if hasattr(data, "__array__"):
        return np.asarray(data)
    if isinstance(data, list | tuple) and data and isinstance(data[0], np.ndarray):
        # Casting whole arrays to objects would turn nanosecond times into bare integers.
        data = [list(row) if np.ndim(row) else row for row in data]
    try:
        return np.array(data, dtype=object)
    except ValueError as error:
        raise InvalidEvent("the rows differ in shape") from error


def is_arrow(data: Any, attribute: str) -> bool:
    """Whether `data` is an Arrow object with this attribute, known without importing Arrow."""
    return type(data).__module__.startswith("pyarrow") and hasattr(data, attribute)


def _read_arrow(column: Any) -> Column:
    if hasattr(column.type, "value_type") and hasattr(column.type, "index_type"):
        column = column.cast(column.type.value_type)
    kind = str(column.type)
    if kind.startswith("date64"):
        column = column.cast("date32", safe=False)
    # Times have a missing value of their own, and some have no Python form.
    if not kind.startswith(("timestamp", "date", "duration")) and (
        column.null_count or kind.startswith("extension")
    ):
        return np.fromiter(column.to_pylist(), object, len(column))
    return np.asarray(column.to_numpy(zero_copy_only=False))


def narrow(column: Column) -> Column:
    """Give a column of objects a machine type, where they all have the same plain type."""
    if column.dtype == object:
        types = set(map(type, column))
        try:
            if types <= {int, np.int64, np.int32}:
                return column.astype(np.int64)
            if types <= {float, np.float64}:
                return column.astype(np.float64)
        except OverflowError:
            pass
    return column


def read_each(column: Column, convert: Callable[[Any], Any], dtype: Any) -> Reading:
    """The slow way, value by value. `convert` raises ValueError with the words for a fault."""
    values = np.zeros(len(column), dtype)
    faults: dict[str, Mask] = {}
    for row, value in enumerate(column):
        try:
            values[row] = convert(value)
        except ValueError as fault:
            if str(fault) not in faults:
                faults[str(fault)] = np.zeros(len(column), bool)
            faults[str(fault)][row] = True
    return Reading(values, [(mask, reason) for reason, mask in faults.items()])


def _to_float(value: Any) -> float:
    if isinstance(value, bool | np.timedelta64) or not isinstance(value, numbers.Real | Decimal):
        raise ValueError("is not a number")
    try:
        return float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf


def _to_integer(value: Any, allow_infinite: bool) -> int:
    number = _to_float(value)
    if math.isinf(number) and allow_infinite:
        return INT_LIMIT if number > 0 else -INT_LIMIT
    if not math.isfinite(number):
        raise ValueError("is not finite")
    if value != int(value):
        raise ValueError("is not a whole number")
    return max(-INT_LIMIT, min(int(value), INT_LIMIT))


def read_floats(column: Column, allow_infinite: bool = False) -> Reading:
    """Read real numbers."""
    column = narrow(column)
    if column.dtype.kind in "iuf":
        reading = Reading(np.asarray(column, np.float64))
    else:
        reading = read_each(column, _to_float, np.float64)
    bad = np.isnan(reading.values) if allow_infinite else ~np.isfinite(reading.values)
    if not bad.any():
        return reading
    return Reading(np.where(bad, 0.0, reading.values), [*reading.faults, (bad, "is not finite")])


def read_integers(column: Column, allow_infinite: bool = False) -> Reading:
    """Read whole numbers, exactly."""
    column = narrow(column)
    if column.dtype == np.uint64:
        column = np.minimum(column, np.uint64(INT_LIMIT))
    if column.dtype.kind in "iu":
        return Reading(np.asarray(column, np.int64))
    if column.dtype.kind != "f":
        return read_each(column, lambda value: _to_integer(value, allow_infinite), np.int64)
    floats, faults, _ = read_floats(column, allow_infinite)
    huge = np.abs(floats) >= 2.0**63
    values = np.where(huge, 0, floats).astype(np.int64)
    values[huge] = np.where(floats[huge] > 0, INT_LIMIT, -INT_LIMIT)
    return Reading(values, [*faults, (floats != np.floor(floats), "is not a whole number")])


def to_micros(value: Any) -> tuple[int, int]:
    """Return a time's microseconds since 1970 and its further nanoseconds. No zone means UTC."""
    if isinstance(value, str):
        try:
            value = datetime.fromisoformat(value)
        except ValueError:
            raise ValueError("is not an ISO 8601 time") from None
    if isinstance(value, date | np.datetime64) and value != value:
        raise ValueError("is not a time")
    if isinstance(value, np.datetime64):
        micros, faults, nanos = read_times(np.array([value]))
        for rows, reason in faults:
            if rows[0]:
                raise ValueError(reason)
        return int(micros[0]), int(np.max(nanos))
    if isinstance(value, datetime):
        zoned = value.replace(tzinfo=UTC) if value.utcoffset() is None else value
        return micros_of(zoned), getattr(value, "nanosecond", 0)
    if isinstance(value, date):
        return (value - EPOCH.date()) // MICROSECOND, 0
    if hasattr(value, "to_utc_datetime"):  # Beam's Timestamp, known without importing Beam
        return int(value.micros), 0
    raise ValueError("is not a time (give a datetime, a datetime64 or ISO 8601 text)")


def read_times(column: Column) -> Reading:
    """Read times as microseconds since 1970."""
    if column.dtype.kind != "M":
        pairs, faults, _ = read_each(column, to_micros, (np.int64, 2))
        return Reading(pairs[:, 0], faults, pairs[:, 1])
    missing = np.isnat(column)
    if missing.any():
        column = np.where(missing, np.datetime64("1970"), column)
    faults, nanos = [(missing, "is not a time")], 0
    unit, count = np.datetime_data(column.dtype)
    if unit not in ("us", "generic") and np.can_cast(column.dtype, "datetime64[us]"):
        # A cast to a finer unit would wrap round in silence, or on newer NumPy fail every row.
        tick = int(np.array(count, f"m8[{unit}]").astype("m8[us]").astype(np.int64))
        far = np.abs(column.astype(np.int64)) > INT_LIMIT // 2 // tick
        faults.append((far, TOO_FAR))
        column = np.where(far, np.zeros((), column.dtype), column) if far.any() else column
    micros = column.astype("datetime64[us]")
    if unit == "ns":
        nanos = (column - micros).astype(np.int64)
    return Reading(micros.astype(np.int64), faults, nanos)
