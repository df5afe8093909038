"""Conditions such as `status=ok`, which pick the rows to read."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.errors import SketchError
from beam_sketches.model.coordinates import Column, Mask, Reading
from beam_sketches.readers.options import Ambiguous, Kind, ReadOptions
from beam_sketches.readers.values import durations, numerals, times
from beam_sketches.readers.values.conversion import as_mask, as_text

_CONDITION = re.compile(r"\s*([^=!<>]*[^=!<>\s])\s*(==?|!=|<=?|>=?)(?![=<>])\s*(.*?)\s*", re.DOTALL)


class _Stretch(NamedTuple):
    """The values that a text stands for: one, a CIDR block's addresses, or a day's instants."""

    kind: Kind
    first: Any
    last: Any


class Condition(NamedTuple):
    """A test of one column. `=` and `!=` may have several values, of which any one matches."""

    column: str
    operator: str
    values: tuple[str, ...]

    @property
    def orders(self) -> bool:
        """Whether this is a test of order, not of equality."""
        return self.operator[0] in "<>"

    def test(
        self, array: Any, read: Callable[[Kind], Reading], options: ReadOptions
    ) -> tuple[Mask, Sequence[tuple[Mask, str]]]:
        """Which rows pass, and the faults of any that cannot be compared.

        Those count as passing, so that they are reported as bad rows rather than skipped.
        """
        passes = np.zeros(len(array), bool)
        for value in self.values:
            if (stretch := _stretch(value, options, self.orders)) is None:
                passes |= _same_text(as_text(array), value)
                continue
            values, faults, _ = read(stretch.kind)
            unreadable = np.zeros(len(array), bool)
            for rows, _ in faults:
                unreadable |= rows
            passes |= _compare(values, self.operator, stretch) & ~unreadable
            if self.orders:
                return passes | unreadable, faults
        return ~passes if self.operator == "!=" else passes, ()


def parse_conditions(texts: Sequence[str], options: ReadOptions) -> tuple[Condition, ...]:
    """Read conditions. A row must meet all, but several `=` of one column are alternatives."""
    found: dict[tuple[str, str, str], Condition] = {}
    for text in texts:
        if not isinstance(text, str) or not (parts := _CONDITION.fullmatch(text)):
            raise SketchError(
                f"{options.spell('where', text)}: expected a column, one of = != < <= > >=, "
                "and a value"
            )
        new = Condition(parts[1], parts[2].replace("==", "="), (parts[3],))
        try:
            if _stretch(parts[3], options, new.orders) is None and new.orders:
                raise ValueError("is no number, time, duration or address, so it has no order")
        except (ValueError, Ambiguous) as fault:
            raise SketchError(f"{options.spell('where', text)}: {parts[3]!r} {fault}") from None
        old = found.setdefault(key := (*new[:2], parts[3] * new.orders), new._replace(values=()))
        found[key] = old._replace(values=old.values + new.values)
    return tuple(found.values())


def _stretch(text: str, options: ReadOptions, orders: bool) -> _Stretch | None:
    """The range that a value stands for, or None for text, such as the code 01001."""
    plain = dataclasses.replace(options, decimal=".")
    if numerals.ADDRESS.fullmatch(text):
        first, last = (numerals.parse_integer(text, plain, last=end) for end in (False, True))
        return _Stretch("int", first, last)
    if numerals.is_number(text) and (orders or re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text)):
        if not orders and re.fullmatch(r"-?\d+", text):
            return _Stretch("int", int(text), int(text)) if abs(int(text)) < 2**63 else None
        return _Stretch("float", number := numerals.parse_float(text, plain), number)
    options = times.options_for_typed(text, options)
    if times.is_time(text) and (orders or re.match(r"\d{4}-\d\d-\d\d", text)):
        first = times.parse_time(text, options)
        last = (times.next_day(text, options) or first + 1) - 1
        return _Stretch("time", *(np.datetime64(end // 1000, "us") for end in (first, last)))
    with contextlib.suppress(ValueError):
        if orders:
            length = np.timedelta64(durations.parse_duration(text, options) // 1000, "us")
            return _Stretch("duration", length, length)
    return None


def _same_text(texts: Any, value: str) -> Mask:
    texts = pc.utf8_trim_whitespace(texts)
    if value.lower() in ("true", "false"):
        texts, value = pc.utf8_lower(texts), value.lower()
    elif len(value) > 1 and value[0] == value[-1] and value[0] in "'\"":
        value = value[1:-1].strip()
    return as_mask(pc.equal(texts, pa.scalar(value, pa.string())))


def _compare(values: Column, operator: str, stretch: _Stretch) -> Mask:
    before, after = values < stretch.first, values > stretch.last
    outcomes = {"<": before, "<=": ~after, ">": after, ">=": ~before}
    return np.asarray(outcomes.get(operator, ~(before | after)))
