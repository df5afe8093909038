"""Reads a table's rows as typed columns, and says where and why a row is bad."""

import dataclasses
import functools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.errors import SketchError
from beam_sketches.model.coordinates import Column, Mask, Reading
from beam_sketches.model.time import calendar, lengths
from beam_sketches.model.time.lengths import NANOS_IN
from beam_sketches.readers.formats.table import Chunk, Piece, Table
from beam_sketches.readers.layout import AxisColumns, Layout
from beam_sketches.readers.options import BadRow, Kind, ReadOptions, quoted
from beam_sketches.readers.values import conventions, split_times, times
from beam_sketches.readers.values.conversion import (
    EMPTY,
    AmbiguousRow,
    as_mask,
    as_text,
    convert,
    holds,
    is_missing,
)

_LAST_DAY = r"^\s*(9999-12-31|12/31/9999|31[-./]12[-./]9999)"
_LAST_DAY_NANOS = 1000 * calendar.LAST_DAY


class Rows:
    """A chunk's columns as numbers, times or labels. Bad rows stay in them, with dummy values.

    Attributes:
        lo: A column an axis. Times are rounded outward to microseconds.
        hi: The same. It is `lo` itself where every row is one cell.
        bad: Which rows have been rejected so far.
        filtered: How many rows the layout's conditions took out of the chunk.
    """

    def __init__(
        self,
        table: Table,
        chunk: Chunk,
        layout: Layout,
        kinds: Sequence[Kind],
        options: ReadOptions,
        addresses: Collection[str] = (),
    ) -> None:
        self.table, self.chunk, self.options, self._addresses = table, chunk, options, addresses
        self._reasons: dict[int, str] = {}
        self.filtered = 0
        self.bad = np.zeros(len(chunk), bool)
        if layout.where:
            self._filter(layout)
        ends = [self._read_axis(axis, kind) for axis, kind in zip(layout.axes, kinds, strict=True)]
        self.lo, self.hi = [lo for lo, _ in ends], [hi for _, hi in ends]
        self.weight = None if layout.weight is None else self._read(layout.weight, "weight").values
        self.stamps = None
        if layout.stamp is not None:
            self.stamps = self._read_stamps(layout, kinds, *layout.stamp)

    def reject(self, row: int, reason: str) -> None:
        """Mark a row as bad. Its first reason is kept."""
        self.bad[row] = True
        self._reasons.setdefault(row, reason)

    def bad_rows(self) -> list[BadRow]:
        """The rejected and malformed rows, in the file's order."""
        found, label = list(self.chunk.malformed), self.table.source.label
        for row, reason in self._reasons.items():
            if (record := self.chunk.record(row)).reorders:
                raise SketchError(
                    f"{label}, line {record.line}: a second header has the columns in another "
                    "order: give each part as a file of its own"
                )
            if not record.filler:
                found.append(BadRow(label, record.line, reason, record.text))
        return sorted(row._replace(text=_encodable(row.text)) for row in found)

    def _filter(self, layout: Layout) -> None:
        kept, faults = ~self.bad, []
        for test in layout.where:
            read = functools.partial(self._convert, test.column)
            passes, found = test.test(self.chunk.columns[test.column], read, self.options)
            kept &= passes
            faults += [(test.column, rows, reason) for rows, reason in found]
        self.filtered = int(np.count_nonzero(~kept))
        self.chunk, self.bad = self.chunk.take(np.flatnonzero(kept)), self.bad[kept]
        for name, rows, reason in faults:
            self._reject_values(name, rows[kept], reason)

    def _convert(
        self, name: str, kind: Kind, array: Any = None, last: bool | None = None, **changes: Any
    ) -> Reading:
        array = self.chunk.columns[name] if array is None else array
        changes |= {"decimal": "."} if name in self._addresses else {}
        options = dataclasses.replace(self.options, **changes) if changes else self.options
        try:
            return convert(array, kind, options, last=last)
        except AmbiguousRow as doubt:
            value = as_text(array[doubt.row : doubt.row + 1])[0].as_py()
            reason = f"column {name!r}: {quoted(value)} {doubt.cause}"
            line = self.chunk.record(doubt.row).line
            error = BadRow(self.table.source.label, line, reason, "").error(self.table.unit)
            raise error from doubt.cause

    def _read(self, name: str, kind: Kind, last: bool | None = None, **changes: Any) -> Reading:
        reading = self._convert(name, kind, None, last, **changes)
        for rows, reason in reading.faults:
            self._reject_values(name, rows, reason)
        return reading

    def _read_stamps(self, layout: Layout, kinds: Sequence[Kind], name: str, kind: Kind) -> Column:
        for axis, axis_kind, lo in zip(layout.axes, kinds, self.lo, strict=True):
            if (axis.lo, axis_kind) == (name, kind):
                return lo
        # Beam's timestamps are seconds, unless told otherwise.
        return self._read(name, kind, epoch=self.options.epoch or "s").values

    def _reject_values(self, name: str, rows: Mask, reason: str) -> None:
        if len(places := np.flatnonzero(rows)):
            if self.table.declared.get(name) == "degrees" and reason == EMPTY:
                reason += ", so the geometry is missing, empty or unreadable"
            values = as_text(self.chunk.columns[name].take(places)).to_pylist()
            for row, value in zip(places.tolist(), values, strict=True):
                self.reject(row, f"column {name!r}: {quoted(value)} {reason}")

    def _read_axis(self, axis: AxisColumns, kind: Kind) -> tuple[Column, Column]:
        lo = self._read(axis.lo, kind, last=False)
        numeric = kind not in ("time", "label")
        if numeric and self.table.counts_from_one(axis.lo):
            lo = Reading(lo.values - 1)
        if axis.is_point:
            blocks = kind in ("int", "number") and holds(self.chunk.columns[axis.lo], "/")
            return lo.values, (self._read(axis.lo, kind, last=True) if blocks else lo).values
        hi, unended = self._read_end(axis, kind)
        if axis.duration is not None:
            hi = self._add_duration(lo, hi, axis.duration)
        elif numeric and self.table.counts_from_one(axis.hi or ""):
            hi = Reading(hi.values - axis.inclusive)  # The same cells, however they are asked for.
        elif kind == "time" and self.options.repeated_hour and (hi.values < lo.values).any():
            lo, hi = self._cross_clock_change(axis, lo, hi)
        ends = hi.values if kind != "time" else _round_up(lo, hi, axis.covers_hi)
        if axis.until is not None:
            until = np.asarray(axis.read_until(kind, self.options))
            ends = np.where(unended, until.astype("M8[us]") if kind == "time" else until, ends)
            late = unended & (ends < lo.values) & (not axis.wrap)
            self._reject_values(
                axis.lo, late, f"is after {axis.until}, where rows with no end stop"
            )
        return lo.values, ends

    def _read_end(self, axis: AxisColumns, kind: Kind) -> tuple[Reading, Mask]:
        """An axis's upper ends or durations, and which rows have none."""
        name = axis.hi or axis.duration or ""
        array, last = self.chunk.columns[name], True if axis.covers_hi else None
        kind = "duration" if kind == "time" and axis.hi is None else kind

        def has_no_end() -> Mask:
            written = self.chunk.columns[name]
            return _has_no_end(written) | split_times.lacks_time(written, axis.lo, name)

        unended = np.zeros(len(array), bool)
        if axis.until is not None:
            unended = has_no_end()
            array = pc.if_else(unended, pa.scalar(None, array.type), array)
        reading = self._convert(name, kind, array, last)
        advice = self.options.advise("; {} gives an end to rows that have none", "until")
        for rows, reason in reading.faults:
            if advice and axis.until is None:
                self._reject_values(name, rows & has_no_end(), reason + advice)
            self._reject_values(name, rows & ~unended, reason)
        return reading, unended

    def _add_duration(self, lo: Reading, length: Reading, name: str) -> Reading:
        with np.errstate(over="ignore"):
            hi = lo.values + length.values
        if hi.dtype.kind == "M":
            carry, nanos = divmod(lo.nanos + length.nanos, 1000)
            return Reading(hi + np.asarray(carry).astype("m8[us]"), (), nanos)
        self._reject_values(name, length.values < 0, lengths.NEGATIVE)
        self._reject_values(name, ~(hi >= lo.values), lengths.TOO_LONG)
        return Reading(hi)

    def _cross_clock_change(
        self, axis: AxisColumns, lo: Reading, hi: Reading
    ) -> tuple[Reading, Reading]:
        """Mend rows such as 01:50 to 01:10, which span the moment when the clocks went back."""
        assert axis.hi is not None
        first = self._convert(axis.lo, "time", repeated_hour="earlier").values
        last = self._convert(axis.hi, "time", repeated_hour="later").values
        backwards = hi.values < lo.values
        return (
            lo._replace(values=np.where(backwards, first, lo.values)),
            hi._replace(values=np.where(backwards, last, hi.values)),
        )


