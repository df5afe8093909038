"""Sketches in the windows of a DataStream."""

from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from typing import Any

from pyflink.common import Instant, Row
from pyflink.datastream import (
    AggregateFunction,
    DataStream,
    OutputTag,
    ProcessFunction,
    ProcessWindowFunction,
)

from beam_sketches.flink.pyflink_internals import merge_sessions_of
from beam_sketches.intake.arguments import ColumnNames, Template, checked_template, event_columns
from beam_sketches.intake.single_events import EventCheck
from beam_sketches.model.aliases import Event, Key
from beam_sketches.model.time.calendar import EPOCH
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.aliases import Element
from beam_sketches.transforms.combine import Accumulator, SketchCombineFn
from beam_sketches.transforms.rejects import REJECTED_TAG, Outputs, Rejected


class SketchAggregate(AggregateFunction):
    """Sketches the events of each window: `windowed.aggregate(SketchAggregate(template))`.

    An event is a `Box`, a `Boxes`, a sketch to merge, or a dict or named `Row` that is read through
    `columns`. A bad one fails the job with `InvalidEvent`, unless `check` has set it aside.

    Example:
        >>> template = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
        >>> aggregate = SketchAggregate(template, columns={"lo": "began", "hi": "ended"})
        >>> def sketch_calls(calls, windows):
        ...     good, rejected = aggregate.check(calls)
        ...     by_office = good.key_by(lambda call: call["office"])
        ...     return by_office.window(windows).aggregate(aggregate, KeyAndWindow()), rejected

    Args:
        template: An empty sketch of any kind, or its description as `from_dict` takes it.
        columns: A `Columns`, or a dict of its keywords. It names no key and no timestamp, since
            the stream has its own.
        clip: Cut boxes to the domain rather than refuse those that reach outside.

    Raises:
        SketchError: The template is not an empty sketch, or the columns do not fit it.
    """

    def __init__(
        self, template: Template, *, columns: ColumnNames | None = None, clip: bool = False
    ) -> None:
        empty = checked_template(template)
        names = event_columns(columns, empty)
        self._combine = SketchCombineFn(empty, columns=names, clip=clip)
        self._check = EventCheck(empty, names, clip)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        merge_sessions_of(SketchAggregate)

    def check(
        self, stream: DataStream, *, parse: Callable[[Element], Event] | None = None
    ) -> Outputs:
        """Send the events that this aggregate would refuse to a side output.

        Args:
            stream: The events, before `key_by`. A batch is accepted or rejected whole.
            parse: Turns each record into an event first, as `json.loads` does. A record that it
                raises an error for is rejected too.

        Returns:
            `(accepted, rejected)`: a stream of the good events, with their timestamps, and one of
            letters that have the fields `reason`, `axis`, `row` and `event`. A letter's `event` is
            the record as it came.
        """
        tag = OutputTag(REJECTED_TAG)
        output_type = stream.get_type() if parse is None else None
        accepted = stream.process(_CheckEvents(self._check, parse, tag), output_type)
        return Outputs(accepted.name("Check events"), accepted.get_side_output(tag))

    def create_accumulator(self) -> Accumulator:
        """Start a window's state. Flink calls this, and the three methods below."""
        return self._combine.create_accumulator()

    def add(self, value: Event, accumulator: Accumulator) -> Accumulator:
        """Take an event. It waits for others, at most until Flink stores the accumulator."""
        return self._combine.add_input(accumulator, _as_event(value))

    def get_result(self, accumulator: Accumulator) -> Sketch:
        """Give a copy of the window's sketch."""
        return self._combine.extract_output(accumulator)

    def merge(self, acc_a: Accumulator, acc_b: Accumulator) -> Accumulator:
        """Join two sessions."""
        return self._combine.merge_accumulators([acc_a, acc_b])


class KeyAndWindow(ProcessWindowFunction):
    """Labels each sketch: `windowed.aggregate(SketchAggregate(template), KeyAndWindow())`.

    It gives a `Row` of `key`, `window_start`, `window_end` and `sketch`. The times are Flink's,
    in milliseconds since 1970, and are None for a window that is not one of time.
    """

    def process(
        self, key: Key, context: ProcessWindowFunction.Context, elements: Iterable[Sketch]
    ) -> Iterator[Row]:
        """Label one window's sketch. Flink calls this."""
        start, end = (getattr(context.window(), name, None) for name in ("start", "end"))
        for sketch in elements:
            yield Row(key=key, window_start=start, window_end=end, sketch=sketch)


class _CheckEvents(ProcessFunction):
    def __init__(
        self, check: EventCheck, parse: Callable[[Any], Any] | None, tag: OutputTag
    ) -> None:
        self._check, self._parse, self._tag = check, parse, tag

    def process_element(self, value: Any, ctx: Any) -> Iterator[Any]:
        try:
            event = value if self._parse is None else self._parse(value)
        except Exception as error:
            reason = f"the record cannot be parsed: {type(error).__name__}: {error}"
            yield self._tag, Rejected(reason, None, None, None, value)
            return
        letter = self._check.fault(_as_event(event))
        yield event if letter is None else (self._tag, letter._replace(event=value))


def _as_event(value: Any) -> Any:
    """Flink's own types as Python's."""
    if not isinstance(value, Row) or not getattr(value, "_fields", None):
        return value
    record = value.as_dict()
    for name, field in record.items():
        if type(field) is Instant:
            record[name] = EPOCH + timedelta(0, field.seconds, field.nanos // 1000)
    return record
