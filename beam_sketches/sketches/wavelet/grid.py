"""The exact coarse scales of a WaveletSketch, read as a grid histogram."""

import functools
import itertools

import numpy as np

from beam_sketches.kernels.wavelet_tables import Floats, Ints
from beam_sketches.sketches.wavelet.layout import Layout

# A block's Haar coefficient from the masses 1, 2 and 3 blocks away, by the quadratic spline that
# keeps every block's mass: the best guess for a random walk, and nearly exact on a slope.
_SPLINE_TAPS = (0.1875, -0.0469, 0.0104)


def _invert(coefficients: Floats, axis: int) -> Floats:
    """Turn Haar coefficients in heap order into block masses, along one axis."""
    levels = np.moveaxis(coefficients, axis, 0)
    masses = levels[:1]
    while len(masses) < len(levels):
        details = levels[len(masses) : 2 * len(masses)]
        halves = np.stack([masses + details, masses - details], axis=1) / 2
        masses = halves.reshape(-1, *levels.shape[1:])
    return np.moveaxis(masses, 0, axis)


class Grid:
    """The masses of equal dyadic blocks that cover the domain, padded to powers of two."""

    def __init__(self, layout: Layout, counters: Floats) -> None:
        self.levels = layout.grid_levels
        self.shifts = np.subtract(layout.bits, self.levels)
        """A block's side is 2^shift cells."""
        self._shape = layout.shape
        self._coefficients = np.zeros([1 << level for level in self.levels])
        offsets = layout.columns[0].reshape(layout.table_shape)
        for levels in np.ndindex(*(level + 1 for level in self.levels)):
            spots = [layout.positions[axis][level] for axis, level in enumerate(levels)]
            block = self._coefficients[tuple(slice(1 << level >> 1, None) for level in levels)]
            block = block[tuple(map(slice, spots))]
            block[...] = counters[offsets[levels] :][: block.size].reshape(spots)

    @functools.cached_property
    def masses(self) -> Floats:
        """The sum of depths in each block that meets the domain."""
        masses = functools.reduce(_invert, range(len(self.levels)), self._coefficients)
        blocks = ((np.array(self._shape) - 1) >> self.shifts) + 1
        return masses[tuple(map(slice, blocks))]

    @functools.cached_property
    def _running_sums(self) -> Floats:
        padded = np.pad(self.masses, [(1, 0)] * self.masses.ndim)
        return functools.reduce(np.cumsum, range(padded.ndim), padded)

    def _sum(self, first: Ints, end: Ints) -> Floats:
        total, ends = np.zeros(len(first)), (np.maximum(end, first).T, first.T)
        for corner in itertools.product((0, 1), repeat=len(self.levels)):
            at = tuple(ends[which][axis] for axis, which in enumerate(corner))
            total += (-1) ** sum(corner) * self._running_sums[at]
        return total

    def bounds(self, lo: Ints, hi: Ints) -> tuple[Floats, Floats]:
        """The mass of the blocks inside each box and of those it meets, which bound its sum."""
        covering_end = -(-hi >> self.shifts)
        inner_end = np.where(hi == self._shape, covering_end, hi >> self.shifts)
        inner = self._sum(-(-lo >> self.shifts), inner_end)
        return inner, self._sum(lo >> self.shifts, covering_end)

    def slopes(self) -> Floats:
        """By axis: the coefficients one level below the grid, as interpolation predicts them."""
        predicted = np.zeros((len(self.levels), *self._coefficients.shape))
        reach = len(_SPLINE_TAPS)
        for axis in np.flatnonzero(self.shifts).tolist():
            masses = np.moveaxis(_invert(self._coefficients, axis), axis, 0)
            padded = np.pad(masses, [(reach, reach)] + [(0, 0)] * (masses.ndim - 1), "symmetric")
            slopes = np.moveaxis(predicted[axis], axis, 0)
            for step, tap in enumerate(_SPLINE_TAPS, 1):
                before, after = padded[reach - step :], padded[reach + step :]
                slopes += tap * (before[: len(masses)] - after[: len(masses)])
        return predicted.reshape(len(self.levels), -1)
