"""Which columns of a record or a table make an event."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import InvalidEvent, SketchError, with_article
from beam_sketches.model.aliases import Records
from beam_sketches.model.boxes import Box, Boxes, stack_columns
from beam_sketches.model.coordinates import Column, as_array, is_arrow
from beam_sketches.model.domain import Domain
from beam_sketches.model.groups import Index, Labels, sort_rows, tuples_of

_HASHED_BY_ARROW = re.compile(r"(large_)?string|u?int\d+|date32.*")


@dataclass(frozen=True)
class Columns:
    """Maps dicts, Beam rows, Arrow batches and pandas frames to events, by column name.

    `Columns(lo=["start", "miles"], hi=["end", None])` is an interval by a single cell.

    Example:
        >>> boxes = bs.Columns(lo="start", hi="end").boxes([{"start": 60, "end": 120}])
        >>> boxes.lo.tolist(), boxes.hi.tolist()
        ([60], [120])

    Args:
        lo: The column of lower ends, or one an axis in the domain's order.
        hi: The same for upper ends. None, for all or for one axis, means the single cell at `lo`.
        weight: The column of weights. Without one, every event weighs 1.
        inclusive: Whether `hi` itself is covered: one bool, or one an axis.
        spread: Divide each weight evenly among its box's cells, rather than add it to each.
        prorate: Weigh a cell at a box's edge by the share of it that is covered.
        key: The column to build one sketch for each value of. Several give tuples as keys.
        timestamp: The column of event times, which decide windows: times, or seconds since 1970.

    Raises:
        SketchError: A name is not text, or `lo`, `hi` and `inclusive` differ in length.
    """

    lo: str | Sequence[str]
    hi: str | Sequence[str | None] | None = None
    weight: str | None = None
    _: KW_ONLY
    inclusive: bool | Sequence[bool] = False
    spread: bool = False
    prorate: bool = False
    key: str | Sequence[str] | None = None
    timestamp: str | None = None

    def __post_init__(self) -> None:
        for name in ("lo", "hi", "key", "inclusive"):
            if isinstance(value := getattr(self, name), list):
                object.__setattr__(self, name, tuple(value))
        lows, highs = _several(self.lo), _several(self.hi)
        if not lows or self.key == ():
            raise SketchError(f"{'key' if lows else 'lo'} must name at least one column")
        optional = [name for name in (*highs, self.weight, self.timestamp) if name is not None]
        for name in (*lows, *_several(self.key), *optional):
            if not isinstance(name, str):
                raise SketchError(f"a column's name must be text, not {name!r}")
        if self.hi is not None and len(highs) != len(lows):
            raise SketchError(
                f"lo names {len(lows)} columns but hi names {len(highs)}: "
                "give None in hi for an axis of single cells"
            )
        flags = np.asarray(self.inclusive)
        if flags.dtype != bool or flags.shape not in ((), (len(lows),)):
            raise SketchError(f"inclusive must be one bool or one an axis: {self.inclusive!r}")

    @property
    def names(self) -> tuple[str, ...]:
        """Every column that is read, once each."""
        named = (*_several(self.lo), *_several(self.hi), self.weight, *_several(self.key))
        return tuple(dict.fromkeys(name for name in (*named, self.timestamp) if name is not None))

    def boxes(self, data: Records) -> Boxes:
        """Read events, without checking their values.

        Args:
            data: A table (Arrow, pandas, or a dict of columns), a record, or a list of records.

        Returns:
            A batch with one event for each row, which `update` takes.

        Raises:
            InvalidEvent: A column is missing, is there twice, or has several values in a row.
        """
        if isinstance(data, list | tuple) and not hasattr(data, "_fields"):
            data = records_to_table(data, self.names)
        elif not is_table(data, self):
            data = records_to_table([data], self.names)
        ends = axis_ends(self)
        lows, highs = [lo for lo, _, _ in ends], [hi or lo for lo, hi, _ in ends]
        read = {name: read_column(data, name) for name in dict.fromkeys((*lows, *highs))}
        lo = stack_columns([read[name] for name in lows])
        weight = 1 if self.weight is None else read_column(data, self.weight)
        points = np.equal(lows, highs)
        if points.all():
            return Boxes(lo, None, weight, spread=self.spread, prorate=self.prorate)
        hi = stack_columns([read[name] for name in highs])
        flags = (points | self.inclusive).tolist()
        inclusive = flags[0] if len(set(flags)) == 1 else tuple(flags)
        return Boxes(lo, hi, weight, inclusive=inclusive, spread=self.spread, prorate=self.prorate)


def axis_ends(columns: Columns) -> list[tuple[str, str | None, bool]]:
    """For each axis: its column of lower ends, that of upper ends if any, and its `inclusive`."""
    lows = _several(columns.lo)
    flags = np.full(len(lows), columns.inclusive).tolist()
    return list(zip(lows, _several(columns.hi) or [None] * len(lows), flags, strict=True))


class RecordReader:
    """Reads the event of one dict without arrays, which cost far more than one event does.

    Attributes:
        inclusive: Whether the upper end is covered on any axis. A single cell's is.
        is_exact: Whether a Box and that one flag say all that the columns mean.
    """

    def __init__(self, columns: Columns) -> None:
        ends = axis_ends(columns)
        self._lows, self._highs = [lo for lo, _, _ in ends], [hi or lo for lo, hi, _ in ends]
        self._weight = columns.weight
        covered = {inclusive or hi in (None, lo) for lo, hi, inclusive in ends}
        self.inclusive = True in covered
        self.is_exact = len(covered) == 1 and not (columns.spread or columns.prorate)

    def box(self, record: dict[str, Any]) -> Box | None:
        """The record's event, unchecked. None if it lacks an upper end."""
        lo, hi = tuple(map(record.get, self._lows)), tuple(map(record.get, self._highs))
        if any(end is None for end in hi):
            return None
        weight: Any = 1 if self._weight is None else record.get(self._weight)
        return Box(lo, hi, weight) if len(lo) > 1 else Box(lo[0], hi[0], weight)


