"""How a WaveletSketch shares its counters among tuples of levels. Part of the stored format."""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.hashing import expand_seed
from beam_sketches.sketches.wavelet.kernels.tables import TablePlan

_LEAST_WIDTH = {1: 8, 2: 4, 3: 2, 4: 1}
_THREE_ROWS_FROM = 192
_ONE = 2**12
_SATURATED = 2**30


class TableColumns(NamedTuple):
    """By table: its first counter, the counters in a row, and its rows. An exact one has none."""

    offsets: Ints
    widths: Ints
    rows: Ints


def outer(factors: Iterable[Any], ceiling: int | None = None) -> NDArray[Any]:
    """The product over axes of one number a level, for every tuple of levels."""
    product = np.ones((), np.int64)
    for factor in factors:
        product = np.multiply.outer(product, factor)
        if ceiling is not None:
            product = np.minimum(product, ceiling)
    return product


def _positions(cells: int) -> list[int]:
    """How many wavelets of each level meet an axis."""
    bits = (cells - 1).bit_length()
    return [1] + [-(-cells >> (bits - level + 1)) for level in range(1, bits + 1)]


def _falling(steps: Iterable[int], numerator: int, denominator: int) -> list[int]:
    return [_ONE * numerator**step // denominator**step for step in steps]


def _apportion(weights: Ints, total: int) -> Ints:
    weights = weights >> max(int(weights.max()).bit_length() - 30, 0)
    return weights * total // max(int(weights.sum()), 1)


class WaveletLayout:
    """The tables for a domain's shape and a number of counters.

    Only the sizes are worked out at once. The tables wait for their first use, because a domain of
    four long axes has millions.
    """

    def __init__(self, shape: tuple[int, ...], budget: int, seed: int) -> None:
        self.shape, self._seed = shape, seed
        self.positions = [_positions(cells) for cells in shape]
        self.bits = tuple(len(levels) - 1 for levels in self.positions)
        self.coefficients = math.prod(map(sum, self.positions))
        self._reserve = math.prod(map(len, self.positions)) * _LEAST_WIDTH[len(shape)]
        self.smallest = min(self.coefficients, self._reserve + 16)
        self.length = min(budget, self.coefficients)
        self.all_exact = self.length == self.coefficients

    @functools.cached_property
    def grid_levels(self) -> tuple[int, ...]:
        """The deepest level of the exact grid on each axis."""
        if self.all_exact:
            return self.bits
        room = min(self.length * 9 // 16, self.length - self._reserve)
        levels = [0] * len(self.shape)
        while True:
            # Refine the axis with the fewest levels that still fits.
            for axis in sorted(range(len(levels)), key=levels.__getitem__):
                finer = [level + (index == axis) for index, level in enumerate(levels)]
                if finer[axis] <= self.bits[axis] and self._grid_counters(finer) <= room:
                    levels = finer
                    break
            else:
                return tuple(levels)

    @functools.cached_property
    def block_shifts(self) -> Ints:
        """A block of the grid has 2^shift cells on each axis."""
        return np.array(self.bits, np.int64) - self.grid_levels

    @functools.cached_property
    def block_counts(self) -> Ints:
        """How many blocks of the grid meet each axis."""
        return ((np.array(self.shape, np.int64) - 1) >> self.block_shifts) + 1

    def _grid_counters(self, levels: Iterable[int]) -> int:
        pairs = zip(self.positions, levels, strict=True)
        return math.prod(sum(spots[: level + 1]) for spots, level in pairs)

    def _lengths(self, coefficients: Ints) -> Ints:
        """Each table's counters: most go just below the grid, some to the finest, some to all."""
        axes = list(zip(self.bits, self.grid_levels, strict=True))
        hashed = outer(np.arange(bits + 1) <= grid for bits, grid in axes) == 0
        near = hashed * outer(
            [_ONE] * grid + _falling(range(bits - grid + 1), 1, 3) for bits, grid in axes
        )
        finest = hashed * outer(_falling(range(bits, -1, -1), 3, 5) for bits in self.bits)
        least = _LEAST_WIDTH[len(self.shape)]
        spare = self.length - self._grid_counters(self.grid_levels) - least * int(hashed.sum())
        # One axis has so few tables that each can be wide enough to be of use.
        even = spare // (2 if len(axes) == 1 else 16)
        base = least + _apportion(hashed * 1, even) + _apportion(finest, spare // 12)

        def lengths(pool: int) -> Ints:
            wanted = base + _apportion(near, pool)
            return np.where(hashed, np.minimum(wanted, coefficients), coefficients)

        # A table needs no more counters than it has coefficients, which frees some for the rest.
        pool = 0
        for bit in range(30, -1, -1):
            if lengths(pool + (1 << bit)).sum() <= self.length:
                pool += 1 << bit
        return lengths(pool)

    @functools.cached_property
    def plan(self) -> TablePlan:
        """The tables."""
        coefficients = outer(
            (np.minimum(spots, _SATURATED) for spots in self.positions), _SATURATED
        )
        lengths = coefficients if self.all_exact else self._lengths(coefficients)
        rows = np.select([lengths == coefficients, lengths >= _THREE_ROWS_FROM], [0, 3], 1).ravel()
        widths = lengths.ravel() // np.maximum(rows, 1)
        used = widths * np.maximum(rows, 1)
        positions = np.zeros((len(self.shape), 64), np.int64)
        for axis, spots in enumerate(self.positions):
            positions[axis, : len(spots)] = spots
        return TablePlan(
            np.array(self.bits, np.int64),
            np.array(self.grid_levels, np.int64),
            expand_seed(self._seed, "wavelet", len(self.shape)),
            positions,
            np.stack([np.cumsum(used) - used, widths, rows], axis=1).astype(np.uint32),
        )

    @property
    def table_shape(self) -> tuple[int, ...]:
        """The number of levels on each axis."""
        return tuple(bits + 1 for bits in self.bits)

    @functools.cached_property
    def supports(self) -> Floats:
        """By table: the cells under one wavelet, which is also its squared norm."""
        widths = (2.0 ** (bits - np.maximum(np.arange(bits + 1) - 1, 0)) for bits in self.bits)
        return outer(widths).ravel()

    @functools.cached_property
    def columns(self) -> TableColumns:
        """The tables, for array arithmetic."""
        return TableColumns(*self.plan.tables.T.astype(np.int64))

    @functools.cached_property
    def grid_tables(self) -> list[tuple[tuple[slice, ...], slice]]:
        """Where each of the grid's tables lies: in an array in heap order, and in the counters."""
        offsets, tables = self.columns.offsets.reshape(self.table_shape), []
        for levels in np.ndindex(*(level + 1 for level in self.grid_levels)):
            firsts = [1 << level >> 1 for level in levels]
            spots = [self.positions[axis][level] for axis, level in enumerate(levels)]
            nodes = tuple(slice(first, first + n) for first, n in zip(firsts, spots, strict=True))
            tables.append((nodes, slice(offsets[levels], offsets[levels] + math.prod(spots))))
        return tables

    @functools.cached_property
    def parents(self) -> Ints:
        """By table: the number of the table one level coarser on every axis that has such."""
        levels = np.ix_(*(np.maximum(np.arange(count) - 1, 0) for count in self.table_shape))
        return np.asarray(np.ravel_multi_index(levels, self.table_shape)).ravel()

    @functools.cached_property
    def _ends(self) -> tuple[Ints, Ints, Ints]:
        last_block = (self.block_counts - 1) << self.block_shifts
        return last_block, np.array(self.shape), 1 << self.plan.bits

    def with_padding(self, lo: Ints, hi: Ints) -> Ints:
        """The upper corners, extended to the next power of two where a box ends with the axis.

        The added cells are empty, so the sum is the same, but that end then needs no hashed level.
        """
        last_block, end, padded_end = self._ends
        return np.where((hi == end) & (lo <= last_block), padded_end, hi)

    def table_products(self, first: Floats, second: Floats) -> Floats:
        """By table: two sketches' inner product over that table's wavelets. Unbiased."""
        offsets, _, rows = self.columns
        sums = np.add.reduceat(first[: self.length] * second[: self.length], offsets)
        return np.asarray(sums / np.maximum(rows, 1) / self.supports)
