"""Tells an empty bucket from a full one when fractional weights have cancelled inexactly."""

import numpy as np

from beam_sketches.kernels.arrays import Floats

_FEW_BITS = 20
_TINY = 2.0**-20
_DWARFED = 2.0**-40
_GROWTH = 16
"""A level's sums are about twice those of the next. This allows for chance as well."""


def without_rounding(counters: Floats) -> Floats:
    """Zero the (copies, levels, buckets) counters that hold only rounding error.

    Cancellation leaves a number with few significant bits. The tiny ones show how large a level's
    errors are, and so how large those of the next denser level may be. Whole numbers always stay.
    """
    cleaned, error = counters.copy(), 0.0
    for level in reversed(range(counters.shape[1])):
        sizes = np.abs(counters[:, level])
        fractional = sizes != np.rint(sizes)
        few_bits = np.frexp(sizes[fractional])[0] * 2**_FEW_BITS % 1 == 0
        suspects = sizes[fractional][few_bits]
        error = suspects[suspects < max(_TINY, _GROWTH * error)].max(initial=0)
        # Scaling a sketch fills its errors' bits, but leaves them dwarfed by any real depth.
        limit = max(2 * error, _DWARFED * sizes.max())
        cleaned[:, level][fractional & (sizes <= limit)] = 0
    return cleaned
