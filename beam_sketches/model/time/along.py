"""A time axis that follows the window: cuts events at windows' edges, in cells.

Events are first placed on an endless axis that has the same cells as every window. A spread or
prorated weight is then already a weight for each cell, so cutting leaves it as it is.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import SketchError
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.domain import Domain
from beam_sketches.model.groups import sort_rows
from beam_sketches.model.placement import Placement
from beam_sketches.model.time.calendar import DAY, MICROSECOND, all_time, micros_of, time_at
from beam_sketches.model.time.periods import EvenPeriods, Ints, Periods, ZoneDays

TimeSpan = tuple[datetime, datetime]

MOST_WINDOWS = 10_000
"""An event that lasts longer than this many windows is taken for a mistake."""

_MOST_PIECES = 2**20
"""About how many pieces are cut at a time, since a batch of long events has a great many."""


def time_axis(domain: Domain, name: object) -> TimeAxis:
    """The axis that `along` names."""
    if not isinstance(name, str) or name not in domain:
        raise SketchError(f"along must name one of the axes {list(domain.names)}, not {name!r}")
    if not isinstance(axis := domain[name], TimeAxis):
        raise SketchError(
            f"along needs a TimeAxis, but {name!r} is {axis!r} (a TimeAxis takes numbers too, "
            "if it is given epoch=)"
        )
    return axis


def endless(domain: Domain, name: str, margin: int = 0) -> Domain:
    """The domain with a time axis widened, by whole cells, to all time but `margin` at each end."""
    axis = time_axis(domain, name)
    start, stop = micros_of(axis.start), micros_of(axis.stop)
    first, last = all_time(axis.step // MICROSECOND, start, margin)
    return _between(domain, name, min(first, start), max(last, stop))


def time_spans(domain: Domain) -> dict[str, TimeSpan]:
    """The bounds of each time axis, by its name."""
    axes = domain.items()
    return {name: (axis.start, axis.stop) for name, axis in axes if isinstance(axis, TimeAxis)}


def following_axes(windows: Iterable[tuple[Domain, object]]) -> list[str]:
    """The time axes that are exactly the window, in each of some (domain, window bounds) pairs."""
    found = [
        [name for name, span in time_spans(domain).items() if span == bounds]
        for domain, bounds in windows
    ]
    return [name for name in found[0] if all(name in each for each in found)] if found else []


def _between(domain: Domain, name: str, start: int, stop: int, **notes: Any) -> Domain:
    ends: dict[str, Any] = {"start": time_at(start), "stop": time_at(stop)}
    return Domain(**{**domain, name: dataclasses.replace(time_axis(domain, name), **ends, **notes)})


class Pieces(NamedTuple):
    """The parts of some events that lie in one window, in the cells of that window's own axis."""

    start: int
    end: int
    events: CellBoxes
    rows: NDArray[np.intp]
    """Which event each is a part of."""


