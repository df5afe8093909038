"""The sampling hashes, which are part of the stored format, and adding boxes through them."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.hashing import expand_seed
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.moment.kernels import buckets as kernels

_BOXES_A_STEP = 2**15
_SPARE_DRAWS = 128
"""Draws beyond the columns needed. Running out has a probability of about 2^-128."""


@functools.lru_cache(maxsize=16)
def hash_columns(seed: int, bits: tuple[int, ...], copies: int) -> Ints:
    """Each copy's invertible matrix and offset, laid out for `kernels.buckets`."""
    total = sum(bits)
    words = -(-total // 64)
    places = [64 * axis + bit for axis, count in enumerate(bits) for bit in range(count)]
    columns = np.zeros((copies, 64 * len(bits) + 1, words + 2), np.int64)
    for copy in range(copies if total else 0):
        draws = expand_seed(seed, f"moment/{copy}", words * (1 + total + _SPARE_DRAWS))
        draws = draws.reshape(-1, words)
        draws[:, -1] &= np.uint64(2 ** (total - 64 * (words - 1)) - 1)
        vectors = [int.from_bytes(draw.astype("<u8").tobytes(), "little") for draw in draws[1:]]
        chosen = [1 + index for index in _independent(vectors)]
        columns[copy, [*places, -1], :words] = draws[[*chosen, 0]].view(np.int64)
    return columns


def _independent(vectors: list[int]) -> Iterator[int]:
    """The positions of the vectors that are no XOR of earlier ones."""
    basis: dict[int, int] = {}
    for index, vector in enumerate(vectors):
        while vector.bit_length() in basis:
            vector ^= basis[vector.bit_length()]
        if vector:
            basis[vector.bit_length()] = vector
            yield index


class _DyadicPieces(NamedTuple):
    """Parts of boxes, cut so far on the first few axes into aligned runs of 2^j cells."""

    boxes: Ints
    corners: list[Ints]


def add_boxes(counters: Floats, columns: Ints, bits: tuple[int, ...], events: CellBoxes) -> None:
    """Add events to (copies, levels, buckets) counters."""
    copies, levels, buckets = counters.shape
    even, pending = np.zeros((copies, levels)), np.zeros((levels + 1, buckets))
    owners = np.full((copies, sum(bits)), -1)

    def add(batch: CellBoxes, pieces: _DyadicPieces, columns: Ints, owners: Ints) -> None:
        axis = len(pieces.corners)
        if axis == len(bits):
            corners, weight = _used_bytes(pieces.corners), batch.weight[pieces.boxes]
            kernels.add_pieces(counters, even, pending, columns, owners, *corners, weight)
            return
        columns, owners = columns.copy(), owners.copy()
        for level, longer in enumerate(_split(pieces, batch.lo[:, axis], batch.hi[:, axis])):
            if level:
                kernels.free_bit(columns, owners, 64 * axis + level - 1)
            if len(longer.boxes):
                add(batch, longer, columns, owners)

    for start in range(0, len(events.weight), _BOXES_A_STEP):
        batch = events.take(slice(start, start + _BOXES_A_STEP))
        add(batch, _DyadicPieces(np.arange(len(batch.weight)), []), columns, owners)
    if even.any():
        counters += even[:, :, None]


def _used_bytes(corners: list[Ints]) -> tuple[kernels.Bytes, Ints]:
    """The bytes of the corners that are not zero throughout, and their places."""
    used = np.array([np.bitwise_or.reduce(corner) for corner in corners], "<i8")
    places = np.flatnonzero(used.view(np.uint8))
    rows = np.empty((len(places), len(corners[0])), np.uint8)
    for row, place in zip(rows, places.tolist(), strict=True):
        row[:] = corners[place // 8].astype("<i8", copy=False).view(np.uint8)[place % 8 :: 8]
    return rows, places


def _split(pieces: _DyadicPieces, lo: Ints, hi: Ints) -> Iterator[_DyadicPieces]:
    """Cut pieces along the next axis into aligned runs, and yield those of 1, 2, 4, ... cells."""
    first, end = lo[pieces.boxes], hi[pieces.boxes]
    level = 0
    while (unfinished := first < end).any():
        left, right = (np.flatnonzero(unfinished & (edge & 1 == 1)) for edge in (first, end))
        rows = np.concatenate([left, right])
        corner = np.concatenate([first[left], end[right] - 1]) << level
        yield _DyadicPieces(
            pieces.boxes[rows], [*(earlier[rows] for earlier in pieces.corners), corner]
        )
        first, end, level = (first + 1) >> 1, end >> 1, level + 1
