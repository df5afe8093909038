"""Answers range sums from packed entries, with bounds that allow for every rounding."""

import functools
from collections.abc import Iterable

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.aliases import Numbers
from beam_sketches.model.estimate import Estimate
from beam_sketches.sketches.box_digest.blocks import ROUNDING, adds_exactly
from beam_sketches.sketches.box_digest.kernels.rows import HI, LO, amounts, new_rows, volumes_of
from beam_sketches.sketches.box_digest.steps import Steps, cuts_at
from beam_sketches.sketches.box_digest.trees import Tree

CERTAIN = 1.0
"""The confidence of every interval."""

_OPERATIONS_A_TERM = 32


def _meeting(rows: Ints, lo: Ints, hi: Ints) -> Ints:
    return rows.compress(((rows[:, LO::2] < hi) & (rows[:, HI::2] > lo)).all(axis=1), axis=0)


class Entries:
    """Entries cut to one box, with the depth that each adds to a cell.

    Attributes:
        floor: The least that it can add.
        even: What it adds if its loose mass is spread evenly.
        top: The most that it can add.
    """

    def __init__(self, rows: Ints, lo: Ints, hi: Ints) -> None:
        self.lo, self.hi = np.maximum(rows[:, LO::2], lo), np.minimum(rows[:, HI::2], hi)
        weight, loose, ceiling = amounts(rows).T
        self.floor, self.is_lump, self._ends = weight.copy(), loose > 0, np.append(lo, hi)
        self.even = weight + loose / volumes_of(rows)
        self.top = weight + np.where(ceiling, ceiling, loose)

    def steps(self, depths: Floats) -> Steps:
        """On one axis, the sum of these depths, one an entry, from the box's start to its end."""
        return Steps.of_boxes(self.lo[:, 0], self.hi[:, 0], depths, self._cuts)

    @functools.cached_property
    def _cuts(self) -> Ints:
        return cuts_at(self._ends, self.lo[:, 0], self.hi[:, 0])


class Index:
    """A digest's entries, made ready for queries.

    Args:
        trees: At least one, which between them hold every block.
        rounding: The share by which arithmetic may have moved an amount.
        whole_weights: Whether every event is known to have had a whole weight.

    Attributes:
        has_whole_depths: Whether the true depth of every cell is known to be a whole number.
    """

    def __init__(self, trees: Iterable[Tree], rounding: float, *, whole_weights: bool) -> None:
        self.trees = trees = tuple(trees)
        self.entries = sum(tree.entries for tree in trees)
        self._unit = min(tree.blocks.unit for tree in trees)
        rounding += max(tree.rounding for tree in trees)
        total = sum(tree.total for tree in trees)
        self._is_whole = not rounding and adds_exactly(total, self._unit)
        self._has_lumps = any(tree.blocks.has_lumps for tree in trees)
        self.has_whole_depths = whole_weights or (
            self._unit >= 1 and not (self._has_lumps or rounding)
        )
        self._margin = 2 * rounding + 2 * ROUNDING * (self.entries + _OPERATIONS_A_TERM)

    def extent(self) -> tuple[Ints, Ints]:
        """The (d,) corners of the bounding box of all the entries."""
        roots = np.array([tree.root for tree in self.trees])
        return roots[:, LO::2].min(axis=0), roots[:, HI::2].max(axis=0)

    def entries_in(self, lo: Ints, hi: Ints) -> Entries:
        """The entries that meet one (d,) box, cut to it."""
        parts = [new_rows(0, len(lo))]
        for tree in self.trees:
            near = tree.blocks._replace(table=_meeting(tree.blocks.table, lo, hi))
            parts += (_meeting(rows, lo, hi) for rows in near.runs())
        return Entries(np.concatenate(parts), lo, hi)

    def range_sums(self, lo: Ints, hi: Ints) -> Estimate:
        """The mass in each of the (n, d) boxes."""
        lo, hi, sums = np.ascontiguousarray(lo), np.ascontiguousarray(hi), np.zeros((len(lo), 4))
        for tree in self.trees:
            tree.add_sums(lo, hi, self._margin, sums)
        sure, least, likely, most = sums.T
        if self._is_whole:
            lower, upper = (sure + bound for bound in self.widened(least, most))
        else:
            lower, upper = self.widened(sure + least, sure + most)
        return Estimate(np.clip(sure + likely, lower, upper), lower, upper, CERTAIN)

    def widened(self, lower: Numbers, upper: Numbers) -> tuple[Numbers, Numbers]:
        """Bounds that are sums of the entries' amounts, made safe against all rounding."""
        down, up = self._with_margin(lower, upper)
        if not self._is_whole:
            return down, up
        # Every amount is a whole number of units, and sums of those are exact.
        unit = self._unit
        return np.ceil(down / unit) * unit, np.floor(up / unit) * unit

    def widened_depths(self, lower: Numbers, upper: Numbers) -> tuple[Numbers, Numbers]:
        """The same for bounds on the depths of cells, which may be means."""
        down, up = self._with_margin(lower, upper)
        if self.has_whole_depths:
            return np.ceil(down), np.floor(up)
        return (down, up) if self._has_lumps else self.widened(lower, upper)

    def _with_margin(self, lower: Numbers, upper: Numbers) -> tuple[Numbers, Numbers]:
        return lower * max(1 - self._margin, 0.0), upper * (1 + self._margin)
