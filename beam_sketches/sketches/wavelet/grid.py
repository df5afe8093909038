"""The exact coarse levels of a WaveletSketch, which are a grid of blocks with known masses."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.wavelet.kernels.grid import add_steps, invert_rows
from beam_sketches.sketches.wavelet.layout import WaveletLayout, outer

# What transforming one block costs, in additions of one coefficient.
_TRANSFORM_COST = 4


def invert(coefficients: Floats, axis: int) -> Floats:
    """Turn Haar coefficients in heap order into block masses, along one axis."""
    heap = np.ascontiguousarray(coefficients.swapaxes(axis, -1))
    masses, rows = np.empty_like(heap), (-1, heap.shape[-1])
    invert_rows(heap.reshape(rows), masses.reshape(rows))
    return masses.swapaxes(axis, -1)


def _transform(masses: Floats, axis: int, level: int) -> Floats:
    """Turn up to 2^level block masses into Haar coefficients in heap order, along one axis."""
    sums = np.moveaxis(masses, axis, 0)
    levels = np.zeros((1 << level, *sums.shape[1:]))
    for first in (1 << step for step in reversed(range(level))):
        left, right = sums[0::2], sums[1::2]
        details, sums = levels[first : first + len(left)], left.copy()
        details[...] = left
        details[: len(right)] -= right
        sums[: len(right)] += right
    levels[0] = sums[0]
    return np.moveaxis(levels, 0, axis)


def _tables(
    layout: WaveletLayout, heap: Floats, counters: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """Each of the grid's tables as a view of an array in heap order, and one of the counters."""
    for nodes, stored in layout.grid_tables:
        yield (block := heap[nodes]), counters[stored].reshape(block.shape)


def add_at_once(layout: WaveletLayout, counters: Floats, events: CellBoxes) -> bool:
    """Add a batch to the grid's tables by one transform, and return whether that was done.

    It is done only where it is quicker than box by box and gives the same bits.
    """
    levels = layout.grid_levels
    saved_a_box = math.prod(level + 1 for level in levels) - 4 ** len(levels)
    shape = layout.block_counts + 1
    if len(events.weight) * saved_a_box < _TRANSFORM_COST * math.prod(shape.tolist()):
        return False
    steps = np.zeros(shape)
    if not add_steps(steps.ravel(), shape, layout.block_shifts, *events):
        return False
    heap = functools.reduce(np.cumsum, range(len(levels)), steps)[(slice(-1),) * len(levels)]
    for axis, level in enumerate(levels):
        heap = _transform(heap, axis, level)
    for block, table in _tables(layout, heap, counters):
        table += block
    return True


def grid_coefficients(layout: WaveletLayout, counters: Floats) -> Floats:
    """The grid's coefficients in heap order, one dimension an axis."""
    heap = np.zeros([1 << level for level in layout.grid_levels])
    for block, table in _tables(layout, heap, counters):
        block[...] = table
    return heap


def block_masses(layout: WaveletLayout, counters: Floats) -> Floats:
    """The sum of depths in each block of the grid, padded to a power of two on each axis."""
    return functools.reduce(invert, range(len(layout.bits)), grid_coefficients(layout, counters))


class BlockGrid:
    """The masses of the equal blocks that cover the domain.

    Most methods answer for a whole table of boxes at once, such as a picture's pixels. `cuts` has,
    for each axis, the cells at which those boxes begin and end, in rising order.
    """

    def __init__(self, layout: WaveletLayout, counters: Floats) -> None:
        self._layout, self._counters = layout, counters
        self.sides = 1 << layout.block_shifts
        self.masses = block_masses(layout, counters)[tuple(map(slice, layout.block_counts))]

    def even(self, cuts: list[Ints]) -> Floats:
        """The sums if each block's mass were spread evenly over it."""
        return self._gather(self.masses, cuts, lambda share: share)

    def inner(self, cuts: list[Ints]) -> Floats:
        """The mass of the blocks that lie wholly in each box."""
        return self._gather(self.masses, cuts, np.floor)

    def covering(self, cuts: list[Ints]) -> Floats:
        """The absolute masses of the blocks that each box meets."""
        return self._gather(np.abs(self.masses), cuts, np.ceil)

    def _gather(
        self, masses: Floats, cuts: list[Ints], count: Callable[[Floats], Floats]
    ) -> Floats:
        """Cut the blocks into pieces, and add to each box `count(share of the block)` of each."""
        # Axes that shrink go first, so that no array on the way is larger than both ends.
        for axis in sorted(range(len(cuts)), key=lambda at: len(cuts[at]) / masses.shape[at]):
            edges, side = cuts[axis], self.sides[axis]
            starts = np.arange(masses.shape[axis]) * side
            pieces = np.union1d(edges, starts[(starts > edges[0]) & (starts < edges[-1])])
            blocks = pieces[:-1] // side
            shares = np.diff(pieces) / np.minimum(side, self._layout.shape[axis] - starts)[blocks]
            parts = np.moveaxis(masses, axis, -1)[..., blocks] * count(shares)
            sums = np.add.reduceat(parts, np.searchsorted(pieces, edges[:-1]), -1)
            masses = np.moveaxis(sums, -1, axis)
        return masses

    @functools.cached_property
    def _largest_details(self) -> Floats:
        """By table below the grid: about the largest coefficient, which shows in its buckets."""
        layout = self._layout
        peaks = np.maximum.reduceat(np.abs(self._counters[: layout.length]), layout.columns.offsets)
        peaks.reshape(layout.table_shape)[tuple(slice(g + 1) for g in layout.grid_levels)] = 0
        return np.asarray(peaks)

    def ceiling(self, lo: Ints, hi: Ints) -> float:
        """About the greatest depth in one (d,) box, since a cell is under one wavelet a table."""
        met = self.masses[tuple(map(slice, lo // self.sides, (hi - 1) // self.sides + 1))]
        ones = np.ones_like(lo)
        return float(met.max() / self.sides.prod(dtype=np.float64)) + self.detail(ones, ones)

    def detail(self, widths: Ints, edges: Ints) -> float:
        """About the most by which a box's sum can differ from `even`.

        On each axis the box is at most `widths` long, and `edges` is the bitwise OR of its ends.
        A wavelet whose support divides both ends adds nothing to the sum.
        """
        shares = []
        for bits, width, edge in zip(self._layout.bits, widths, edges, strict=True):
            supports = 1 << (bits - np.arange(bits))
            reach = np.minimum(width / supports, 1) * (edge % supports != 0)
            shares.append(np.append(width / 2.0**bits, reach))
        return float(outer(shares).ravel() @ self._largest_details)
