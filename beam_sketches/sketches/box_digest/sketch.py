"""BoxDigest and its queries."""

from typing import Any, NoReturn, Self

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.aliases import Size
from beam_sketches.model.axes import Axis, CategoryAxis, IntAxis, TimeAxis
from beam_sketches.model.axes.base import MAX_CELLS
from beam_sketches.model.domain import Domain, require_order
from beam_sketches.model.estimate import Estimate
from beam_sketches.model.parameters import flag, parse_seed, probability, whole_number
from beam_sketches.sketches.answers import regions
from beam_sketches.sketches.answers.depth_distribution import DepthDistribution
from beam_sketches.sketches.answers.depth_queries import DEPTH_QUERIES, DepthQueries
from beam_sketches.sketches.answers.queries import HOTSPOTS
from beam_sketches.sketches.answers.range_queries import RANGE_QUERIES, RangeQueries, RangeSketch
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.box_digest.compress import Space
from beam_sketches.sketches.box_digest.contents import DigestContents, refuse_negative
from beam_sketches.sketches.box_digest.depth_counts import distribution_of
from beam_sketches.sketches.box_digest.index import CERTAIN
from beam_sketches.sketches.box_digest.search import deepest, heaviest_regions
from beam_sketches.sketches.core.notebook import thumbnail_svg

_SMALLEST_SIZE = 1024

_FAR_TOO_WIDE = 32
"""Pictures and hot spots follow the data on an axis that is over this many times its length."""

_ANSWERED_BY = {
    "l2_norm": "WaveletSketch",
    "inner_product": "WaveletSketch",
    "histogram": "WaveletSketch",
    "top_coefficients": "WaveletSketch",
    "l1_norm": "CauchySketch",
    "moment": "MomentSketch",
    "union_volume": "MomentSketch",
    "heavy_hitters": "RectangleCountSketch",
    "count_overlapping": "JoinSketch",
    "join_size": "JoinSketch",
}


class _NotAnswered(SketchError, AttributeError):
    """An AttributeError too, so that `hasattr` says no."""


