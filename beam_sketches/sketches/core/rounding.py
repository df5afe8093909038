"""Floating-point rounding: how much to allow for it, and how to recognise what it leaves behind.

An allowance is a share of the size of what was computed. They differ because more arithmetic loses
more digits. A float64 itself is good to about 1e-16.

*Dust* is what stays in a counter when fractional weights are deleted, since 0.1 + 0.2 - 0.1 - 0.2
is not quite zero. Counters keep no record of their events, so dust is recognised by its form: a
tiny number with few significant bits, far below any weight that is still there.
"""

import numpy as np

from beam_sketches.kernels.arrays import Floats
from beam_sketches.model.estimate import Estimate

FEW_OPERATIONS = 1e-14
"""For a handful of products and quotients."""

SHORT_SUM = 1e-13
"""For a counter, or a sum of some hundreds of terms."""

LONG_SUM = 1e-12
"""For a sum over all of a sketch's counters."""

SAME_VALUE = 1e-9
"""For deciding that two results, reached by different routes, are one number."""


TINY_DUST = 2.0**-25
"""Dust from sums up to some millions is smaller, and a weight spread over 2^24 cells is not."""
LARGEST_DUST = 2.0**-10
"""Dust from sums up to some 10^12 is smaller."""

_FEW_BITS = 20
"""Fewer than a float32 weight has."""
_MINUTE, _FEW_BITS_IF_MINUTE = 2.0**-32, 44
"""A small weight that is deleted after large ones gives the dust more bits."""
_GAP = 2**8
_DWARFED = 2.0**-40


def dust_size(counters: Floats, ceiling: float = TINY_DUST, expected: float = 0) -> float:
    """The size up to which counters look like dust, or zero.

    Sizes fall into runs with wide gaps between them. A whole run is judged at once, so that no
    small weight is taken for dust because its last bits happen to be zeros. A run up to `ceiling`
    is dust if it has few bits, and one up to `expected` whatever its bits.
    """
    sizes = np.abs(counters)
    # Scaling a sketch fills its dust's bits, but leaves it dwarfed by any real depth.
    dwarfed = max(min(_DWARFED * sizes.max(initial=0), LARGEST_DUST), expected)
    # A larger size is no dust, and is in no run with any.
    sizes = sizes[(sizes > 0) & (sizes <= _GAP * max(ceiling, dwarfed))]
    if not len(sizes) or sizes.min() > max(ceiling, dwarfed):
        return 0.0
    sizes.sort()
    gaps = (sizes[1:] > _GAP * sizes[:-1]).nonzero()[0] + 1
    firsts, ends = np.append(0, gaps), np.append(gaps, len(sizes))
    bits = np.where(sizes < _MINUTE, _FEW_BITS_IF_MINUTE, _FEW_BITS).astype(np.int32)
    digits = np.ldexp(np.frexp(sizes)[0], bits)
    few_bits = digits == np.floor(digits)
    cancelled = 2 * np.add.reduceat(few_bits, firsts, dtype=np.int64) >= ends - firsts
    tops = sizes[ends - 1]
    return float(tops[(cancelled & (tops <= ceiling)) | (tops <= dwarfed)].max(initial=0))


def only_dust(counters: Floats, ceiling: float = TINY_DUST) -> bool:
    """Whether some counters are not zero, and all of those look like dust."""
    largest = np.abs(counters).max()
    return bool(0 < largest <= ceiling and dust_size(counters, ceiling) == largest)


def dust_as_zero(estimate: Estimate) -> Estimate:
    """The answer from counters that are only dust: zero, unless they are real after all."""
    lower, upper = np.minimum(estimate.lower, 0), np.maximum(estimate.upper, 0)
    return Estimate(np.zeros_like(lower), lower, upper, estimate.confidence)
