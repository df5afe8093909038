"""Asks each sketch a query from the table of queries, with the fields that it declares."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.metrics import Metrics

from beam_sketches.errors import SketchError
from beam_sketches.model.axes import Axis, CategoryAxis
from beam_sketches.model.parameters import probability
from beam_sketches.model.units import cell_measure
from beam_sketches.sketches.answers import result_rows
from beam_sketches.sketches.answers.queries import POINT, RANGE_SUM, QueryKind, Takes, method_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import rejects, rows
from beam_sketches.transforms.query import query_ranges
from beam_sketches.transforms.query.ask_each_sketch import Answers, Ask
from beam_sketches.transforms.query.query_ranges import Question
from beam_sketches.transforms.windowing import windows

Queries: TypeAlias = Any
"""A list of queries, a dict from id to query, or a PCollection of queries."""

_INCOMPLETE = Metrics.counter(rejects.NAMESPACE, "incomplete_searches")


@dataclass(frozen=True)
class _Answerer:
    """What runs on a worker. `listed` is None for a query that takes no range or point."""

    query: QueryKind
    options: dict[str, Any]
    every: timedelta | None
    listed: list[Any] | None

    def method(self, sketch: Sketch) -> Callable[..., Any]:
        if self.query in (RANGE_SUM, POINT):
            return query_ranges.box_method(sketch, cells=self.query == POINT)
        return method_of(sketch, self.query.method)

    def questions(self, sketch: Sketch, window: Any, side: Iterable[Any] | None) -> list[Question]:
        numbered = enumerate(self.listed or ()) if side is None else ((None, q) for q in side)
        domain, verb = sketch.domain, "point" if self.query.takes is Takes.CELL else "range_sum"
        read = (query_ranges.read_question(query, n, domain, verb) for n, query in numbered)
        return [query_ranges.resolved(question, domain, window) for question in read]

    def __call__(self, sketch: Sketch, window: Any, side: Iterable[Any] | None) -> Answers:
        method, unit = self.method(sketch), {}
        if "unit" in self.options:
            unit = {"unit": cell_measure(sketch.domain, self.options["unit"]).name}
        if self.listed is None:
            yield from (row | unit for row in self._rows(method(**self.options)))
            return
        questions = self.questions(sketch, window, side)
        periods: list[dict[str, Any]] = [{}] * len(questions)
        if self.every is not None:
            query_ranges.check_questions(sketch.domain, questions)
            cut = [
                piece
                for question in questions
                for piece in query_ranges.periods(question, sketch.domain, self.every)
            ]
            questions, periods = [piece[0] for piece in cut], [piece[1] for piece in cut]
        for position, row in self._ask(method, questions):
            yield {"query_id": questions[position].id, **periods[position], **row, **unit}

    def _ask(
        self, method: Callable[..., Any], questions: list[Question]
    ) -> Iterator[tuple[int, result_rows.Row]]:
        """Each row, after its question's position. Plain estimates are asked for all at once."""
        if self.query.layout == result_rows.ESTIMATES and not self.query.within:
            yield from enumerate(query_ranges.estimates(method, questions, self.options))
            return
        for position, question in enumerate(questions):
            result = query_ranges.call(method, [question], self.options, named=True)
            yield from ((position, row) for row in self._rows(result))

    def _rows(self, result: Any) -> list[result_rows.Row]:
        blank = dict.fromkeys((*self.query.layout.columns, *result_rows.ESTIMATE_COLUMNS))
        found = [blank | row for row in self.query.layout.rows(result)]
        if not self.query.layout.searched:
            return found
        if not result.complete:
            _INCOMPLETE.inc()
            if not found:  # There is no row to say so.
                logging.getLogger(__name__).warning(
                    "a search found nothing, but may have missed values up to %g", result.floor
                )
        search = {"complete": bool(result.complete), "floor": float(result.floor)}
        return [{"rank": rank, **row, **search} for rank, row in enumerate(found)]