def _several(names: Any) -> tuple[Any, ...]:
    if names is None:
        return ()
    return names if isinstance(names, tuple) else (names,)


def as_columns(columns: Columns | Mapping[str, Any], domain: Domain | None = None) -> Columns:
    """Accept `Columns` or a dict of its keywords, and check that it fits the domain, if given."""
    if isinstance(columns, Mapping):
        keywords = [field.name for field in dataclasses.fields(Columns)]
        if "lo" not in columns or not set(columns) <= set(keywords):
            raise SketchError(
                f"columns needs 'lo' and may have {', '.join(keywords[1:])}, not {list(columns)}"
            )
        columns = Columns(**columns)
    if not isinstance(columns, Columns):
        raise SketchError(f"columns must be a Columns or a dict of its keywords, not {columns!r}")
    if domain is not None and len(lows := _several(columns.lo)) != domain.ndim:
        raise SketchError(
            f"columns needs one lo for each of the axes {list(domain.names)}, not {list(lows)}"
        )
    return columns


def is_table(data: Any, columns: Columns) -> bool:
    """Whether `data` holds many events in columns, rather than being one record."""
    if isinstance(data, Mapping):
        first = data.get(_several(columns.lo)[0])
        return isinstance(first, list) or getattr(first, "ndim", 0) > 0 or is_arrow(first, "take")
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None and data.ndim == 1
    return is_arrow(data, "num_rows") or (hasattr(data, "iloc") and data.ndim == 2)


def column_names(data: Any) -> list[Any]:
    """The names of a table's columns or of a record's fields."""
    if is_arrow(data, "num_rows"):
        return list(data.schema.names)
    if isinstance(data, np.ndarray | np.void):
        return list(data.dtype.names or ())
    if hasattr(data, "keys"):
        return list(data.keys())
    return [*(getattr(data, "_fields", ()) or getattr(data, "__dict__", ()))]


def _no_column(data: Any, name: str) -> InvalidEvent:
    found = column_names(data)
    where = f"among {found}" if found else f"in {with_article(type(data))}"
    if isinstance(data, list):
        where += ": flatten a list of records, or make it a table with pyarrow.Table.from_pylist"
    elif type(data) is tuple and len(data) == 2:
        where += ": a (key, record) pair needs BuildSketch.PerKey, and no key in columns="
    return InvalidEvent(f"there is no column {name!r} {where}")


def read_field(record: Any, name: str) -> Any:
    """One value of a dict, a Beam row, a named tuple or any object with attributes."""
    try:
        if isinstance(record, Mapping | np.void):
            return record[name]
        return getattr(record, name)
    except (LookupError, AttributeError, ValueError):
        raise _no_column(record, name) from None


def records_to_table(records: Sequence[Any], names: Sequence[str]) -> dict[str, Column]:
    """Turn records into columns of Python objects."""
    table = {}
    for name in names:
        try:
            values = [record[name] for record in records]
        except (LookupError, TypeError, ValueError):
            values = [read_field(record, name) for record in records]
        table[name] = np.fromiter(values, object, len(values))
    return table


def read_column(table: Any, name: str) -> Column:
    """One column of a table. A missing value does not turn its column's integers into floats."""
    _check_column(table, name)
    return _one_value_a_row(table[name], name)


def _check_column(table: Any, name: str) -> None:
    if (count := column_names(table).count(name)) > 1:
        raise InvalidEvent(f"{count} columns are named {name!r}")
    if not count:
        raise _no_column(table, name)


def _one_value_a_row(column: Any, name: str) -> Column:
    if (array := as_array(column)).ndim != 1:
        raise InvalidEvent(f"the column {name!r} must hold one value a row, not {array.shape}")
    return array


def read_keys(table: Any, key: str | Sequence[str]) -> Labels:
    """Each row's key in its plain form: a value of one column, or a tuple from several."""
    if not isinstance(key, str):
        columns = [read_keys(table, name) for name in key]
        if len(lengths := {len(column.codes) for column in columns}) > 1:
            raise InvalidEvent(f"the key columns differ in length: {sorted(lengths)}")
        return tuples_of(columns)
    _check_column(table, key)
    distinct, rows = _distinct_values(table[key])
    column = _one_value_a_row(distinct, key)
    # `tolist` would turn times in nanoseconds into bare integers.
    keys = Labels.of(list(column) if column.dtype.kind in "mM" else column.tolist())
    return keys if rows is None else keys.take(rows)


def _distinct_values(column: Any) -> tuple[Any, Index | None]:
    """A column's distinct values and each row's place among them, where Arrow can find them.

    That saves making a Python object for every row. Any other column comes back as it is.
    """
    if is_arrow(column, "dictionary_encode") and _HASHED_BY_ARROW.fullmatch(str(column.type)):
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        coded = whole.dictionary_encode(null_encoding="encode")
        return coded.dictionary, coded.indices.to_numpy()
    return column, None


def group_rows(*labels: NDArray[np.integer]) -> list[Index]:
    """The rows that agree on every one of the labels, in the labels' order."""
    return list(sort_rows(*labels).rows())
