"""Places events and queries on a domain's cells, and says why any cannot be placed."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import InvalidEvent
from beam_sketches.model import prorating
from beam_sketches.model.axes import Axis, CategoryAxis, Cells, IntAxis
from beam_sketches.model.boxes import Boxes, CellBoxes
from beam_sketches.model.coordinates import Column, Mask, Reading, as_array, read_floats
from beam_sketches.model.corners import split_columns
from beam_sketches.model.domain import Domain
from beam_sketches.model.left_out_labels import widen_to_every_label, with_every_label

MAX_WEIGHT = 1e50
"""Keeps the square of a weight times the largest volume inside float64."""

_CORNER = (tuple, list)


class _Fault(NamedTuple):
    rows: Mask
    axis: str | None
    reason: str
    """A template with one slot for each column."""
    columns: tuple[Column, ...]


class _Side(NamedTuple):
    """Every row on one axis: its ends as read, and its cells before any clipping."""

    axis: Axis
    lo: Reading
    hi: Reading
    first: Cells
    end: Cells

    def overhang(self) -> prorating.Overhang:
        return prorating.overhang(*self)

    def lengths(self, prorate: bool) -> NDArray[np.float64]:
        """In cells."""
        cells = (self.end - self.first).astype(np.float64)
        return np.asarray(cells - np.add(*self.overhang()) if prorate else cells)


class Placement:
    """A batch placed on a domain, with bad rows set aside rather than raised.

    Only a fault of the whole batch, such as a wrong number of axes, raises here.

    Attributes:
        boxes: Every row as cells, cut to the domain. Rejected rows hold placeholders.
        rejected: Which rows are bad; `error(row)` says why.
        clipped: Which good rows reached outside the domain.
        single: Whether the input was one box rather than a batch.
    """

    def __init__(
        self,
        domain: Domain,
        batch: Boxes,
        *,
        clip: bool = False,
        allow_infinite: bool = False,
        deletions: bool = True,
    ) -> None:
        lows, self.single = split_columns(batch.lo, domain.names)
        highs = lows if batch.hi is None else split_columns(batch.hi, domain.names)[0]
        count = len(lows[0])
        if len(highs[0]) != count:
            raise InvalidEvent(f"lo has {count} rows but hi has {len(highs[0])}")
        self._faults: list[_Fault] = []
        self.rejected = np.zeros(count, bool)
        self.clipped = np.zeros(count, bool)
        firsts, lasts = [], []
        self._batch = batch
        self._sides: list[_Side] = []
        for index, inclusive in enumerate(_inclusive_axes(batch, domain)):
            name, axis = domain.names[index], domain.axes[index]
            ends = (lows[index],) if batch.hi is None else (lows[index], highs[index])
            self._sides.append(
                side := self._place_axis(name, axis, ends, inclusive, allow_infinite)
            )
            first, end = side.first, side.end
            if count and (first.min() < 0 or end.max() > axis.cells):
                self._mark_outside(name, axis, ends, first, end, clip)
                first, end = np.clip(first, 0, axis.cells), np.clip(end, 0, axis.cells)
            firsts.append(first)
            lasts.append(end)
        self._weight = weight = self._read_weights(batch.weight, count, deletions)
        if batch.spread:
            volume = math.prod(side.lengths(batch.prorate) for side in self._sides)
            weight = weight / np.where(volume > 0, volume, 1)
        self.boxes = CellBoxes(_as_corners(firsts), _as_corners(lasts), weight)
        self.clipped &= ~self.rejected

    def effective(self) -> Mask:
        """Which rows change a sketch: good, not empty and with a weight."""
        rows: Mask = (self.boxes.weight != 0) & ~self.rejected
        for first, end in zip(self.boxes.lo.T, self.boxes.hi.T, strict=True):
            rows &= first < end
        return rows

    def events(self) -> CellBoxes:
        """The boxes that change a sketch."""
        if self._batch.prorate:
            boxes = self.pieces()[0]
            return boxes.take(boxes.weight != 0)
        rows = self.effective()
        return self.boxes if rows.all() else self.boxes.take(rows)

    def pieces(self) -> tuple[CellBoxes, prorating.RowNumbers]:
        """Boxes for every good row, and the row of each. An empty one has no weight.

        A row is one box, unless it is prorated.
        """
        boxes, rows = self.boxes, np.flatnonzero(~self.rejected)
        if not (effective := self.effective()).all():
            boxes = boxes._replace(weight=boxes.weight * effective).take(rows)
        for index, side in enumerate(self._sides if self._batch.prorate else ()):
            head, tail = side.overhang()
            # Where a box was clipped, it covers the domain's own edge cell whole.
            inside = prorating.Overhang(
                head * (side.first >= 0), tail * (side.end <= side.axis.cells)
            )
            boxes, rows = prorating.cut_edges(boxes, rows, index, inside)
        return boxes, rows

    def rounding(self) -> tuple[float, float]:
        """The good rows' absolute mass on whole cells, and as given. Both are before clipping."""
        sizes, sides = np.abs(self._weight) * ~self.rejected, self._sides
        if self._batch.spread:
            kept = np.all([side.first < side.end for side in sides], axis=0)
            return float(sizes[kept].sum()), float(sizes.sum())
        placed = (sizes * math.prod(side.lengths(self._batch.prorate) for side in sides)).sum()
        return float(placed), float((sizes * math.prod(side.lengths(True) for side in sides)).sum())

    def error(self, row: int) -> InvalidEvent:
        """Why a rejected row was rejected."""
        fault = next(fault for fault in self._faults if fault.rows[row])
        values = [_plain(column[row]) for column in fault.columns]
        reason = fault.reason.format(*map(_show, values))
        return InvalidEvent(reason, row, fault.axis, values[0])

    def checked(self) -> "Placement":
        """Raise the first rejected row's error, if there is one."""
        if self._faults:
            raise self.error(int(self.rejected.argmax()))
        return self

    def reject(self, rows: Mask, axis: str | None, reason: str, *columns: Column) -> None:
        """Set rows aside. `reason` has a slot for the value of each of the columns."""
        if rows.any():
            self._faults.append(_Fault(rows, axis, reason, columns))
            self.rejected |= rows

    def _place_axis(
        self, name: str, axis: Axis, ends: tuple[Column, ...], inclusive: bool, infinite: bool
    ) -> _Side:
        readings = [axis._read(column, infinite) for column in ends]
        for column, reading in zip(ends, readings, strict=True):
            for rows, reason in reading.faults:
                self.reject(rows, name, f"{{}} {reason}", column)
        lo, hi = readings[0], readings[-1]
        if isinstance(axis, CategoryAxis):
            reason = "labels have no order, so lo {} and hi {} must be the same"
            self.reject(lo.values != hi.values, name, reason, *ends)
        elif lo is not hi:
            backwards = lo.values > hi.values
            if np.any(lo.nanos):
                backwards |= (lo.values == hi.values) & (lo.nanos > hi.nanos)
            self.reject(backwards, name, "the bounds are reversed: lo {} is above hi {}", *ends)
        first, end = axis._span(lo, hi, inclusive)
        if self._batch.prorate and lo is not hi and not isinstance(axis, CategoryAxis):
            long = prorating.has_length(lo, hi)
            if inclusive and not isinstance(axis, IntAxis):
                # The end itself covers no share of a cell.
                first, end = np.where(long, axis._span(lo, hi, False), (first, end))
            elif self._batch.spread and not inclusive:
                first, end = np.where(long, (first, end), axis._span(lo, hi, True))
        return _Side(axis, lo, hi, first, end)

    def _mark_outside(
        self, name: str, axis: Axis, ends: tuple[Column, ...], first: Cells, end: Cells, clip: bool
    ) -> None:
        if clip:
            self.clipped |= (first < 0) | (end > axis.cells)
            return
        reason = f"{{}} is outside the domain {axis}; widen the axis, or ask for clipping"
        self.reject((first < 0) | (first > axis.cells), name, reason, ends[0])
        self.reject(end > axis.cells, name, reason, ends[-1])

    def _read_weights(self, weight: Any, count: int, deletions: bool) -> NDArray[np.float64]:
        given = as_array(weight)
        if given.shape not in ((), (count,)):
            raise InvalidEvent(f"expected one weight or {count}, not the shape {given.shape}")
        if given.dtype == bool:
            given = given.astype(np.float64)
        elif given.dtype == object and {bool, np.bool_} & set(map(type, given.flat)):
            plain = (int(each) if type(each) in (bool, np.bool_) else each for each in given.flat)
            given = np.fromiter(plain, object).reshape(given.shape)
        values, faults, _ = read_floats(given.reshape(-1))
        if not deletions:
            advice = "and this sketch only adds: use a WaveletSketch for deletions"
            faults = [*faults, (values < 0, f"is negative, {advice}")]
        too_large = (np.abs(values) > MAX_WEIGHT, f"is larger than {MAX_WEIGHT:g}")
        for rows, reason in (*faults, too_large):
            if rows.any():
                rows, column = np.broadcast_to(rows, count), np.broadcast_to(given, count)
                self.reject(rows, None, f"the weight {{}} {reason}", column)
        return np.full(count, values)


