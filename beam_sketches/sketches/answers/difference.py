"""Answers about one stream less another, even for kinds whose sketches cannot be subtracted."""

from typing import Any

import numpy as np

from beam_sketches.errors import IncompatibleSketches, SketchError, with_article
from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.domain import Domain
from beam_sketches.model.estimate import Estimate, jointly
from beam_sketches.sketches.answers.depth_queries import DepthQueries
from beam_sketches.sketches.answers.queries import HEATMAP, MEAN, POINT, RANGE_SUM
from beam_sketches.sketches.answers.range_queries import RangeQueries
from beam_sketches.sketches.base import Sketch


class Difference(DepthQueries):
    """Asks both sides and subtracts the answers, so the intervals' widths add up."""

    _queries = (RANGE_SUM, MEAN, POINT, HEATMAP)

    def __init__(self, one: RangeQueries, other: RangeQueries) -> None:
        if one._frame() != other._frame():
            raise IncompatibleSketches(f"the domains differ: {one.domain} and {other.domain}")
        self._one, self._other = one, other

    @property
    def domain(self) -> Domain:
        """The first side's."""
        return self._one.domain

    def _frame(self) -> Domain:
        return self._one._frame()

    def _extent(self) -> tuple[Ints, Ints]:
        sides = [side for side in (self._one, self._other) if not getattr(side, "is_empty", False)]
        firsts, ends = zip(*(side._extent() for side in sides or [self._one]), strict=True)
        return np.min(firsts, axis=0), np.max(ends, axis=0)

    def _sums(self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None) -> Estimate:
        each = jointly(confidence, 2)
        a, b = (side._sums(lo, hi, each, None) for side in (self._one, self._other))
        held = 1.0 if a.confidence == b.confidence == 1 else confidence
        return Estimate(a.value - b.value, a.lower - b.upper, a.upper - b.lower, held)


def subtract(one: Any, other: Any) -> Any:
    """`one - other`: a sketch if they are linear ones, and a `Difference` if not."""
    if isinstance(one, Sketch):
        one.check_compatible(other)
        if one._contents.is_linear:
            return one - other
    if not (isinstance(one, RangeQueries) and isinstance(other, RangeQueries)):
        raise SketchError(
            f"{with_article(type(other))} cannot be taken from {with_article(type(one))}"
        )
    return Difference(one, other)


def extent_of(answerer: Any) -> list[tuple[Any, Any]]:
    """For each axis, the ends of the box that a query without corners is about."""
    if not isinstance(answerer, RangeQueries):
        return [tuple(axis.edges([0, axis.cells])) for axis in answerer.domain.axes]
    ends = zip(answerer._frame().axes, *answerer._extent(), strict=True)
    return [tuple(axis.edges([first, end])) for axis, first, end in ends]
