"""The flags that cut `build`'s events into windows."""

import argparse
import dataclasses
from datetime import datetime, timedelta
from typing import Any

from apache_beam.transforms.window import FixedWindows, WindowFn

from beam_sketches.cli.flags.arguments import UsageError, parse_length
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.domain import Domain
from beam_sketches.model.parameters import whole_number
from beam_sketches.model.time.calendar import MICROSECOND
from beam_sketches.model.time.lengths import length_text
from beam_sketches.model.time.periods import find_zone
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage.families import Member, time_bounds
from beam_sketches.storage.table_keys import WindowedKey, text_of
from beam_sketches.transforms.local_days import LocalDays
from beam_sketches.transforms.windowing.windows import positive_duration

_MILLISECOND, _DAY = timedelta(milliseconds=1), timedelta(days=1)


def add_window_flags(parser: argparse.ArgumentParser) -> None:
    """The flags for `read_windows`."""
    add = parser.add_argument_group("windows").add_argument
    add("--window", metavar="LENGTH", help="a sketch for each window: 1d, or a whole number")
    add("--along", metavar="AXIS", help="a time axis that follows the windows, which cut events")
    add("--window-column", metavar="COLUMN", help="what puts a whole event in a window")


@dataclasses.dataclass(frozen=True)
class Windows:
    """The length of the windows, if there are any, and the axis that follows them."""

    length: Any
    along: str | None

    @property
    def followed(self) -> tuple[str, timedelta] | None:
        """The axis that must be one window long, and that length."""
        return None if self.along is None else (self.along, self.length)

    @property
    def in_key(self) -> bool:
        """Whether a window's start is the last part of the key. Beam's own windows are slower."""
        return self.length is not None and self.along is None

    def with_windowed_key(self, pair: Any) -> tuple[WindowedKey, Sketch]:
        """A sketch whose key ends in its window's start, as `WriteSketchTable` takes it."""
        (*texts, start), sketch = pair
        if isinstance(self.length, int):
            return WindowedKey(tuple(texts), (start, start + self.length)), sketch
        bounds = time_bounds(start, start + self.length // MICROSECOND)
        return WindowedKey(tuple(texts), bounds), sketch

    def with_member(self, pair: Any) -> tuple[Member, Sketch]:
        """The same, as `WriteSketches` takes it."""
        (texts, bounds), sketch = self.with_windowed_key(pair)
        return Member(text_of(texts) if texts else None, bounds), sketch

    def window_fn(self, template: Sketch) -> WindowFn | None:
        """The windows that an axis follows, if one does. Days are those of its zone."""
        if self.along is None:
            return None
        zone = getattr(template.domain[self.along], "zone", None)
        if zone is not None and self.length == _DAY:
            return LocalDays(zone)
        return FixedWindows(positive_duration("--window", self.length))

    def fitted(self, like: Sketch, zone: str | None) -> Sketch:
        """A stored sketch's template in this run's zone, with a followed axis one window long."""
        if self.along is not None and not isinstance(like.domain.get(self.along), TimeAxis):
            raise UsageError(f"--along {self.along}: the stored sketch has no such time axis")
        axes = dict(like.domain)
        for name, axis in like.domain.items():
            if isinstance(axis, TimeAxis):
                if name == self.along and self.length % axis.step:
                    raise UsageError(f"the window is no whole number of cells of {axis.step}")
                stop = axis.start + self.length if name == self.along else axis.stop
                notes = {"epoch": axis.epoch, "zone": zone or axis.zone}
                axes[name] = TimeAxis(axis.start, stop, axis.step, **notes)
        return like.empty_copy(Domain(**axes))

    def notes(self, zone: str | None) -> list[str]:
        """A warning, if windows begin at round times in UTC but not in the user's zone."""
        if zone is None or not isinstance(self.length, timedelta):
            return []
        clock = find_zone(zone)
        offsets = (clock.utcoffset(datetime(datetime.now().year, month, 1)) for month in (1, 7))
        if (self.along and self.length == _DAY) or not any(o and o % self.length for o in offsets):
            return []
        advice = "; with --along, days are local" * (self.length == _DAY)
        return [f"windows of {length_text(self.length)} begin by UTC, not by {zone}{advice}"]


def read_windows(args: argparse.Namespace) -> Windows:
    """What the flags say."""
    length: timedelta | int | None = None
    if args.window is not None and args.window.isdecimal():
        length = whole_number("--window", int(args.window), 1, 2**62)
    elif args.window is not None:
        length = parse_length("--window", args.window)
    if args.along is not None and length is None:
        raise UsageError("an axis needs windows to follow: give their length, as in --window 1d")
    # Beam's windows are times in whole milliseconds.
    if args.along is not None and (not isinstance(length, timedelta) or length % _MILLISECOND):
        raise UsageError(f"--window {args.window}: an axis follows only times, such as 1d or 500ms")
    if args.along is not None and args.window_column is not None:
        raise UsageError("--along cuts each event into its windows: leave out --window-column")
    return Windows(length, args.along)
