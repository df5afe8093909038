"""Reads the ranges and points that a query transform is given, and asks them of a sketch.

A range may leave out its dates, which then come from each sketch's own window, and may be cut
into equal periods.
"""

import enum
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.errors import InvalidEvent, SketchError
from beam_sketches.model.axes import Axis, CategoryAxis, TimeAxis
from beam_sketches.model.boxes import Box
from beam_sketches.model.columns import column_names, read_field
from beam_sketches.model.corners import in_axis_order
from beam_sketches.model.domain import Domain
from beam_sketches.model.estimate import Estimate
from beam_sketches.model.left_out_labels import EVERY_LABEL, with_every_label
from beam_sketches.model.placement import place_queries
from beam_sketches.model.time.periods import check_period, period_edges
from beam_sketches.model.units import cell_measure
from beam_sketches.sketches.answers.queries import Takes, box_query, method_of
from beam_sketches.sketches.answers.result_rows import ESTIMATES
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import rows

_SEQUENCES = (tuple, list, np.ndarray)


class Open(enum.Enum):
    """An end of a range that was left out, so that the range runs to the window's or the axis's."""

    END = enum.auto()


class Question(NamedTuple):
    """A range, or without `hi` a point. Corners are tuples of one value an axis."""

    id: Any
    lo: tuple[Any, ...]
    hi: tuple[Any, ...] | None


def listed(queries: Any) -> list[Any]:
    """Queries known in advance, as a list. A mapping goes from id to query."""
    if isinstance(queries, Mapping):
        return [_Named(*item) for item in queries.items()]
    if isinstance(queries, str | bytes | Box) or not isinstance(queries, Iterable):
        raise SketchError(
            f"queries must be a list, a dict from id to query, or a PCollection, not {queries!r}"
        )
    return list(queries)


class _Named(NamedTuple):
    id: Any
    query: Any


def _is_record(query: Any, field: str) -> bool:
    return not isinstance(query, Box) and field in column_names(query)


def split_range(query: Any, default_id: Any) -> tuple[Any, Any, Any]:
    """A range query's id, lo and hi. For a Box of one cell, hi is None."""
    if isinstance(query, _Named):
        return _with_id(*query)
    if isinstance(query, Box):
        return default_id, query.lo, query.hi
    if _is_record(query, "lo") and _is_record(query, "hi"):
        query_id = read_field(query, "id") if _is_record(query, "id") else default_id
        return query_id, read_field(query, "lo"), read_field(query, "hi")
    if isinstance(query, _SEQUENCES) and len(query) == 3:
        return query[0], query[1], query[2]
    if isinstance(query, _SEQUENCES) and len(query) == 2:
        first, second = query
        # Two corners have one shape, so a sequence after a single value is a whole query.
        if isinstance(second, Box) or (
            isinstance(second, _SEQUENCES) and not isinstance(first, (*_SEQUENCES, Mapping))
        ):
            return _with_id(first, second)
        return default_id, first, second
    raise InvalidEvent(
        f"a range query is (lo, hi), (id, lo, hi), (id, Box) or a record with id, lo and hi, "
        f"not {query!r:.200}"
    )


def _with_id(query_id: Any, query: Any) -> tuple[Any, Any, Any]:
    if type(query) in _SEQUENCES and len(query) != 2:
        raise InvalidEvent(f"the query {query_id!r} must be (lo, hi) or a Box, not {query!r:.200}")
    return query_id, *split_range(query, None)[1:]


def _split_point(query: Any, default_id: Any, domain: Domain) -> tuple[Any, Any]:
    if isinstance(query, _Named):
        return query.id, query.query
    if _is_record(query, "point") and "point" not in domain:
        query_id = read_field(query, "id") if _is_record(query, "id") else default_id
        return query_id, read_field(query, "point")
    pair = isinstance(query, _SEQUENCES) and len(query) == 2
    if pair and (domain.ndim == 1 or isinstance(query[1], (*_SEQUENCES, Mapping))):
        return query[0], query[1]
    return default_id, query