class Along:
    """Relates a domain whose time axis is one window long to every window of a series.

    Args:
        domain: The template's domain.
        name: Its time axis.
        periods: The windows.
        longest: Microseconds that an event may last, even if that is many windows.

    Attributes:
        endless: The domain on which to place events before they are cut.
    """

    def __init__(self, domain: Domain, name: str, periods: Periods, longest: int = 0) -> None:
        axis = time_axis(domain, name)
        self.name, self.periods, self._domain = name, periods, domain
        self.index, self._step = domain.names.index(name), axis.step // MICROSECOND
        if axis.cells * self._step != periods.size:
            raise SketchError(
                f"the axis {name!r} must be one window long, which is {_show(periods.size)}, but "
                f"it is {axis.stop - axis.start} long, in steps of {axis.step}"
            )
        starts, ends = periods.samples()
        if len(
            uneven := np.flatnonzero(rest := (np.append(starts, ends) - starts[0]) % self._step)
        ):
            raise SketchError(
                f"the step of {name!r}, {axis.step}, does not fit the windows: one of their edges "
                f"falls {_show(int(rest[uneven[0]]))} into a cell"
            )
        # The margin keeps the whole of an event's window within the calendar.
        self._origin, stop = all_time(self._step, int(starts[0]), margin=DAY + periods.size)
        self.endless = _between(domain, name, self._origin, stop)
        self._longest = max(MOST_WINDOWS * periods.period, longest + periods.size)

    def domain_between(self, start: int, end: int) -> Domain:
        """The domain of one window's sketch."""
        zone = time_axis(self._domain, self.name).zone
        if zone is None and isinstance(self.periods, ZoneDays):
            zone = self.periods.zone
        return _between(self._domain, self.name, start, end, zone=zone)

    def reject_misfits(self, placement: Placement) -> None:
        """Set aside the events, placed on `endless`, that cannot be cut."""
        lo, hi = placement.boxes.lo[:, self.index], placement.boxes.hi[:, self.index]
        if (absurd := hi - lo > self._longest // self._step).any():
            reason = f"the event from {{}} to {{}} lasts for more than {MOST_WINDOWS:,} windows"
            edges = self.endless[self.name].edges
            placement.reject(absurd, self.name, reason, edges(lo), edges(hi))
        if not isinstance(self.periods, EvenPeriods) and not placement.rejected.all():
            self._reject_uneven(placement)

    def _reject_uneven(self, placement: Placement) -> None:
        """Refuse events on days whose midnights fall inside a cell, as in some old zones."""
        good, uneven = np.flatnonzero(~placement.rejected), np.zeros_like(placement.rejected)
        for rows, numbers in self._touched(placement.boxes.take(good)):
            offsets = np.subtract(self.periods.bounds(numbers), self._origin)
            uneven[good[rows[(offsets % self._step).any(axis=0)]]] = True
        reason = "the event at {} lies in a day whose midnights do not fit the axis's step"
        starts = self.endless[self.name].edges(placement.boxes.lo[:, self.index])
        placement.reject(uneven, self.name, reason, starts)

    def cut(self, events: CellBoxes, *labels: NDArray[Any]) -> Iterator[Pieces]:
        """Cut events that lie on `endless`, and group the pieces by window and by `labels`."""
        for rows, numbers in self._touched(events):
            groups = sort_rows(numbers, *(label[rows] for label in labels))
            starts, ends = self.periods.bounds(numbers[groups.firsts])
            sizes, pieces = np.diff(groups.edges), events.take(owners := rows[groups.order])
            first = np.repeat((starts - self._origin) // self._step, sizes)
            lo, hi = pieces.lo[:, self.index], pieces.hi[:, self.index]
            np.maximum(lo - first, 0, out=lo)
            np.minimum(hi - first, np.repeat((ends - starts) // self._step, sizes), out=hi)
            for start, end, group in zip(
                starts.tolist(), ends.tolist(), groups.slices(), strict=True
            ):
                if start < end:  # A zone may have skipped a whole day.
                    yield Pieces(start, end, pieces.take(group), owners[group])

    def _touched(self, events: CellBoxes) -> Iterator[tuple[NDArray[np.intp], Ints]]:
        """Each event's row, with each window that it touches. An empty event touches one."""
        begins = events.lo[:, self.index] * self._step + self._origin
        lasts = np.maximum(events.hi[:, self.index] * self._step + (self._origin - 1), begins)
        first = self.periods.first_holding(begins)
        counts = self.periods.number_at(lasts) - first + 1
        if (counts == 1).all():
            yield np.arange(len(first)), first
            return
        ends = np.cumsum(counts)
        cuts = np.searchsorted(ends, np.arange(_MOST_PIECES, ends[-1], _MOST_PIECES))
        # Piece p of all belongs to window p + shift of its event.
        shift, done = first - (ends - counts), 0
        for chunk in np.split(np.arange(len(first)), cuts):
            rows = np.repeat(chunk, counts[chunk])
            yield rows, np.arange(done, done := done + len(rows)) + shift[rows]


def _show(micros: int) -> timedelta:
    return micros * MICROSECOND
