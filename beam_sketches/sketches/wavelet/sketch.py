"""WaveletSketch and its queries."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.aliases import Size
from beam_sketches.model.axes import CategoryAxis, IntAxis
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.domain import Domain, require_order, user_corners
from beam_sketches.model.estimate import Estimate, exactly, jointly
from beam_sketches.model.histogram import Histogram
from beam_sketches.model.parameters import MAX_SIZE, flag, probability, whole_number
from beam_sketches.sketches.answers import regions, result_rows
from beam_sketches.sketches.answers.depth_distribution import DepthDistribution
from beam_sketches.sketches.answers.depth_queries import DEPTH_QUERIES, DepthQueries
from beam_sketches.sketches.answers.intervals import within
from beam_sketches.sketches.answers.queries import (
    HOTSPOTS,
    INNER_PRODUCT,
    L2_NORM,
    QueryKind,
    Takes,
)
from beam_sketches.sketches.answers.range_queries import RANGE_QUERIES, RangeSketch
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.core.linear import Counters
from beam_sketches.sketches.core.notebook import thumbnail_svg
from beam_sketches.sketches.wavelet import buckets as bucketing
from beam_sketches.sketches.wavelet import norms, pictures, search
from beam_sketches.sketches.wavelet.batches import add_batch
from beam_sketches.sketches.wavelet.decoder import Decoder
from beam_sketches.sketches.wavelet.hotspots import heaviest_regions
from beam_sketches.sketches.wavelet.kernels.tables import MOST_AXES
from beam_sketches.sketches.wavelet.layout import WaveletLayout
from beam_sketches.sketches.wavelet.rounding_errors import SweptCounters, sweep
from beam_sketches.sketches.wavelet.synopsis import Synopsis, summarise


class WaveletSketch(RangeSketch, DepthQueries):
    """The general-purpose sketch, for 1 to 4 axes: range sums, depths, norms and summaries.

    A cell's depth is the total weight of the boxes that cover it. About half the counters keep the
    coarse Haar scales exactly, which makes a grid histogram. The finer scales are hashed. A domain
    with no more cells than counters is kept whole. The method is the fast approximate wavelet
    tracking of "On Efficient Range-Summability of IID Random Variables in Two or Higher
    Dimensions", with the exact grid added.

    Answers are exact while `is_exact` is true. After that, intervals are worked out from the noise
    in the counters, for data of any sign. How often they hold is measured, not proven. The errors
    below are typical of the benchmarks at the default size, 1 MiB.

    - `range_sum`, `mean`, `point`, `heatmap`, `quantiles`: the interval is that of an unbiased
      estimate, cut to certain bounds from the grid. On one axis a sum over 1% of it is within
      0.01%. On two, a box of a tenth of each side is within 0.5%, one of a hundredth within 10%,
      and a single cell is often half wrong.
    - `peak`, `depth_quantiles`, `volume_above`: on one axis, the bounds allow for any detail that
      the counters could hide. For sessions the value is within 2%, and a peak of hundreds has an
      upper bound 5 to 15% above it. On several axes they are rough, and the last two refuse a
      large box.
    - `l2_norm`, `inner_product`: the squared norm and the product are unbiased, and the grid's
      part of them is exact.
    - `hotspots`, `top_coefficients`: the result says how large a missed one may be.
    - `histogram`: a good summary, which is not sure to be the best.

    Queries with a `nonnegative` argument are tighter if no depth is negative. By default that is
    assumed until a negative weight is seen; pass True if deletions only undo insertions.

    Example:
        >>> calls = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
        >>> calls.update([60, 90], [120, 100]).range_sum(0, 100).value
        50.0

    Args:
        domain: The cells that events and queries lie on.
        size: The most bytes of counters, such as 4096 or '64KiB'. By default 1 MiB, or more where
            several very long axes need it.
        seed: Picks the hashes. Only sketches with the same seed merge.
        search: Give half the counters to tables in which `top_coefficients` can find fine-scale
            coefficients. Updates become several times slower.

    Raises:
        SketchError: The domain has more than four axes, or the size is too small for it.
    """

    kind = "wavelet"
    _axis_counts = range(1, MOST_AXES + 1)
    _queries = (
        *RANGE_QUERIES,
        *DEPTH_QUERIES,
        L2_NORM,
        INNER_PRODUCT,
        QueryKind(
            "top_coefficients",
            Takes.COUNT,
            "the largest Haar coefficients",
            "K",
            layout=result_rows.WAVELETS,
        ),
        HOTSPOTS,
        QueryKind(
            "histogram",
            Takes.COUNT,
            "a piecewise-constant summary",
            "BUCKETS",
            layout=result_rows.BUCKETS,
        ),
    )

    def __init__(
        self, domain: Domain, size: Size | None = None, seed: int = 0, *, search: bool = False
    ) -> None:
        self._searchable = flag("search", search)
        super().__init__(domain, size, seed)

    def _options(self) -> dict[str, Any]:
        return {"search": True} if self._searchable else {}

    def _smallest_size(self, domain: Domain) -> int:
        layout = WaveletLayout(domain.shape, 0, 0)
        if not self._searchable:
            return 8 * layout.smallest
        half = max(layout.smallest, search.smallest_search_length(layout.bits))
        return 8 * min(2 * half, layout.coefficients)

    def _size_for(self, domain: Domain) -> int:
        """1 MiB, or more where many long axes would leave no room for the grid."""
        return min(max(2**20, 1 << (2 * self._smallest_size(domain) - 1).bit_length()), MAX_SIZE)

    def _plan(self) -> tuple[int, ...]:
        self._require_size(self._smallest_size(self.domain))
        budget = self.size // 8
        self._label_axes = {
            index: isinstance(axis, CategoryAxis)
            for index, axis in enumerate(self.domain.axes)
            if isinstance(axis, CategoryAxis | IntAxis)
        }
        self._layout = WaveletLayout(self.domain.shape, budget, self.seed)
        self._search = None
        if not self._searchable or self._layout.all_exact:
            return (self._layout.length,)
        self._layout = WaveletLayout(self.domain.shape, budget // 2, self.seed)
        self._search = search.CoefficientSearch(self._layout, budget - budget // 2, self.seed)
        return (budget,)

    def _accumulate(self, counters: Counters, events: CellBoxes) -> None:
        # Each layout of an array would be compiled anew.
        events = CellBoxes._make(np.require(part, None, ["C", "W"]) for part in events)
        add_batch(self._layout, counters, events)
        if self._search:
            self._search.accumulate(counters, events)

    def _counts_every_cell(self) -> bool:
        return self._layout.all_exact

    def _swept(self) -> SweptCounters:
        if not self._signed:
            return SweptCounters(self._state())
        return self._derived("swept", lambda: sweep(self._layout, self._state()))

    def _decoder(self) -> Decoder:
        return self._derived(
            "decoder", lambda: Decoder(self._layout, self._swept(), self._signed, self._label_axes)
        )

    def _bounded(self, nonnegative: bool | None) -> bool:
        """Whether no depth is negative, by the caller's word or else for certain."""
        return not self._signed if nonnegative is None else flag("nonnegative", nonnegative)

    def _cell_sums(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> Estimate:
        return self._decoder().range_sums(lo, hi, confidence, self._bounded(nonnegative))

    def _peak(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> tuple[Estimate, Ints]:
        if (decoder := self._decoder_of_cells(nonnegative)) is None:
            return super()._peak(lo, hi, confidence, nonnegative)
        if self._layout.all_exact:
            depths = decoder.cell_depths(lo, hi)
            cell = lo + np.unravel_index(depths.argmax(), depths.shape)
            return exactly(depths.max(), confidence), cell
        bounded = self._bounded(nonnegative)
        depth, at = decoder.depths.peak(lo.item(), hi.item(), confidence, bounded)
        return depth, np.array([at])

    def _depth_ceiling(self, lo: Ints, hi: Ints, confidence: float) -> float:
        decoder = self._decoder()
        by_norm = super()._depth_ceiling(lo, hi, confidence)
        return min(decoder.grid.ceiling(lo, hi) + decoder.dust, by_norm)

    def _depth_distribution(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> DepthDistribution:
        if (decoder := self._decoder_of_cells(nonnegative)) is None:
            return super()._depth_distribution(lo, hi, confidence, nonnegative)
        if self._layout.all_exact:
            depths = decoder.cell_depths(lo, hi).ravel()
            return DepthDistribution.exact(np.ones(len(depths)), depths, confidence)
        return decoder.depths.distribution(
            lo.item(), hi.item(), confidence, self._bounded(nonnegative)
        )

    def _decoder_of_cells(self, nonnegative: bool | None) -> Decoder | None:
        """The decoder, if it is needed and can answer for a box without reading it cell by cell."""
        held_events_answer = self.is_exact and self.domain.ndim < 3
        if held_events_answer or (self.domain.ndim > 1 and not self._layout.all_exact):
            return None
        if self._bounded(nonnegative):
            self._decoder().check_nonnegative()
        return self._decoder()

    def _range_sums(self, confidence: float, nonnegative: bool | None) -> regions.RangeSums:
        return functools.partial(self._sums, confidence=confidence, nonnegative=nonnegative)

    def l2_norm(self, *, confidence: float = 0.95) -> Estimate:
        """Estimate the root of the sum of squared depths. `(a - b).l2_norm()` is a distance.

        Args:
            confidence: The chance that an interval holds the truth.

        Returns:
            The norm, with its interval.

        Raises:
            SketchError: `confidence` is not between 0 and 1.
        """
        if (held := self._exact()) and (energy := held.moment(2)) is not None:
            return exactly(math.sqrt(energy), confidence)
        return norms.l2_norm(self._layout, self._swept(), confidence)

    def inner_product(self, other: "WaveletSketch", *, confidence: float = 0.95) -> Estimate:
        """Estimate the sum over cells of this stream's depth times the other's.

        Args:
            other: A sketch that could be merged with this one.
            confidence: The chance that an interval holds the truth.

        Returns:
            The inner product, with its interval.

        Raises:
            IncompatibleSketches: The two differ in domain, size, seed or options.
        """
        self.check_compatible(other)
        ours, theirs = self._exact(), other._exact()
        if ours and theirs and (product := ours.inner_product(theirs)) is not None:
            return exactly(product, confidence)
        found = norms.inner_product(self._layout, self._swept(), other._swept(), confidence)
        return found if self._signed or other._signed else within(found, 0)

    def top_coefficients(self, k: int, *, confidence: float = 0.95) -> Synopsis:
        """Find the largest non-zero coefficients in the orthonormal Haar basis.

        Hashed scales are searched only in a sketch built with `search=True`.

        Args:
            k: How many to list, up to 10,000.
            confidence: The chance that an interval holds the truth.

        Returns:
            The coefficients, largest first, and what may have been missed.

        Raises:
            SketchError: `k` is out of range.
        """
        k = whole_number("k", k, 1, regions.MAX_RESULTS)
        if self.domain.ndim == 1 and (held := self._exact()):
            found, rest = search.step_coefficients(*held.steps(), self._layout.bits[0], k)
            energies = exactly(rest, confidence), exactly(0.0, confidence)
            return Synopsis(self.domain, found, k, 0.0, *energies)
        return summarise(self.domain, self._layout, self._search, self._swept(), k, confidence)

    def _pixel_sums(
        self, edges: list[Ints], confidence: float, nonnegative: bool | None
    ) -> Estimate | None:
        if self.is_exact or pictures.is_quick(self._layout, edges):
            return None
        options = probability("confidence", confidence), self._bounded(nonnegative)
        return pictures.from_grid(self._decoder(), edges, *options)

    def hotspots(
        self,
        k: int,
        resolution: regions.PerAxis = 64,
        *,
        width: regions.SomeAxes = None,
        origin: regions.SomeAxes = None,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
    ) -> regions.Hotspots:
        """Find the regions with the largest absolute sums.

        Example:
            >>> calls = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 256)))
            >>> (busiest,) = calls.update([60, 90], [120, 150]).hotspots(1, resolution=8)
            >>> busiest.lo, busiest.hi, busiest.estimate.value
            (96, 128, 56.0)

        Args:
            k: How many to list, up to 10,000.
            resolution: Each axis is cut into at least this many regions and fewer than twice as
                many, of a power of two cells each.
            width: A region's side in cells, in place of `resolution`: 60 on an axis of minutes
                gives hours. Give one for all axes or one for each, where None keeps `resolution`.
            origin: The number of a cell at which a region begins, counted from the axis's start.
                By default, zero. The first and last regions are cut to the domain.
            confidence: The chance that an interval holds the truth.
            nonnegative: Whether no depth is negative. See the class.

        Returns:
            A list of the regions, largest first, without those whose sum is zero. The intervals
            allow for the regions having been picked. The list's `complete` says whether a heavier
            region can be ruled out, and its `floor` how heavy one that is not listed may be.

        Raises:
            SketchError: An axis holds labels, or a number is out of range.
        """
        require_order(self.domain, "hotspots")
        k = whole_number("k", k, 1, regions.MAX_RESULTS)
        tiles = regions.tiling(self.domain, resolution, width, origin)
        held, bounded = self._exact(), self._bounded(nonnegative)
        if held and (corners := held.heaviest_regions(k + 1, tiles.widths, -tiles.starts)):
            (lo, hi), sums = corners, self._sums(*corners, confidence, nonnegative)
            floor = float(np.abs(sums.value[k:]).max(initial=0))
            return regions.hotspots(
                self.domain, lo[:k], hi[:k], sums[:k], floor=floor, complete=True
            )
        # Whichever regions come out on top, their intervals hold if those of all regions do.
        each, decoder = jointly(confidence, tiles.counts.prod(dtype=float)), self._decoder()
        numbers, sums, floor = heaviest_regions(
            k, tiles, decoder.grid, self._range_sums(each, nonnegative), bounded
        )
        real = np.abs(sums.value) > decoder.dust
        floor = max(floor, np.maximum(-sums.lower, sums.upper)[~real].max(initial=0))
        last = abs(sums.value[-1]) if real.sum() == k else 0.0
        complete = bool(floor <= last * (1 + rounding.SAME_VALUE) + 2 * decoder.dust)
        sums = dataclasses.replace(sums[real], confidence=confidence)
        corners = tiles.boxes(numbers[real])
        return regions.hotspots(self.domain, *corners, sums, floor=float(floor), complete=complete)

    def histogram(self, buckets: int, *, nonnegative: bool | None = None) -> Histogram:
        """Tile the domain with boxes of even depth, chosen for a small squared error.

        Args:
            buckets: The most boxes to use, up to 1,024.
            nonnegative: Whether no depth is negative. See the class.

        Returns:
            The boxes and their depths. `sketch.residual(histogram).l2_norm()` is the error.

        Raises:
            SketchError: An axis holds labels, or `buckets` is out of range.
        """
        require_order(self.domain, "histogram")
        buckets = whole_number("buckets", buckets, 1, bucketing.MAX_BUCKETS)
        estimate, shape = self._range_sums(0.95, nonnegative), self.domain.shape

        def sums(lo: Ints, hi: Ints) -> Floats:
            return np.asarray(estimate(lo, hi).value)

        if len(shape) > 1:
            lo, hi = bucketing.split_greedily(sums, shape, buckets)
        elif held := self._exact():
            lo, hi = bucketing.segment(sums, held.steps()[0], buckets)
        else:
            blocks = np.arange(self._layout.block_counts[0]) << self._layout.block_shifts[0]
            lo, hi = bucketing.segment(sums, np.append(blocks, shape), buckets)
        whole = estimate(lo.min(axis=0, keepdims=True), hi.max(axis=0, keepdims=True))
        depth = regions.balance(estimate(lo, hi), whole).value / regions.volumes(lo, hi)
        return Histogram(user_corners(self.domain, lo), user_corners(self.domain, hi), depth)

    def _repr_html_(self) -> str:
        if self.domain.ndim > 2 or any(isinstance(axis, CategoryAxis) for axis in self.domain.axes):
            return super()._repr_html_()
        pixels = 240 if self.domain.ndim == 1 else (48, 24)
        return super()._repr_html_() + thumbnail_svg(self.heatmap(pixels).value)
