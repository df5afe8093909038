"""The step that every transform reading events begins with."""

import dataclasses
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Self

import apache_beam as beam
import numpy as np
from apache_beam.options.pipeline_options import TypeOptions
from apache_beam.transforms.window import GlobalWindows, WindowFn
from apache_beam.typehints.typehints import normalize
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.errors import InvalidEvent, SketchError, with_article
from beam_sketches.intake.arguments import ColumnNames
from beam_sketches.intake.event_times import TimedBoxes
from beam_sketches.intake.outcomes import Arrival, Placed, Refusal, Singles, no_events, refuse
from beam_sketches.intake.placing import Intake
from beam_sketches.intake.session_boxes import SessionBoxes
from beam_sketches.model.batches import copy_boxes, joinable_form
from beam_sketches.model.boxes import Box, Boxes
from beam_sketches.model.columns import as_columns
from beam_sketches.model.groups import Labels
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import graph, rejects
from beam_sketches.transforms.build.window_groups import split_by_window
from beam_sketches.transforms.windowing import windows

LARGE_BATCH = 4096
"""From this many rows, placing a batch costs about the same alone as with others."""

_MOST_SINGLES = 16_384
_MOST_BATCHED_ROWS = 2**16
_ROWS_FOR_A_BATCH = 32  # The objects around a batch take as much memory as this many rows.
_SEQUENCES = (tuple, list)


def make_intake(template: Sketch, columns: ColumnNames | None, clip: bool, keyed: bool) -> Intake:
    """Check a transform's options. One that builds a single sketch reads no key column."""
    if columns is not None:
        columns = as_columns(columns, template.domain)
        columns = columns if keyed else dataclasses.replace(columns, key=None)
    return Intake.of(template, columns, clip)


def key_coder(key_type: Any, pipeline: beam.Pipeline | None = None) -> beam.coders.Coder:
    """The coder with which Beam groups by keys of this type."""
    coder = beam.coders.registry.get_coder(key_type)
    if pipeline and pipeline.options.view_as(TypeOptions).allow_non_deterministic_key_coders:
        return coder
    return coder.as_deterministic_coder("a sketch's key")


def with_key_type(intake: Intake, key_type: Any, pipeline: beam.Pipeline | None = None) -> Intake:
    """The same intake, but refusing the keys that would fail a shuffle."""
    return dataclasses.replace(intake, encode_key=key_coder(key_type, pipeline).encode)


def takes_pairs(intake: Intake, keyed: bool) -> bool:
    """Whether elements come as (key, event)."""
    return keyed and (intake.columns is None or intake.columns.key is None)


def check_events(name: str, events: Any, pairs: bool) -> None:
    """Refuse an input whose elements are known to have the wrong form."""
    graph.refuse_outputs(name, events)
    if not isinstance(events, beam.PCollection):
        raise SketchError(
            f"{name} takes one PCollection of events, not {with_article(type(events))}"
        )
    pair = graph.pair_types(events)
    if graph.has_type(pair[1] if pair else events.element_type, Sketch):
        raise SketchError(f"{name} takes events, not sketches: use MergeSketches")
    if pairs and graph.has_type(events.element_type, Box, Boxes):
        raise SketchError(f"{name} takes (key, event) pairs, or a key column in columns=")
    if not pairs and pair is not None and graph.has_type(pair[1], Box, Boxes):
        raise SketchError(
            f"{name} was given (key, event) pairs: use BuildSketch.PerKey without a key column, "
            "or drop the keys with beam.Values()"
        )


def check_one_window_each(name: str, pcoll: beam.PCollection) -> None:
    """Refuse to assign new windows to elements that sliding windows have multiplied."""
    if windows.overlap(pcoll.windowing.windowfn):
        raise SketchError(
            f"{name} assigns windows itself, and would count an event once for each sliding "
            "window that it is already in: remove the earlier WindowInto "
            "(BuildSketch takes it as window=)"
        )


