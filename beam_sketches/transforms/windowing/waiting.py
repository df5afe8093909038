"""Makes a stream's windows wait for events that are reported after they end.

Parts are merged in windows that are longer by the wait, and that hold the watermark at their
earliest timestamp. Later steps so see each real window close only when its wait is over. A window
that has no event yet is held open by a tick: an empty part under a key of its own.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import TimestampCombiner
from apache_beam.utils.timestamp import Duration
from apache_beam.utils.windowed_value import PaneInfoTiming

from beam_sketches.model.time.periods import Periods
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.build import place_events
from beam_sketches.transforms.combine import MergeFn
from beam_sketches.transforms.merge.merge_sketches import pair_type
from beam_sketches.transforms.windowing import windows

TICKS_AHEAD = 24
"""How many windows in a row may have no event, and still be held open."""

_TICK, _KEY = b"t", b"k"


def longer_windows(final: Windowing) -> Windowing:
    """The strategy of parts whose windows are longer by the wait."""
    return Windowing(final.windowfn, allowed_lateness=final.allowed_lateness)


def after_waiting(final: Windowing, wait: int) -> Windowing:
    """The strategy of the real windows.

    A window that ended before the stream's first event could not be held open, so its sketch is
    late by up to the wait.
    """
    lateness = Duration(micros=final.allowed_lateness.micros + wait)
    return Windowing(
        final.windowfn, final.triggerfn, final.accumulation_mode, final.timestamp_combiner, lateness
    )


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
        final, wait, coder = (
            self._final,
            self._wait,
            place_events.key_coder(self._key_type, gated.pipeline),
        )
        holding = Windowing(
            final.windowfn,
            timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST,
            allowed_lateness=final.allowed_lateness,
        )
        patience = patience_of(final, wait)
        ticks = beam.FlatMap(_ticks, self._template, self._periods, wait, patience)
        stamped = {"Ticks": gated | "Tick" >> ticks.with_output_types(Any)}
        for each in parts:
            stamped["Parts"] = each | "Encode" >> beam.Map(_held, coder, wait).with_output_types(
                Any
            )
        held = [
            windows.into_windows(each, f"Hold{name}", holding, pair_type(bytes))
            for name, each in stamped.items()
        ]
        merged = held | "Together" >> beam.Flatten() | "Merge" >> beam.CombinePerKey(MergeFn())
        released = merged | "Decode" >> beam.FlatMap(_released, coder, wait).with_output_types(Any)
        real = after_waiting(final, wait)
        return windows.into_windows(released, "Release", real, pair_type(self._key_type))


def _ticks(
    _: Any,
    empty: Sketch,
    periods: Any,
    wait: int,
    patience: int,
    window: Any = beam.DoFn.WindowParam,
    pane: Any = beam.DoFn.PaneInfoParam,
) -> Iterator[Any]:
    if pane.is_first and pane.timing != PaneInfoTiming.LATE:
        spans = list(periods.following(window.start.micros, 1 + TICKS_AHEAD))
        for start, end in spans:
            yield start, end + wait, end - 1, (_TICK, empty)
        # If the watermark is past those, the direct runner holds nothing for the window itself.
        # This tick lasts until the gate's deadline, so it is never late: that runner would keep
        # a late one's hold for ever.
        start, end = spans[0]
        yield start, end + patience, end + patience - 1, (_TICK, empty)


def _held(pair: Any, coder: Any, wait: int, window: Any = beam.DoFn.WindowParam) -> Any:
    start, end = window.start.micros, window.end.micros
    return start, end, end - wait - 1, (_KEY + coder.encode(pair[0]), pair[1])


def _released(
    pair: Any, coder: Any, wait: int, window: Any = beam.DoFn.WindowParam
) -> Iterator[Any]:
    key, sketch = pair
    if key != _TICK and sketch is not None:
        end = window.end.micros - wait
        yield window.start.micros, end, end - 1, (coder.decode(key[len(_KEY) :]), sketch)
