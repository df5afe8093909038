"""Turns rows into checked batches of boxes on a domain."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.model.axes import Axis, FloatAxis, IntAxis, TimeAxis
from beam_sketches.model.batches import take_boxes
from beam_sketches.model.boxes import Boxes, stack_columns
from beam_sketches.model.coordinates import Column
from beam_sketches.model.domain import Domain
from beam_sketches.model.groups import Index
from beam_sketches.model.placement import MAX_WEIGHT, Placement
from beam_sketches.model.time.calendar import MICROSECOND, micros_of
from beam_sketches.model.time.lengths import MICROS_IN
from beam_sketches.readers.formats.table import Piece, Table
from beam_sketches.readers.layout import Layout, kind_of
from beam_sketches.readers.options import BadRow
from beam_sketches.readers.rows import Rows, read_rows
from beam_sketches.readers.values.conversion import as_text
from beam_sketches.readers.values.wrapping import unwrap


class Batch(NamedTuple):
    """The good rows of a chunk as boxes, and the bad ones.

    Attributes:
        rows: Each box's row in `source`, or None if box i is row i. A wrapped row is two boxes.
    """

    boxes: Boxes
    rows: Index | None
    source: Rows
    bad_rows: list[BadRow]
    accepted: int
    clipped: int
    domain: Domain

    @property
    def filtered(self) -> int:
        """How many further rows the conditions passed over."""
        return self.source.filtered

    def rounding(self, steps_needed: bool) -> tuple[float, float]:
        """The boxes' mass on whole cells, and as given. Zeros where no end is ever rounded.

        `steps_needed` says whether the method of that name found any.
        """
        sides = zip(self.domain.axes, self.source.lo, self.source.hi, strict=True)
        if not any(
            isinstance(axis, FloatAxis | TimeAxis) and lo is not hi for axis, lo, hi in sides
        ):
            return 0.0, 0.0
        boxes, (axis, *others) = self.boxes, self.domain.axes
        plain = not (others or boxes.spread or np.any(boxes.inclusive))
        if plain and isinstance(axis, TimeAxis) and not steps_needed:
            # Nothing was rounded, so the rows need not be placed to find their mass.
            cells = (boxes.hi - boxes.lo).view(np.int64) / (axis.step // MICROSECOND)
            mass = float((np.abs(boxes.weight) * cells).sum())
            return mass, mass
        return Placement(self.domain, self.boxes, clip=True).rounding()

    def steps_needed(self) -> dict[str, int]:
        """For each time axis whose ranges are rounded, a step in microseconds that rounds none."""
        needed, good = {}, ~self.source.bad if self.source.bad.any() else slice(None)
        for (name, axis), lo, hi in zip(
            self.domain.items(), self.source.lo, self.source.hi, strict=True
        ):
            if isinstance(axis, TimeAxis) and lo is not hi:
                offsets = np.append(lo[good], hi[good]).view(np.int64) - micros_of(axis.start)
                if not _divides(step := axis.step // MICROSECOND, offsets):
                    finer = (unit for unit in MICROS_IN.values() if not step % unit)
                    needed[name] = next(unit for unit in finer if _divides(unit, offsets))
        return needed

    def count_empty(self) -> int:
        """How many of the rows are boxes that end where they start, and so cover no cell."""
        source = self.source
        sides = zip(source.lo, source.hi, np.atleast_1d(self.boxes.inclusive), strict=True)
        empty = np.zeros_like(source.bad)
        for lo, hi, inclusive in sides:
            if not inclusive:
                empty |= lo == hi
        return int(np.count_nonzero(empty & ~source.bad))

    def for_boxes(self, column: Column) -> Column:
        """A column of the chunk, with one value a box."""
        return column if self.rows is None else column[self.rows]

    def stamps(self) -> Column:
        """Each box's value in the column that decides windows: a time's is microseconds."""
        assert self.source.stamps is not None
        return self.for_boxes(self.source.stamps).view(np.int64)

    def label(self, name: str) -> tuple[Any, Column]:
        """A column's distinct values as Arrow text, and each box's place among them."""
        coded = self.source.chunk.columns[name]
        if not pa.types.is_dictionary(coded.type):
            coded = coded.dictionary_encode(null_encoding="encode")
        return as_text(coded.dictionary), self.for_boxes(coded.indices.to_numpy())


def _divides(unit: int, numbers: Column) -> bool:
    # A few numbers usually settle it, and NumPy divides far quicker than it takes remainders.
    return all((some // unit * unit == some).all() for some in (numbers[:16], numbers))


class Limits(NamedTuple):
    """What a row must keep to.

    Attributes:
        clip: Boxes may reach outside the domain.
        deletions: Weights may be negative.
        longest: A time axis's name, and how long a box on it may be.
    """

    domain: Domain
    clip: bool = False
    deletions: bool = True
    longest: tuple[str, timedelta] | None = None


def read_batches(
    table: Table, layout: Layout, limits: Limits, piece: Piece | None = None, *, ahead: int = 0
) -> Iterator[Batch]:
    """The events of a piece of a table, or of all of it. `ahead` are made ready on a thread."""
    chunks = read_rows(table, layout, [kind_of(axis) for axis in limits.domain.axes], piece)
    batches = (_check(rows, layout, limits) for rows in chunks)
    return _ahead(batches, ahead) if ahead else batches


def _ahead(batches: Iterator[Batch], count: int) -> Iterator[Batch]:
    """Make up to `count` batches ahead on another thread, while the caller sketches."""
    with ThreadPoolExecutor(1) as pool:
        waiting = deque(pool.submit(next, batches, None) for _ in range(count))
        while (batch := waiting.popleft().result()) is not None:
            waiting.append(pool.submit(next, batches, None))
            yield batch


def _check(rows: Rows, layout: Layout, limits: Limits) -> Batch:
    domain, inclusive = limits.domain, tuple(axis.covers_hi for axis in layout.axes)
    if limits.longest is not None:
        _reject_long(rows, domain, *limits.longest)
    lo, hi, weight, origins = rows.lo, rows.hi, rows.weight, None
    if any(axis.wrap for axis in layout.axes):
        lo, hi, weight, origins = unwrap(domain, layout, lo, hi, weight)
    weights = 1 if weight is None else weight
    boxes = Boxes(
        stack_columns(lo),
        stack_columns(hi),
        weights,
        inclusive=inclusive,
        spread=layout.spread,
        prorate=layout.prorate,
    )
    batch = Batch(boxes, origins, rows, [], len(rows.bad), 0, domain)
    plain = all(map(_plainly_inside, domain.axes, lo, hi, inclusive))
    least = -MAX_WEIGHT if limits.deletions else 0
    if not (
        plain and least <= np.min(weights, initial=0) <= np.max(weights, initial=0) <= MAX_WEIGHT
    ):
        placed = Placement(domain, boxes, clip=limits.clip, deletions=limits.deletions)
        origin = batch.for_boxes(np.arange(len(rows.bad)))
        for box in np.flatnonzero(placed.rejected & ~rows.bad[origin]).tolist():
            error = placed.error(box)
            axis = "" if error.axis is None else f"axis {error.axis!r}: "
            outside = error.reason.endswith("ask for clipping")
            advice = rows.options.advise(" with {}", "clip", True) if outside else ""
            rows.reject(int(origin[box]), axis + error.reason + advice)
        batch = batch._replace(clipped=len(np.unique(origin[placed.clipped & ~rows.bad[origin]])))
    if rows.bad.any():
        good = np.flatnonzero(~batch.for_boxes(rows.bad))
        kept = good if origins is None else origins[good]
        batch = batch._replace(
            boxes=take_boxes(boxes, good), rows=kept, accepted=int((~rows.bad).sum())
        )
    return batch._replace(bad_rows=rows.bad_rows())


def _reject_long(rows: Rows, domain: Domain, name: str, longest: timedelta) -> None:
    lo, hi = (ends[domain.names.index(name)] for ends in (rows.lo, rows.hi))
    advice = rows.options.advise("; if its end stands for none, give {}", "until")
    for row in np.flatnonzero(hi - lo > np.timedelta64(longest, "us")).tolist():
        reason = f"from {lo[row]} to {hi[row]} is too many windows for one event{advice}"
        rows.reject(row, f"axis {name!r}: {reason}")


def _plainly_inside(axis: Axis, lo: Column, hi: Column, inclusive: bool) -> bool:
    """A quick test that every box is good on this axis. If it fails, they are placed to see."""
    if not isinstance(axis, IntAxis | FloatAxis | TimeAxis) or not len(lo):
        return True
    if lo.dtype != hi.dtype:
        return False
    start, stop = axis.edges([0, axis.cells])
    below = hi.max() < stop if inclusive else hi.max() <= stop
    return bool(below and lo.min() >= start and (lo <= hi).all())
