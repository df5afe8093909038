"""An estimate and its interval from many independent, unbiased and often very skewed guesses."""

import math

import numpy as np

from beam_sketches.kernels.arrays import Floats
from beam_sketches.model.estimate import Estimate
from beam_sketches.model.parameters import MAX_SIZE, probability, whole_number
from beam_sketches.sketches.answers import intervals
from beam_sketches.sketches.core import rounding

_MIN_COPIES = 32
"""With fewer, the copies' own spread says too little about their mean."""

_MAX_GROUPS = 999


def average(terms: Floats, confidence: float, groups: int = 1) -> Estimate:
    """The median of the means of `groups` equal runs along the last axis, with an interval.

    The interval is Student's t interval around the mean of all the terms. On the side of the longer
    tail it is widened, by the method of Hall's "On the Removal of Skewness by Transformation".
    """
    count = terms.shape[-1]
    quantile = intervals.student_quantile(count, confidence)
    mean = terms.mean(axis=-1)
    # Scaled, so that cubes stay finite.
    scale = np.abs(terms).max(axis=-1)
    centred = (terms - mean[..., None]) / np.where(scale > 0, scale, 1)[..., None]
    squares = centred * centred
    energy = np.maximum(squares.sum(axis=-1), rounding.SHORT_SUM**2)
    error = scale * np.sqrt(energy / (count * (count - 1)))
    skew = (squares * centred).sum(axis=-1) / energy**1.5  # Of the mean, not of one term.
    long_reach = np.maximum(_hall_reach(np.abs(skew), quantile), quantile)
    slack = rounding.SHORT_SUM * np.abs(mean)
    lower = mean - error * np.where(skew < 0, long_reach, quantile) - slack
    upper = mean + error * np.where(skew > 0, long_reach, quantile) + slack
    means = terms.reshape(*terms.shape[:-1], groups, count // groups).mean(axis=-1)
    value = np.median(means, axis=-1)
    return Estimate(value, np.minimum(lower, value), np.maximum(upper, value), confidence)


def parse_groups(groups: object) -> int:
    """Check the number of means whose median answers."""
    return whole_number("groups", groups, 1, _MAX_GROUPS)


def fewest_copies(groups: int) -> int:
    """The least number of copies that gives an interval and fills equal groups."""
    return -(-_MIN_COPIES // groups) * groups


def _hall_reach(skew: Floats, quantile: float) -> Floats:
    root = np.cbrt(1 - skew * (quantile + skew / 6))
    # 3 (1 - root) / skew, written so that it holds at zero skew too.
    return np.asarray(3 * (quantile + skew / 6) / (1 + root + root * root))


def copies_for_error(variance: float, epsilon: float, delta: float) -> tuple[int, int]:
    """The copies and groups that put `average` within `epsilon` with probability 1 - `delta`.

    Chebyshev's inequality bounds the chance that one group misses, and the binomial tail the
    chance that most do. The odd number of groups that needs the fewest copies is chosen.
    """
    from scipy.special import betaincinv

    epsilon, delta = probability("epsilon", epsilon), probability("delta", delta)
    choices = np.arange(1, _MAX_GROUPS + 1, 2)
    majority = (choices + 1) // 2
    group_misses = betaincinv(majority, majority, delta)
    best = np.nanargmax(group_misses / choices)
    groups, needed = int(choices[best]), variance / float(group_misses[best]) / epsilon / epsilon
    if not 8 * groups * needed <= MAX_SIZE:
        intervals.refuse_error(epsilon, delta)
    return max(groups * math.ceil(needed), fewest_copies(groups)), groups
