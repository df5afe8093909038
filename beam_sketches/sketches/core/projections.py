"""The queries of sketches whose every counter sums depth times a variate over all the cells."""

import math
from typing import ClassVar, NoReturn, Self

import numpy as np

from beam_sketches.errors import SketchError, with_article
from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.aliases import Corners
from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.sketches.answers import intervals
from beam_sketches.sketches.answers.queries import (
    INNER_PRODUCT,
    L2_NORM,
    MEAN,
    QUANTILES,
    RANGE_SUM,
)
from beam_sketches.sketches.answers.range_queries import RangeSketch
from beam_sketches.sketches.core import rounding

_VARIATES_AT_ONCE = 2**17


class ProjectionSketch(RangeSketch):
    """Answers from held events where it can, and keeps estimates to what is possible.

    A subclass writes the three `_projected` methods, which read its counters.
    """

    _queries = (RANGE_SUM, MEAN, QUANTILES, L2_NORM, INNER_PRODUCT)
    _dust_ceiling: ClassVar[float] = rounding.TINY_DUST

    def l2_norm(self, *, confidence: float = 0.95) -> Estimate:
        """Estimate the square root of the sum of the squared depths.

        Args:
            confidence: The probability that the interval holds the truth.

        Returns:
            The norm and its interval. `(a - b).l2_norm()` is the distance between two streams.

        Raises:
            SketchError: `confidence` is not between 0 and 1.
        """
        if (exact := self._exact()) is not None and (energy := exact.moment(2)) is not None:
            return exactly(math.sqrt(energy), confidence)
        norm = self._projected_norm(confidence)
        return rounding.dust_as_zero(norm) if self._only_dust() else norm

    def inner_product(self, other: Self, *, confidence: float = 0.95) -> Estimate:
        """Estimate the sum over cells of this depth times the other's: an equi-join's size.

        Args:
            other: A sketch with the same domain, size, seed and options.
            confidence: The probability that the interval holds the truth.

        Returns:
            The product and its interval.

        Raises:
            IncompatibleSketches: The sketches differ. The message says in what.
        """
        self.check_compatible(other)
        ours, theirs = self._exact(), other._exact()
        if ours and theirs and (known := ours.inner_product(theirs)) is not None:
            return exactly(known, confidence)
        product = self._projected_product(other, confidence)
        if self._only_dust() or other._only_dust():
            return rounding.dust_as_zero(product)
        if self._signed or other._signed:
            return product
        masses = self._most_mass(), other._most_mass()
        return intervals.within(product, 0, math.prod(masses) if all(masses) else 0)

    def peak(
        self,
        lo: Corners = None,
        hi: Corners = None,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
    ) -> NoReturn:
        """Refuse to look for the greatest depth, since a single cell is lost in these counters.

        Args:
            lo: Not used.
            hi: Not used.
            confidence: Not used.
            nonnegative: Not used.

        Raises:
            SketchError: Always. The message names the sketches that can.
        """
        raise SketchError(
            f"{with_article(type(self))} cannot find a peak: use a WaveletSketch, or a "
            "RectangleCountSketch for single cells that stand out"
        )

    def _cell_sums(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> Estimate:
        answers = np.zeros((3, len(lo)))
        rows = np.flatnonzero((lo < hi).all(axis=1))
        step = max(_VARIATES_AT_ONCE // self._state().size, 1)
        for first in range(0, len(rows), step):
            some = rows[first : first + step]
            part = self._projected_sums(lo[some], hi[some], confidence)
            answers[:, some] = part.value, part.lower, part.upper
        sums = Estimate(answers[0], answers[1], answers[2], confidence)
        if self._only_dust():
            sums = rounding.dust_as_zero(sums)
        if not self._signed if nonnegative is None else nonnegative:
            return intervals.within(sums, 0, self._most_mass())
        return sums

    def _projected_sums(self, lo: Ints, hi: Ints, confidence: float) -> Estimate:
        """The sums in a few (n, d) boxes, none of them empty."""
        raise NotImplementedError

    def _projected_norm(self, confidence: float) -> Estimate:
        raise NotImplementedError

    def _projected_product(self, other: Self, confidence: float) -> Estimate:
        raise NotImplementedError

    def _most_mass(self) -> float:
        """What the sum of the absolute depths cannot exceed, where that is known."""
        return math.inf

    def _only_dust(self) -> bool:
        return self._signed and rounding.only_dust(self._state(), self._dust_ceiling)
