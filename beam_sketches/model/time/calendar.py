"""The limits of the calendar. Times here are microseconds since 1970, in UTC."""

from datetime import UTC, datetime, timedelta

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
DAY = 86_400 * 10**6


def micros_of(time: datetime) -> int:
    """A zoned time as a number."""
    return (time - EPOCH) // MICROSECOND


def time_at(micros: int) -> datetime:
    """A number as a time. Raises OverflowError outside the calendar."""
    return EPOCH + micros * MICROSECOND


EARLIEST, LATEST = (micros_of(end.replace(tzinfo=UTC)) for end in (datetime.min, datetime.max))
OUT_OF_RANGE = "is outside the years 1 to 9999"

LAST_DAY = LATEST // DAY * DAY
"""The start of 31 December 9999, which databases write for a row that has no end yet."""


def all_time(step: int, origin: int = 0, margin: int = 0) -> tuple[int, int]:
    """The first and last edge of an endless axis whose cells are `step` long and meet at `origin`.

    It leaves out a day at each end, so that its times exist in every zone, and `margin` more.
    `TimeAxis()` is stored with these bounds, so they are part of the format.
    """
    first, last = EARLIEST + DAY + margin, LAST_DAY - margin
    return first + (origin - first) % step, last - (last - origin) % step
