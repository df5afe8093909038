"""Lets a step with state hold the watermark at a time of its choice.

A timer in Python holds the watermark only at the time when it fires, and on the direct runner not
at all. But every runner holds it for an element that waits in a grouping. So a hold is one such
element, in a window of its own that never ends. A second element fires the window and releases it.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindow,
    GlobalWindows,
    TimestampCombiner,
)
from apache_beam.typehints import typehints
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.transforms.beam_internals import with_strategy
from beam_sketches.transforms.windowing import windows

MILLISECOND = 1000
"""In microseconds. It is all that a runner keeps of a time."""

Hold = tuple[int, int | None]
"""A number that no earlier hold of the key had, and the time that is held, if one is."""

NO_HOLD: Hold = (0, None)

_NEVER = GlobalWindow().max_timestamp().micros // MILLISECOND * MILLISECOND
_PAST_THE_LAST_WATERMARK = 2 * 86_400
"""Seconds of lateness. The direct runner would keep a hold for ever if it dropped its release."""


def moved(
    key: int, old: Hold, micros: int | None, outputs: Sequence[Any] = ()
) -> tuple[Hold, list[windows.Stamped]]:
    """A key's hold at another time or at none, and the marks that tell `holding` so.

    The new hold comes first, so that the watermark cannot slip through between the two. `outputs`
    travel inside the old hold's release, which could overtake them on any other path.
    """
    new = old[0] + 1, micros
    return new, [
        (number * MILLISECOND, _NEVER, time, (key, (time, carried)))
        for (number, time), carried in ((new, []), (old, list(outputs)))
        if time is not None
    ]


def _released(group: Any) -> Iterator[WindowedValue]:
    for micros, outputs in group[1]:
        for output in outputs:
            yield GlobalWindows.windowed_value(output, Timestamp(micros=micros))


def holding(marks: beam.PCollection) -> beam.PCollection:
    """The outputs in the marks from `moved`, with a watermark that obeys their holds."""
    in_pairs = Windowing(
        FixedWindows(1),  # Stands for any windows that do not merge.
        trigger.Repeatedly(trigger.AfterCount(2)),
        trigger.AccumulationMode.DISCARDING,
        TimestampCombiner.OUTPUT_AT_EARLIEST,
        _PAST_THE_LAST_WATERMARK,
    )
    stamped = windows.into_windows(marks, "Marks", in_pairs, typehints.Tuple[int, Any])
    groups = stamped | "Hold" >> beam.GroupByKey()
    outputs = groups | "Release" >> beam.FlatMap(_released).with_output_types(Any)
    return with_strategy(outputs, Windowing(GlobalWindows()))
