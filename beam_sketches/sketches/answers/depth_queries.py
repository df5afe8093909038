"""The queries of whatever can tell the depth of a single cell."""

import functools

from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.aliases import Corners
from beam_sketches.model.domain import require_order
from beam_sketches.model.estimate import Estimate
from beam_sketches.sketches.answers import regions
from beam_sketches.sketches.answers.range_queries import RangeQueries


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
