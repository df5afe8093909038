"""Keys in one plain form, so that equal keys are one key whatever container they came in."""

import itertools
import math
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketches.model.aliases import Key
from beam_sketches.model.coordinates import to_micros
from beam_sketches.model.time.calendar import EPOCH, MICROSECOND

CONVERTED = (np.generic, float, Decimal, date, time, timedelta)
"""The types of key that `plain_key` may turn into another type."""

_PLAIN = frozenset({str, int})


def plain_key(key: Key) -> Key:
    """A key as Python's own numbers, text and tuples, where it has such a form.

    A whole number becomes an int, a time becomes text in UTC, and a missing value becomes None.
    """
    if type(key) in _PLAIN:
        return key
    if type(key) is tuple:
        return tuple(map(plain_key, key))
    if not isinstance(key, CONVERTED):
        return None if type(key).__name__ == "NAType" else key  # Known without importing pandas.
    if isinstance(key, Decimal):
        return _plain_decimal(key)
    if key != key:
        return None
    if isinstance(key, np.datetime64) and np.datetime_data(key.dtype)[0] == "D":
        return str(key)
    if isinstance(key, datetime | np.datetime64):
        return _time_text(key)
    if isinstance(key, np.timedelta64):
        key = key.astype("timedelta64[us]")
    if isinstance(key, np.generic):
        key = key.item()
    if isinstance(key, float):
        return int(key) if key.is_integer() else key
    if isinstance(key, timedelta):
        return str(key // MICROSECOND * MICROSECOND)
    return key.isoformat() if isinstance(key, date | time) else key


def _plain_decimal(key: Decimal) -> Key:
    if key.is_nan():
        return None
    if math.isfinite(near := float(key)) and key == key.to_integral_value():
        return int(key)
    return near if key in (Decimal(repr(near)), Decimal.from_float(near)) else _decimal_text(key)


def _decimal_text(key: Decimal) -> str:
    # Not `normalize`, which rounds to the context's precision.
    text = str(key)
    return text.rstrip("0") if "." in text and "E" not in text else text


def _time_text(key: datetime | np.datetime64) -> str:
    try:
        micros, nanos = to_micros(key)
        moment = EPOCH.replace(tzinfo=None) + micros * MICROSECOND
    except (ValueError, OverflowError):
        return str(key)
    return f"{moment.isoformat(timespec='microseconds')}{nanos:03}" if nanos else moment.isoformat()


def number_keys(keys: Sequence[Key]) -> tuple[list[Key], NDArray[np.intp]]:
    """The distinct keys, made plain, and each row's position among them.

    A key that cannot be hashed counts as unlike any other.
    """
    distinct: dict[Any, int] = {}
    try:
        found = dict.fromkeys(keys)
        if _PLAIN.issuperset(map(type, found)):
            codes = distinct = dict(zip(found, itertools.count()))
        else:
            codes = {key: distinct.setdefault(plain_key(key), len(distinct)) for key in found}
    except TypeError:
        return _number_one_by_one(keys)
    return list(distinct), np.fromiter(map(codes.__getitem__, keys), np.intp, len(keys))


def _number_one_by_one(keys: Sequence[Key]) -> tuple[list[Key], NDArray[np.intp]]:
    distinct: dict[Any, int] = {}
    values: list[Key] = []
    codes = np.empty(len(keys), np.intp)
    for row, key in enumerate(map(plain_key, keys)):
        try:
            codes[row] = distinct.setdefault(key, len(values))
        except TypeError:
            codes[row] = len(values)
        if codes[row] == len(values):
            values.append(key)
    return values, codes
