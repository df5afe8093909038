"""Splits batches by window, and derives the windowing of a merge's first stage."""

import contextlib
import math
import numbers
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindow,
    IntervalWindow,
    SlidingWindows,
    TimestampCombiner,
    WindowFn,
)
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.errors import SketchError
from beam_sketches.model.time.periods import EvenPeriods, Periods
from beam_sketches.transforms.beam_internals import with_strategy
from beam_sketches.transforms.local_days import LocalDays

Stamped = tuple[int, int, int, Any]
"""A window's start and end and a timestamp, in microseconds, and a value."""


def as_windowing(window: Any) -> Windowing:
    """The strategy that a WindowFn or a WindowInto stands for."""
    if isinstance(window, WindowFn):
        return Windowing(window)
    if isinstance(window, beam.WindowInto):
        return window.windowing
    raise SketchError(
        f"window must be a WindowFn such as FixedWindows(60), or a beam.WindowInto, not {window!r}"
    )


def window_into(windowing: Windowing) -> beam.WindowInto:
    """Assigns windows. WindowInto alone forgets a strategy's allowed lateness."""
    return beam.WindowInto(windowing, allowed_lateness=windowing.allowed_lateness)


class _WatchedContext(WindowFn.AssignContext):
    """Notes whether a WindowFn asks for its element."""

    asked = False

    @property
    def element(self) -> None:
        self.asked = True

    @element.setter
    def element(self, _: object) -> None:
        pass


def _try_assigning(windows: WindowFn) -> tuple[bool, int]:
    """Whether a WindowFn reads its element, and the most windows that it gave for one time."""
    asked, most = False, 0
    for seconds in (0, 1_700_000_000):
        context = _WatchedContext(seconds, window=GlobalWindow())
        with contextlib.suppress(Exception):  # It may well fail with no element.
            most = max(most, len(list(windows.assign(context))))
        asked |= context.asked
    return asked, most


def reads_element(windows: WindowFn) -> bool:
    """Whether an element's windows may depend on more than its time."""
    return _try_assigning(windows)[0]


def overlap(windows: WindowFn) -> bool:
    """Whether an element may be in several windows."""
    if isinstance(windows, SlidingWindows):
        return bool(windows.size != windows.period)
    return _try_assigning(windows)[1] > 1


def share_events(windows: WindowFn) -> bool:
    """Whether an event can lie in several of these windows. Sliding ones that skip time do not."""
    if isinstance(windows, SlidingWindows):
        return bool(windows.size > windows.period)
    return overlap(windows)


def same_windows(one: WindowFn, other: WindowFn) -> bool:
    """Whether two WindowFns are alike. A user's own may not say when it is equal to another."""
    return bool(one == other) or (type(one) is type(other) and vars(one) == vars(other))


def refuse_element_reader(name: str, windowing: Windowing) -> None:
    """Refuse to window a batch's rows, which are no elements, by a WindowFn that needs one."""
    if reads_element(windowing.windowfn):
        raise SketchError(
            f"{type(windowing.windowfn).__name__} reads its element, so {name} cannot window rows "
            "by a timestamp column: give each event its own element and timestamp"
        )


def periods_of(windows: WindowFn) -> Periods:
    """The series of windows that an axis is to follow."""
    if type(windows) is LocalDays:
        return windows.days
    if type(windows) not in (FixedWindows, SlidingWindows):
        raise SketchError(
            "along needs windows of a known length: give window= a FixedWindows, a SlidingWindows "
            f"or a LocalDays, not {type(windows).__name__}"
        )
    period = windows.period if type(windows) is SlidingWindows else windows.size
    spans = windows.size.micros, period.micros, windows.offset.micros
    if any(span % 1000 for span in spans):
        raise SketchError("along needs windows in whole milliseconds, which is all that Beam keeps")
    return EvenPeriods(*spans)


class _StampFn(beam.DoFn):
    def process(self, stamped: Stamped) -> Iterator[WindowedValue]:
        start, end, micros, value = stamped
        window = IntervalWindow(Timestamp(micros=start), Timestamp(micros=end))
        yield WindowedValue(value, Timestamp(micros=micros), (window,))


