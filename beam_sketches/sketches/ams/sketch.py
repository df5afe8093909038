"""The sketch of Alon, Matias and Szegedy, on boxes: each counter is a sum of depths times signs."""

import math
from typing import Any, Self

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.aliases import Size
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.domain import Domain
from beam_sketches.model.estimate import Estimate, square_root
from beam_sketches.sketches.answers import averages, intervals
from beam_sketches.sketches.core import rounding, sign_sums
from beam_sketches.sketches.core.linear import Counters
from beam_sketches.sketches.core.projections import ProjectionSketch
from beam_sketches.variates.signs import Signs


class AmsSketch(ProjectionSketch):
    """Norms, inner products and range sums on up to 8 axes.

    A cell's sign is a product over the axes, so a box costs the sum of its axes' costs for each
    counter. The sketch is from Alon, Matias and Szegedy, "The Space Complexity of Approximating the
    Frequency Moments", and its signs from Rusu and Dobra, "Pseudo-Random Number Generation for
    Sketch-Based Estimations".

    Errors are relative to the product of the two L2 norms involved. With m counters on d axes, let
    e = sqrt(3^d / m), which at the default size is 5.4% on one axis and 6.6% on two. The standard
    error is then at most:

    - `inner_product`: e times both norms.
    - `l2_norm`: about e / 2 of the norm.
    - `range_sum`: e times the norm times the root of the box's cells, so a small range is lost in
      it. `mean` and `quantiles` follow from range sums.

    The bounds are proven for "bch5" and "rm7". The default generator meets them on all but
    specially structured data. Intervals are approximate.

    Example:
        >>> sketch = bs.AmsSketch(bs.Domain(x=bs.IntAxis(0, 256))).update(0, 256, weight=3)
        >>> sketch.l2_norm().value
        48.0

    Args:
        domain: The cells that events and queries lie on.
        size: Bytes of counters, 8 KiB for each axis by default. An update's time grows with it.
        seed: Picks the hashes. Only sketches with the same seed merge.
        generator: "eh3"; "bch5" or "rm7", which are 4-wise independent but slow on boxes; or
            "bch3", which suits only data held by a few cells.
        groups: Answer with the median of this many means. `for_error` chooses it.

    Raises:
        SketchError: The generator is unknown, or the size is too small for the groups.
    """

    kind = "ams"
    _axis_counts = range(1, 9)

    def __init__(
        self,
        domain: Domain,
        size: Size | None = None,
        seed: int = 0,
        *,
        generator: str = "eh3",
        groups: int = 1,
    ) -> None:
        if not isinstance(generator, str) or generator not in sign_sums.GENERATORS:
            choices = ", ".join(map(repr, sign_sums.GENERATORS))
            raise SketchError(f"generator must be one of {choices}, not {generator!r}")
        self._generator = generator
        self._groups = averages.parse_groups(groups)
        super().__init__(domain, size, seed)

    @classmethod
    def for_error(
        cls,
        domain: Domain,
        epsilon: float,
        delta: float = 0.05,
        seed: int = 0,
        *,
        generator: str = "eh3",
    ) -> Self:
        """Make a sketch that is large enough for a given error.

        The size follows from a variance bound of 3^d on d axes, which is proven for "bch5" and
        "rm7". "eh3" meets it on all but specially structured data.

        Args:
            domain: The cells that events and queries lie on.
            epsilon: An inner product's error, as a share of the product of the two L2 norms.
            delta: The chance that an answer misses that bound, between 0 and 1.
            seed: Picks the hashes. Only sketches with the same seed merge.
            generator: "eh3", "bch5" or "rm7". No bound holds for "bch3".

        Returns:
            An empty sketch.

        Raises:
            SketchError: An argument is out of range, or the sketch would exceed 1 GiB.
        """
        if generator == "bch3":
            raise SketchError("no variance bound holds for 'bch3': choose another generator")
        variance = 3 ** cls(domain).domain.ndim
        copies, groups = averages.copies_for_error(variance, epsilon, delta)
        return cls(domain, 8 * copies, seed, generator=generator, groups=groups)

    def _projected_sums(self, lo: Ints, hi: Ints, confidence: float) -> Estimate:
        sums = sign_sums.product(list(self._signs()._factors(lo, hi)))
        volumes = (hi - lo).prod(axis=1, dtype=np.float64)
        found = self._estimate(sums, volumes, volumes, confidence)
        if self._generator != "bch3":
            return found
        whole, total = (hi - lo == self.domain.shape).all(axis=1), self._state()[-1]
        share = rounding.SAME_VALUE if self._signed else rounding.LONG_SUM
        slack = share * abs(total) * np.array([[0], [-1], [1]])
        value, lower, upper = np.where(
            whole, total + slack, [found.value, found.lower, found.upper]
        )
        return Estimate(value, lower, upper, confidence)

    def _projected_product(self, other: Self, confidence: float) -> Estimate:
        theirs = other._sign_sums()
        return self._estimate(theirs, float(np.mean(theirs**2)), other._most_mass(), confidence)

    def _projected_norm(self, confidence: float) -> Estimate:
        energy = self._projected_product(self, confidence)
        # The allowance for rare signs widens only the upper end, since no square is negative.
        seen = averages.average(self._sign_sums() ** 2, confidence, self._groups)
        norm = square_root(Estimate(energy.value, seen.lower, energy.upper, confidence))
        return intervals.within(norm, 0, self._most_mass())

    def _size_for(self, domain: Domain) -> int:
        return 8192 * domain.ndim

    def _options(self) -> dict[str, Any]:
        chosen = {"generator": self._generator, "groups": self._groups}
        defaults = {"generator": "eh3", "groups": 1}
        return {name: value for name, value in chosen.items() if value != defaults[name]}

    def _plan(self) -> tuple[int, ...]:
        # BCH3's interval needs the sum of all depths, which follows the copies.
        extra = int(self._generator == "bch3")
        self._require_size(8 * (averages.fewest_copies(self._groups) + extra))
        self._copies = (self.size // 8 - extra) // self._groups * self._groups
        return (self._copies + extra,)

    def _accumulate(self, counters: Counters, events: CellBoxes) -> None:
        for part, copies, factors in sign_sums.tiles(self._signs(), events):
            counters[copies] += sign_sums.weighted_total(part.weight, sign_sums.product(factors))
        if self._generator == "bch3":
            counters[-1] += sign_sums.mass(events)

    def _signs(self) -> Signs:
        return sign_sums.cached_signs(self._generator, self.domain.shape, self._copies, self.seed)

    def _sign_sums(self) -> Counters:
        return self._state()[: self._copies]

    def _most_mass(self) -> float:
        known = self._generator == "bch3" and not self._signed
        return float(self._state()[-1]) * (1 + rounding.LONG_SUM) if known else math.inf

    def _estimate(
        self, sums: Floats, energy: float | Floats, mass: float | Floats, confidence: float
    ) -> Estimate:
        """Estimate the inner product with each of some other streams.

        Args:
            sums: Their sums of depth times sign, one for each copy.
            energy: Their sums of squared depths.
            mass: The most that their absolute depths can add up to.
            confidence: The probability that an interval holds the truth.
        """
        ours = self._sign_sums()
        estimate = averages.average(sums * ours, confidence, self._groups)
        if self._generator == "bch3":
            # Under BCH3 most of the answer can lie in seeds too rare to have been drawn.
            undrawn = math.log(2 / (1 - confidence)) / self._copies
            with np.errstate(over="ignore", invalid="ignore"):
                reach = undrawn * np.multiply(mass, self._most_mass())
            reach = np.where(np.isnan(reach), 0, reach)  # Zero times an unknown bound.
        elif np.any(silent := estimate.lower == estimate.upper):
            # Every term is zero, so their spread says nothing. The variance bound still holds.
            share = 3**self.domain.ndim / self._copies / (1 - confidence)
            reach = silent * np.sqrt(min(share, 1) * energy) * np.sqrt(np.mean(ours**2))
        else:
            return estimate
        return Estimate(estimate.value, estimate.lower - reach, estimate.upper + reach, confidence)
