"""Windows that are the days of a time zone."""

from zoneinfo import ZoneInfo

import apache_beam as beam
from apache_beam.transforms.window import IntervalWindow, NonMergingWindowFn, WindowFn
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.errors import SketchError
from beam_sketches.model.time.periods import ZoneDays


class LocalDays(NonMergingWindowFn):
    """A WindowFn for calendar days in a time zone, from midnight to midnight.

    A day on which the clocks change is shorter or longer than 24 hours. With `along`, the
    template's axis is 24 hours long, and each day's sketch gets an axis of that day's real length.

    Beam's Flink and Spark runners take no WindowFn that is written in Python, and so not this one.

    Example:
        >>> from apache_beam.transforms.window import WindowFn
        >>> noon = WindowFn.AssignContext(1_711_886_400)  # 31 March 2024
        >>> (day,) = bs.LocalDays("Europe/Paris").assign(noon)
        >>> day.start.to_rfc3339(), float(day.end - day.start) / 3600
        ('2024-03-30T23:00:00Z', 23.0)

    Args:
        zone: A name such as "Europe/Paris", a `ZoneInfo`, or an offset such as "+01:00".

    Raises:
        SketchError: There is no such zone.
    """

    def __init__(self, zone: str | ZoneInfo) -> None:
        name = zone.key if isinstance(zone, ZoneInfo) else zone
        if not isinstance(name, str):
            raise SketchError(f"zone must be a name such as 'Europe/Paris', not {zone!r}")
        self.zone, self.days = name, ZoneDays(name)

    def assign(self, context: WindowFn.AssignContext) -> list[IntervalWindow]:
        """Find an element's window.

        Args:
            context: Holds the element's timestamp.

        Returns:
            The one day that holds it.
        """
        start, end = self.days.day_at(context.timestamp.micros)
        return [IntervalWindow(Timestamp(micros=start), Timestamp(micros=end))]

    def get_window_coder(self) -> beam.coders.Coder:
        """Return the coder of Beam's own interval windows."""
        return beam.coders.coders.IntervalWindowCoder()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocalDays) and self.zone == other.zone

    def __hash__(self) -> int:
        return hash(self.zone)

    def __repr__(self) -> str:
        return f"LocalDays({self.zone!r})"