class AskDeclared(Ask):
    """Asks every sketch one query: for each of some ranges or points, if the query takes those."""

    _answer: _Answerer

    def __init__(
        self,
        query: QueryKind,
        queries: Queries = None,
        every: float | timedelta | None = None,
        confidence: float | None = None,
        **options: object,
    ) -> None:
        super().__init__()
        listed = None
        if query.within or query.takes in (Takes.BOX, Takes.CELL):
            listed = self._read_queries(queries, ranges=query.takes is not Takes.CELL)
        elif queries is not None or every is not None:
            raise SketchError(f"{query.method} takes no ranges: leave out queries and every")
        if every is not None:
            every = timedelta(microseconds=windows.positive_duration("every", every).micros)
        if confidence is not None:
            options["confidence"] = probability("confidence", confidence)
        self._answer = _Answerer(query, options, every, listed)

    def _read_queries(self, queries: Queries, *, ranges: bool) -> list[Any]:
        """The queries that are known now. A PCollection of them becomes the side input."""
        if queries is None and ranges:
            return [({}, {})]
        if not isinstance(queries, beam.PCollection):
            listed = query_ranges.listed(queries)
            for query in listed if ranges else ():
                query_ranges.split_range(query, None)
            return listed
        if not queries.is_bounded and queries.windowing.is_default():
            raise SketchError(
                "an unbounded PCollection of queries in the global window is never complete: "
                "window it like the sketches, or use RunningSketch"
            )
        self._side_input = queries
        return []

    def _check(self, template: Sketch) -> None:
        answer, method = self._answer, self._answer.method(template)
        query_ranges.check_options(template, method, answer.options)
        query_ranges.check_questions(template.domain, answer.questions(template, None, None))
        if answer.every is not None:
            query_ranges.period_axis(template.domain, answer.every)
        if answer.query.takes not in (Takes.BOX, Takes.CELL):
            try:
                method(**answer.options)
            except TypeError as error:  # An argument is missing.
                raise SketchError(str(error)) from None

    def _fields(self, template: Sketch | None) -> rows.Fields:
        answer, fields = self._answer, _layout_fields(self._answer, template)
        fields += [("unit", str)] if "unit" in answer.options else []
        if answer.listed is None:
            return fields
        questions = [] if template is None else answer.questions(template, None, None)
        kinds = {type(question.id) for question in questions}
        id_type = rows.field_type(kinds.pop()) if len(kinds) == 1 else Any
        periods = [] if answer.every is None else query_ranges.PERIOD_FIELDS
        return [("query_id", id_type), *periods, *fields]

    def display_data(self) -> dict[str, Any]:
        return {"confidence": self._answer.options.get("confidence", 0.95)}


def _layout_fields(answer: _Answerer, template: Sketch | None) -> list[tuple[str, Any]]:
    layout, axes = answer.query.layout, {} if template is None else dict(template.domain)
    corner = _coordinate_type(*axes.values()) if len(axes) == 1 else Any
    types = dict.fromkeys(result_rows.AXIS_SUFFIXES, corner)
    types |= {"at": rows.nullable(corner), "levels": list[int]}
    if layout == result_rows.BUCKETS:  # They have no interval.
        types |= dict.fromkeys(result_rows.ESTIMATE_COLUMNS[1:], rows.nullable(float))
    if layout.on_axis:
        place = Any
        for name, axis in axes.items():
            if answer.options.get("axis") in (name, None) and not isinstance(axis, CategoryAxis):
                place = rows.nullable(_coordinate_type(axis))
        types |= dict.fromkeys(("value", "lower", "upper"), place)
    names = (*layout.columns, *result_rows.ESTIMATE_COLUMNS)
    fields = [(name, types.get(name, float)) for name in names]
    return (
        [("rank", int), *fields, ("complete", bool), ("floor", float)]
        if layout.searched
        else fields
    )


def _coordinate_type(axis: Axis) -> Any:
    """A row's schema has no type for a datetime."""
    return Any if (kind := result_rows.coordinate_type(axis)) is datetime else kind
