"""A running sketch for each key, kept in state, that answers a stream of queries."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import typehints
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.errors import InvalidEvent, SketchError
from beam_sketches.intake.arguments import ColumnNames, Template, checked_template
from beam_sketches.intake.outcomes import Placed
from beam_sketches.intake.placing import Intake
from beam_sketches.model.columns import group_rows
from beam_sketches.model.parameters import probability
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import graph, portable, rejects, rows
from beam_sketches.transforms.aliases import Collections
from beam_sketches.transforms.build import place_events
from beam_sketches.transforms.combine import describe
from beam_sketches.transforms.query import query_ranges
from beam_sketches.transforms.running.state import ITEM, RunFn, packed, timed_record
from beam_sketches.transforms.windowing import windows

_STORED = beam.coders.FastPrimitivesCoder()


class _PackEventsFn(place_events.PlaceEventsFn):
    def emit(self, placed: Placed) -> Iterator[WindowedValue]:
        records = np.empty(len(placed.micros), timed_record(self._intake.domain.ndim))
        records["micros"] = placed.micros
        records["lo"], records["hi"], records["weight"] = placed.events
        for group in group_rows(placed.keys.codes):
            key, item = placed.keys.values[placed.keys.codes[group[0]]], packed(records[group])
            yield GlobalWindows.windowed_value((key, item), Timestamp(micros=item[0]))


class _ReadQueryFn(beam.DoFn):
    """Checks queries before they reach the state, where a bad one would fail on every retry."""

    def __init__(self, template: Sketch, intake: Intake, dead_letters: bool) -> None:
        super().__init__()
        self._template, self._intake, self._dead_letters = template, intake, dead_letters

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        key, query = None, element
        try:
            if not isinstance(element, tuple | list) or len(element) != 2:
                raise InvalidEvent(f"expected a (key, query) pair, not {element!r:.200}")
            key, query = element
            key = self._intake.checked_key(key)
            question = self._checked(query)
        except SketchError as error:
            if not self._dead_letters:
                raise
            reason, axis = getattr(error, "reason", str(error)), getattr(error, "axis", None)
            letter = rejects.Rejected(reason, axis, None, key, query)
            yield beam.pvalue.TaggedOutput(rejects.REJECTED_TAG, letter)
        else:
            yield key, (timestamp.micros, question)

    def _checked(self, query: Any) -> tuple[Any, ...]:
        domain = self._template.domain
        try:
            question = query_ranges.read_question(query, None, domain, None)
            question = query_ranges.resolved(question, domain)
            query_ranges.box_method(self._template, cells=question.hi is None)
            query_ranges.check_questions(domain, [question])
            _STORED.decode(_STORED.encode(tuple(question)))
        except SketchError:
            raise
        except Exception as error:  # A query may hold any object, which may raise anything.
            raise InvalidEvent(f"the query cannot be read or kept: {error!r:.200}") from error
        return tuple(question)


class RunningSketch(beam.PTransform):
    """Keeps one sketch of all of a key's events so far, and answers a stream of queries from it.

    The input is as for `BuildSketch.PerKey`. A query is answered once the watermark passes its
    timestamp, from its key's events up to and including that time. A late query sees the events
    up to the last whole second that the watermark has passed. Answers are `RangeSum`'s rows with
    the query's `time`, stamped with the next millisecond in the global window.

    Example:
        >>> template = bs.WaveletSketch(bs.Domain(block=bs.IntAxis(0, 1000)))
        >>> stamp = beam.MapTuple(lambda at, element: beam.window.TimestampedValue(element, at))
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     reads = [(5, ("disk", bs.Box(0, 100))), (70, ("disk", bs.Box(50, 400)))]
        ...     events = p | "Reads" >> (beam.Create(reads) | stamp)
        ...     queries = p | "Asked" >> (beam.Create([(60, ("disk", ("all", 0, 1000)))]) | stamp)
        ...     rows = events | bs.RunningSketch(template, queries)
        ...     _ = rows | beam.Map(lambda row: print(row.key, row.query_id, row.value))
        disk all 100.0

    Args:
        template: An empty sketch, or its description as `from_dict` takes it.
        queries: A PCollection of `(key, (id, lo, hi))` or `(key, (id, Box))`. A query with no
            `hi` asks for a single cell.
        expire_after: Forget a key after this much event time without an event: seconds or a
            timedelta. By default state is kept for ever.
        columns: A `Columns`, or a dict of its keywords, to read records and tables.
        clip: Cut boxes to the domain rather than refuse those that reach outside.
        unit: The unit of range sums, as for `RangeSum`. By default each cell counts as one.
        confidence: The probability that an interval holds the truth.
        dead_letters: Return `(answers, rejected)` rather than fail on a bad event or query.

    Returns:
        Applied to events, a row for each query. With `dead_letters`, also the dead letters.

    Raises:
        SketchError: The template answers neither ranges nor cells, the queries are not a
            PCollection, or an input is in overlapping windows.
        InvalidEvent: On a worker, for a bad event or query, unless `dead_letters` is on.
    """

    def __init__(
        self,
        template: Template,
        queries: beam.PCollection,
        *,
        expire_after: float | timedelta | None = None,
        columns: ColumnNames | None = None,
        clip: bool = False,
        unit: str | None = None,
        confidence: float = 0.95,
        dead_letters: bool = False,
    ) -> None:
        super().__init__()
        self._template = checked_template(template)
        query_ranges.box_method(self._template, cells=True)
        if not isinstance(queries, beam.PCollection):
            raise SketchError(
                f"queries must be a PCollection of (key, query), not {queries!r:.200}"
            )
        self._queries = queries
        self._life = None
        if expire_after is not None:
            self._life = windows.positive_duration("expire_after", expire_after).micros
        self._intake = place_events.make_intake(self._template, columns, clip, keyed=True)
        of_cells: dict[str, Any] = {"confidence": probability("confidence", confidence)}
        self._options = {True: of_cells, False: of_cells}
        if unit is not None:
            self._options[False] = options = {**of_cells, "unit": unit}
            query_ranges.check_options(
                self._template, query_ranges.box_method(self._template, cells=False), options
            )
        self._dead_letters = dead_letters

    def display_data(self) -> dict[str, Any]:
        return describe(self._template)

    def expand(self, pcoll: beam.PCollection) -> Collections:
        pairs, divert = place_events.takes_pairs(self._intake, keyed=True), self._dead_letters
        place_events.check_events("RunningSketch", pcoll, pairs)
        key = graph.key_type(self._queries)
        if not pairs or key != graph.key_type(pcoll):
            key = Any
        intake = place_events.with_key_type(self._intake, key)
        item_type = typehints.Tuple[portable.state_key_type(key), ITEM]
        steps = {
            "Events": (pcoll, _PackEventsFn(intake, pairs, divert)),
            "Queries": (self._queries, _ReadQueryFn(self._template, intake, divert)),
        }
        outputs = []
        for name, (source, fn) in steps.items():
            place_events.check_one_window_each("RunningSketch", source)
            if not source.windowing.is_default():
                source |= f"Unwindow{name}" >> beam.WindowInto(GlobalWindows())
            outputs.append(place_events.apply_with_rejects(source, name, fn, item_type, divert))
        items = [output.accepted for output in outputs] | "Together" >> beam.Flatten()
        items.element_type = item_type
        run = RunFn(self._template, self._life, items.is_bounded, self._options)
        fields = [("query_id", Any), *rows.ESTIMATE_FIELDS, ("time", Timestamp)]
        schema = rows.row_type(rows.field_type(key), fields)
        answers = items | "Run" >> beam.ParDo(run).with_output_types(schema)
        if not divert:
            return answers
        rejected = [output.rejected for output in outputs] | "Rejected" >> beam.Flatten()
        return rejects.Outputs(answers, rejected)