class PlaceEventsFn(beam.DoFn):
    """Checks and places events in batches, counts them, and fails on bad ones or diverts them.

    Single events and small `Boxes` wait to be placed together, until many have come or the bundle
    ends. Nothing does unless `waits`, for a trigger that counts elements would be held up.
    """

    _input_windows: WindowFn | None = None

    def __init__(self, intake: Intake, pairs: bool, dead_letters: bool, waits: bool = True) -> None:
        super().__init__()
        self._intake = intake
        self._pairs = pairs
        self._dead_letters = dead_letters
        self._waits = waits
        self._most_singles = _MOST_SINGLES if waits else 1

    def keeping_windows(self, windowfn: WindowFn) -> Self:
        """Say that events stay in the input's windows, so a `TimedBoxes` must be split."""
        if type(windowfn) is not GlobalWindows and not windows.reads_element(windowfn):
            self._input_windows = windowfn
        return self

    def emit(self, placed: Placed) -> Iterator[WindowedValue]:
        """The outputs for some good events."""
        raise NotImplementedError

    def start_bundle(self) -> None:
        self._singles = Singles()
        self._batches: dict[tuple[Hashable, bool, bool], list[Arrival]] = {}
        self._batched_rows = 0

    def process(
        self,
        element: Any,
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
    ) -> Iterable[Any] | None:
        return self.take(element, timestamp.micros, window)

    def take(self, element: Any, micros: int = 0, window: Any = None) -> Iterable[Any] | None:
        """Place an element, or keep it for later. Without a window, its time is not kept."""
        key, event = None, element
        if self._pairs:
            if not isinstance(element, _SEQUENCES) or len(element) != 2:
                cause = InvalidEvent("expected a (key, event) pair, or a key column in columns=")
                return self._route([refuse(cause, (None, element, micros, window))])
            key, event = element
        if (single := self._intake.snapshot(event)) is None:
            return self._take_batch((key, event, micros, window))
        waiting = self._singles
        waiting.events.append(single)
        if self._pairs:
            waiting.keys.append(key)
        if window is not None:
            waiting.micros.append(micros)
            waiting.windows.append(window)
        return self._place_singles() if len(waiting.events) >= self._most_singles else None

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._place_singles()
        yield from self._place_batches()

    def _place_singles(self) -> Iterator[Any]:
        waiting, self._singles = self._singles, Singles()
        return self._route(self._intake.place_singles(waiting))

    def _take_batch(self, arrival: Arrival) -> Iterable[Any] | None:
        key, batch, micros, window = arrival
        if isinstance(batch, SessionBoxes):
            batch = batch.on(self._intake.domain)
            arrival = key, batch, micros, window
        own_times, rewindow = isinstance(batch, TimedBoxes) and batch.has_own_stamp(micros), False
        if own_times and self._input_windows is not None:
            # A WindowInto saw only the whole batch's time, so each row needs its own windows.
            rewindow = window in (assigned := _assign(self._input_windows, micros))
            if rewindow and window != assigned[0]:
                return None  # The batch comes once for each of its windows.
        form = joinable_form(batch) if self._waits and isinstance(batch, Boxes) else None
        if form is None or not 0 < (rows := len(batch.lo)) < LARGE_BATCH:
            return self._route(self._intake.place_batch(arrival), rewindow)
        # A copy, since a source may reuse its buffers.
        kept = key, copy_boxes(batch), micros, window
        self._batches.setdefault((form, own_times, rewindow), []).append(kept)
        self._batched_rows += rows + _ROWS_FOR_A_BATCH
        return self._place_batches() if self._batched_rows >= _MOST_BATCHED_ROWS else None

    def _place_batches(self) -> Iterator[Any]:
        waiting, self._batches, self._batched_rows = self._batches, {}, 0
        for (_, own_times, rewindow), arrivals in waiting.items():
            yield from self._route(self._intake.place_together(arrivals, own_times), rewindow)

    def _in_own_windows(self, placed: Placed) -> Iterator[Placed]:
        """The same events, each in the input's windows for its own time."""
        windowfn, domain = self._input_windows, self._intake.domain
        assert windowfn is not None
        by_key = [placed.keys.codes] if windowfn.is_merging() else []
        for rows, timestamp, session_start in split_by_window(windowfn, placed.micros, *by_key):
            if session_start is not None:
                [window] = _assign(windowfn, session_start.micros)
                yield no_events(domain, placed.keys.at(rows[0]), session_start.micros, window)
            for window in _assign(windowfn, timestamp.micros):
                labels = placed.keys.take(rows), Labels([window], np.zeros(len(rows), np.intp))
                yield Placed(placed.events.take(rows), *labels, placed.micros[rows], 0, 0)

    def _route(self, outcomes: Iterable[Placed | Refusal], rewindow: bool = False) -> Iterator[Any]:
        for outcome in outcomes:
            if isinstance(outcome, Placed):
                rejects.ACCEPTED.inc(outcome.accepted)
                rejects.CLIPPED.inc(outcome.clipped)
                for placed in self._in_own_windows(outcome) if rewindow else (outcome,):
                    yield from self.emit(placed)
                continue
            rejects.REJECTED.inc(outcome.events)
            if not self._dead_letters:
                raise outcome.error()
            _, _, micros, window = outcome.arrival
            letter = WindowedValue(outcome.letter, Timestamp(micros=micros), (window,))
            yield beam.pvalue.TaggedOutput(rejects.REJECTED_TAG, letter)


class Untimed(PlaceEventsFn):
    """Does not ask Beam for each element's timestamp and window, which is slow."""

    def process(self, element: Any) -> Iterable[Any] | None:  # type: ignore[override]
        return self.take(element)


def _assign(windowfn: WindowFn, micros: int) -> list[Any]:
    return list(windowfn.assign(WindowFn.AssignContext(Timestamp(micros=micros))))


def apply_with_rejects(
    pcoll: beam.PCollection,
    label: str,
    fn: beam.DoFn,
    output_type: Any,
    dead_letters: bool,
    letter_type: Any = Any,
) -> rejects.Outputs:
    """Run a DoFn, with a second output only if it is needed: not every runner has them."""
    if not dead_letters:
        return rejects.Outputs(pcoll | label >> beam.ParDo(fn).with_output_types(output_type), None)
    # Runtime type checks hold every output of a step to the one type that it declares.
    step = beam.ParDo(fn).with_output_types(Any).with_outputs(rejects.REJECTED_TAG, main="accepted")
    both = pcoll | label >> step
    accepted, rejected = both["accepted"], both[rejects.REJECTED_TAG]
    if pcoll.pipeline.options.view_as(TypeOptions).performance_runtime_type_check:
        # And these checks, to the input types of all the steps that follow it.
        accepted |= f"{label}Accepted" >> beam.Map(_unchanged).with_output_types(Any)
        rejected |= f"{label}Rejected" >> beam.Map(_unchanged).with_output_types(Any)
    accepted.element_type = normalize(output_type)
    rejected.element_type = normalize(letter_type)
    return rejects.Outputs(accepted, rejected)


def _unchanged(element: Any) -> Any:
    return element
