"""The queries that follow from range sums, for every sketch that has them and for a Timeline."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.aliases import Corners
from beam_sketches.model.axes import CategoryAxis
from beam_sketches.model.coordinates import Mask
from beam_sketches.model.domain import Domain
from beam_sketches.model.estimate import Estimate, exactly, jointly
from beam_sketches.model.left_out_labels import label_axes, under_first_label
from beam_sketches.model.parameters import flag, probability
from beam_sketches.model.placement import Queries, place_queries
from beam_sketches.model.units import cell_measure
from beam_sketches.sketches.answers.depth_distribution import DepthDistribution
from beam_sketches.sketches.answers.peaks import Peak, corners_between, estimate_peak, place_of
from beam_sketches.sketches.answers.quantiles import Quantiles, quantile_cells
from beam_sketches.sketches.answers.queries import MEAN, PEAK, QUANTILES, RANGE_SUM
from beam_sketches.sketches.base import Sketch

RANGE_QUERIES = (RANGE_SUM, MEAN, PEAK, QUANTILES)
"""What a `RangeSketch` answers, for its `_queries`."""

_MOST_CELLS_READ = {1: 2**18, 2: 2**17, 3: 2**12, 4: 2**9}
"""By the number of axes: how many single cells can be estimated in a second or two."""


class RangeQueries:
    """Sums, means, peaks and quantiles, in the user's units, over sums in cells."""

    @property
    def domain(self) -> Domain:
        """The cells that are summarised."""
        raise NotImplementedError

    def _sums(self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None) -> Estimate:
        """The best answers for (n, d) boxes in cells, of which some may be empty."""
        raise NotImplementedError

    def _peak(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> tuple[Estimate, Ints]:
        """The greatest depth in one (d,) box that is not empty, and its cell."""
        raise NotImplementedError

    def _depth_distribution(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> DepthDistribution:
        """How many cells of one (d,) box, which is not empty, have each depth.

        By default every cell is read, so a large box is refused.
        """
        cells, most = math.prod((hi - lo).tolist()), _MOST_CELLS_READ.get(len(lo), 1)
        if cells > most:
            raise SketchError(
                f"the depths of this box would have to be estimated one by one, and it has "
                f"{cells:,} cells: ask about at most {most:,}, or build a sketch with one axis"
            )
        corners = corners_between(list(map(np.arange, lo, hi + 1)))
        depths = self._sums(*corners, jointly(confidence, cells), nonnegative)
        distribution = DepthDistribution.of_runs(np.ones(cells), depths)
        return (
            distribution if depths.confidence == 1 else distribution._replace(confidence=confidence)
        )

    def _may_be_negative(self, lo: Ints, hi: Ints) -> bool:
        """Whether a depth in one (d,) box may be."""
        raise NotImplementedError

    def _labels_added(self, axes: Mask) -> "RangeQueries":
        """The same stream with the labels of these axes added up, under the label in cell zero."""
        return _LabelSums(self, axes)

    def _depths_in(self, lo: Ints, hi: Ints) -> tuple["RangeQueries", Ints, Ints]:
        """What to ask about one (d,) box's depths, and where: those of several labels add up."""
        if not (axes := label_axes(self.domain) & (hi - lo > 1)).any():
            return self, lo, hi
        return self._labels_added(axes), np.where(axes, 0, lo), np.where(axes, 1, hi)

    def _frame(self) -> Domain:
        """The domain whose cells the methods above count."""
        return self.domain

    def range_sum(
        self,
        lo: Corners,
        hi: Corners,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
        unit: str | None = None,
    ) -> Estimate:
        """Add up the depths of the cells in each box [lo, hi).

        Example:
            >>> day = bs.Domain(at=bs.TimeAxis("2024-03-01", "2024-03-02"))
            >>> calls = bs.WaveletSketch(day).update("2024-03-01T09:00", "2024-03-01T10:30")
            >>> calls.range_sum("2024-03-01T00:00", "2024-03-01T12:00", unit="hours")
            Estimate(1.5 in [1.5, 1.5] at 95%)

        Args:
            lo: One lower corner, or many. Boxes are clipped to the domain. An axis of labels that
                is left out, as in `{"minute": 60}`, is summed over, here and in other queries.
            hi: The upper corners, which are not themselves covered. None asks for the single
                cell at each `lo`, and is no open end.
            confidence: The probability that an interval holds the truth.
            nonnegative: Whether no depth is negative, which tightens the answers. By default that
                is assumed until a negative weight is seen. Pass True if deletions only undo
                insertions.
            unit: By default each cell counts as one. With "seconds", "minutes", "hours" or "days",
                it counts as its size: time in that unit, and other axes in their own. "real" is
                the same with hours, and needs no time axis. Spread weights need no unit.

        Returns:
            An estimate of floats for one box, and of arrays for many.

        Raises:
            InvalidEvent: A corner does not fit the axes, or a box's ends are reversed.
            SketchError: An option is not valid.
        """
        queries = place_queries(self._frame(), lo, hi)
        sums = self._sums(queries.lo, queries.hi, confidence, nonnegative)
        sums = sums[0] if queries.single else sums
        return sums if unit is None else sums * cell_measure(self.domain, unit).factor

    def mean(
        self,
        lo: Corners = None,
        hi: Corners = None,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
    ) -> Estimate:
        """Average the depths of the cells in each box: on a time axis, how many at once.

        Args:
            lo: One lower corner, or many. Without corners, the whole domain.
            hi: The upper corners.
            confidence: The probability that an interval holds the truth.
            nonnegative: As for `range_sum`.

        Returns:
            Each range sum over the number of the box's cells, after clipping. With none, zero.

        Raises:
            InvalidEvent: A corner does not fit the axes, or a box's ends are reversed.
            SketchError: An option is not valid.
        """
        first, end, single = self._boxes(lo, hi)
        sums = self._sums(first, end, confidence, nonnegative)
        sides = (end - first)[:, ~label_axes(self.domain)]
        cells = np.maximum(sides.prod(axis=1, dtype=np.float64), 1)
        means = Estimate(
            sums.value / cells, sums.lower / cells, sums.upper / cells, sums.confidence
        )
        return means[0] if single else means

    def peak(
        self,
        lo: Corners = None,
        hi: Corners = None,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
    ) -> Peak:
        """Find the greatest depth in one box: on a time axis, the most at once, and when.

        An event covers every cell that it touches, so coarse cells inflate peaks: with a
        `TimeAxis`'s default step of a minute, three calls one after another in one minute read as
        three at once. To avoid that, make the step as fine as the times are, such as
        `step=timedelta(seconds=1)`.

        An event covers every cell that it touches, so coarse cells inflate a peak: three calls one
        after another in the same minute read as three at once. To avoid that, give the axis a
        `step` as fine as the events' times, such as a second.

        Example:
            >>> sketch = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
            >>> sketch.update([60, 90], [120, 100]).peak(0, 720)
            Peak(at=90, estimate=Estimate(2 in [2, 2] at 95%))

        Args:
            lo: The lower corner. Without corners, the whole domain, in which each label has its
                own cells. Corners that leave an axis of labels out ask for the peak of their sum.
            hi: The upper corner.
            confidence: The probability that the interval holds the greatest depth.
            nonnegative: As for `range_sum`.

        Returns:
            The depth and its place. On counters the interval is wider than one cell's, and reaches
            further up than down. On several axes it is far wider, and the value tends to be high.

        Raises:
            InvalidEvent: A corner does not fit the axes, or the box's ends are reversed.
            SketchError: There are several boxes, or an option is not valid.
        """
        first, end = self._one_box("peak", lo, hi)
        if not (first < end).all():
            return Peak(None, exactly(0.0, confidence))
        asked, first, end = (self, first, end) if lo is None else self._depths_in(first, end)
        depth, cell = asked._peak(first, end, probability("confidence", confidence), nonnegative)
        return Peak(place_of(self._frame(), cell, lo), depth)

    def quantiles(
        self,
        q: float | Sequence[float],
        axis: str | None = None,
        lo: Corners = None,
        hi: Corners = None,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
    ) -> Quantiles:
        """Find where along an axis each share of the mass, the sum of the depths, is reached.

        Example:
            >>> sketch = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440))).update(100, 200)
            >>> sketch.quantiles([0.5, 0.9]).value
            [149, 189]

        Args:
            q: One share from 0 to 1, or several. 0.5 is the median.
            axis: The axis's name. It can be left out if only one axis has an order.
            lo: The lower corner of the box whose mass counts. Without corners, the whole domain.
            hi: Its upper corner.
            confidence: The probability that a share's interval holds the truth.
            nonnegative: After deletions, pass True to say that they only undid insertions.

        Returns:
            The places, in the axis's own units.

        Raises:
            InvalidEvent: A corner does not fit the axes, or the box's ends are reversed.
            SketchError: Depths may be negative, the axis holds labels, or an option is not valid.
        """
        shares, index = checked_shares(q), _ordered_axis(self.domain, axis)
        first, end = self._one_box("quantiles", lo, hi)
        if not nonnegative and self._may_be_negative(first, end):
            raise SketchError(
                "quantiles need depths that are not negative, and this sketch has seen a negative "
                "weight: if deletions only undid insertions, ask for nonnegative"
            )
        sums = functools.partial(self._sums, nonnegative=nonnegative)
        total, places = sums(first[None], end[None], confidence), np.full((3, shares.size), None)
        if total.upper[0] > 0:
            cells = quantile_cells(sums, shares.ravel(), index, first, end, confidence)
            places = self._frame().axes[index].edges(cells)
        value, lower, upper = places.reshape(3, *shares.shape).tolist()
        return Quantiles(shares.tolist(), value, lower, upper, total.confidence)

    def _extent(self) -> tuple[Ints, Ints]:
        """The box that a query without corners is about, in the frame's cells."""
        return np.zeros(self.domain.ndim, np.int64), np.array(self.domain.shape)

    def _boxes(self, lo: Corners, hi: Corners) -> Queries:
        if lo is None and hi is None:
            first, end = self._extent()
            return Queries(first[None], end[None], True)
        if lo is None or hi is None:
            raise SketchError("give both lo and hi, or neither for the whole domain")
        return place_queries(self._frame(), lo, hi)

    def _one_box(self, query: str, lo: Corners, hi: Corners) -> tuple[Ints, Ints]:
        first, end, _ = self._boxes(lo, hi)
        if len(first) != 1:
            raise SketchError(f"{query} takes one box, not {len(first)}")
        return first[0], end[0]


class _LabelSums(RangeQueries):
    """Labels added up where the events are gone: each depth is a range sum over all of them."""

    def __init__(self, labelled: RangeQueries, axes: Mask) -> None:
        self._labelled, self._axes = labelled, axes

    def _sums(self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None) -> Estimate:
        return self._labelled._sums(lo, self._widened(hi), confidence, nonnegative)

    def _peak(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> tuple[Estimate, Ints]:
        sums = functools.partial(self._sums, nonnegative=nonnegative)
        if nonnegative is None:
            nonnegative = not self._labelled._may_be_negative(lo, self._widened(hi))
        return estimate_peak(
            sums, lo, hi, confidence, nonnegative=nonnegative, ceiling=lambda _: math.inf
        )

    def _widened(self, hi: Ints) -> Ints:
        return np.where(self._axes, self._labelled.domain.shape, hi)


class RangeSketch(Sketch, RangeQueries):
    """A sketch with range sums. A subclass writes `_cell_sums`; held events answer first."""

    def _cell_sums(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> Estimate:
        """Estimates from the summary for (n, d) boxes in cells, of which some may be empty."""
        raise NotImplementedError

    def _sums(self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None) -> Estimate:
        probability("confidence", confidence)
        if nonnegative is not None:
            nonnegative = flag("nonnegative", nonnegative)
        if (exact := self._exact()) is not None:
            return exactly(exact.range_sums(lo, hi), confidence)
        return self._cell_sums(lo, hi, confidence, nonnegative)

    def _may_be_negative(self, lo: Ints, hi: Ints) -> bool:
        return self._signed if (exact := self._exact()) is None else exact.signed

    def _labels_added(self, axes: Mask) -> RangeQueries:
        if (events := self._contents.exact_events()) is None:
            return super()._labels_added(axes)
        return self._derived(
            ("labels added", *axes.tolist()),
            lambda: self.empty_copy().update(under_first_label(events, axes)),
        )

    def _depth_distribution(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> DepthDistribution:
        if (exact := self._exact()) is not None and (runs := exact.runs(lo, hi)) is not None:
            return DepthDistribution.exact(*runs, confidence)
        return super()._depth_distribution(lo, hi, confidence, nonnegative)

    def _peak(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> tuple[Estimate, Ints]:
        if (exact := self._exact()) is not None and (found := exact.deepest(lo, hi)) is not None:
            return exactly(found[0], confidence), found[1]
        return estimate_peak(
            functools.partial(self._sums, nonnegative=nonnegative),
            lo,
            hi,
            confidence,
            nonnegative=not self._may_be_negative(lo, hi) if nonnegative is None else nonnegative,
            ceiling=functools.partial(self._depth_ceiling, lo, hi),
        )

    def _depth_ceiling(self, lo: Ints, hi: Ints, confidence: float) -> float:
        """What no cell of one (d,) box exceeds, for those that a search does not reach."""
        norm = getattr(self, "l2_norm", None) if self._contents.is_linear else None
        return math.inf if norm is None else float(norm(confidence=confidence).upper)


def checked_shares(q: object) -> np.ndarray:
    """One share from 0 to 1, or a list of them."""
    shares = np.asarray(q)
    numeric = shares.dtype.kind in "iuf" and shares.ndim <= 1 and shares.size
    if not numeric or not ((shares >= 0) & (shares <= 1)).all():
        raise SketchError(f"q must be one share from 0 to 1, or a list of them, not {q!r}")
    return shares.astype(np.float64)


def _ordered_axis(domain: Domain, name: str | None) -> int:
    ordered = [name for name, axis in domain.items() if not isinstance(axis, CategoryAxis)]
    if name is None and len(ordered) == 1:
        name = ordered[0]
    if name not in ordered:
        given = "" if name is None else f", not {name!r}"
        raise SketchError(f"quantiles need the name of an ordered axis, one of {ordered}{given}")
    return domain.names.index(name)
