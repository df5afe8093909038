"""Clears a WaveletSketch's counters of dust: the rounding errors that deleted fractions leave.

Dust would otherwise be listed as hot spots, or be taken for negative depths.
"""

from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats
from beam_sketches.sketches.core.rounding import LARGEST_DUST, dust_size
from beam_sketches.sketches.wavelet.grid import block_masses, grid_coefficients
from beam_sketches.sketches.wavelet.layout import WaveletLayout

# A sum takes shares of many counters, whose dust has random signs.
_DUST_IN_A_SUM = 8
# Counters that use nearly all of a float's 53 bits have been rounded.
_NEARLY_ALL_BITS = 2.0**48
# The size of an ordinary weight's last bit. Deleted points leave the same error at every level,
# which looks like a real stream, so it is recognised only by being a multiple of such a bit.
_DUSTY_GRAINS = 2.0**-75, 2.0**-41
# Looking at the first few counters is quick, and usually makes reading the others needless.
_GLANCE = 16


class SweptCounters(NamedTuple):
    """Counters without their dust, and how far the dust could have moved any sum."""

    counters: Floats
    dust: float = 0.0


def sweep(layout: WaveletLayout, counters: Floats) -> SweptCounters:
    """Set to zero the counters of a signed sketch that hold only dust."""
    if are_whole(counters[:_GLANCE]) and are_whole(counters):
        return SweptCounters(counters)
    size = dust_size(counters[: layout.length], LARGEST_DUST)
    if not size or not _was_rounded(layout, counters):
        return SweptCounters(counters)
    # Quicker than `np.where`. Adding zero mends the sign of a negative counter that was swept.
    return SweptCounters(counters * (np.abs(counters) > size) + 0.0, _DUST_IN_A_SUM * size)


def are_whole(counters: Floats) -> bool:
    """Whether all are whole numbers."""
    return bool((np.rint(counters) == counters).all())


def _grain(numbers: Floats) -> float:
    """The largest power of two that divides them all."""
    fractions, exponents = np.frexp(numbers[numbers != 0])
    digits = np.ldexp(fractions, 53).astype(np.int64)
    lowest_bits = np.ldexp((digits & -digits).astype(np.float64), exponents - 53)
    return float(lowest_bits.min(initial=np.inf))


def _was_rounded(layout: WaveletLayout, counters: Floats) -> bool:
    """Tells dust from real weights that look like it, such as small multiples of 2^-40.

    Without rounding, coefficients and block masses are multiples of the same power of two. Dust is
    the transform of nothing in particular, so inverting it gives finer fractions.
    """
    if np.abs(counters[:_GLANCE]).max() / _NEARLY_ALL_BITS > _grain(counters[:_GLANCE]):
        return True
    coefficients = grid_coefficients(layout, counters)
    if not coefficients.any():
        return True
    grain = _grain(coefficients)
    if _DUSTY_GRAINS[0] < grain < _DUSTY_GRAINS[1]:
        return True
    if np.abs(coefficients).max() / _NEARLY_ALL_BITS > grain:
        return True
    return bool(np.fmod(block_masses(layout, counters), grain).any())
