"""The step that every transform reading events begins with."""

import dataclasses
from collections.abc import Iterable, Iterator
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
from beam_sketches.intake.outcomes import Labels, Placed, Refusal, Singles, no_events, refuse
from beam_sketches.intake.placing import Intake
from beam_sketches.model.boxes import Box, Boxes
from beam_sketches.model.columns import as_columns
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import graph, rejects
from beam_sketches.transforms.windowing import windows

MOST_WAITING = 16_384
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

    Single events wait for the end of the bundle, or until `most_waiting` have come.
    """

    _input_windows: WindowFn | None = None

    def __init__(
        self, intake: Intake, pairs: bool, dead_letters: bool, most_waiting: int = MOST_WAITING
    ) -> None:
        super().__init__()
        self._intake = intake
        self._pairs = pairs
        self._dead_letters = dead_letters
        self._most_waiting = most_waiting

    def keeping_windows(self, windowfn: WindowFn) -> Self:
        """Say that events stay in the input's windows, so a `TimedBoxes` must be split."""
        if type(windowfn) is not GlobalWindows and not windows.reads_element(windowfn):
            self._input_windows = windowfn
        return self

    def emit(self, placed: Placed) -> Iterator[WindowedValue]:
        """The outputs for some good events."""
        raise NotImplementedError

    def start_bundle(self) -> None:
        self._waiting = Singles()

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
            outcomes = self._intake.place_batch((key, event, micros, window))
            if isinstance(event, TimedBoxes) and event.has_own_stamp(micros):
                outcomes = self._in_own_windows(outcomes, micros, window)
            return self._route(outcomes)
        waiting = self._waiting
        waiting.events.append(single)
        if self._pairs:
            waiting.keys.append(key)
        if window is not None:
            waiting.micros.append(micros)
            waiting.windows.append(window)
        return self.finish_bundle() if len(waiting.events) >= self._most_waiting else None

    def finish_bundle(self) -> Iterator[Any]:
        waiting, self._waiting = self._waiting, Singles()
        return self._route(self._intake.place_singles(waiting))

    def _in_own_windows(
        self, outcomes: Iterator[Placed | Refusal], micros: int, window: Any
    ) -> Iterator[Placed | Refusal]:
        """Give each row its own windows, where a WindowInto saw only the whole batch's time."""
        windowfn = self._input_windows
        if windowfn is None or window not in (assigned := _assign(windowfn, micros)):
            yield from outcomes
        elif window == assigned[0]:  # The batch comes once for each of its windows.
            for outcome in outcomes:
                if isinstance(outcome, Refusal):
                    yield outcome
                else:
                    yield from self._split(outcome, windowfn)

    def _split(self, placed: Placed, windowfn: WindowFn) -> Iterator[Placed]:
        counts = placed.accepted, placed.clipped
        for rows, timestamp in windows.split_by_window(windowfn, placed.micros):
            for window in _assign(windowfn, timestamp.micros):
                if not len(rows):
                    yield no_events(
                        self._intake.domain, placed.keys.at(0), timestamp.micros, window
                    )
                    continue
                labels = placed.keys.take(rows), Labels([window], np.zeros(len(rows), np.intp))
                yield Placed(placed.events.take(rows), *labels, placed.micros[rows], *counts)
                counts = 0, 0

    def _route(self, outcomes: Iterable[Placed | Refusal]) -> Iterator[Any]:
        for outcome in outcomes:
            if isinstance(outcome, Placed):
                rejects.ACCEPTED.inc(outcome.accepted)
                rejects.CLIPPED.inc(outcome.clipped)
                yield from self.emit(outcome)
                continue
            rejects.REJECTED.inc(outcome.events)
            if not self._dead_letters:
                raise outcome.error()
            _, _, micros, window = outcome.arrival
            letter = WindowedValue(outcome.letter, Timestamp(micros=micros), (window,))
            yield beam.pvalue.TaggedOutput(rejects.REJECTED_TAG, letter)


class Untimed(PlaceEventsFn):
    """Asks for no timestamp or window, which would cost several times all the rest."""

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