def into_windows(
    stamped: beam.PCollection, label: str, windowing: Windowing, element_type: Any
) -> beam.PCollection:
    """Put each `Stamped` value in the one window that it names, which no WindowFn could do."""
    stamp = beam.ParDo(_StampFn()).with_input_types(Any).with_output_types(element_type)
    return with_strategy(stamped | label >> stamp, windowing)


def slice_micros(windows: SlidingWindows) -> int:
    """The length of the longest slices from which all these windows can be assembled."""
    return math.gcd(windows.size.micros, windows.period.micros)


def counts_elements(windowing: Windowing) -> bool:
    """Whether the trigger waits for several elements, so that batching them would delay it."""

    def search(message: Any) -> bool:
        for field, value in message.ListFields():
            if field.name == "element_count" and isinstance(value, int):
                return value > 1
            parts = [value] if hasattr(value, "ListFields") else value
            if field.message_type is not None and any(map(search, parts)):
                return True
        return False

    return search(windowing.triggerfn.to_runner_api(None))


def fires_early(windowing: Windowing) -> bool:
    """Whether a pane can come before the watermark passes the window's end."""
    if isinstance(windowing.triggerfn, trigger.AfterWatermark):
        return windowing.triggerfn.early is not None
    return not isinstance(windowing.triggerfn, trigger.DefaultTrigger)


def has_panes(windowing: Windowing) -> bool:
    """Whether a window can fire more than once."""
    return fires_early(windowing) or windowing.allowed_lateness.micros > 0


def repeats_events(windowing: Windowing) -> bool:
    """Whether a window's later panes hold the events of its earlier ones again."""
    accumulating = windowing.accumulation_mode == trigger.AccumulationMode.ACCUMULATING
    return bool(accumulating) and has_panes(windowing)


def first_stage(final: Windowing, bounded: bool) -> Windowing:
    """The strategy of a merge that feeds one with the strategy `final`.

    It discards, or events would be counted again in every pane. It holds nothing back that the
    final stage could need: for an early pane, or to learn that a session goes on.
    """
    eager = fires_early(final) or (final.windowfn.is_merging() and not bounded)
    return Windowing(
        final.windowfn,
        trigger.Repeatedly(trigger.AfterCount(1)) if eager else trigger.DefaultTrigger(),
        trigger.AccumulationMode.DISCARDING,
        final.timestamp_combiner,
        final.allowed_lateness,
    )


def without_merging(windowing: Windowing) -> Windowing:
    """The same strategy, under which sessions stay as they are and so can have state."""
    if not windowing.windowfn.is_merging():
        return windowing
    return Windowing(
        FixedWindows(1),
        windowing.triggerfn,
        windowing.accumulation_mode,
        windowing.timestamp_combiner,
        windowing.allowed_lateness,
    )


def slices_of(final: Windowing) -> Windowing:
    """The first stage for sliding windows: fixed slices, open while any of their windows is."""
    sliding, length = final.windowfn, slice_micros(final.windowfn)
    stage = first_stage(final, bounded=False)
    return Windowing(
        FixedWindows(Duration(micros=length), Timestamp(micros=sliding.offset.micros)),
        stage.triggerfn,
        stage.accumulation_mode,
        stage.timestamp_combiner,
        Duration(micros=final.allowed_lateness.micros + sliding.size.micros - length),
    )


def wants_earliest(windowing: Windowing) -> bool:
    """Whether a merge's output takes the time of its earliest event."""
    return windowing.timestamp_combiner in (
        TimestampCombiner.OUTPUT_AT_EARLIEST,
        TimestampCombiner.OUTPUT_AT_EARLIEST_TRANSFORMED,
    )


def positive_duration(name: str, span: object) -> Duration:
    """Read seconds or a timedelta."""
    if isinstance(span, np.timedelta64):
        span = span.astype("timedelta64[us]").item()
    seconds = span.total_seconds() if isinstance(span, timedelta) else span
    if not isinstance(seconds, numbers.Real | Duration) or not 1e-6 <= float(seconds) < 1e12:
        raise SketchError(f"{name} must be positive, in seconds or as a timedelta, not {span!r}")
    return Duration(micros=round(float(seconds) * 1e6))
