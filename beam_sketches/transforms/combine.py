"""The CombineFns and their coders. A job update compares these classes' paths: never move them."""

from collections.abc import Iterable
from typing import Any

import apache_beam as beam

from beam_sketches.errors import SketchError
from beam_sketches.intake.arguments import ColumnNames, Template, checked_template
from beam_sketches.intake.outcomes import Placed, Refusal, Singles
from beam_sketches.intake.placing import Intake
from beam_sketches.model.aliases import Event
from beam_sketches.model.columns import as_columns
from beam_sketches.model.origin import COMBINED
from beam_sketches.model.parameters import format_size
from beam_sketches.sketches.base import CLASSES, Sketch, bytes_with_origin, origin_of, set_origin
from beam_sketches.sketches.count_once import PartialSum
from beam_sketches.sketches.loading import from_bytes
from beam_sketches.transforms.beam_internals import pickle_like_code, unpickle_like_code
from beam_sketches.transforms.merge import joined

_PICKLED = b"subclass:"
_PARTIAL_SUM = b"partial:"
_HEADER_BYTES = 200
_MOST_WAITING = 4096
_BYTES_A_WAITING_EVENT = 256


class SketchCoder(beam.coders.Coder):
    """Encodes a sketch in its stored form, which is versioned and holds no pickle.

    The record of its origin goes with it. That form does not name a user's own subclass, so those
    alone are pickled. A merge's partial sums and timelines travel in the place of sketches.
    """

    def encode(self, value: Sketch | PartialSum | joined.Joined) -> bytes:
        if isinstance(value, Sketch):
            if type(value) is CLASSES[value.kind]:
                return bytes_with_origin(value, origin_of(value))
            return _PICKLED + pickle_like_code(value)
        if isinstance(value, joined.Joined):
            return value.encode(self.encode)
        if (plain := value.plain_sum()) is not None:
            return self.encode(plain)
        return _PARTIAL_SUM + bytes(
            beam.coders.FastPrimitivesCoder().encode(value.state(self.encode))
        )

    def decode(self, encoded: bytes) -> Any:
        if encoded.startswith(_PICKLED):
            return unpickle_like_code(encoded[len(_PICKLED) :])
        if encoded.startswith(_PARTIAL_SUM):
            state = beam.coders.FastPrimitivesCoder().decode(encoded[len(_PARTIAL_SUM) :])
            return PartialSum.from_state(state, self.decode)
        if encoded.startswith(joined.MAGIC):
            return joined.Joined.decode(encoded, self.decode)
        return from_bytes(encoded)

    def estimate_size(self, value: Sketch | PartialSum | joined.Joined) -> int:
        # Runners sample sizes often, and the default would compress the counters each time.
        if isinstance(value, joined.Joined):
            return sum(map(self.estimate_size, value.sketches))
        return _HEADER_BYTES + value.held_bytes

    def to_type_hint(self) -> type[Sketch]:
        return Sketch


def use_sketch_coder(kind: type) -> None:
    """Register `SketchCoder` for a class, unless the user has registered a coder for it."""
    if kind not in beam.coders.registry.custom_types:
        beam.coders.registry.register_coder(kind, SketchCoder)


use_sketch_coder(Sketch)


def describe(template: Sketch) -> dict[str, object]:
    """A template as display data."""
    return {
        "sketch": type(template).__name__,
        "domain": repr(template.domain),
        "size": format_size(template.size),
        "seed": str(template.seed),
    }


class Accumulator:
    """A sketch, and single events that wait to be checked and added together."""

    __slots__ = ("intake", "sketch", "waiting")
    intake: Intake

    def __init__(self, sketch: Sketch) -> None:
        self.sketch = sketch
        self.waiting = Singles()

    def add(self, outcomes: Iterable[Placed | Refusal]) -> None:
        """Add all of the events, or none if one is bad."""
        batches = []
        for outcome in outcomes:
            if isinstance(outcome, Refusal):
                raise outcome.error()
            batches.append(outcome.events)
        for events in batches:
            self.sketch.update(events)

    def settled(self) -> Sketch:
        """The sketch, with nothing left waiting."""
        if self.waiting.events:
            self.add(self.intake.place_singles(self.waiting))
            self.waiting = Singles()
        return self.sketch

    def __reduce__(self) -> tuple[Any, tuple[Sketch]]:
        return Accumulator, (self.settled(),)


class AccumulatorCoder(beam.coders.Coder):
    """Encodes an accumulator as its sketch's stored form."""

    def encode(self, value: Accumulator) -> bytes:
        return SketchCoder().encode(value.settled())

    def decode(self, encoded: bytes) -> Accumulator:
        return Accumulator(SketchCoder().decode(encoded))

    def estimate_size(self, value: Accumulator) -> int:
        return SketchCoder().estimate_size(value.settled())


