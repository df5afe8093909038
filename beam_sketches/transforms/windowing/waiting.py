"""Makes a stream's windows wait for events that are reported after they end.

Parts are merged in windows that are longer by the wait, and each sum is then put in its real
window. `Lag` keeps the watermark behind by the wait, so later steps see that window close on time.
It learns when a window's wait is over from a tick: an empty part under a key of its own.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing
from apache_beam.utils.timestamp import Duration

from beam_sketches.model.time.periods import Periods
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.build import place_events
from beam_sketches.transforms.combine import MergeFn
from beam_sketches.transforms.merge.merge_sketches import pair_type
from beam_sketches.transforms.windowing import windows
from beam_sketches.transforms.windowing.lag import Lag

_TICK, _KEY = b"t", b"k"


def longer_windows(final: Windowing) -> Windowing:
    """The strategy of parts whose windows are longer by the wait."""
    return Windowing(final.windowfn, allowed_lateness=final.allowed_lateness)


def after_waiting(final: Windowing, wait: int) -> Windowing:
    """The strategy of the real windows.

    They allow the wait as lateness, since parts that fire early enter them ahead of `Lag`. The
    trigger must then stay open for late data, or Beam would refuse it.
    """
    lateness = Duration(micros=final.allowed_lateness.micros + wait)
    rest = final.accumulation_mode, final.timestamp_combiner, lateness
    firing = final.triggerfn
    if _is_safe(final) and not _is_safe(Windowing(final.windowfn, firing, *rest)):
        if isinstance(firing, trigger.AfterWatermark):
            firing = trigger.AfterWatermark(firing.early, late=trigger.AfterCount(1))
        else:
            firing = trigger.Repeatedly(firing)
    return Windowing(final.windowfn, firing, *rest)


def _is_safe(windowing: Windowing) -> bool:
    risk = windowing.triggerfn.may_lose_data(windowing)
    return bool(risk == trigger.DataLossReason.NO_POTENTIAL_LOSS)


def patience_of(final: Windowing, wait: int) -> int:
    """Microseconds from a window's end to its deadline, after which a piece is refused."""
    return wait + int(final.allowed_lateness.micros) // 1000 * 1000


class Wait(beam.PTransform):
    """Merges parts in longer windows, and gives each sum in its real window once they end.

    The inputs are the gate's groups and the parts. With no parts, it only holds the watermark.
    """

    def __init__(
        self, template: Sketch, periods: Periods, wait: int, final: Windowing, key_type: Any
    ) -> None:
        super().__init__()
        self._template, self._periods, self._wait = template, periods, wait
        self._final, self._key_type = final, key_type

    def expand(self, inputs: Any) -> beam.PCollection:
        gated, *parts = inputs
        final, wait = self._final, self._wait
        coder = place_events.key_coder(self._key_type, gated.pipeline)
        ticks = beam.FlatMap(_tick, self._template, self._periods, wait)
        stamped = {"Ticks": gated | "Tick" >> ticks.with_output_types(Any)}
        for each in parts:
            stamped["Parts"] = each | "Encode" >> beam.Map(_held, coder).with_output_types(Any)
        held = [
            windows.into_windows(each, f"Hold{name}", longer_windows(final), pair_type(bytes))
            for name, each in stamped.items()
        ]
        merged = held | "Together" >> beam.Flatten() | "Merge" >> beam.CombinePerKey(MergeFn())
        released = merged | "Decode" >> beam.FlatMap(_released, coder, wait).with_output_types(Any)
        real = after_waiting(final, wait)
        sums = windows.into_windows(released, "Release", real, pair_type(self._key_type))
        due = merged | "Due" >> beam.Filter(_is_tick)
        return (sums, due) | "Lag" >> Lag(self._periods, wait)


def _tick(
    _: Any,
    empty: Sketch,
    periods: Any,
    wait: int,
    window: Any = beam.DoFn.WindowParam,
    pane: Any = beam.DoFn.PaneInfoParam,
) -> Iterator[Any]:
    if pane.is_first:
        start, end = periods.span(int(periods.number_at(np.array([window.start.micros]))[0]))
        yield start, end + wait, end + wait - 1, (_TICK, empty)


def _is_tick(pair: Any) -> bool:
    return bool(pair[0] == _TICK)


def _held(pair: Any, coder: Any, window: Any = beam.DoFn.WindowParam) -> Any:
    start, end = window.start.micros, window.end.micros
    return start, end, end - 1, (_KEY + coder.encode(pair[0]), pair[1])


def _released(
    pair: Any, coder: Any, wait: int, window: Any = beam.DoFn.WindowParam
) -> Iterator[Any]:
    key, sketch = pair
    if key != _TICK and sketch is not None:
        end = window.end.micros - wait
        yield window.start.micros, end, end - 1, (coder.decode(key[len(_KEY) :]), sketch)
