"""The result of `peak`, and a search for it that needs only estimates of range sums."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.aliases import Corners
from beam_sketches.model.axes.labels import CategoryAxis, HashedLabel
from beam_sketches.model.corners import split_columns
from beam_sketches.model.domain import Domain, user_corner
from beam_sketches.model.estimate import Estimate, jointly
from beam_sketches.model.left_out_labels import with_every_label

# About a second of sums. Each further axis makes a sum several times dearer.
_MOST_SUMS = {1: 2**18, 2: 2**16, 3: 2**12}
_FEWEST_SUMS = 2**9
_ROUNDS_OF_SUMS = 32


class Peak(NamedTuple):
    """The greatest depth in a box.

    Attributes:
        at: The lower corner of the cell where it seems to be, or None if the box has no cell.
            Unless the estimate is exact, the true peak may lie elsewhere. Labels are not stored,
            so one that the box did not name comes as its hash, in a form that queries take.
        estimate: The greatest depth of any cell. Its interval allows for having been picked.
    """

    at: Corners
    estimate: Estimate


def place_of(domain: Domain, cell: Ints, lo: Corners) -> Corners:
    """A (d,) cell that was found in the box from `lo`, as a point that queries take."""
    corner = user_corner(domain, cell)
    place = list(corner) if domain.ndim > 1 else [corner]
    named = [] if lo is None else split_columns(with_every_label(lo, domain), domain.names)[0]
    for index, axis in enumerate(domain.axes):
        if isinstance(axis, CategoryAxis):
            place[index] = named[index].item(0) if named else HashedLabel(place[index])
    return tuple(place) if domain.ndim > 1 else place[0]


def estimate_peak(
    sums: Callable[[Ints, Ints, float], Estimate],
    lo: Ints,
    hi: Ints,
    confidence: float,
    *,
    nonnegative: bool,
    ceiling: Callable[[float], float],
) -> tuple[Estimate, Ints]:
    """The greatest depth in one (d,) box, and its cell.

    A small box is read cell by cell. A large one is cut into blocks, and the densest are halved
    until they are cells. No cell of a block that is left can exceed the block's sum, if no depth
    is negative. Nor can it exceed `ceiling(confidence)`, the caller's bound on any cell.
    """
    sides, most = (hi - lo).tolist(), _MOST_SUMS.get(len(lo), _FEWEST_SUMS)
    each = jointly(confidence, 2 * math.prod(sides))
    counts = list(sides)
    while math.prod(counts) > most:
        longest = int(np.argmax(counts))
        counts[longest] = -(-counts[longest] // 2)
    cuts = [
        start
        + np.arange(count + 1) * (side // count)
        + np.minimum(np.arange(count + 1), side % count)
        for start, side, count in zip(lo, sides, counts, strict=True)
    ]
    first, end = corners_between(cuts)
    value, lower, upper, unseen, cell = -math.inf, -math.inf, -math.inf, -math.inf, lo
    while len(first):
        found, volumes = sums(first, end, each), (end - first).prod(axis=1, dtype=np.float64)
        lower = max(lower, (found.lower / volumes).max())
        if (single := volumes == 1).any():
            best = np.where(single, found.value, -math.inf).argmax()
            if found.value[best] > value:
                value, cell = found.value[best], first[best]
            upper = max(upper, found.upper[single].max())
        blocks = np.flatnonzero(~single & ((found.upper > lower) | (not nonnegative)))
        blocks = blocks[np.argsort(-found.value[blocks] / volumes[blocks], kind="stable")]
        if not len(blocks) and value == -math.inf:
            blocks = np.array([found.value.argmax()])
        blocks, left = np.split(blocks, [max(most // _ROUNDS_OF_SUMS, 8)])
        if len(left):
            unseen = max(unseen, found.upper[left].max() if nonnegative else math.inf)
        first, end = _halves(first[blocks], end[blocks])
    if unseen > upper:
        upper = max(upper, min(unseen, ceiling(each)))
    return Estimate(max(value, lower), lower, max(upper, lower), confidence), cell


def corners_between(cuts: list[Ints]) -> tuple[Ints, Ints]:
    """The (n, d) corners of the grid that each axis's cuts make, in row-major order."""
    lo, hi = (
        np.stack(np.meshgrid(*(cut[ends] for cut in cuts), indexing="ij"), axis=-1)
        for ends in (slice(-1), slice(1, None))
    )
    return lo.reshape(-1, len(cuts)), hi.reshape(-1, len(cuts))


def _halves(lo: Ints, hi: Ints) -> tuple[Ints, Ints]:
    """Each box cut in two across its longest side."""
    longest = np.arange(lo.shape[1]) == (hi - lo).argmax(axis=1)[:, None]
    middle = lo + (hi - lo) // 2
    return np.vstack([lo, np.where(longest, middle, lo)]), np.vstack(
        [np.where(longest, middle, hi), hi]
    )
