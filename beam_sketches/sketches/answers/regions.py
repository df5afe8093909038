"""Cuts a domain into equal regions, for pictures and for hot spots."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.aliases import Corners
from beam_sketches.model.axes import MAX_CELLS
from beam_sketches.model.coordinates import Column
from beam_sketches.model.domain import Domain, user_corner
from beam_sketches.model.estimate import Estimate, LabelledEstimate
from beam_sketches.model.parameters import whole_number
from beam_sketches.model.placement import place_queries
from beam_sketches.sketches.answers.peaks import corners_between
from beam_sketches.sketches.answers.result_rows import PIXELS, Row, split_places
from beam_sketches.sketches.core import rounding

Result = TypeVar("Result")


class Found(list[Result]):
    """A list of results that also says how large a missed one may be, and whether any was."""

    def __init__(
        self, results: Iterable[Result] = (), *, floor: float = 0.0, complete: bool = True
    ) -> None:
        super().__init__(results)
        self.floor, self.complete = floor, complete


MAX_PIXELS = 2**20
MAX_RESULTS = 10_000

PerAxis: TypeAlias = int | Sequence[int]
"""One whole number for every axis, or one for each."""

SomeAxes: TypeAlias = int | Sequence[int | None] | None
"""The same, with None for an axis that keeps its default."""

RangeSums: TypeAlias = Callable[[Ints, Ints], Estimate]
"""From the (n, d) corners of boxes of cells to their sums."""


@dataclass(frozen=True, eq=False, repr=False)
class Heatmap(LabelledEstimate):
    """Mean depths, as an Estimate of arrays with one dimension an axis.

    Attributes:
        edges: By axis: where each pixel begins and the last one ends, in the user's units.
        names: The axes' names.
    """

    edges: tuple[Column, ...] = ()
    names: tuple[str, ...] = ()

    def _rows(self) -> Iterable[Row]:
        axes = dict.fromkeys(self.names or (f"axis{index}" for index in range(self.ndim)))
        level = {"confidence": self.confidence}
        return (split_places(row, axes) | level for row in PIXELS.rows(self))


class Hotspot(NamedTuple):
    """One region of a list of the heaviest.

    Attributes:
        lo: Its lower corner, in the user's units.
        hi: Its upper corner, which it does not cover.
        estimate: The sum of its depths.
    """

    lo: Corners
    hi: Corners
    estimate: Estimate


class Hotspots(Found[Hotspot]):
    """A list of the heaviest regions, largest first, that says what the search may have missed.

    Attributes:
        floor: A region that is not listed may have an absolute sum up to this.
        complete: Whether none heavier than the last one listed should have been missed.
    """


class Tiling(NamedTuple):
    """Equal regions of cells. The first and last of an axis are cut to the domain.

    Attributes:
        widths: By axis: a region's cells.
        starts: By axis: the cell, at most zero, at which region number zero would begin.
        shape: By axis: the domain's cells.
    """

    widths: Ints
    starts: Ints
    shape: Ints

    @property
    def counts(self) -> Ints:
        """By axis: how many regions there are."""
        return (self.shape - 1 - self.starts) // self.widths + 1

    def boxes(self, numbers: Ints, groups: Ints | int = 1) -> tuple[Ints, Ints]:
        """The corners of the regions with these (n, d) numbers, or of `groups` from each on."""
        last = self.starts + np.minimum(numbers + (groups - 1), self.counts - 1) * self.widths
        end = np.minimum(last + self.widths, self.shape)
        return np.maximum(self.starts + numbers * self.widths, 0), end

    def cuts(self, groups: Ints) -> list[Ints]:
        """By axis: the cells at which each of its `groups` of regions begins, and its end."""
        axes = zip(self.starts, self.widths, self.counts, groups, self.shape, strict=True)
        return [
            np.append(np.maximum(start + np.arange(0, count, group) * width, 0), cells)
            for start, width, count, group, cells in axes
        ]


def _each_axis(name: str, given: object, ndim: int) -> list[object]:
    each = list(given) if isinstance(given, list | tuple | np.ndarray) else [given] * ndim
    if len(each) != ndim:
        raise SketchError(f"{name} must be one number or {ndim}, not {given!r}")
    return each


def per_axis(name: str, counts: PerAxis, ndim: int) -> list[int]:
    """One positive count an axis, from one for all or one for each."""
    return [whole_number(name, count, 1, MAX_CELLS) for count in _each_axis(name, counts, ndim)]


def pixel_edges(
    domain: Domain,
    pixels: PerAxis,
    lo: Corners,
    hi: Corners,
    default: tuple[Ints, Ints] | None = None,
) -> list[Ints]:
    """By axis: the cells at which a region's pixels begin, and its end. A pixel is whole cells.

    Without corners, the region is the `default` box of cells, or else the domain.
    """
    if (lo is None) != (hi is None):
        raise SketchError("give both lo and hi, or neither for the whole domain")
    first, end = [0] * domain.ndim, list(domain.shape)
    if default is not None:
        first, end = (corner.tolist() for corner in default)
    if lo is not None:
        region = place_queries(domain, lo, hi)
        if len(region.lo) != 1 or not region.nonempty().all():
            raise SketchError("the region must be one box that covers some of the domain")
        first, end = region.lo[0].tolist(), region.hi[0].tolist()
    sides = [stop - start for start, stop in zip(first, end, strict=True)]
    counts = list(map(min, per_axis("pixels", pixels, domain.ndim), sides))
    if np.prod(counts, dtype=np.float64) > MAX_PIXELS:
        raise SketchError(f"{' x '.join(map(str, counts))} pixels exceed the limit, {MAX_PIXELS:,}")
    return [
        np.array([start + side * step // count for step in range(count + 1)])
        for start, side, count in zip(first, sides, counts, strict=True)
    ]


def volumes(lo: Ints, hi: Ints) -> Floats:
    """The cells in each (n, d) box."""
    return np.asarray((hi - lo).prod(axis=1, dtype=np.float64))


def balance(parts: Estimate, whole: Estimate) -> Estimate:
    """Adjust the values of a box's parts until their sum lies in the interval for the whole box.

    Parts are estimated one by one, and raising the negative ones to zero adds mass that is not
    there. Each value stays within its own interval.
    """
    total = parts.value.sum()
    excess = total - np.clip(total, whole.lower, whole.upper).item()
    if abs(excess) <= rounding.LONG_SUM * np.abs(parts.value).sum():
        return parts
    room = (parts.lower if excess > 0 else parts.upper) - parts.value
    value = parts.value + room * (abs(excess) / max(np.abs(room).sum(), abs(excess)))
    value = np.clip(value, parts.lower, parts.upper)
    return Estimate(value, parts.lower, parts.upper, parts.confidence)


def heatmap(
    domain: Domain, edges: list[Ints], range_sums: RangeSums, pixel_sums: Estimate | None = None
) -> Heatmap:
    """The mean depth of every pixel. `pixel_sums` has their sums in row-major order, if known."""
    lo, hi = corners_between(edges)
    sums = range_sums(lo, hi) if pixel_sums is None else pixel_sums
    if (sums.lower < sums.upper).any():
        sums = balance(sums, range_sums(lo[:1], hi[-1:]))
    means = np.stack([sums.value, sums.lower, sums.upper]) / volumes(lo, hi)
    value, lower, upper = means.reshape(3, *(len(cuts) - 1 for cuts in edges))
    in_units = tuple(axis.edges(cuts) for axis, cuts in zip(domain.axes, edges, strict=True))
    return Heatmap(value, lower, upper, sums.confidence, in_units, domain.names)


def tiling(
    domain: Domain, resolution: PerAxis, width: SomeAxes = None, origin: SomeAxes = None
) -> Tiling:
    """The regions that the arguments of `hotspots` describe."""
    widths, starts = [], []
    for cells, count, side, at in zip(
        domain.shape,
        per_axis("resolution", resolution, domain.ndim),
        _each_axis("width", width, domain.ndim),
        _each_axis("origin", origin, domain.ndim),
        strict=True,
    ):
        widest = 1 << (max(cells // count, 1).bit_length() - 1)
        length = widest if side is None else whole_number("width", side, 1, MAX_CELLS)
        first = 0 if at is None else whole_number("origin", at, -(2**63), 2**63)
        widths.append(length)
        starts.append(-(-first % length))
    return Tiling(np.array(widths), np.array(starts), np.array(domain.shape))


def hotspots(
    domain: Domain, lo: Ints, hi: Ints, sums: Estimate, *, floor: float, complete: bool
) -> Hotspots:
    """List (n, d) regions of cells and their sums, in the user's units."""
    spots = (
        Hotspot(user_corner(domain, first), user_corner(domain, end), total)
        for first, end, total in zip(lo, hi, sums, strict=True)
    )
    return Hotspots(spots, floor=floor, complete=complete)
