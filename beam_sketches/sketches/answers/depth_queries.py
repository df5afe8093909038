"""Queries about the depths of single cells, for sketches that can estimate those usefully."""

import functools
import math
import numbers
from collections.abc import Sequence

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.aliases import Corners
from beam_sketches.model.domain import require_order
from beam_sketches.model.estimate import Estimate
from beam_sketches.model.parameters import flag, probability
from beam_sketches.model.units import cell_measure
from beam_sketches.sketches.answers import regions
from beam_sketches.sketches.answers.depth_distribution import DepthDistribution
from beam_sketches.sketches.answers.queries import DEPTH_QUANTILES, HEATMAP, POINT, VOLUME_ABOVE
from beam_sketches.sketches.answers.range_queries import RangeQueries, checked_shares

DEPTH_QUERIES = (POINT, HEATMAP, DEPTH_QUANTILES, VOLUME_ABOVE)
"""What `DepthQueries` adds, for a sketch's `_queries`."""


class DepthQueries(RangeQueries):
    """Depths and pictures of them, for sketches whose sums over small boxes are of use."""

    def _view(self) -> tuple[Ints, Ints]:
        """The box that a picture without corners shows, in the frame's cells."""
        return self._extent()

    def _pixel_sums(
        self, edges: list[Ints], confidence: float, nonnegative: bool | None
    ) -> Estimate | None:
        """The pixels' sums in row-major order, where asking for each would take too long."""
        return None

    def point(
        self, cell: Corners, *, confidence: float = 0.95, nonnegative: bool | None = None
    ) -> Estimate:
        """Find the depth at each point: the total weight of the boxes that cover it.

        Args:
            cell: One point, or many. The depth outside the domain is zero.
            confidence: The probability that an interval holds the truth.
            nonnegative: As for `range_sum`.

        Returns:
            An estimate of floats for one point, and of arrays for many.

        Raises:
            InvalidEvent: A point does not fit the axes.
            SketchError: `nonnegative` is True, but the sketch shows a negative depth.
        """
        return self.range_sum(cell, None, confidence=confidence, nonnegative=nonnegative)

    def depth_quantiles(
        self,
        q: float | Sequence[float],
        lo: Corners = None,
        hi: Corners = None,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
    ) -> Estimate:
        """Find the least depth that a share of a box's cells do not exceed, as for a p95 bill.

        Every cell of the box counts, the empty ones too.

        Example:
            >>> calls = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 100)))
            >>> calls.update([0, 50, 56], [60, 60, 60]).depth_quantiles([0.5, 0.95, 1]).value
            array([1., 2., 3.])

        Args:
            q: One share from 0 to 1, or several. 0.5 gives the median depth, and 1 the peak.
            lo: The box's lower corner. Without corners, the whole domain. On an axis with no
                bounds, a `BoxDigest` takes the stretch that its data spans.
            hi: Its upper corner.
            confidence: The probability that a share's interval holds the truth.
            nonnegative: As for `range_sum`.

        Returns:
            An estimate of floats for one share, and of arrays for several. With no cells, zero.

        Raises:
            InvalidEvent: A corner does not fit the axes, or the box's ends are reversed.
            SketchError: An option is not valid, or the box has several axes and too many cells to
                estimate.
        """
        shares, (first, end) = checked_shares(q), self._one_box("depth_quantiles", lo, hi)
        return self._checked_distribution(first, end, confidence, nonnegative).quantiles(shares)

    def volume_above(
        self,
        depth: float,
        lo: Corners = None,
        hi: Corners = None,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
        unit: str | None = None,
    ) -> Estimate:
        """Measure how much of a box is deeper than a limit: on a time axis, the time over it.

        Example:
            >>> day = bs.Domain(at=bs.TimeAxis("2024-03-01", "2024-03-02"))
            >>> calls = bs.WaveletSketch(day).update("2024-03-01T09:00", "2024-03-01T12:00")
            >>> calls.update("2024-03-01T10:30", "2024-03-01T14:00").volume_above(1, unit="hours")
            Estimate(1.5 in [1.5, 1.5] at 95%)

        Args:
            depth: The limit. A cell of just this depth does not count, so for the bases that at
                least 30 reads cover, give 29.
            lo: The box's lower corner. Without corners, the whole domain.
            hi: Its upper corner.
            confidence: The probability that the interval holds the truth.
            nonnegative: As for `range_sum`.
            unit: As for `range_sum`. By default the answer is a number of cells.

        Returns:
            The volume, with its interval.

        Raises:
            InvalidEvent: A corner does not fit the axes, or the box's ends are reversed.
            SketchError: An option is not valid, or the box has several axes and too many cells to
                estimate.
        """
        limit, cell = checked_depth(depth), cell_measure(self.domain, unit).factor
        first, end = self._one_box("volume_above", lo, hi)
        return (
            self._checked_distribution(first, end, confidence, nonnegative).cells_above(limit)
            * cell
        )

    def _checked_distribution(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> DepthDistribution:
        confidence = probability("confidence", confidence)
        nonnegative = None if nonnegative is None else flag("nonnegative", nonnegative)
        if (lo < hi).all():
            asked, lo, hi = self._depths_in(lo, hi)
            return asked._depth_distribution(lo, hi, confidence, nonnegative)
        return DepthDistribution.exact(np.zeros(1), np.zeros(1), confidence)

    def heatmap(
        self,
        pixels: regions.PerAxis = 128,
        lo: Corners = None,
        hi: Corners = None,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
    ) -> regions.Heatmap:
        """Find the mean depths of equal parts of a box.

        The pixels add up to what the sketch knows of the whole box. On three or four axes, a
        `WaveletSketch` draws a picture that would take more than some seconds from its grid alone.

        Example:
            >>> calls = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 240)))
            >>> calls.update([60, 90], [120, 150]).heatmap(4).value.tolist()
            [0.0, 1.5, 0.5, 0.0]

        Args:
            pixels: The parts on every axis, or on each, up to 2^20 in all. An axis with fewer
                cells gets one pixel a cell.
            lo: The box's lower corner. Without corners it is the domain. A `BoxDigest` then shows
                only as much of an axis as the data spans, if that is under 1/32 of it.
            hi: Its upper corner.
            confidence: The probability that a pixel's interval holds the truth.
            nonnegative: As for `range_sum`.

        Returns:
            An estimate of arrays with one dimension an axis, and each axis's pixel `edges`.

        Raises:
            SketchError: An axis holds labels, the box is empty, there are too many pixels, or
                they are too many to estimate and too small for the grid.
        """
        require_order(frame := self._frame(), "heatmap")
        edges = regions.pixel_edges(frame, pixels, lo, hi, self._view())
        sums = functools.partial(self._sums, confidence=confidence, nonnegative=nonnegative)
        return regions.heatmap(frame, edges, sums, self._pixel_sums(edges, confidence, nonnegative))


def checked_depth(depth: object) -> float:
    """The limit of `volume_above`."""
    if isinstance(depth, bool) or not isinstance(depth, numbers.Real) or math.isnan(depth):
        raise SketchError(f"depth must be one number, not {depth!r}")
    return float(depth)
