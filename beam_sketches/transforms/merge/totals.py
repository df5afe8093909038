"""When a sum of sketches fires, and the running totals that files and tables are written from."""

import warnings
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, IntervalWindow
from apache_beam.typehints import typehints
from apache_beam.utils.timestamp import Duration

from beam_sketches.errors import SketchError
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.count_once import PartialSum
from beam_sketches.storage.families import time_bounds
from beam_sketches.transforms import graph, origins, upstream
from beam_sketches.transforms.beam_internals import with_strategy
from beam_sketches.transforms.combine import CountOnceFn
from beam_sketches.transforms.windowing import windows

_ACCUMULATING = trigger.AccumulationMode.ACCUMULATING


def lateness(sketches: beam.PCollection) -> Duration:
    """How late one of these sketches may come. A WindowInto resets that, and a Flatten picks."""
    made = upstream.groupings(sketches).windowings
    return max(windowing.allowed_lateness for windowing in (sketches.windowing, *made))


def fires_again(windowing: Windowing, bounded: bool) -> bool:
    """Whether a window can give a result before all of its sketches have come."""
    return windows.fires_early(windowing) if bounded else windows.has_panes(windowing)


def merge_windowing(sketches: beam.PCollection) -> Windowing:
    """These sketches' windowing, changed only so far as their merge needs to lose nothing."""
    own, found = sketches.windowing, upstream.groupings(sketches)
    firing, mode, longest = own.triggerfn, own.accumulation_mode, own.allowed_lateness
    if not (sketches.is_bounded or isinstance(own.windowfn, GlobalWindows)):
        longest = lateness(sketches)
    growing = [each for each in (*found.ours, *found.foreign) if _accumulates(each)]
    # The build has counted the events already, and each of its panes is to be passed on.
    counted = windows.counts_elements(own) and any(each.windowing is own for each in growing)
    if isinstance(firing, trigger.AfterWatermark) and (counted or longest != own.allowed_lateness):
        early, late = (each and each.underlying for each in (firing.early, firing.late))
        at_once = trigger.AfterCount(1)
        if counted:
            early, late = early and at_once, late and at_once
        firing = trigger.AfterWatermark(early=early, late=late or at_once)
    elif counted and isinstance(firing, trigger.Repeatedly):
        firing = trigger.Repeatedly(trigger.AfterCount(1))
    if (firing, longest) != (own.triggerfn, own.allowed_lateness):
        patient = Windowing(own.windowfn, firing, mode, own.timestamp_combiner, longest)
    else:
        patient = own
    if mode == _ACCUMULATING or not fires_again(patient, sketches.is_bounded):
        return patient
    if all(map(origins.ends_on_time, growing)):
        return patient
    if windows.has_panes(own):
        warnings.warn(
            "some of these sketches come from accumulating panes, of which any may be the last, "
            "so the panes of their merge accumulate too: each replaces the one before",
            stacklevel=2,
        )
    return Windowing(own.windowfn, firing, _ACCUMULATING, own.timestamp_combiner, longest)


def _accumulates(grouped: beam.PCollection) -> bool:
    return windows.repeats_events(grouped.windowing)


def _are_totals(sketches: beam.PCollection) -> bool:
    """Whether each sketch is known to be all of its key and window so far."""
    repeats = fires_again(sketches.windowing, sketches.is_bounded)
    return upstream.is_ours(sketches) and (
        not repeats or (_accumulates(sketches) and not sketches.is_bounded)
    )


def for_writing(
    writer: beam.PTransform, sketches: beam.PCollection
) -> tuple[beam.PCollection, origins.Arrivals | None]:
    """Check a writer's input, and add up its panes, so that a replay rewrites the same totals.

    Bounded sketches without panes skip that grouping. If several may yet share a key and window,
    the writer must pass them through the `Arrivals` given, and add them up itself.
    """
    graph.check_sketches(writer, sketches)
    graph.check_windows(type(writer).__name__, sketches, any_intervals=True)
    graph.refuse_timelines(sketches)
    graph.warn_of_several_lengths(sketches)
    made = upstream.groupings(sketches).windowings
    if not sketches.is_bounded or any(map(windows.has_panes, made)):
        return totals(sketches), None
    return sketches, None if _are_totals(sketches) else origins.Arrivals(sketches)


def stored_bounds(window: Any) -> tuple[datetime, datetime] | None:
    """A window as a file or a row holds it."""
    if isinstance(window, GlobalWindow):
        return None
    if not isinstance(window, IntervalWindow):
        raise SketchError(f"a window of type {type(window).__name__} has no start and end to store")
    return time_bounds(window.start.micros, window.end.micros)


def totals(sketches: beam.PCollection) -> beam.PCollection:
    """The whole of each key and window so far, such that a later pane replaces an earlier one.

    Bounded sketches give exactly one for each key and window.
    """
    if _are_totals(sketches):
        return sketches
    along = upstream.along_axis(sketches)
    graph.warn_of_overlay(sketches, along, 'apply MergeSketches(times="overlay") first to say so')
    source = origins.keeping_panes(sketches)
    arrivals = origins.Arrivals(source, running_totals=not sketches.is_bounded)
    pairs = source | "Version" >> beam.ParDo(_KeyFn(arrivals)).with_output_types(
        typehints.Tuple[Any, typehints.Tuple[int, int, Sketch]]
    )
    windowing = _accumulating(sketches, arrivals.running_totals)
    combine = _TotalFn(along, complete=not fires_again(windowing, sketches.is_bounded))
    summed = with_strategy(pairs, windowing) | "Total" >> beam.CombinePerKey(combine)
    return summed | "AfterTotal" >> beam.FlatMap(_as_it_came).with_output_types(Any)


def _accumulating(sketches: beam.PCollection, eager: bool) -> Windowing:
    # Sessions that merged again would report the same events under two windows.
    windowfn = windows.without_merging(sketches.windowing).windowfn
    if sketches.is_bounded:
        return Windowing(windowfn)
    made = [sketches.windowing, *upstream.groupings(sketches).windowings]
    eager = eager or any(map(windows.fires_early, made)) or isinstance(windowfn, GlobalWindows)
    firing = trigger.Repeatedly(trigger.AfterCount(1)) if eager else trigger.DefaultTrigger()
    return Windowing(windowfn, firing, _ACCUMULATING, allowed_lateness=lateness(sketches))


class _KeyFn(beam.DoFn):
    """The two zeros keep the coder that a running job has."""

    def __init__(self, arrivals: origins.Arrivals) -> None:
        super().__init__()
        self._arrivals = arrivals

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        key, sketch = graph.with_any_key(element)
        if (admitted := self._arrivals.admit(sketch, key, window, timestamp, pane)) is not None:
            yield key, (0, 0, admitted)


@beam.typehints.with_input_types(Any)
@beam.typehints.with_output_types(Any)
class _TotalFn(CountOnceFn):
    """`CountOnceFn` with the elements, coder and older accumulators that a running job has."""

    def add_input(self, accumulator: Any, element: Any) -> PartialSum:
        return super().add_input(accumulator, element[2])

    def as_partial_sum(self, accumulator: Any) -> PartialSum:
        if not isinstance(accumulator, dict):
            return super().as_partial_sum(accumulator)
        partial = self.create_accumulator()
        for _, sketch, _, _ in accumulator.values():
            partial.add(sketch)
        return partial

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.CombineFn.get_accumulator_coder(self)


def _as_it_came(pair: Any) -> list[Any]:
    return [] if pair[1] is None else [graph.restore_key(pair)]
