"""Reads a moment from the sampled levels.

Each copy gives an independent estimate. On a sparse level, a bucket that is not zero holds the
depth of one sampled cell, or seldom of a few, which a series corrects for. On a crowded level only
buckets that stand far out are read. Every depth read is divided by its chance of being read.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Floats
from beam_sketches.model.estimate import Estimate
from beam_sketches.sketches.answers.intervals import student_quantile
from beam_sketches.sketches.core import rounding

_EXACT_SUMS = 2.0**53
_SERIES_TERMS = 4
_CANCELLED = 2.0**-40
"""A sum of depths that is this much smaller than one of them is zero."""
_CLEARANCE = 6
"""A bucket stands out if it is this many times a high quantile of its level's buckets."""
_ALIKE = 1.1
"""Buckets in two copies may hold the same cell if their sizes are within this ratio."""
_RAMP = 0.5
"""A depth counts in part just above a cutoff, and in full from this share above it.

With a sharp cutoff, a little noise could move many equal depths across it at once.
"""


def estimate_moment(counters: Floats, k: float, confidence: float) -> Estimate:
    """The k-th moment of (copies, levels, buckets) counters."""
    with np.errstate(over="ignore", invalid="ignore"):
        if counters.shape[1] == 1 or not counters.any():
            sizes = np.abs(counters[counters != 0])
            value = (sizes**k).sum()
            rounded = k and (value > _EXACT_SUMS or (sizes % 1).any())
            lower, upper = value * (1 + np.array([-k, k]) * rounding.SAME_VALUE * bool(rounded))
        else:
            levels = _SampledLevels(counters, k)
            value, lower, upper = np.multiply(levels.interval(confidence), levels.unit**k)
    return Estimate(finite_moment(value, k), lower, upper, confidence)


def finite_moment(moment: float, k: float) -> float:
    """Refuse a moment that has overflowed."""
    if not math.isfinite(moment):
        raise SketchError(f"the moment for k = {k:g} is too large for a float")
    return moment


class _TableSum(NamedTuple):
    """What the buckets of one level add to one copy's estimate of the moment."""

    plain: float
    """The sum if no two cells shared a bucket."""
    corrected: float
    """The sum after allowing for cells that do."""
    variance: float
    """The variance that comes from sampling the cells."""
    slack: float
    """A bias that all copies may share, so that their spread does not show it."""


