"""The hashes of a table's rows. They are part of the stored format."""

from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.hashing import expand_seed
from beam_sketches.kernels.signs import digit_masks
from beam_sketches.sketches.rectangle_count.kernels import hash_words, read_cells


class Scramble:
    """A permutation of each axis that keeps aligned blocks of 4^j cells together.

    Without it, the signs of two axes would cancel along a diagonal. Scrambled cells are `words`.
    """

    def __init__(self, seed: int, ndim: int) -> None:
        self.keys = expand_seed(seed, "rectangle_count/scramble", ndim)

    def masks(self, axis: int, cells: Ints) -> Ints:
        """What each coordinate is XORed with."""
        return digit_masks(self.keys[axis], np.ascontiguousarray(cells))

    def words(self, cells: Ints) -> Ints:
        """Scramble (n, d) cells."""
        return cells ^ self._all_masks(cells)

    def cells(self, words: Ints) -> Ints:
        """Undo `words`. A digit's mask depends on those above, so each pass gets one right."""
        cells = np.zeros_like(words)
        while not np.array_equal(cells, mended := words ^ self._all_masks(cells)):
            cells = mended
        return cells

    def _all_masks(self, cells: Ints) -> Ints:
        return np.stack([self.masks(*column) for column in enumerate(cells.T)], axis=1)


class RowHashes(NamedTuple):
    """The bucket and the sign of a cell in each row."""

    seeds: Ints  # (rows, axes, 1 + log2 buckets)

    @classmethod
    def draw(cls, seed: int, label: str, rows: int, ndim: int, buckets: int) -> "RowHashes":
        """Independent rows."""
        shape = rows, ndim, buckets.bit_length()
        words = expand_seed(seed, f"rectangle_count/{label}", int(np.prod(shape)))
        # No coordinate has bit 62.
        return cls(words.view(np.int64).reshape(shape) & ~(1 << 62))

    def with_bit_tests(self, bits: Ints) -> "RowHashes":
        """Each row, then a copy of it for each bit, which negates the cells that have that bit."""
        flips = np.zeros((1 + bits.sum(), *self.seeds.shape[1:]), np.int64)
        places = [(axis, bit) for axis, count in enumerate(bits) for bit in range(count)]
        for row, (axis, bit) in enumerate(places, start=1):
            flips[row, axis, 0] = 1 << bit
        return RowHashes((self.seeds[:, None] ^ flips).reshape(-1, *flips.shape[1:]))

    def codes(self, row: int, words: Ints) -> Ints:
        """For (n, d) words, twice the bucket, plus one where the sign is negative."""
        codes = np.zeros(len(words), np.int64)
        for seeds, column in zip(self.seeds[row], words.T, strict=True):
            codes ^= hash_words(seeds, np.ascontiguousarray(column))
        return codes

    def read(self, counters: Floats, words: Ints) -> Floats:
        """Each row's estimate of each cell, as (rows, n)."""
        return read_cells(counters, self.seeds, np.ascontiguousarray(words))

    def add(self, counters: Floats, words: Ints, weight: Floats) -> None:
        """Add (n,) weights at (n, d) words to (rows, buckets) counters."""
        for row, table in enumerate(counters):
            codes = self.codes(row, words)
            np.add.at(table, codes >> 1, weight * (1 - 2 * (codes & 1)))


def xor_span(generators: Ints) -> Ints:
    """Entry t is the XOR of the generators picked by the bits of t."""
    span = np.zeros((1 << len(generators), *generators.shape[1:]), np.int64)
    for bit, generator in enumerate(generators):
        span[1 << bit : 2 << bit] = span[: 1 << bit] ^ generator
    return span
