"""The queries that held events answer exactly, in cells."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.core.rounding import SHORT_SUM
from beam_sketches.sketches.exact import index, regions, sweeps
from beam_sketches.sketches.exact.changes import NO_CHANGES, Changes
from beam_sketches.sketches.exact.steps import Steps, sum_without_dust

# Building the index takes about as long as a hundred scans.
_MOST_SCANS = 32

# Methods that are quadratic at worst stop at about a second, plus what counters would cost.
_STEPS, _STEPS_AN_EVENT = 10**8, 1000
_STEPS_A_SEARCH_VISIT = 8


class ExactDepths:
    """The depths that boxes make on a domain of `shape`, plus on one axis any packed `changes`.

    Corners are (m, d) arrays of cells inside the domain. A method gives None where it would be too
    slow, which it never is on one axis. `overlaps` and `join_size` see only the boxes.
    """

    def __init__(
        self, events: CellBoxes, shape: tuple[int, ...], changes: Changes = NO_CHANGES
    ) -> None:
        self.events, self._shape, self._changes = events, shape, changes
        self._deletes = bool(len(events.weight) and events.weight.min() < 0)
        self._budget = _STEPS + _STEPS_AN_EVENT * len(events.weight)

    @functools.cached_property
    def signed(self) -> bool:
        """Whether a depth may be negative. On one axis, whether one is."""
        if len(self._shape) > 1 or not (self._deletes or self._changes.least < 0):
            return self._deletes
        return not len(self.events.weight) or bool(self.steps().depths.min() < 0)

    def range_sums(self, lo: Ints, hi: Ints) -> Floats:
        """The sum of depths in each box."""
        if not self._changes.count:
            return self._add_up(lo, hi, by_volume=True)
        sums = self._changes.range_sums(lo, hi)
        if len(self.events.weight):
            return sum_without_dust(sums, self._add_up(lo, hi, by_volume=True))
        return sums

    def overlaps(self, lo: Ints, hi: Ints) -> Floats:
        """The weight of the events that meet each box."""
        return self._add_up(lo, hi, by_volume=False)

    def steps(self, lo: int = 0, hi: int | None = None) -> Steps:
        """On one axis: cuts from `lo` to a greater `hi`, by default its ends, and the depths."""
        hi = self._shape[0] if hi is None else hi
        if not len(self.events.weight):
            return self._changes.steps(lo, hi)
        steps = self._box_steps.between(lo, hi)
        if not self._changes.count:
            return steps
        cuts, packed, boxed = self._changes.steps(lo, hi).beside(steps)
        return Steps(cuts, sum_without_dust(packed, boxed))

    def runs(self, lo: Ints, hi: Ints) -> tuple[NDArray[Any], Floats] | None:
        """Cut one (d,) box that is not empty into parts of even depth: their cells and depths.

        Cells of depth zero are included. The counts are int64, or float64 past 2^63 cells.
        """
        if len(self._shape) == 1:
            cuts, depths = self.steps(int(lo[0]), int(hi[0]))
            return np.diff(cuts), depths
        if (pieces := ExactDepths(self._inside(lo, hi), self._shape).heavy_pieces(0)) is None:
            return None
        volume = math.prod((hi - lo).tolist())
        cells = (pieces.hi - pieces.lo).astype(np.int64 if volume < 2**63 else object).prod(axis=1)
        cells = np.append(cells, volume - cells.sum()).astype(np.int64 if volume < 2**63 else float)
        return cells[cells > 0], np.append(pieces.weight, 0.0)[cells > 0]

    def moment(self, k: float) -> float | None:
        """The sum of |depth|^k over the cells whose depth is not zero."""
        if len(self._shape) == 1:
            return self.steps().moment(k)
        lo, hi, weight = self.events
        if not len(weight) or (k == 1 and not self.signed):
            return float(weight @ (hi - lo).prod(axis=1, dtype=np.float64))
        if len(self._shape) > 2:
            square = self.inner_product(self) if k == 2 else None
            return None if square is None else max(square, 0.0)
        sweep = sweeps.plan_sweep(*self.events)
        visits = (sweep.steps[:, sweeps.END_STRIP] - sweep.steps[:, sweeps.FIRST_STRIP]).sum()
        # The tree is quicker, but cannot tell which depths have cancelled.
        by_tree = k in (0, 2) and not self.signed
        if not by_tree and visits <= self._budget:
            return float(sweeps.sweep_moment(*sweep, float(k)))
        if by_tree or k == 2:
            product, covered, *_ = sweeps.sweep_tree(*sweep, True)
            return max(product, 0.0) if k else covered
        return None

    def inner_product(self, other: "ExactDepths") -> float | None:
        """The sum over cells of this depth times the other's."""
        if len(self._shape) == 1:
            cuts, ours, theirs = self.steps().beside(other.steps())
            return float((ours * theirs * np.diff(cuts)).sum())
        if len(self._shape) > 2 or not (len(self.events.weight) and len(other.events.weight)):
            return self._weigh_pairs(other, by_volume=True)
        return sweeps.sweep_tree(*self._sweep_with(other), False)[0]

    def join_size(self, other: "ExactDepths") -> float | None:
        """The sum of weight times weight over the pairs of boxes that share a cell."""
        if len(self._shape) > 2 or not (len(self.events.weight) and len(other.events.weight)):
            return self._weigh_pairs(other, by_volume=False)
        pairs = sweeps.sweep_join(*self._sweep_with(other))
        return pairs if self._deletes or other._deletes else max(pairs, 0.0)

    def deepest(self, lo: Ints | None = None, hi: Ints | None = None) -> tuple[float, Ints] | None:
        """The greatest depth in one (d,) box that is not empty, and a cell that has it."""
        first = np.zeros(len(self._shape), np.int64) if lo is None else lo
        end = np.array(self._shape) if hi is None else hi
        if len(first) == 1:
            cuts, depths = self.steps(int(first[0]), int(end[0]))
            best = int(depths.argmax())
            return float(depths[best]), cuts[best : best + 1].copy()
        inside = self._inside(first, end)
        if len(first) == 2:
            # A weightless box makes the sweep span all of the query.
            whole = np.vstack([inside.lo, first]), np.vstack([inside.hi, end])
            sweep = sweeps.plan_sweep(*whole, np.append(inside.weight, 0))
            cell = np.array(sweeps.sweep_tree(*sweep, False)[3:])
        elif self.signed:
            return None
        else:
            found = ExactDepths(inside, self._shape).heaviest_regions(1, np.ones_like(first))
            if found is None:
                return None
            cell = found[0][0] if len(found[0]) else first
        return float(self.range_sums(cell[None], cell[None] + 1)[0]), cell

    def heaviest_regions(
        self, k: int, widths: Ints, offsets: Ints | int = 0
    ) -> tuple[Ints, Ints] | None:
        """The corners of up to `k` regions of the largest absolute sums, largest first.

        On each axis, region r is [r * width - offset, (r + 1) * width - offset), cut to the domain.
        Regions whose sum is zero are left out.
        """
        if (found := self._search(widths, offsets, k, 0.0)) is None:
            return None
        picked = [np.empty((0, len(widths)), np.int64)]
        for first, end, _ in zip(*found, strict=True):
            sides = (end - first).tolist()
            numbers = np.arange(min(k, math.prod(sides)))
            picked.append(first + np.stack(_unravel(numbers, sides), axis=1))
            if not (k := k - len(numbers)):
                break
        lo = np.vstack(picked) * widths - offsets
        return np.maximum(lo, 0), np.minimum(lo + widths, self._shape)

    def heavy_pieces(self, least: float) -> CellBoxes | None:
        """Disjoint boxes of even depth, deepest first, over the cells with |depth| >= `least`."""
        ones = np.ones(len(self._shape), np.int64)
        return self._search(ones, 0, 0, max(math.nextafter(least, 0), 0.0))

    def _inside(self, lo: Ints, hi: Ints) -> CellBoxes:
        """The events, cut to one (d,) box."""
        starts, ends = np.maximum(self.events.lo, lo), np.minimum(self.events.hi, hi)
        return CellBoxes(starts, ends, self.events.weight).take((starts < ends).all(axis=1))

    def _search(
        self, widths: Ints, offsets: Ints | int, wanted: int, floor: float
    ) -> CellBoxes | None:
        """Blocks of regions whose sums are even and above `floor` in size, the largest first.

        With `wanted`, a block may be left out unless it has one of that many heaviest regions.
        """
        if len(self._shape) == 1:
            found = self._search_line(int(widths[0]), int(np.ravel(offsets)[0]), wanted, floor)
        elif (searched := self._search_boxes(widths, offsets, wanted, floor)) is not None:
            found = searched
        else:
            return None
        return found.take(np.lexsort([*found.lo.T[::-1], -np.abs(found.weight)]))

    def _search_line(self, width: int, offset: int, wanted: int, floor: float) -> CellBoxes:
        marks, sums = self.steps()
        if width > 1 or offset:
            # A region with a cut inside it is a block of its own.
            marks = np.unique([(marks + offset) // width, -(-(marks + offset) // width)])
            lo = marks[:-1, None] * width - offset
            sums = self.range_sums(np.maximum(lo, 0), np.minimum(lo + width, self._shape))
        sizes = np.abs(sums)
        least = np.partition(sizes, -wanted)[-wanted] if 0 < wanted < len(sizes) else 0
        blocks = CellBoxes(marks[:-1, None], marks[1:, None], sums)
        return blocks.take((sizes > floor) & (sizes >= least))

    def _search_boxes(
        self, widths: Ints, offsets: Ints | int, wanted: int, floor: float
    ) -> CellBoxes | None:
        widths = np.array(widths, np.int64)
        lo, hi = self.events.lo + offsets, self.events.hi + offsets
        whole = np.array([0 * widths, -(-np.add(self._shape, offsets) // widths)])
        events = lo, hi, self.events.weight, regions.event_marks(lo, hi, widths)
        budget = self._budget // _STEPS_A_SEARCH_VISIT
        blocks, sums, ended = regions.heavy_blocks(whole, *events, widths, wanted, floor, budget)
        if not ended:
            return None
        corners = np.array(blocks, np.int64).reshape(-1, 2, len(widths))
        return CellBoxes(corners[:, 0], corners[:, 1], np.array(sums, np.float64))

    @functools.cached_property
    def _box_steps(self) -> Steps:
        return Steps(*sweeps.sweep_line(*self.events, self._shape[0]))

    @functools.cached_property
    def _list(self) -> index.BoxIndex:
        return index.box_list(self.events)

    @functools.cached_property
    def _index(self) -> index.BoxIndex:
        return index.box_index(self.events)

    @functools.cached_property
    def _sizes(self) -> "ExactDepths | None":
        """The events with absolute weights, if sums of theirs can leave dust where they cancel."""
        weight = self.events.weight
        if not self._deletes or not (weight % 1).any():
            return None
        return ExactDepths(self.events._replace(weight=np.abs(weight)), self._shape)

    def _add_up(self, lo: Ints, hi: Ints, *, by_volume: bool) -> Floats:
        boxes, sums = self._list if len(lo) <= _MOST_SCANS else self._index, np.empty(len(lo))
        lo, hi = (np.require(corners, np.int64, ["C", "W"]) for corners in (lo, hi))
        index.add_up_overlaps(*boxes, lo, hi, by_volume, sums)
        if self._sizes is not None:
            sizes = self._sizes._add_up(lo, hi, by_volume=by_volume)
            sums[np.abs(sums) <= SHORT_SUM * sizes] = 0
        return sums

    def _weigh_pairs(self, other: "ExactDepths", *, by_volume: bool) -> float | None:
        lo, hi, weight = other.events
        if len(weight) * len(self.events.weight) > 4 * self._budget:
            return None
        return float(weight @ self._add_up(lo, hi, by_volume=by_volume))

    def _sweep_with(self, other: "ExactDepths") -> sweeps.Sweep:
        streams = np.repeat([0, 1], [len(self.events.weight), len(other.events.weight)])
        return sweeps.plan_sweep(*CellBoxes.joined([self.events, other.events]), streams)


def _unravel(numbers: Ints, sides: list[int]) -> list[Ints]:
    """Like `np.unravel_index`, for shapes of any volume."""
    places = []
    for side in reversed(sides):
        numbers, place = np.divmod(numbers, side)
        places.append(place)
    return places[::-1]
