"""Helpers for intervals: their widths, and cutting them to what is possible."""

from typing import NoReturn

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.model.estimate import Estimate
from beam_sketches.model.parameters import MAX_SIZE, format_size, probability


def tail(confidence: float) -> float:
    """The probability left on each side of an interval. Checks `confidence`."""
    return (1 - probability("confidence", confidence)) / 2


def student_quantile(count: int, confidence: float) -> float:
    """The half-width, in standard errors, of an interval around a mean of `count` terms."""
    from scipy.special import stdtrit

    return float(-stdtrit(count - 1, tail(confidence)))


def within(estimate: Estimate, least: float, most: float = np.inf) -> Estimate:
    """Keep an estimate to the range that the truth is known to lie in.

    The interval moves with the value before it is cut. Otherwise one that lay outside the range
    would shrink to a point, which would read as certainty.
    """
    value = np.minimum(np.maximum(estimate.value, least), most)
    shift = value - estimate.value
    lower, upper = (
        np.maximum(estimate.lower + shift, least),
        np.minimum(estimate.upper + shift, most),
    )
    return Estimate(value, np.minimum(lower, value), np.maximum(upper, value), estimate.confidence)


def refuse_error(epsilon: float, delta: float) -> NoReturn:
    """Say that no sketch is large enough for these arguments of `for_error`."""
    raise SketchError(
        f"epsilon={epsilon:g} and delta={delta:g} need more than the largest size, "
        f"{format_size(MAX_SIZE)}: raise epsilon or delta"
    )
