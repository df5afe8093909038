"""Answers across the sketches of many windows, as if they were one sketch of all time."""

import copy
import math
import os
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any, NamedTuple, Self, cast

import numpy as np

from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.aliases import Corners, FilePath, Key
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.coordinates import Mask
from beam_sketches.model.domain import Domain
from beam_sketches.model.estimate import Estimate, exactly, jointly
from beam_sketches.model.parameters import probability
from beam_sketches.model.time.along import endless, time_axis
from beam_sketches.model.time.periods import period_edges
from beam_sketches.sketches.answers import regions
from beam_sketches.sketches.answers.depth_distribution import DepthDistribution
from beam_sketches.sketches.answers.depth_queries import DEPTH_QUERIES, DepthQueries
from beam_sketches.sketches.answers.range_queries import RANGE_QUERIES, RangeQueries
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage import files
from beam_sketches.storage.stored_sketches import Family
from beam_sketches.storage.windows import WindowShelf, shelf_at, shelf_of_family, shelf_of_sketches


class _Part(NamedTuple):
    """The queries that touch one window, cut to it and counted in its own cells."""

    window: int
    rows: Ints
    lo: Ints
    hi: Ints


class _LabelsAdded(NamedTuple):
    """A shelf whose windows open with the labels of some axes added up."""

    shelf: WindowShelf
    axes: Mask

    def open(self, window: int) -> RangeQueries:
        return self.shelf.open(window)._labels_added(self.axes)