def _as_corners(columns: list[Cells]) -> Cells:
    """Stack each axis's column into (n, d) cells. For speed, a single column is not copied."""
    corners = columns[0][:, None] if len(columns) == 1 else np.stack(columns, axis=1)
    return np.ascontiguousarray(corners, np.int64)


def _inclusive_axes(batch: Boxes, domain: Domain) -> list[bool]:
    flags = np.asarray(batch.inclusive)
    if flags.dtype != bool or flags.shape not in ((), (domain.ndim,)):
        raise InvalidEvent(f"inclusive must be one bool or {domain.ndim}: {batch.inclusive!r}")
    return [bool(flag) or batch.hi is None for flag in np.full(domain.ndim, flags)]


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value


def _show(value: Any) -> str:
    if isinstance(value, int) and value.bit_length() > 256:
        return f"a {value.bit_length()}-bit integer"
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 80 else f"{text[:77]}..."


def place_one(
    domain: Domain, lo: Any, hi: Any, *, clip: bool, inclusive: bool = False
) -> tuple[list[int], list[int]] | None:
    """The cells of one good box in plain Python values. For anything else, use `Placement`."""
    axes = domain.axes
    if hi is None:
        hi, inclusive = lo, True
    if len(axes) == 1:
        lo, hi = (lo,), (hi,)
    elif type(lo) is dict and type(hi) is dict and lo.keys() == hi.keys() == set(domain.names):
        lo, hi = [lo[name] for name in domain.names], [hi[name] for name in domain.names]
    elif not (type(lo) in _CORNER and type(hi) in _CORNER and len(lo) == len(hi) == len(axes)):
        return None
    firsts, ends = [], []
    for axis, low, high in zip(axes, lo, hi, strict=True):
        if (span := axis._one_span(low, high, inclusive)) is None:
            return None
        first, end = span
        if first < 0 or end > axis.cells:
            if not clip:
                return None
            first, end = min(max(first, 0), axis.cells), min(max(end, 0), axis.cells)
        if first >= end:
            return None
        firsts.append(first)
        ends.append(end)
    return firsts, ends


class Queries(NamedTuple):
    """Query boxes as (n, d) cells, cut to the domain. One wholly outside has `lo == hi`."""

    lo: Cells
    hi: Cells
    single: bool

    def nonempty(self) -> Mask:
        """Which queries cover a cell."""
        return np.asarray((self.lo < self.hi).all(axis=1))


def place_queries(domain: Domain, lo: Any, hi: Any = None) -> Queries:
    """Check queries and clip them to the domain. Without `hi` they are single cells.

    An axis of labels that the corners leave out is covered whole.
    """
    if (one := place_one(domain, lo, hi, clip=True)) is not None:
        return Queries(np.array([one[0]], np.int64), np.array([one[1]], np.int64), True)
    lo, hi = with_every_label(lo, domain), with_every_label(hi, domain)
    placed = Placement(domain, Boxes(lo, hi), clip=True, allow_infinite=True).checked()
    widen_to_every_label(placed.boxes, lo, domain)
    return Queries(placed.boxes.lo, placed.boxes.hi, placed.single)
