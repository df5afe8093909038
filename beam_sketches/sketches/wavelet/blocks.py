"""Sums over every box of a lattice at once, from the exact grid alone."""

import functools
from collections.abc import Callable

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.sketches.wavelet.grid import block_masses
from beam_sketches.sketches.wavelet.layout import WaveletLayout, outer


class BlockGrid:
    """The masses of the equal blocks that cover the domain.

    A lattice is given by `cuts`: for each axis, the rising cells at which its boxes begin and end.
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

        By axis, the box is at most `widths` long, and its ends are multiples of each power of two
        that divides `edges`.
        """
        shares = []
        for bits, width, edge in zip(self._layout.bits, widths, edges, strict=True):
            supports = 1 << (bits - np.arange(bits))
            reach = np.minimum(width / supports, 1) * (edge % supports != 0)
            shares.append(np.append(width / 2.0**bits, reach))
        return float(outer(shares).ravel() @ self._largest_details)