class BoxDigest(RangeSketch, DepthQueries):
    """A summary that spends its bytes where the data is, for 1 to 4 axes and no deletions.

    It is exact until it is full: it keeps its events, or on one axis the changes of depth that they
    make. Then it joins neighbours into lumps, of which it knows the box, the mass, and the least
    and greatest depth. This carries over to boxes the q-digest of Shrivastava, Buragohain, Agrawal
    and Suri, "Medians and Beyond: New Aggregation Techniques for Sensor Networks". Empty space
    costs nothing, so axes need no bounds.

    Every interval is certain, whatever `confidence` is asked. No bound on its width is proved.

    - `range_sum`, `mean`, `point` and `heatmap` are in doubt only about the lumps that a box cuts.
    - `peak` lies between the highest mean depth of a lump and the highest ceiling.
    - `depth_quantiles` and `volume_above` allow for every depth that each lump could hide.
    - `quantiles` gives places between which the true one lies.
    - `hotspots` bounds each region that it lists, and by `floor` all the others.

    At the default size it is exact for about 700,000 changes on one busy axis, or 80,000 to 300,000
    events on two. Past that, the peak of a million sessions in milliseconds has an interval about
    0.1% wide. On two axes, sums over 1% of each are typically within 0.005% to 0.3%.

    Digests on one domain merge whatever their sizes; the one merged into keeps its own. Once they
    are full, answers depend a little on the order of updates and merges. For negative weights,
    differences and norms, use a `WaveletSketch`.

    Example:
        >>> digest = bs.BoxDigest(bs.Domain(byte=bs.IntAxis()))
        >>> digest.update([0, 10**15], [4096, 10**15 + 512]).range_sum(1000, 10**16)
        Estimate(3,608 in [3,608, 3,608] at 100%)

    Args:
        domain: The cells that events and queries lie on.
        size: The most bytes that it holds between calls, from 1KiB up. By default 1MiB.
        seed: Accepted as by every sketch, and ignored: nothing here is random.

    Raises:
        SketchError: There are over four axes, or the size is too small.
    """

    kind = "box_digest"
    takes_deletions = False
    follows_data = True
    """It needs no pass over the data to find bounds for its axes."""

    _queries = (*RANGE_QUERIES, *DEPTH_QUERIES, HOTSPOTS)
    _contents: DigestContents

    def __init__(self, domain: Domain, size: Size | None = None, seed: int = 0) -> None:
        parse_seed(seed)
        super().__init__(domain, size)

    def _new_contents(self) -> DigestContents:
        self._require_size(_SMALLEST_SIZE)
        labels = tuple(isinstance(axis, CategoryAxis) for axis in self.domain.axes)
        return DigestContents(Space(np.array(self.domain.shape), labels), self.size)

    def _merge_settings(self) -> dict[str, Any]:
        return {name: value for name, value in super()._merge_settings().items() if name != "size"}

    @property
    def is_exact(self) -> bool:
        """Whether it has lumped nothing yet, and so answers exactly but for rounding."""
        return self._contents.is_exact

    def shrunk(self, size: Size) -> Self:
        """Make a smaller digest of the same events.

        Example:
            >>> digest = bs.BoxDigest(bs.Domain(x=bs.IntAxis())).update(np.arange(9000) ** 2)
            >>> small = digest.shrunk("1KiB")
            >>> digest.is_exact, small.is_exact, small.range_sum(0, 10**8).value
            (True, False, 9000.0)

        Args:
            size: The new digest's size. A larger one is allowed, and regains nothing.

        Returns:
            A new digest, which merges with this one. This one is not changed.

        Raises:
            SketchError: The size is below 1KiB.
        """
        smaller = self._twin()
        smaller._header = BoxDigest(self.domain, size)._header
        smaller._header_bytes = smaller._header.encode()
        smaller._contents = smaller._new_contents()
        return smaller.merge(self)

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
        """Find the regions with the largest sums.

        Example:
            >>> calls = bs.BoxDigest(bs.Domain(second=bs.IntAxis()))
            >>> (busiest,) = calls.update([60, 90], [120, 150]).hotspots(1, resolution=2)
            >>> busiest.lo, busiest.hi, busiest.estimate.value
            (96, 128, 56.0)

        Args:
            k: How many to list, up to 10,000.
            resolution: Regions are a power of two cells wide, and at least this many fit along
                each axis of what `heatmap` shows by default.
            width: A region's side in cells, in place of `resolution`. Give one for all axes or
                one for each, where None keeps `resolution`.
            origin: The number of a cell at which a region begins, counted from the axis's start.
                By default that is the start, or the coordinate 0 on an axis of numbers with no
                bounds.
            confidence: Checked, and otherwise ignored: the intervals are certain.
            nonnegative: Checked, and otherwise ignored: no depth is negative.

        Returns:
            The regions, largest first, less those with no mass. No other has more than `floor`.

        Raises:
            SketchError: An axis holds labels, or an argument is out of range.
        """
        require_order(self.domain, "hotspots")
        _check_options(confidence, nonnegative)
        k, tiling = (
            whole_number("k", k, 1, regions.MAX_RESULTS),
            self._tiling(resolution, width, origin),
        )
        if (index := self._contents.index()) is None:
            return regions.Hotspots()
        lo, hi, floor, complete = heaviest_regions(index, tiling, k)
        exact = None if complete else self._exact()
        if exact and (found := exact.heaviest_regions(k, tiling.widths, -tiling.starts)):
            lo, hi = found
            floor, complete = float(self._bounds(lo, hi).upper[-1]), True
        sums = self._bounds(lo, hi)
        return regions.hotspots(self.domain, lo, hi, sums, floor=floor, complete=complete)

    def __sub__(self, other: Sketch) -> Self:
        raise SketchError(refuse_negative("a subtraction takes mass away"))

    def __getattr__(self, name: str) -> NoReturn:
        if name in _ANSWERED_BY:
            raise _NotAnswered(f"a BoxDigest cannot answer {name}: use a {_ANSWERED_BY[name]}")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _repr_html_(self) -> str:
        if self.domain.ndim > 2 or any(isinstance(axis, CategoryAxis) for axis in self.domain.axes):
            return super()._repr_html_()
        pixels = 240 if self.domain.ndim == 1 else (48, 24)
        return super()._repr_html_() + thumbnail_svg(self.heatmap(pixels).value)

    def _bounds(self, lo: Ints, hi: Ints) -> Estimate:
        """The sums of (n, d) boxes in cells."""
        if (index := self._contents.index()) is None:
            zeros = np.zeros(len(lo))
            return Estimate(zeros, zeros, zeros, CERTAIN)
        return index.range_sums(lo, hi)

    def _sums(self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None) -> Estimate:
        _check_options(confidence, nonnegative)
        return self._bounds(lo, hi)

    def _may_be_negative(self, lo: Ints, hi: Ints) -> bool:
        return False

    def _peak(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> tuple[Estimate, Ints]:
        _check_options(confidence, nonnegative)
        first, end = self._occupied()
        first, end = np.maximum(first, lo), np.minimum(end, hi)
        if (index := self._contents.index()) is None or (first >= end).any():
            return Estimate(0, 0, 0, CERTAIN), lo
        return deepest(index, first, end, self.domain.shape)

    def _depth_distribution(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> DepthDistribution:
        if (index := self._contents.index()) is None:
            cells = (hi - lo)[None].prod(axis=1, dtype=np.float64)
            return DepthDistribution.exact(cells, np.zeros(1), CERTAIN)
        if (found := distribution_of(index, lo, hi, self.domain.shape)) is None:
            found = RangeQueries._depth_distribution(self, lo, hi, confidence, nonnegative)
        if self.is_exact:
            return found
        return found.with_peak(self._peak(lo, hi, confidence, nonnegative)[0])

    def _occupied(self) -> tuple[Ints, Ints]:
        """The data's bounding box, or the domain if there is none."""
        return index.extent() if (index := self._contents.index()) else super()._extent()

    def _narrowed(self, axes: Any) -> tuple[Ints, Ints]:
        """The data's bounding box on the axes marked True, and the domain on the rest."""
        first, end = self._occupied()
        return np.where(axes, first, 0), np.where(axes, end, self.domain.shape)

    def _extent(self) -> tuple[Ints, Ints]:
        return self._narrowed([_has_no_bounds(axis) for axis in self.domain.axes])

    def _view(self) -> tuple[Ints, Ints]:
        first, end = self._occupied()
        return self._narrowed(end - first < np.array(self.domain.shape) // _FAR_TOO_WIDE)

    def _tiling(
        self, resolution: regions.PerAxis, width: regions.SomeAxes, origin: regions.SomeAxes
    ) -> regions.Tiling:
        first, end = self._view()
        spans = zip(self.domain, (end - first).tolist(), strict=True)
        view = Domain(**{name: IntAxis(0, cells) for name, cells in spans})
        if origin is None:
            origin = [axis.cells // 2 * _is_about_zero(axis) for axis in self.domain.axes]
        tiling = regions.tiling(view, resolution, width, origin)
        return tiling._replace(shape=np.array(self.domain.shape))


def _is_about_zero(axis: Axis) -> bool:
    """Whether it is an axis of numbers with no bounds."""
    return axis.cells == MAX_CELLS and bool(axis.edges(MAX_CELLS // 2) == 0)


def _has_no_bounds(axis: Axis) -> bool:
    if isinstance(axis, TimeAxis):
        return axis == TimeAxis(step=axis.step)
    return _is_about_zero(axis)


def _check_options(confidence: float, nonnegative: bool | None) -> None:
    if confidence != CERTAIN:
        probability("confidence", confidence)
    if nonnegative is not None:
        flag("nonnegative", nonnegative)
