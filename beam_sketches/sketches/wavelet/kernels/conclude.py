"""The last step of a range sum: its value and its interval, from three sources.

The unbiased sum is right on average but noisy, and gives the interval. The shrunk sum is biased but
usually closer, and gives the value. The grid's certain bounds then cut both.
"""

from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats
from beam_sketches.kernels.jit import kernel, spliced
from beam_sketches.sketches.wavelet.kernels.unbiased import (
    COVERING,
    INNER,
    ITSELF,
    MAGNITUDE,
    SUM,
    SUM_CUMULANT,
    SUM_VARIANCE,
)

USELESS_VARIANCE = 0.25
"""An unbiased sum with more variance than this share of its bounds' squared gap moves no value."""

_REACH_DEVIATIONS = 3
# A box is taken to hold all of its blocks' mass if that is 100 times likelier than the shrunk sum,
# under Student's t with 4 degrees of freedom, whose density falls as a power of 2.5.
_FREEDOM, _HOLDS_ALL = 4, 100 ** (1 / 2.5)


class Allowance(NamedTuple):
    """How far rounding may have moved a sum."""

    share: float
    """Of the total size of its terms."""
    dust: float
    """What cancelled weights may have left besides."""
    exact_bounds: float
    """The size of terms up to which a sum of whole blocks has no rounding."""
    exact_sums: float
    """The same for any sum."""


@spliced
def _reconcile(
    shrunk: float, unbiased: float, variance: float, widening: float, most: float
) -> float:
    """The shrunk sum, unless a precise unbiased one refutes it.

    Shrinking blurs the ends of events, so the shrunk sum is too low for a query with the same ends
    as an event. The further it is from the unbiased sum, the closer the answer comes to that.
    """
    gap, scale = shrunk - unbiased, _FREEDOM * variance
    if scale + gap * gap > _HOLDS_ALL * (scale + (most - unbiased) * (most - unbiased)):
        return most
    reach = _REACH_DEVIATIONS * np.sqrt(variance * widening)
    size = max(abs(shrunk), min(unbiased, most) / 2 if most < np.inf else abs(unbiased) / 2)
    return unbiased + reach * reach / gap if reach < min(abs(gap), size) else shrunk


@kernel
def conclude(
    readings: Floats,
    bounded: bool,
    deviations: float,
    chebyshev: float,
    allowance: Allowance,
    answers: Floats,
) -> None:
    """Fill (3, boxes) `answers`, whose first row holds the shrunk sums, with values and intervals.

    `deviations` is a normal interval's half-width, and `chebyshev` the square of one that holds for
    any noise. Only `bounded` sums are known to lie between the grid's bounds.
    """
    for row in range(answers.shape[1]):
        unbiased, variance = readings[ITSELF, SUM, row], readings[ITSELF, SUM_VARIANCE, row]
        least, most, slack = -np.inf, np.inf, 0.0
        if bounded:
            least = max(readings[INNER, SUM, row], 0.0)
            most = max(readings[COVERING, SUM, row], least)
            size = max(readings[INNER, MAGNITUDE, row], readings[COVERING, MAGNITUDE, row])
            slack = allowance.dust + (size >= allowance.exact_bounds) * allowance.share * size
        size = readings[ITSELF, MAGNITUDE, row]
        error = allowance.dust + (size >= allowance.exact_sums) * allowance.share * size
        value = unbiased
        if variance > 0:
            # Rare large collisions make the noise heavier-tailed than a normal, so widen with its
            # kurtosis, as far as Chebyshev's bound.
            widening = 1 + max(readings[ITSELF, SUM_CUMULANT, row], 0.0) / variance / variance / 4
            error += np.sqrt(min(deviations * deviations * widening, chebyshev) * variance)
            value = answers[0, row]
            if variance < USELESS_VARIANCE * (most - least) * (most - least):
                value = _reconcile(value, unbiased, variance, widening, most)
        # The interval belongs to the unbiased sum. That is brought within the bounds first, or an
        # interval outside them would be cut to a point. It is then stretched to hold the value.
        value, centre = max(min(value, most), least), max(min(unbiased, most), least)
        floor = max(least - slack, 0.0) if bounded else least
        answers[0, row] = value
        answers[1, row] = min(max(centre - error, floor), value)
        answers[2, row] = max(min(centre + error, most + slack), value)