def read_question(query: Any, default_id: Any, domain: Domain, verb: str | None) -> Question:
    """Read a query for "range_sum" or "point". With no verb, a range without `hi` is a point."""
    if verb == "point":
        query_id, point = _split_point(query, default_id, domain)
        lo, hi = point[:2] if isinstance(point, Box) else (point, None)
    else:
        query_id, lo, hi = split_range(query, default_id)
    if verb is not None and (hi is None) != (verb == "point"):
        fault = "has no hi: use PointQuery" if hi is None else "is a range: use RangeSum"
        raise InvalidEvent(f"the query {query_id!r} {fault}")
    high = None if hi is None else _corner(hi, domain, query_id, True)
    return Question(_plain_id(query_id), _corner(lo, domain, query_id, hi is not None), high)


def _plain_id(query_id: Any) -> Any:
    """An id as it was given, but with Python's scalars for NumPy's, and text for a date."""
    if type(query_id) is tuple:
        return tuple(map(_plain_id, query_id))
    if isinstance(query_id, np.generic):
        timed = isinstance(query_id, np.datetime64)
        query_id = (query_id.astype("datetime64[us]") if timed else query_id).item()
    if isinstance(query_id, float | date) and query_id != query_id:
        return None
    return query_id.isoformat() if isinstance(query_id, date) else query_id


def _corner(corner: Any, domain: Domain, query_id: Any, may_be_open: bool) -> tuple[Any, ...]:
    corner = in_axis_order(corner, domain.names)
    if not (isinstance(corner, Mapping) and may_be_open):
        corner = with_every_label(corner, domain)
    named = isinstance(corner, Mapping) and set(corner) <= set(domain.names)
    if named and (may_be_open or len(corner) == domain.ndim):
        corner = [corner.get(name, Open.END) for name in domain.names]
    values = tuple(corner) if isinstance(corner, _SEQUENCES) else (corner,)
    if len(values) != domain.ndim or any(isinstance(v, (*_SEQUENCES, Mapping)) for v in values):
        raise InvalidEvent(
            f"the query {query_id!r} needs one value for each of the axes {list(domain.names)}, "
            f"not {corner!r:.200}"
        )
    return values


def _corners(questions: Sequence[Question]) -> list[Any]:
    sides: list[Any] = [[question.lo for question in questions]]
    if questions[0].hi is not None:
        sides.append([question.hi for question in questions])
    if len(questions) > 1:
        return sides
    # A single corner is placed without arrays, which is several times quicker.
    return [corner if len(corner) > 1 else corner[0] for (corner,) in sides]


def _naming_query(error: InvalidEvent, questions: Sequence[Question]) -> InvalidEvent:
    if error.row is None and len(questions) > 1:
        return error
    reason = f"{error.reason}, in the query {questions[error.row or 0].id!r}"
    return InvalidEvent(reason, None, error.axis, error.value)


def check_questions(domain: Domain, questions: Sequence[Question]) -> None:
    """Raise for a bad one among questions that are all ranges or all points."""
    try:
        if questions:
            place_queries(domain, *_corners(questions))
    except InvalidEvent as error:
        raise _naming_query(error, questions) from None


def box_method(sketch: Sketch, *, cells: bool) -> Callable[..., Estimate]:
    """The method that answers ranges, or single cells. It takes `lo`, and for ranges `hi`."""
    query = box_query(sketch, cells=cells)
    method = method_of(sketch, query.method)
    return functools.partial(method, hi=None) if cells and query.takes is Takes.BOX else method