@beam.typehints.with_input_types(Any)
class SketchCombineFn(beam.CombineFn):
    """Combines events, batches of events and sketches into one sketch like `template`.

    Single events are checked in groups, so a bad one may raise a little later in its bundle.
    `BuildSketch` adds dead letters, counters, key and time columns, and fanout in any window.

    Example:
        >>> combine = bs.SketchCombineFn(bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440))))
        >>> combine.apply([bs.Box(60, 120), bs.Box(90, 100)]).point(95).value
        2.0

    Args:
        template: An empty sketch of any kind, or its description as `from_dict` takes it.
        columns: A `Columns`, or a dict of its keywords, for dicts, rows, Arrow batches and frames.
            It cannot name a key or a timestamp.
        clip: Cut boxes to the domain rather than refuse those that reach outside.

    Raises:
        SketchError: The template is not an empty sketch, or `columns` does not fit its domain.
        InvalidEvent: On a worker, for a bad event.
        IncompatibleSketches: On a worker, for a sketch that does not merge with the template.
    """

    def __init__(
        self,
        template: Template,
        *,
        columns: ColumnNames | None = None,
        clip: bool = False,
    ) -> None:
        super().__init__()
        self._template = template = checked_template(template)
        # Typed as the base class, outputs would be refused by a function annotated with their own.
        use_sketch_coder(type(template))
        self.with_output_types(type(template))
        if columns is not None:
            columns = as_columns(columns, template.domain)
            if columns.key or columns.timestamp:
                raise SketchError(
                    "a CombineFn cannot split by a key or timestamp column: use BuildSketch"
                )
        self._intake = Intake.of(template, columns, clip)
        self._most_waiting = min(_MOST_WAITING, max(64, template.nbytes // _BYTES_A_WAITING_EVENT))

    def create_accumulator(self) -> Accumulator:
        return Accumulator(self._template.empty_copy())

    def add_input(self, accumulator: Accumulator, element: Event) -> Accumulator:
        if (event := self._intake.snapshot(element)) is None and isinstance(element, Sketch):
            accumulator.sketch.merge(element)
        elif event is None:
            accumulator.add(self._intake.place_batch((None, element, 0, None)))
        else:
            accumulator.intake = self._intake
            (waiting := accumulator.waiting.events).append(event)
            if len(waiting) >= self._most_waiting:
                accumulator.settled()
        return accumulator

    def merge_accumulators(self, accumulators: Iterable[Accumulator]) -> Accumulator:
        others = iter(accumulators)
        merged = next(others, None) or self.create_accumulator()
        for other in others:
            merged.sketch.merge(other.settled())
        return merged

    def compact(self, accumulator: Accumulator) -> Accumulator:
        accumulator.settled()
        return accumulator

    def extract_output(self, accumulator: Accumulator) -> Sketch:
        return set_origin(accumulator.settled().copy(), COMBINED)

    def get_accumulator_coder(self) -> AccumulatorCoder:
        return AccumulatorCoder()

    def display_data(self) -> dict[str, object]:
        return describe(self._template)


@beam.typehints.with_input_types(Sketch)
@beam.typehints.with_output_types(beam.typehints.Optional[Sketch])
class MergeFn(beam.CombineFn):
    """Adds up the parts of a build, which share no events. An empty pane gives None."""

    def create_accumulator(self) -> Sketch | None:
        return None

    def add_input(self, accumulator: Sketch | None, element: Sketch) -> Sketch:
        return element.copy() if accumulator is None else accumulator.merge(element)

    def merge_accumulators(self, accumulators: Iterable[Sketch | None]) -> Sketch | None:
        others = iter(accumulators)
        merged = next(others, None)
        for other in others:
            if other is not None:
                merged = self.add_input(merged, other)
        return merged

    def extract_output(self, accumulator: Sketch | None) -> Sketch | None:
        return None if accumulator is None else accumulator.copy()

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.NullableCoder(SketchCoder())


@beam.typehints.with_input_types(Sketch)
@beam.typehints.with_output_types(beam.typehints.Optional[Sketch])
class CountOnceFn(beam.CombineFn):
    """Adds up sketches by their records, so that each event counts once. Nothing gives None.

    Args:
        along: A time axis on which sketches are moved onto the earliest, or are joined.
        join: Keep stretches of time side by side, and give a timeline.
        complete: Whether a result is asked for only once all the sketches have come.
        first_stage: Give the sum itself, for a later stage to go on with.
    """

    def __init__(
        self,
        along: str | None = None,
        *,
        join: bool = False,
        complete: bool = True,
        first_stage: bool = False,
    ) -> None:
        super().__init__()
        self._along, self._join = along, join
        self._complete, self._first_stage = complete, first_stage

    def create_accumulator(self) -> PartialSum:
        return PartialSum(None if self._join else self._along, apart=self._join)

    def as_partial_sum(self, accumulator: PartialSum | Sketch | None) -> PartialSum:
        """The coder gives back a sum of plain parts as one sketch."""
        if isinstance(accumulator, PartialSum):
            return accumulator
        partial = self.create_accumulator()
        if accumulator is not None:
            partial.add(accumulator)
        return partial

    def add_input(self, accumulator: PartialSum, element: Any) -> PartialSum:
        partial = self.as_partial_sum(accumulator)
        if isinstance(element, PartialSum):
            partial.merge(element)
        else:
            partial.add(element)
        return partial

    def merge_accumulators(self, accumulators: Iterable[PartialSum]) -> PartialSum:
        others = iter(accumulators)
        partial = self.as_partial_sum(next(others, None))
        for other in others:
            if isinstance(other, Sketch):
                partial.add(other)
            else:
                partial.merge(self.as_partial_sum(other))
        return partial

    def extract_output(self, accumulator: PartialSum) -> Any:
        if self._first_stage:
            partial = self.merge_accumulators([self.create_accumulator(), accumulator])
            return None if partial.is_blank else partial.plain_sum() or partial
        if not (sums := self.as_partial_sum(accumulator).sums(complete=self._complete)):
            return None
        return joined.Joined(sums, self._along) if self._join else sums[0]

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.NullableCoder(SketchCoder())