def _encodable(text: str) -> str:
    """Replace bytes that were not UTF-8 by escapes, so that a sink can write the text."""
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace")


def _round_up(lo: Reading, hi: Reading, inclusive: bool) -> Column:
    """Upper ends in whole microseconds. A box stays empty, or reversed, if it was."""
    if not (np.any(lo.nanos) or np.any(hi.nanos)):
        return hi.values
    close = lo.values == hi.values
    up = (np.asarray(hi.nanos) > 0) & ~(close & (hi.nanos <= lo.nanos)) & (not inclusive)
    shift = (up & (hi.values >= lo.values)).astype(np.int64) - (close & (hi.nanos < lo.nanos))
    return np.asarray(hi.values + shift.astype("m8[us]"))


def _has_no_end(array: Any) -> Mask:
    """Which values are missing, or are the last day of 9999, as databases mark an open row."""
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    if pa.types.is_timestamp(array.type):
        last = min(_LAST_DAY_NANOS // NANOS_IN[array.type.unit], 2**63 - 1000)
        marks = pc.greater_equal(array.cast(pa.int64()), last)
    elif pa.types.is_string(array.type):
        marks = pc.or_(is_missing(array), pc.match_substring_regex(array, _LAST_DAY))
    else:
        marks = array.is_null(nan_is_null=True)
    return as_mask(marks.fill_null(True))


def read_rows(
    table: Table, layout: Layout, kinds: Sequence[Kind], piece: Piece | None = None
) -> Iterator[Rows]:
    """The rows of a piece of a table, or of all of it."""
    uses = layout.uses(kinds)
    # A column with two meanings is kept as text.
    wanted: dict[str, Kind] = {}
    for name, kind in uses:
        wanted[name] = kind if wanted.get(name, kind) == kind else "label"
    ordered = [test.column for test in layout.where if test.orders]
    numeric = list(
        dict.fromkeys([name for name, kind in uses if kind not in ("label", "key")] + ordered)
    )
    decimal, addresses = conventions.settle_decimal(table, numeric)
    options = dataclasses.replace(table.options, decimal=decimal)
    for chunk in table.chunks(wanted, piece, decimal):
        try:
            rows = Rows(table, chunk, layout, kinds, options, addresses)
        except ValueError as error:
            if not isinstance(error.__cause__, times.UnknownDateOrder):
                raise
            dated = [name for name, kind in uses if kind == "time"]
            order = conventions.shown_date_order(table, dated + [t.column for t in layout.where])
            options = dataclasses.replace(options, date_order=order)
            rows = Rows(table, chunk, layout, kinds, options, addresses)
        yield rows