def check_options(sketch: Sketch, method: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Raise for a keyword that a sketch's method does not take, or a unit that does not fit."""
    try:
        inspect.signature(method).bind_partial(**options)
    except TypeError as error:
        name = getattr(method, "func", method).__name__
        raise SketchError(f"{type(sketch).__name__}.{name} {error}") from None
    cell_measure(sketch.domain, options.get("unit"))


def call(
    method: Callable[..., Any],
    questions: Sequence[Question],
    options: Mapping[str, Any],
    *,
    named: bool = False,
) -> Any:
    """Ask questions that are all ranges or all points, at once. `named` passes `lo=` and `hi=`."""
    corners = _corners(questions)
    try:
        if named:
            return method(lo=corners[0], hi=corners[1], **options)
        return method(*corners, **options)
    except InvalidEvent as error:
        raise _naming_query(error, questions) from None


def estimates(
    method: Callable[..., Estimate], questions: Sequence[Question], options: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    """The fields of each question's answer."""
    return ESTIMATES.rows(call(method, questions, options)) if questions else iter(())


PERIOD_FIELDS: rows.Fields = [("start", Timestamp), ("end", Timestamp)]

_MOST_PERIODS = 100_000
_RELATIVE = (Open, timedelta, np.timedelta64)


def resolved(question: Question, domain: Domain, window: Any = None) -> Question:
    """Fill in the ends that were left open, and count timedeltas from the window's start."""
    if not any(isinstance(value, _RELATIVE) for value in (*question.lo, *(question.hi or ()))):
        return question

    def corner(values: tuple[Any, ...], side: int) -> tuple[Any, ...]:
        named = zip(values, domain.items(), strict=True)
        return tuple(_end(question, value, side, *axis, window) for value, axis in named)

    hi = None if question.hi is None else corner(question.hi, 1)
    return Question(question.id, corner(question.lo, 0), hi)


def _end(question: Question, value: Any, side: int, name: str, axis: Axis, window: Any) -> Any:
    if isinstance(axis, TimeAxis) and isinstance(value, _RELATIVE):
        ends = _own_time(axis, window)
        if isinstance(value, Open):
            return ends[side]
        offset = value.astype("m8[us]").item() if isinstance(value, np.timedelta64) else value
        try:
            return ends[0] + offset
        except (OverflowError, TypeError):
            raise InvalidEvent(f"the query {question.id!r} has a bad offset: {value!r}") from None
    if not isinstance(value, Open):
        return value
    if isinstance(axis, CategoryAxis):
        return EVERY_LABEL
    return axis.edges(side * axis.cells).item()


def _own_time(axis: TimeAxis, window: Any) -> tuple[datetime, datetime]:
    """The part of the axis that lies in the window. If there is none, the whole axis."""
    start, end = rows.window_times(window) or (axis.start, axis.stop)
    start, end = max(start, axis.start), min(end, axis.stop)
    return (start, end) if start < end else (axis.start, axis.stop)


def period_axis(domain: Domain, every: timedelta) -> tuple[str, TimeAxis]:
    """The axis that `every` cuts."""
    timed = [(name, axis) for name, axis in domain.items() if isinstance(axis, TimeAxis)]
    if len(timed) != 1:
        raise SketchError(f"every needs a sketch with one time axis, not {len(timed)}")
    check_period(timed[0][1], every)
    return timed[0]


def periods(
    question: Question, domain: Domain, every: timedelta
) -> Iterator[tuple[Question, dict[str, Timestamp]]]:
    """A resolved range cut along time, with each piece's `start` and `end`. No cell is in two."""
    name, axis = period_axis(domain, every)
    at, lo, hi = domain.names.index(name), question.lo, question.hi or ()
    cells = place_queries(Domain(**{name: axis}), lo[at], hi[at])
    edges = axis.edges(period_edges(axis, cells.lo[0, 0], cells.hi[0, 0], every, _MOST_PERIODS))
    times, micros = edges.tolist(), edges.astype(np.int64).tolist()
    for n in range(len(edges) - 1):
        first, end = (*lo[:at], times[n], *lo[at + 1 :]), (*hi[:at], times[n + 1], *hi[at + 1 :])
        fields = {"start": Timestamp(micros=micros[n]), "end": Timestamp(micros=micros[n + 1])}
        yield Question(question.id, first, end), fields
