"""The data cube of "On Efficient Range-Summability of IID Random Variables in Two or Higher
Dimensions": accumulators of depth times a Gaussian variate.
"""

import math
from typing import Any, Self

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.aliases import Size
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.domain import Domain
from beam_sketches.model.estimate import Estimate
from beam_sketches.model.parameters import MAX_SIZE, probability
from beam_sketches.sketches.answers import intervals
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.core.linear import Counters
from beam_sketches.sketches.core.projections import ProjectionSketch
from beam_sketches.variates.gaussian import Gaussian
from beam_sketches.variates.hashed import parse_independence

_FEWEST_ACCUMULATORS = 2


class GaussianCube(ProjectionSketch):
    """Range sums, the L2 norm and inner products, with error bounds that hold for any data.

    Accumulator j is the sum over cells of depth times copy j of
    `variates.Gaussian(domain.shape, copies=len(counters), seed=seed, independence=independence)`.
    This is the data cube of Meng, Wang, Xu and Ogihara, "On Efficient Range-Summability of IID
    Random Variables in Two or Higher Dimensions".

    With n accumulators, 2,048 by default, the standard errors are:

    - `l2_norm`: 1 / sqrt(2n) of the norm, or 1.6% by default.
    - `inner_product`: at most sqrt(2 / n) times both norms, or 3.1% by default.
    - `range_sum`: at most sqrt(cells / n) times the norm. On even data that is 22% by default for
      a hundredth of the domain. `mean` and `quantiles` follow from range sums.

    The intervals of norms and range sums have the stated confidence, if the hash behaves as a
    random function. That of an inner product is approximate.

    Example:
        >>> cube = bs.GaussianCube(bs.Domain(minute=bs.IntAxis(0, 1440))).update(0, 900, weight=2)
        >>> cube.l2_norm()  # Exact while the cube holds its events.
        Estimate(60 in [60, 60] at 95%)
        >>> cube.materialize().l2_norm().contains(60)
        True

    Args:
        domain: The cells that events and queries lie on, on 1 to 4 axes.
        size: Bytes of accumulators, 8 for each and 16 KiB by default. An update's time grows
            with it.
        seed: Picks the hashes. Only sketches with the same seed merge.
        independence: Swaps the fast mixer for hashes that are provably k-wise independent, with
            k from 2 to 64. The error bounds need 4 or more.

    Raises:
        SketchError: There are over 4 axes, the size is under 16 bytes, or `independence` is out
            of range or would need over 256 MiB of hashes.
    """

    kind = "gaussian_cube"
    _default_size = "16KiB"
    _dust_ceiling = rounding.LARGEST_DUST  # No real depth times a normal variate has few bits.

    def __init__(
        self,
        domain: Domain,
        size: Size | None = None,
        seed: int = 0,
        *,
        independence: int | None = None,
    ) -> None:
        self._independence = parse_independence(independence)
        super().__init__(domain, size, seed)

    @classmethod
    def for_error(
        cls,
        domain: Domain,
        epsilon: float,
        delta: float = 0.05,
        seed: int = 0,
        *,
        independence: int | None = None,
    ) -> Self:
        """Make a cube that is large enough for a given error.

        Args:
            domain: The cells that events and queries lie on.
            epsilon: Bounds each error: by `epsilon * sqrt(volume) * l2_norm` for a range sum,
                `epsilon * l2_norm` for the norm, and `epsilon` times both norms for a product.
            delta: The chance that an answer misses that bound, between 0 and 1.
            seed: Picks the hashes. Only sketches with the same seed merge.
            independence: None for the fast mixer, or a k of 4 or more for k-wise independence.

        Returns:
            An empty sketch.

        Raises:
            SketchError: An argument is out of range, or the sketch would exceed 1 GiB.
        """
        epsilon, delta = probability("epsilon", epsilon), probability("delta", delta)
        if (wise := parse_independence(independence)) is None:
            # Laurent and Massart's chi-square tail bound, solved for the count.
            spread = (math.sqrt(1 + 2 * epsilon) + 1) / epsilon
            count = math.log(2 / delta) * spread * spread
        elif wise >= 4:
            # Chebyshev's inequality, on the regression's numerator and on its denominator.
            count = (4 / epsilon / epsilon + 8) / delta
        else:
            raise SketchError(f"the error bounds need independence of 4 or more, not {wise}")
        if 8 * count > MAX_SIZE:
            intervals.refuse_error(epsilon, delta)
        return cls(domain, 8 * math.ceil(count), seed, independence=independence)

    @property
    def independence(self) -> int | None:
        """The k of the k-wise independent hashes, or None for the mixer."""
        return self._independence

    def _projected_sums(self, lo: Ints, hi: Ints, confidence: float) -> Estimate:
        # An accumulator is the box's mean depth times the box's variate, plus independent normal
        # noise. So the mean depth is the slope of a regression through the origin.
        accumulators, variates = self._state(), self._oracle._range_sum(lo, hi)
        energy = np.einsum("qj,qj->q", variates, variates)
        slope = np.einsum("qj,j->q", variates, accumulators) / energy
        noise = accumulators - slope[:, None] * variates
        noise_variance = np.einsum("qj,qj->q", noise, noise) / (len(accumulators) - 1)
        volume = (hi - lo).prod(axis=1, dtype=np.float64)
        value, error = volume * slope, volume * np.sqrt(noise_variance / energy)
        margin = intervals.student_quantile(len(accumulators), confidence) * error
        margin += rounding.LONG_SUM * np.abs(value)
        return Estimate(value, value - margin, value + margin, confidence)

    def _projected_norm(self, confidence: float) -> Estimate:
        accumulators = self._state()
        norm = _root_mean_square(accumulators)
        below, above = _variance_bounds(len(accumulators), confidence)
        return Estimate(norm, norm * math.sqrt(below), norm * math.sqrt(above), confidence)

    def _projected_product(self, other: Self, confidence: float) -> Estimate:
        ours, theirs = self._state(), other._state()
        below, above = _variance_bounds(len(ours), confidence)
        value = float(np.mean(ours * theirs))
        # Scaled to equal norms, the streams' sum and difference are independent, and the answer is
        # the difference of their variances. Their chi-square margins add in quadrature.
        norms = _root_mean_square(ours) * _root_mean_square(theirs)
        agreeing, opposed = (norms + value) / 2, (norms - value) / 2
        # A few accumulators can agree by chance. This margin is exact for a product of zero.
        spread = 2 * math.sqrt(abs(agreeing)) * math.sqrt(abs(opposed) / (len(ours) - 1))
        least = intervals.student_quantile(len(ours), confidence) * spread
        lower = value - max(math.hypot(agreeing * (1 - below), opposed * (above - 1)), least)
        upper = value + max(math.hypot(agreeing * (above - 1), opposed * (1 - below)), least)
        return Estimate(value, lower, upper, confidence)

    def _options(self) -> dict[str, Any]:
        return {} if self._independence is None else {"independence": self._independence}

    def _plan(self) -> tuple[int, ...]:
        self._require_size(8 * _FEWEST_ACCUMULATORS)
        count = self.size // 8
        self._oracle = Gaussian(self.domain.shape, count, self.seed, independence=self.independence)
        return (count,)

    def _accumulate(self, counters: Counters, events: CellBoxes) -> None:
        counters += self._oracle._weighted_sum(*events)


def _root_mean_square(values: Counters) -> float:
    return math.sqrt(np.mean(values * values))


def _variance_bounds(count: int, confidence: float) -> tuple[float, float]:
    """The factors that turn the mean square of `count` normals into bounds on their variance."""
    from scipy.special import chdtri

    tail = intervals.tail(confidence)
    # At a low confidence the equal-tailed interval would miss the estimate itself.
    return min(count / chdtri(count, tail), 1.0), count / chdtri(count, 1 - tail)
