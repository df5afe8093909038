"""The L1 norm of a stream of intervals, from accumulators of depth times a Cauchy variate."""

import math
from typing import Self

import numpy as np

from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.domain import Domain
from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.model.parameters import MAX_SIZE, probability
from beam_sketches.sketches.answers import intervals
from beam_sketches.sketches.answers.queries import L1_NORM
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.core.linear import Counters
from beam_sketches.variates.cauchy import Cauchy


class CauchySketch(Sketch):
    """The sum of absolute depths on one axis, so `(a - b).l1_norm()` is the L1 distance.

    Accumulator j is the sum over cells of depth times copy j of
    `variates.Cauchy(domain.shape, copies=len(counters), seed=seed)`. The variables are from Meng,
    Wang, Xu and Ogihara, "A Dyadic Simulation Approach to Efficient Range-Summability".

    With n accumulators, `l1_norm` has a standard error of pi / (2 sqrt(n)) of the norm, which is
    3.5% at the default size. It is as likely to be too high as too low. Its interval has the stated
    confidence for every size and all data, if the hash behaves as a random function.

    Example:
        >>> day = bs.Domain(minute=bs.IntAxis(0, 1440))
        >>> planned, actual = bs.CauchySketch(day), bs.CauchySketch(day)
        >>> (planned.update(60, 120) - actual.update(70, 135)).l1_norm().value
        25.0

    Args:
        domain: One axis of cells.
        size: Bytes of counters, 16 KiB by default. An update's time grows with it.
        seed: Picks the hashes. Only sketches with the same seed merge.

    Raises:
        SketchError: The domain has several axes, or the size is under 8 bytes.
    """

    kind = "cauchy"
    _queries = (L1_NORM,)
    _default_size = "16KiB"
    _axis_counts = range(1, 2)

    @classmethod
    def for_error(cls, domain: Domain, epsilon: float, delta: float = 0.05, seed: int = 0) -> Self:
        """Make a sketch that is large enough for a given error.

        Args:
            domain: The cells that events and queries lie on.
            epsilon: The error of `l1_norm`, as a share of the true norm.
            delta: The chance that an answer misses that bound, between 0 and 1.
            seed: Picks the hashes. Only sketches with the same seed merge.

        Returns:
            An empty sketch.

        Raises:
            SketchError: An argument is out of range, or the sketch would exceed 1 GiB.
        """
        epsilon, delta = probability("epsilon", epsilon), probability("delta", delta)
        # Hoeffding's inequality on how many accumulators exceed (1 + epsilon) times the norm. The
        # margin on the other side is wider.
        inverse_margin = math.pi / 2 / math.atan(max(epsilon / (2 + epsilon), math.ulp(0)))
        count = math.log(2 / delta) / 2 * inverse_margin * inverse_margin
        if 8 * (count + 2) > MAX_SIZE:
            intervals.refuse_error(epsilon, delta)
        return cls(domain, 8 * (math.ceil(count) | 1), seed)

    def l1_norm(self, *, confidence: float = 0.95) -> Estimate:
        """Estimate the sum over cells of the absolute depth.

        Args:
            confidence: The probability that the interval holds the truth.

        Returns:
            The norm and its interval.

        Raises:
            SketchError: `confidence` is not between 0 and 1.
        """
        if (exact := self._exact()) is not None and (known := exact.moment(1)) is not None:
            return exactly(known, confidence)
        from scipy.special import betaincinv

        tail = intervals.tail(confidence)
        sizes = np.sort(np.abs(self._state()))
        # An accumulator over the norm is standard Cauchy, so the share of that law below the i-th
        # smallest of n follows Beta(i, n + 1 - i) exactly.
        rank = (len(sizes) + 1) // 2
        shares = betaincinv(rank, len(sizes) + 1 - rank, [0.5, 1 - tail, tail])
        value, lower, upper = sizes[rank - 1] / np.tan(np.pi / 2 * shares)
        norm = Estimate(value, lower, upper, confidence)
        # No real depth times a Cauchy variate has few bits, and the tails of both are long.
        cancelled = self._signed and 0 < sizes[rank - 1] <= rounding.dust_size(sizes, math.inf)
        return rounding.dust_as_zero(norm) if cancelled else norm

    def _plan(self) -> tuple[int, ...]:
        self._require_size(8)
        self._oracle = Cauchy(self.domain.shape, self.size // 8, self.seed)
        return (self._oracle.copies,)

    def _accumulate(self, counters: Counters, events: CellBoxes) -> None:
        counters += self._oracle._weighted_sum(*events)
