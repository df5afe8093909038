"""Cuts time into periods: endless series of windows, and the equal parts of a query's range.

Times are microseconds since 1970.
"""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import SketchError
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.time.calendar import DAY, EARLIEST, EPOCH, LATEST, micros_of

Ints = NDArray[np.int64]

# The days whose midnight is within the calendar in every zone.
_FIRST_DAY, _LAST_DAY = EARLIEST // DAY + 2, LATEST // DAY - 2
_RECENT_DAYS = np.arange((date(2024, 1, 1) - EPOCH.date()).days, 20_454)  # To the end of 2025.


class Periods(ABC):
    """Windows that are usually `size` long, and of which one starts about every `period`."""

    size: int
    period: int

    @abstractmethod
    def bounds(self, numbers: Ints) -> tuple[Ints, Ints]:
        """Where the windows with these numbers start and end."""

    @abstractmethod
    def number_at(self, micros: Ints) -> Ints:
        """The last window that starts at or before each time."""

    def first_holding(self, micros: Ints) -> Ints:
        """The first window that ends after each time."""
        return self.number_at(micros)

    @abstractmethod
    def samples(self) -> tuple[Ints, Ints]:
        """The bounds of enough windows to show every length and gap of the present day."""

    def span(self, number: int) -> tuple[int, int]:
        """Where one window starts and ends."""
        starts, ends = self.bounds(np.array([number], np.int64))
        return int(starts[0]), int(ends[0])


@dataclass(frozen=True)
class EvenPeriods(Periods):
    """Fixed windows, or sliding ones. Window zero starts at `offset`."""

    size: int
    period: int
    offset: int = 0

    def bounds(self, numbers: Ints) -> tuple[Ints, Ints]:
        starts = numbers * self.period + self.offset
        return starts, starts + self.size

    def number_at(self, micros: Ints) -> Ints:
        return (micros - self.offset) // self.period

    def first_holding(self, micros: Ints) -> Ints:
        return self.number_at(micros + (self.period - self.size))

    def samples(self) -> tuple[Ints, Ints]:
        return self.bounds(np.arange(2))


@dataclass(frozen=True)
class ZoneDays(Periods):
    """The days of a time zone, from midnight to midnight. Day zero is 1 January 1970."""

    zone: str
    size = period = DAY

    def __post_init__(self) -> None:
        find_zone(self.zone)

    def bounds(self, numbers: Ints) -> tuple[Ints, Ints]:
        days, codes = np.unique(numbers, return_inverse=True)
        pairs = [
            [_midnight(self.zone, day), _midnight(self.zone, day + 1)] for day in days.tolist()
        ]
        starts, ends = np.array(pairs, np.int64).reshape(-1, 2).T
        return starts[codes], ends[codes]

    def number_at(self, micros: Ints) -> Ints:
        # No zone is a whole day from UTC.
        starts, ends = self.bounds(utc_days := micros // DAY)
        return np.asarray(utc_days - (micros < starts) + (micros >= ends))

    def day_at(self, micros: int) -> tuple[int, int]:
        """The bounds of the day that holds one time, far sooner than arrays would give them."""
        day = micros // DAY
        day += (micros >= _midnight(self.zone, day + 1)) - (micros < _midnight(self.zone, day))
        return _midnight(self.zone, day), _midnight(self.zone, day + 1)

    def samples(self) -> tuple[Ints, Ints]:
        return self.bounds(_RECENT_DAYS)


# A job update compares pickled windows, so this path stays as it was released.
ZoneDays.__module__ = "beam_sketches.model.periods"


@functools.cache
def find_zone(name: str) -> tzinfo:
    """The zone with a name such as Europe/Paris, or with an offset such as +01:00."""
    try:
        if name.startswith(("+", "-")):
            return datetime.strptime(name, "%z").tzinfo or UTC
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise SketchError(
            f"there is no time zone {name!r}: give a name such as Europe/Paris, "
            "or an offset such as +01:00"
        ) from None


@functools.lru_cache(maxsize=2**14)
def _midnight(zone: str, day: int) -> int:
    """A day's first instant. Where clocks skip or repeat midnight, that is the earlier reading."""
    known = min(max(day, _FIRST_DAY), _LAST_DAY)
    local = datetime.combine(EPOCH.date() + timedelta(known), time(), find_zone(zone))
    return micros_of(local) + (day - known) * DAY


def check_period(axis: TimeAxis, every: object) -> None:
    """Refuse a period that would split cells."""
    if not isinstance(every, timedelta) or every < axis.step or every % axis.step:
        raise SketchError(
            f"every must be a whole number of the axis's steps of {axis.step}, not {every!s}"
        )


def period_edges(
    axis: TimeAxis, first: int, end: int, every: timedelta, most: int, zone: tzinfo | None = None
) -> Ints:
    """The cells at which the periods of the cells [first, end) begin, and the last one's end.

    Without a zone they begin at `first`, and the last is cut short at `end`. With one they go by
    its clock, and so may begin before `first` and end after `end`.
    """
    if zone is None:
        check_period(axis, every)
    start, stop = (axis.start + int(cell) * axis.step for cell in (first, end))
    if (count := -((start - stop) // every)) > most:
        raise SketchError(
            f"that is {count:,} periods of {every}, and the most is {most:,}: "
            "ask for a shorter range or longer periods"
        )
    if zone is None:
        return np.append(np.arange(first, end, every // axis.step), end)
    midnight = datetime.combine(start.astimezone(zone).date(), time(), zone)
    # Adding to a zoned time moves its wall clock, as days do. Hours go by elapsed time.
    times = [midnight]
    if every % timedelta(days=1):
        at = midnight.astimezone(UTC)
        times = [at + (start - at) // every * every]
    while times[-1] < stop:
        times.append(times[-1] + every)
    cells, rests = zip(*(divmod(each - axis.start, axis.step) for each in times), strict=True)
    if any(rests[1:-1]) or every % axis.step:
        raise SketchError(
            f"these periods do not begin where cells of {axis.step} do: "
            "build with a step that divides them"
        )
    return np.array([*cells[:-1], cells[-1] + bool(rests[-1])])