class Timeline(DepthQueries):
    """The sketches of many windows, asked as one. Time that no window covers has no events.

    Each sketch's time axis is its window, as `BuildSketch(..., along=...)` makes them. Of a folder,
    only the files that a query touches are opened. The windows share their hashes, so their errors
    may lean the same way, and the intervals allow for that.

    Example:
        >>> day = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02")))
        >>> monday = day.copy().update("2024-01-01T23:00", "2024-01-02T00:00")
        >>> tuesday = day.moved(at="2024-01-02").update("2024-01-02T00:00", "2024-01-02T02:00")
        >>> bs.Timeline([monday, tuesday]).range_sum("2024-01-01", "2024-02-01", unit="hours").value
        3.0

    Args:
        sketches: Sketches, `(key, sketch)` pairs, or the folder that `WriteSketches` or the
            command wrote them to.
        key: The key to follow, if there are several.
        along: The time axis that follows the windows. It is worked out where it can be.

    Raises:
        SketchError: There is no sketch, windows overlap, the key or the axis is ambiguous, or the
            sketches have no range sums.
        IncompatibleSketches: They differ in their other axes, or their cells do not line up.
    """

    _queries = (*RANGE_QUERIES, *DEPTH_QUERIES)

    def __init__(
        self,
        sketches: Iterable[Sketch | tuple[Key, Sketch]] | FilePath,
        *,
        key: Key = None,
        along: str | None = None,
    ) -> None:
        if isinstance(sketches, str | os.PathLike):
            self._lay_out(shelf_at(files.path_text(sketches), key, along))
        else:
            self._lay_out(shelf_of_sketches(sketches, key, along))

    @classmethod
    def _of_family(cls, family: Family, along: str | None = None) -> Self:
        timeline = cls.__new__(cls)
        timeline._lay_out(shelf_of_family(family, None, along))
        return timeline

    def _lay_out(self, shelf: WindowShelf) -> None:
        self._shelf, self._index = shelf, shelf.like.names.index(shelf.along)
        axis, spans = shelf.axis, shelf.spans
        known = TimeAxis(spans[0][0], spans[-1][1], axis.step, epoch=axis.epoch, zone=axis.zone)
        self._domain = Domain(**{**shelf.like, shelf.along: known})
        # Queries may reach beyond the windows, and a mean must count those empty cells too.
        self._endless = endless(self._domain, shelf.along)
        start = time_axis(self._endless, shelf.along).start
        self._starts, self._ends = np.array(
            [[(bound - start) // axis.step for bound in span] for span in spans]
        ).T

    @property
    def domain(self) -> Domain:
        """The windows' axes, with time running from the first one's start to the last one's end."""
        return self._domain

    @property
    def along(self) -> str:
        """The name of the time axis that follows the windows."""
        return self._shelf.along

    def curve(
        self,
        every: timedelta = timedelta(hours=1),
        lo: Corners = None,
        hi: Corners = None,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
    ) -> regions.Heatmap:
        """Follow the mean number at once through time, with any further axes added up.

        Args:
            every: The length of a period, in whole cells. The last one may be cut short.
            lo: The lower corner of the box to follow. Without corners, all the windows.
            hi: Its upper corner.
            confidence: The probability that a period's interval holds the truth.
            nonnegative: As for `range_sum`.

        Returns:
            An estimate with a value for each period, and the periods' bounds in `edges[0]`.

        Raises:
            SketchError: `every` is no multiple of the axis's step, or gives too many periods.
        """
        (first, end), index = self._one_box("curve", lo, hi), self._index
        axis = time_axis(self._endless, self.along)
        cuts = period_edges(axis, first[index], end[index], every, most=regions.MAX_PIXELS)
        starts, ends = (np.tile(corner, (len(cuts) - 1, 1)) for corner in (first, end))
        starts[:, index], ends[:, index] = cuts[:-1], cuts[1:]
        sums = self._sums(starts, ends, confidence, nonnegative)
        value, lower, upper = _stacked(sums) / np.diff(cuts)
        edges = (axis.edges(cuts),)
        return regions.Heatmap(value, lower, upper, sums.confidence, edges, (self.along,))

    def __len__(self) -> int:
        return len(self._starts)

    def __repr__(self) -> str:
        return f"Timeline({len(self):,} windows along {self.along!r}, {self.domain!r})"

    def _frame(self) -> Domain:
        return self._endless

    def _extent(self) -> tuple[Ints, Ints]:
        first, end = super()._extent()
        first[self._index], end[self._index] = self._starts[0], self._ends[-1]
        return first, end

    def _parts(self, lo: Ints, hi: Ints) -> Iterator[_Part]:
        """Sweep through the windows, so that each looks only at the queries that touch it."""
        earliest = np.searchsorted(self._ends, lo[:, self._index], side="right")
        beyond = np.searchsorted(self._starts, hi[:, self._index])
        if not len(real := np.flatnonzero((lo < hi).all(axis=1) & (earliest < beyond))):
            return
        waiting, rows = real[np.argsort(earliest[real], kind="stable")], real[:0]
        arrivals = earliest[waiting]
        for window in range(arrivals[0], beyond[real].max()):
            start, end = self._starts[window], self._ends[window]
            new = waiting[slice(*np.searchsorted(arrivals, [window, window + 1]))]
            if len(rows := np.concatenate([rows[beyond[rows] > window], new])):
                first, last = lo[rows], hi[rows]
                for corners in (first, last):
                    corners[:, self._index] = np.clip(corners[:, self._index], start, end) - start
                yield _Part(window, rows, first, last)

    def _sums(self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None) -> Estimate:
        """Add the windows' answers. Where several are estimates, all must hold at once."""
        probability("confidence", confidence)
        totals, estimated = np.zeros((3, len(lo))), np.zeros(len(lo), np.int64)
        unsure, levels = [], set()
        for part in self._parts(lo, hi):
            found = self._shelf.open(part.window)._sums(part.lo, part.hi, confidence, nonnegative)
            levels.add(found.confidence)
            # A certain interval needs no allowance.
            sure = (found.lower == found.upper) | (found.confidence == 1)
            totals[:, part.rows[sure]] += _stacked(found[sure])
            if not sure.all():
                estimated[part.rows[~sure]] += 1
                unsure.append(
                    (_Part(part.window, *(each[~sure] for each in part[1:])), found[~sure])
                )
        for part, found in unsure:
            for count in np.unique(estimated[part.rows]).tolist():
                alike = estimated[part.rows] == count
                again = found[alike]
                if count > 1:
                    asked = part.lo[alike], part.hi[alike], jointly(confidence, count), nonnegative
                    again = self._shelf.open(part.window)._sums(*asked)
                totals[:, part.rows[alike]] += _stacked(again)
        return Estimate(totals[0], totals[1], totals[2], 1.0 if levels == {1.0} else confidence)

    def _labels_added(self, axes: Mask) -> "Timeline":
        added: Any = copy.copy(self)
        added._shelf = _LabelsAdded(self._shelf, axes)
        return cast(Timeline, added)

    def _may_be_negative(self, lo: Ints, hi: Ints) -> bool:
        return any(
            self._shelf.open(part.window)._may_be_negative(part.lo[0], part.hi[0])
            for part in self._parts(lo[None], hi[None])
        )

    def _depth_distribution(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> DepthDistribution:
        parts, uncovered = list(self._parts(lo[None], hi[None])), math.prod((hi - lo).tolist())
        each, found = jointly(confidence, len(parts)), []
        for window, _, (first,), (end,) in parts:
            found.append(
                self._shelf.open(window)._depth_distribution(first, end, each, nonnegative)
            )
            uncovered -= math.prod((end - first).tolist())
        certain = {distribution.confidence for distribution in found} == {1.0}
        found.append(DepthDistribution.exact(np.array([float(uncovered)]), np.zeros(1), each))
        return DepthDistribution.joined(found, 1.0 if certain else confidence)

    def _peak(
        self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None
    ) -> tuple[Estimate, Ints]:
        parts, index = list(self._parts(lo[None], hi[None])), self._index
        each, peaks, reached = jointly(confidence, len(parts)), [], lo[index]
        for window, _, first, end in parts:
            depth, cell = self._shelf.open(window)._peak(first[0], end[0], each, nonnegative)
            peaks.append((depth, cell + self._starts[window] * (np.arange(len(lo)) == index)))
            if self._starts[window] <= reached:
                reached = self._ends[window]
        certain = {depth.confidence for depth, _ in peaks} == {1.0}
        if reached < hi[index]:  # Time that no window covers.
            peaks.append((exactly(0.0, each), np.where(np.arange(len(lo)) == index, reached, lo)))
        value, lower, upper = np.max([_stacked(depth) for depth, _ in peaks], axis=0)
        cell = max(peaks, key=lambda peak: peak[0].value)[1]
        return Estimate(value, lower, upper, 1.0 if certain else confidence), cell


def timeline_of(family: Family, along: str | None = None) -> Timeline:
    """The timeline of members that have been chosen already, and have one key."""
    return Timeline._of_family(family, along)


def _stacked(estimate: Estimate) -> np.ndarray:
    return np.array([estimate.value, estimate.lower, estimate.upper])
