"""How far the columns of a stream are from independent, by the method of Braverman et al."""

from typing import Any, Self

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.model.aliases import Size
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.domain import Domain
from beam_sketches.model.estimate import Estimate, exactly, square_root
from beam_sketches.model.parameters import probability
from beam_sketches.sketches.answers import averages
from beam_sketches.sketches.answers.queries import QueryKind, Takes
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.core import rounding, sign_sums
from beam_sketches.sketches.core.linear import Counters
from beam_sketches.sketches.independence.exact import exact_distance


class IndependenceSketch(Sketch):
    """The distance between the joint distribution of 2 to 6 columns and their marginals' product.

    Each axis is a column and each row of data a point. A cell's probability is its share of the
    sum of all depths, so a box counts as one row in each of its cells. The method is from
    Braverman, Chung, Liu, Mitzenmacher and Ostrovsky, "AMS Without 4-Wise Independence on Product
    Domains".

    The error of `distance` is a share of the distance, however small that is. With m copies and k
    columns, the standard error is at most about sqrt(3^k / m) / 2. The default size gives about
    3,000 copies, so under 3% for two columns and 5% for three. The interval is approximate. It is
    about these very rows, and is not a significance test.

    Example:
        >>> columns = bs.Domain(origin=bs.CategoryAxis(), carrier=bs.CategoryAxis())
        >>> rows = {"origin": ["EWR", "JFK"], "carrier": ["UA", "B6"]}
        >>> bs.IndependenceSketch(columns).update(rows).distance().value
        0.5

    Args:
        domain: The columns. Use a `CategoryAxis` for text.
        size: Bytes of counters, 32 KiB for each axis by default. An update's time grows with it.
        seed: Picks the hashes. Only sketches with the same seed merge.
        groups: Answer with the median of this many means. `for_error` chooses it.

    Raises:
        SketchError: There are not 2 to 6 axes, or the size is too small for them.
    """

    kind = "independence"
    _queries = (QueryKind("distance", Takes.NOTHING, "how far the columns are from independent"),)
    _axis_counts = range(2, 7)

    def __init__(
        self, domain: Domain, size: Size | None = None, seed: int = 0, *, groups: int = 1
    ) -> None:
        self._groups = averages.parse_groups(groups)
        super().__init__(domain, size, seed)

    @classmethod
    def for_error(cls, domain: Domain, epsilon: float, delta: float = 0.05, seed: int = 0) -> Self:
        """Make a sketch that is large enough for a given error.

        Args:
            domain: The cells that events and queries lie on.
            epsilon: The error of `distance`, as a share of the true distance.
            delta: The chance that an answer misses that bound, between 0 and 1.
            seed: Picks the hashes. Only sketches with the same seed merge.

        Returns:
            An empty sketch.

        Raises:
            SketchError: An argument is out of range, or the sketch would exceed 1 GiB.
        """
        columns = cls(domain).domain.ndim
        # The distance is within epsilon wherever its square is within epsilon (2 - epsilon).
        epsilon = probability("epsilon", epsilon)
        variance = (3**columns - 1) / (2 - epsilon) ** 2
        copies, groups = averages.copies_for_error(variance, epsilon, delta)
        return cls(domain, 8 * ((columns + 1) * copies + 1), seed, groups=groups)

    def distance(self, *, confidence: float = 0.95) -> Estimate:
        """Estimate the L2 distance, which is zero exactly when the columns are independent.

        Args:
            confidence: The probability that the interval holds the truth.

        Returns:
            The distance and its interval.

        Raises:
            SketchError: The weights do not sum to more than zero, so there is no distribution.
        """
        probability("confidence", confidence)
        return self._derived(confidence, lambda: self._distance(confidence))

    def _distance(self, confidence: float) -> Estimate:
        exact = self._exact()
        if exact and (known := exact_distance(exact, self.domain.shape)) is not None:
            return exactly(known, confidence)
        counters = self._state()
        total = 0 if self._signed and rounding.only_dust(counters) else counters[-1]
        if not total > 0:
            raise SketchError(
                f"a distribution needs a positive total weight, and this sketch's is {total:g}"
            )
        shares = counters[:-1].reshape(-1, self._copies) / total
        gaps = shares[0] - shares[1:].prod(axis=0)
        found = square_root(averages.average(gaps * gaps, confidence, self._groups))
        slack = rounding.FEW_OPERATIONS * np.abs(shares[0]).max()
        return Estimate(found.value, max(found.lower - slack, 0), found.upper + slack, confidence)

    def _size_for(self, domain: Domain) -> int:
        return 32768 * domain.ndim

    def _options(self) -> dict[str, Any]:
        return {} if self._groups == 1 else {"groups": self._groups}

    def _plan(self) -> tuple[int, ...]:
        # The joint's copies, each marginal's copies, and the sum of all depths.
        rows = self.domain.ndim + 1
        self._require_size(8 * (rows * averages.fewest_copies(self._groups) + 1))
        self._copies = (self.size // 8 - 1) // rows // self._groups * self._groups
        return (rows * self._copies + 1,)

    def _accumulate(self, counters: Counters, events: CellBoxes) -> None:
        signs = sign_sums.cached_signs("bch5", self.domain.shape, self._copies, self.seed)
        joint, *marginals = counters[:-1].reshape(-1, self._copies)
        for part, copies, factors in sign_sums.tiles(signs, events):
            sides = sign_sums.sides(part)
            for axis, marginal in enumerate(marginals):
                sums = factors[axis].astype(np.float64)
                across = np.delete(sides, axis, axis=1).prod(axis=1)
                marginal[copies] += sign_sums.weighted_total(part.weight * across, sums)
            joint[copies] += sign_sums.weighted_total(part.weight, sign_sums.product(factors))
        counters[-1] += sign_sums.mass(events)
