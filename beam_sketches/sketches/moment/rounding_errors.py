"""Tells an empty bucket from a full one when fractional weights have cancelled inexactly."""

import math
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats
from beam_sketches.sketches.core import rounding

_SPARSEST_DUST = 2.0**-20
"""The largest counter that may count as rounding error, if sparser levels show none."""
_GROWTH = 16
"""A level's sums are about twice those of the next. This allows for chance as well."""
_NO_LIKELY_WEIGHT = 2.0**-36


class Cleaned(NamedTuple):
    """Counters with their dust, the rounding error of cancelled weights, set to zero."""

    counters: Floats
    doubtful: bool
    """Whether what was taken out could as well be small depths."""


def without_dust(counters: Floats) -> Cleaned:
    """Zero the (copies, levels, buckets) counters that hold only rounding error."""
    sizes = np.abs(counters)
    if not (drift := _drift(counters)):
        # Either nothing was rounded, or every copy rounded alike.
        limit = rounding.dust_size(sizes)
        return Cleaned(np.where(sizes > limit, counters, 0.0), limit > _NO_LIKELY_WEIGHT)
    limits, most = np.zeros(counters.shape[1]), _GROWTH * drift
    for level in reversed(range(len(limits))):
        expected = min(_GROWTH * limits.max(), most)
        found = rounding.dust_size(sizes[:, level], min(_SPARSEST_DUST, most), expected)
        limits[level] = min(found, most)
    return Cleaned(np.where(sizes > limits[:, None], counters, 0.0), False)


def _drift(counters: Floats) -> float:
    """How far the copies' totals differ. Each holds every cell once, so that is all rounding."""
    first, *others = (copy[copy != 0] for copy in counters)
    minus = (-first).tolist()
    return max((abs(math.fsum(other.tolist() + minus)) for other in others), default=0.0)
