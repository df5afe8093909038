"""Lets a step with state hold the watermark at a time of its choice.

A timer in Python holds the watermark only at the time when it fires, and on the direct runner not
at all. But every runner holds it for an element that waits in a grouping. So a hold is one such
element, in a window of its own that never ends. A second element fires the window and releases it.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import FixedWindows, GlobalWindow, TimestampCombiner
from apache_beam.typehints import typehints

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


def moved(key: int, old: Hold, micros: int | None) -> tuple[Hold, list[windows.Stamped]]:
    """A key's hold at another time or at none, and the marks that tell `Holding` so.

    The new hold comes first, so that the watermark cannot slip through between the two.
    """
    new = old[0] + 1, micros
    return new, [
        (number * MILLISECOND, _NEVER, time, (key, 0))
        for number, time in (new, old)
        if time is not None
    ]


def nothing(_: Any) -> Iterator[Any]:
    """For a FlatMap that passes on only the watermark."""
    return iter(())


def watermark_of(pcoll: beam.PCollection, label: str, like: beam.PCollection) -> beam.PCollection:
    """No elements but the watermark of `pcoll`, in a form that can be flattened with `like`."""
    empty = pcoll | label >> beam.FlatMap(nothing).with_output_types(Any)
    empty.element_type = like.element_type
    return with_strategy(empty, like.windowing)


def holding(marks: beam.PCollection) -> beam.PCollection:
    """A PCollection whose watermark obeys the marks from `moved`. Its elements mean nothing."""
    in_pairs = Windowing(
        FixedWindows(1),  # Stands for any windows that do not merge.
        trigger.Repeatedly(trigger.AfterCount(2)),
        trigger.AccumulationMode.DISCARDING,
        TimestampCombiner.OUTPUT_AT_EARLIEST,
        _PAST_THE_LAST_WATERMARK,
    )
    stamped = windows.into_windows(marks, "Marks", in_pairs, typehints.Tuple[int, int])
    return stamped | "Hold" >> beam.GroupByKey()
