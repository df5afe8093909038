"""Keeps a stream's watermark a fixed time behind, from the job's start and through any silence.

The watermark is held from the first moment, and the hold moves on by whole windows. No step can
read the watermark, so the hold moves when a timer proves that it has passed a window's end and the
wait. A window that had events sends word when its time is up. Between those, one timer looks again
and again. Its steps grow in a long silence, or the watermark's jump to infinity would never end.
"""

# Beam finds a DoFn's state and timers in its parameters' defaults.
# ruff: noqa: B008

import time
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import typehints
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.model.time.calendar import DAY, EARLIEST, LATEST
from beam_sketches.model.time.periods import Periods
from beam_sketches.transforms.beam_internals import with_strategy
from beam_sketches.transforms.windowing import holds, windows

_BEFORE_ALL, _AFTER_ALL = EARLIEST - DAY, LATEST + 1 + DAY
_STEPS_A_SILENCE = 8
"""The timer's step is this share of the silence so far."""

_NOTICE = typehints.Tuple[int, int]


class _LagFn(beam.DoFn):
    """Takes the ends of windows whose wait is over, under one key, and emits marks of holds."""

    PROGRESS = userstate.ReadModifyWriteStateSpec("progress", beam.coders.FastPrimitivesCoder())
    """The hold, the time up to which windows may close, and the last end that was sent."""
    NEXT = userstate.TimerSpec("next", TimeDomain.WATERMARK)
    LAST = userstate.TimerSpec("last", TimeDomain.WATERMARK)

    def __init__(self, periods: Periods, wait: int) -> None:
        super().__init__()
        self._periods, self._wait = periods, wait

    def process(
        self,
        notice: tuple[int, int],
        progress: Any = beam.DoFn.StateParam(PROGRESS),
        next_look: Any = beam.DoFn.TimerParam(NEXT),
        last_look: Any = beam.DoFn.TimerParam(LAST),
    ) -> Iterator[windows.Stamped]:
        if (known := progress.read()) is None:
            hold, marks = holds.moved(0, holds.NO_HOLD, _BEFORE_ALL)
            yield from marks
            known = hold, _BEFORE_ALL, _BEFORE_ALL
            # A live stream's watermark must move even if no event ever comes.
            self._set(next_look, self._end_after(_now() - self._wait - self._periods.period))
            self._set(last_look, _AFTER_ALL)
        hold, passed, sent = known
        if notice[1] > max(passed, sent):
            self._set(next_look, notice[1])
        progress.write((hold, passed, max(sent, notice[1])))

    @userstate.on_timer(NEXT)
    def move_on(
        self,
        timestamp: Any = beam.DoFn.TimestampParam,
        progress: Any = beam.DoFn.StateParam(PROGRESS),
        next_look: Any = beam.DoFn.TimerParam(NEXT),
    ) -> Iterator[windows.Stamped]:
        hold, passed, sent = progress.read()
        if (reached := timestamp.micros - self._wait) <= passed:
            return
        hold, marks = holds.moved(0, hold, self._end_after(reached) - holds.MILLISECOND)
        yield from marks
        progress.write((hold, reached, sent))
        # Near the present the stream is live, and the steps stay short however silent it is.
        silence = min(reached - sent, abs(_now() - timestamp.micros))
        later = self._end_after(reached + max(silence, 0) // _STEPS_A_SILENCE)
        self._set(next_look, sent if sent > reached else min(later, _AFTER_ALL))

    @userstate.on_timer(LAST)
    def let_go(self, progress: Any = beam.DoFn.StateParam(PROGRESS)) -> Iterator[windows.Stamped]:
        hold, marks = holds.moved(0, progress.read()[0], None)
        yield from marks
        progress.write((hold, _AFTER_ALL, _AFTER_ALL))

    def _end_after(self, micros: int) -> int:
        return self._periods.span(int(self._periods.first_holding(np.array([micros]))[0]))[1]

    def _set(self, timer: Any, end: int) -> None:
        timer.set(Timestamp(micros=end + self._wait))


def _now() -> int:
    return time.time_ns() // 1000


def _notice(_: Any, wait: int, window: Any = beam.DoFn.WindowParam) -> Any:
    notice = 0, window.end.micros - wait
    return GlobalWindows.windowed_value(notice, window.max_timestamp())


def _watermark_of(pcoll: beam.PCollection, label: str, like: beam.PCollection) -> beam.PCollection:
    """No elements but the watermark of `pcoll`, in a form that can be flattened with `like`."""
    empty = pcoll | label >> beam.FlatMap(lambda _: ()).with_output_types(Any)
    empty.element_type = like.element_type
    return with_strategy(empty, like.windowing)


class Lag(beam.PTransform):
    """Gives its first input again, with a watermark that is `wait` microseconds behind.

    The second input has an element for each of the `periods` that must close promptly. It comes
    from a grouping in a window that is longer by the wait.
    """

    def __init__(self, periods: Periods, wait: int) -> None:
        super().__init__()
        self._periods, self._wait = periods, wait

    def expand(self, inputs: Any) -> beam.PCollection:
        elements, due = inputs
        first = beam.Map(lambda _: (0, _BEFORE_ALL)).with_output_types(_NOTICE)
        start = elements.pipeline | "Start" >> beam.Impulse() | "First" >> first
        notices = due | "Notice" >> beam.Map(_notice, self._wait).with_output_types(Any)
        notices.element_type = start.element_type
        with_strategy(notices, Windowing(GlobalWindows()))
        # So that no timer fires while an element of its window is still on its way.
        behind = _watermark_of(elements, "Behind", like=start)
        marks = (
            (notices, start, behind)
            | "Notices" >> beam.Flatten()
            | "Move" >> beam.ParDo(_LagFn(self._periods, self._wait)).with_output_types(Any)
        )
        held = _watermark_of(holds.holding(marks), "Watermark", like=elements)
        return (elements, held) | "Lagging" >> beam.Flatten()
