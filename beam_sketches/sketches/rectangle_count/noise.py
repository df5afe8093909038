"""How far the median of the rows can be from a cell's depth."""

import functools
import math

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.hashing import expand_seed
from beam_sketches.sketches.core import rounding

# Under an aligned box all counters can have one size, and an error is that size plus the cell's own
# depth. A bare quantile would then fall just short for many cells at once.
_OWN_DEPTH = 1.25
# Under an aligned box half the counters can be zero, though no cell of it is read without error.
_MAX_SHARE = 0.4

_SAMPLE = 4096
_FEWEST_ABOVE = 400
"""The sampled counters beyond a quantile that put its share within a tenth."""
_UNHEARD_OF = 1e-9
"""A chance of error so small that the answer is given as exact."""


def median_failure(rows: int, chance: float) -> float:
    """The probability that half the rows or more fail, if each does with this chance."""
    counts = range((rows + 1) // 2, rows + 1)
    return sum(math.comb(rows, n) * chance**n * (1 - chance) ** (rows - n) for n in counts)


@functools.lru_cache(maxsize=64)
def _row_chance(rows: int, failure: float) -> float:
    """The inverse of `median_failure`."""
    low, high = 0.0, 1.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if median_failure(rows, middle) <= failure else (low, middle)
    return low


@functools.lru_cache(maxsize=8)
def _sample_places(count: int) -> Ints:
    """Which counters to sample. A fixed stride could line up with an aligned box's buckets."""
    words = expand_seed(0, "rectangle_count/noise", _SAMPLE)
    return np.sort((words % np.uint64(count)).astype(np.int64))


def rounding_of(values: Floats) -> float:
    """What sums of fractional weights this large may be off by. Whole numbers add exactly."""
    return rounding.SHORT_SUM * float(np.abs(values[values != np.rint(values)]).max(initial=0))


class BucketNoise:
    """The noise in a cell's reading, which is what other cells add to its bucket.

    Any other bucket is a sample of that noise, so the counters show how large it is.
    """

    def __init__(self, counters: Floats, failure: float | None = None) -> None:
        """If only one `failure` will be asked about, pass it, so that a sample can be sorted."""
        self._rows = len(counters)
        if failure and counters.size > _SAMPLE >= _FEWEST_ABOVE / _row_chance(self._rows, failure):
            counters = counters.take(_sample_places(counters.size))
        self._sizes = np.sort(np.abs(counters), axis=None)

    def share_from(self, size: float) -> float:
        """The share of the counters that are at least this large."""
        return 1 - int(np.searchsorted(self._sizes, size)) / len(self._sizes)

    def exceeded_by(self, share: float) -> float:
        """The size that at most this share of the counters exceed."""
        return float(self._sizes[max(len(self._sizes) - 1 - int(share * len(self._sizes)), 0)])

    @property
    def deviation(self) -> float:
        """The standard deviation if the counters were normal. A few large ones do not move it."""
        return self.exceeded_by(0.3173)

    def margin(self, failure: float) -> float:
        """The error that a median exceeds with at most this probability."""
        return _OWN_DEPTH * self.exceeded_by(min(_row_chance(self._rows, failure), _MAX_SHARE))

    def margins(self, deviations: Floats, failure: float) -> Floats:
        """`margin` for each of n cells, whose (rows, n) readings are this far from their medians.

        While most counters are zero, so is the margin. It stays zero only for a cell on which too
        many rows agree for all of them to be wrong.
        """
        if margin := self.margin(failure):
            return np.full(deviations.shape[1], margin)
        empty = int(np.searchsorted(self._sizes, 0, side="right"))
        same_error = (len(self._sizes) - empty + 1) / len(self._sizes) / 2
        chances = [2 * math.comb(self._rows, n) * same_error**n for n in range(self._rows + 1)]
        sure = np.take(chances, (deviations == 0).sum(axis=0)) <= _UNHEARD_OF
        smallest = self._sizes[empty] if empty < len(self._sizes) else math.inf
        nearest = np.abs(deviations).min(axis=0, where=deviations != 0, initial=smallest)
        return np.where(sure | np.isinf(nearest), 0.0, nearest)

    def reach_below(self, deviations: Floats, failure: float) -> Floats:
        """How far below its median each cell's depth may be, given (rows, n) deviations from it.

        For the depth to be far below the j-th largest reading, j rows must all overstate it. So
        rows that agree bound it more tightly than the median alone, most of all for a tiny
        `failure`.
        """
        votes = range(self._rows // 2 + 1, self._rows + 1)
        descending, reaches = -np.sort(-deviations, axis=0), []
        for count in votes:
            one_way = (failure / len(votes) / math.comb(self._rows, count)) ** (1 / count)
            size = _OWN_DEPTH * self.exceeded_by(min(2 * one_way, _MAX_SHARE))
            reaches.append(size - descending[count - 1])
        reach = np.min(reaches, axis=0)
        return np.where(reach > 0, reach, self.margins(deviations, failure))
