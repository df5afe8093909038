"""Checks whether two digests could be of the same events, though their lumps may differ."""

import numpy as np

from beam_sketches.model.domain import user_corner
from beam_sketches.sketches.box_digest.kernels.rows import HI, LO
from beam_sketches.sketches.box_digest.sketch import BoxDigest


def disagreement(ours: BoxDigest, theirs: BoxDigest) -> str | None:
    """Describe a box for whose sum the two digests' intervals do not overlap, or return None.

    The boxes tried are the domain, each entry of either digest, and all that lies below each
    entry. So two digests that are both exact agree only if their depths do.
    """
    shape = np.array([ours.domain.shape])
    rows = np.vstack([digest._contents.entries() for digest in (ours, theirs)])
    lo = np.vstack([0 * shape, rows[:, LO::2], 0 * rows[:, LO::2]])
    hi = np.vstack([shape, rows[:, HI::2], rows[:, HI::2]])
    first, second = ours._bounds(lo, hi), theirs._bounds(lo, hi)
    apart = (first.upper < second.lower) | (second.upper < first.lower)
    if not apart.any():
        return None
    row = int(apart.argmax())
    start, end = (user_corner(ours.domain, corners[row]) for corners in (lo, hi))
    return f"the sum from {start} to {end} is {first[row]} in one and {second[row]} in the other"