class _SampledLevels:
    """Counters sorted into crowded and sparse levels. Moments are in units of `unit` ** k."""

    def __init__(self, counters: Floats, k: float) -> None:
        self._k = k
        self._copies, levels, self._buckets = counters.shape
        self._cells_a_bucket = 2.0 ** np.maximum(levels - 2 - np.arange(levels), 0)
        # Two cells in a bucket count 2^k, so a larger k needs emptier tables.
        load = min(max(0.5 ** (k + 1), 1 / 128, 2 / self._buckets), 1 / 8)
        occupied = counters != 0
        loads = np.array([np.count_nonzero(occupied[:, level]) for level in range(levels)])
        sharing = loads / (self._copies * self._buckets) * (1 - 1 / self._cells_a_bucket)
        self._first_sparse = int(np.flatnonzero(sharing > load).max(initial=-1)) + 1
        self._sparse = counters[:, self._first_sparse :]
        # Every depth counts alike when k is zero, so none is worth picking out of a crowd.
        crowded = counters[:, : self._first_sparse if k else 0]
        self._crowded = crowded - np.median(crowded, axis=2, keepdims=True) if k else crowded
        self._cutoffs, self._own_cutoffs = _cutoffs(np.abs(self._crowded), self._sparse, load)
        # The sparse levels act as one, which reads every depth.
        self._rates = 0.5 ** np.append(np.arange(crowded.shape[1]) + 1, self._first_sparse)

        standing = self._crowded[np.abs(self._crowded) > self._own_cutoffs[:, :, None]]
        sampled = np.abs(self._sparse[occupied[:, self._first_sparse :]])
        self.unit = np.float64(max(np.abs(standing).max(initial=0), sampled.max(initial=0)) or 1)
        self._usual_depth = float(np.median(sampled)) if len(sampled) else 0.0

    def interval(self, confidence: float) -> tuple[float, float, float]:
        """The moment, and its lower and upper bounds."""
        plain, corrected, variance, slack = np.array(list(map(self._copy, range(self._copies)))).T
        if not self._first_sparse and np.ptp(plain) <= rounding.LONG_SUM * plain[0]:
            # Every copy read every cell and they agree, so no two cells met.
            slack = rounding.LONG_SUM * self._k * plain[0]
            return plain[0], plain.min() - slack, plain.max() + slack
        # For a large k the corrections diverge, and most copies need none.
        settled = abs(corrected.mean() - plain.mean()) <= plain.mean() / 2
        samples = corrected if settled else plain
        value = float(samples.mean() if settled else np.median(samples))
        spread = math.sqrt(max(samples.var(ddof=1), variance.mean()) / self._copies)
        margin = float(student_quantile(self._copies, confidence) * spread + slack.mean())
        # A box's cells meet all at once or not at all, so the correction may not have been due.
        lower = min(value - margin, plain.mean() - margin / 2)
        upper = max(value + margin, plain.mean() + margin / 2)
        if self._first_sparse and not value:
            # No cell was sampled, which a few cells could all escape.
            upper = max(upper, -math.log(1 - confidence) / self._copies / self._rates[-1])
        return value, max(lower, 0), upper + self._unseen(1 - confidence)

    def _copy(self, copy: int) -> Floats:
        sums = [self._crowded_sum(copy, level) for level in range(self._crowded.shape[1])]
        for table, cells in zip(
            self._sparse[copy], self._cells_a_bucket[self._first_sparse :], strict=True
        ):
            if table.any():
                sums.append(self._sparse_sum(copy, table[table != 0], cells))
        return np.asarray(np.sum([_TableSum(0, 0, 0, 0), *sums], axis=0))

    def _terms(self, cutoffs: Floats, level: int, sizes: Floats) -> tuple[Floats, Floats]:
        """Each depth's term of the moment if read on `level`, and its chance of being read."""
        visibility = _visibility(cutoffs, sizes)
        chance = self._rates @ visibility
        return visibility[level] / chance * (sizes / self.unit) ** self._k, chance

    def _sparse_sum(self, copy: int, depths: Floats, cells_a_bucket: float) -> _TableSum:
        terms, chance = self._terms(self._cutoffs[copy], -1, np.abs(depths))
        first, *later = _series(len(depths), self._buckets, cells_a_bucket)
        corrected, sums = first * terms.sum(), depths
        for shift, factor in enumerate(later, start=1):
            sums = sums + np.roll(depths, shift)
            sizes = np.abs(sums[np.abs(sums) > _CANCELLED * np.abs(depths)])
            corrected += factor * self._terms(self._cutoffs[copy], -1, sizes)[0].sum()
        return _TableSum(terms.sum(), corrected, float(terms**2 @ (1 - chance)), 0)

    def _crowded_sum(self, copy: int, level: int) -> _TableSum:
        table, cutoffs = self._crowded[copy, level], self._cutoffs[copy].copy()
        cutoffs[level] = self._own_cutoffs[copy, level]
        sizes, doubled = np.abs(table), np.abs(table + np.roll(table, self._buckets // 3))
        sizes, doubled = sizes[sizes > cutoffs[level]], doubled[doubled > cutoffs[level]]
        if not len(sizes) + len(doubled):
            return _TableSum(0, 0, 0, 0)
        terms, chance = self._terms(cutoffs, level, sizes)
        # Adding buckets in pairs doubles the load: the sum doubles and its bias quadruples.
        corrected = 2 * terms.sum() - self._terms(cutoffs, level, doubled)[0].sum() / 2
        # The crowd's median takes with it the part of a cell's depth that its neighbours share.
        slack = float(terms @ (self._k * self._usual_depth / sizes))
        return _TableSum(terms.sum(), corrected, float(terms**2 @ (1 - chance)), slack)

    def _unseen(self, failure: float) -> float:
        """Bound what missed cells could add: those not sampled, and too shallow to stand out.

        For k > 2 this grows with the number of cells, as it must for any small sketch.
        """
        if not self._cutoffs.size:
            return 0.0
        sizes = np.median(self._cutoffs, axis=0)
        chances = [self._rates @ _visibility(cutoffs, sizes) for cutoffs in self._cutoffs]
        exposure = -np.log1p(-np.minimum(chances, 1 - 1e-9)).sum(axis=0)
        cells = np.floor(-math.log(failure) / exposure)
        return float((cells * (sizes / self.unit) ** self._k)[cells > 0].max(initial=0))


def _visibility(cutoffs: Floats, sizes: Floats) -> Floats:
    """The share, from 0 to 1, of each depth that each level counts. Sparse levels come last."""
    faded = np.clip((sizes / cutoffs[:, None] - 1) / _RAMP, 0, 1)
    return np.vstack([faded, np.ones(len(sizes))])


def _cutoffs(deviations: Floats, sparse: Floats, load: float) -> tuple[Floats, Floats]:
    """For each copy and crowded level, the size that noise does not reach.

    The second array leaves out one more of the largest buckets. It is for judging the table's own
    buckets, so that a deep cell does not raise the cutoff that it must pass.
    """
    copies, levels, buckets = deviations.shape
    if not levels:
        return np.zeros((copies, 0)), np.zeros((copies, 0))
    usual = _CLEARANCE * np.quantile(deviations, 1 - load, axis=(0, 2), method="higher")
    usual[-1] = usual[-1] or _CLEARANCE * deviations[:, -1].max() or np.inf
    # A denser level is noisier, even where the cells of boxes happen to spread evenly.
    usual = np.maximum.accumulate(usual[::-1])[::-1]
    # One unlucky hash can pile a box's cells into few buckets. A deep cell shows in every copy.
    standing = deviations > usual[:, None] / 2
    suspects = np.where(standing, deviations, 0)
    sampled = np.abs(sparse[sparse != 0])
    deep = standing & (deviations > _CLEARANCE * (np.median(sampled) if len(sampled) else 0))
    suspects[deep] *= ~_in_most_copies(deviations[deep], suspects, sparse)
    rank = buckets - max(buckets // 64, 2)
    piles = 2 * np.partition(suspects, [rank - 1, rank], axis=2)
    return np.maximum(usual, piles[:, :, rank]), np.maximum(usual, piles[:, :, rank - 1])


def _in_most_copies(sizes: Floats, crowded: Floats, sparse: Floats) -> NDArray[np.bool_]:
    """Whether three copies in four have a bucket of about each size that stands out."""
    low, high, copies = sizes / _ALIKE, sizes * _ALIKE, np.zeros(len(sizes))
    for tables in zip(crowded, np.abs(sparse), strict=True):
        large = np.concatenate([table[table >= low.min(initial=np.inf)] for table in tables])
        large.sort()
        copies += np.searchsorted(large, low) < np.searchsorted(large, high)
    return copies >= 0.75 * len(crowded)


def _series(occupied: int, buckets: int, cells_a_bucket: float) -> list[float]:
    """Factors for the sums of 1, 2, ... buckets, whose total undoes the sharing of buckets.

    A bucket's distribution is that of a cell convolved `cells_a_bucket` times. These are the terms
    of the binomial series for its root.
    """
    root = 1 / cells_a_bucket
    empty = max(buckets - occupied + 1, 2 * buckets / 3)
    factors = [(empty / buckets) ** (root - 1)]
    for term in range(1, min(_SERIES_TERMS, occupied) if root < 1 else 1):
        others = min(occupied - term, buckets / 3)
        factors.append(factors[-1] * (root - term) / (term + 1) * others / empty)
    return factors
