"""Sums of random signs over a batch of boxes, for the sketches whose counters are such sums."""

import functools
from collections.abc import Iterator

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.variates.signs import BCH3, BCH5, EH3, RM7, Signs

GENERATORS: dict[str, type[Signs]] = {"eh3": EH3, "bch3": BCH3, "bch5": BCH5, "rm7": RM7}

# A tile of events by copies stays in the processor's cache.
_TILE_ROWS = 128
_TILE_ENTRIES = 2**15


@functools.lru_cache(maxsize=8)
def cached_signs(generator: str, shape: tuple[int, ...], copies: int, seed: int) -> Signs:
    """A family of signs. Cached, since expanding its seeds costs more than a small update."""
    return GENERATORS[generator](shape, copies, seed)


def tiles(signs: Signs, events: CellBoxes) -> Iterator[tuple[CellBoxes, slice, list[Ints]]]:
    """Yield some events, some copies, and each axis's (events, copies) sums, until all are done."""
    events = _distinct(events)
    for first_row in range(0, len(events.weight), _TILE_ROWS):
        part = events.take(slice(first_row, first_row + _TILE_ROWS))
        width = _TILE_ENTRIES // len(part.weight)
        for first in range(0, signs.copies, width):
            copies = slice(first, min(first + width, signs.copies))
            yield part, copies, list(signs._factors(part.lo, part.hi, copies))


def product(factors: list[Ints]) -> Floats:
    """The sums over boxes from those over their axes, in floats because they can pass 2^63."""
    sums = factors[0].astype(np.float64)
    for factor in factors[1:]:
        sums *= factor
    return sums


def weighted_total(weight: Floats, sums: Floats) -> Floats:
    """`weight @ sums` without BLAS, whose threads would compete with Beam's."""
    total: Floats = np.einsum("i,ij->j", weight, sums)
    return total


def sides(events: CellBoxes) -> Floats:
    """Each box's length in cells on each axis."""
    return (events.hi - events.lo).astype(np.float64)


def mass(events: CellBoxes) -> float:
    """The sum of all depths."""
    return float((events.weight * sides(events).prod(axis=1)).sum())


def _distinct(events: CellBoxes) -> CellBoxes:
    """Merge equal boxes. Sorting costs far less than one pass over the copies."""
    corners = np.hstack([events.lo, events.hi])
    order = np.lexsort(corners.T)
    corners = corners[order]
    firsts = np.flatnonzero(np.r_[True, (corners[1:] != corners[:-1]).any(axis=1)])
    kept = order[firsts]
    return CellBoxes(
        events.lo[kept], events.hi[kept], np.add.reduceat(events.weight[order], firsts)
    )
