"""Any query's answer in columns whose types are known beforehand, as SQL and YAML need them."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from beam_sketches.errors import SketchError
from beam_sketches.model.axes import CategoryAxis
from beam_sketches.sketches.answers.queries import method_of, query_of
from beam_sketches.sketches.answers.result_rows import (
    AXIS_SUFFIXES,
    ESTIMATES,
    Row,
    coordinate_type,
    split_places,
)
from beam_sketches.sketches.base import Sketch

_AS_PLACE = {"value": "at", "lower": "lo", "upper": "hi"}
"""A quantile and its interval are places, so they go in columns of their axis's type."""


def gives_one_estimate(template: Sketch, query: str) -> bool:
    """Whether the answer is a value and its interval, with no place."""
    return query_of(template, query).layout == ESTIMATES


def answer_columns(template: Sketch, query: str) -> dict[str, type]:
    """The names and types of the columns that `answer` fills. Any of them may be None."""
    layout = query_of(template, query).layout
    suffixes = [AXIS_SUFFIXES[name] for name in layout.columns if name in AXIS_SUFFIXES]
    places = {
        f"{name}_{suffix}": int if suffix == "level" else coordinate_type(axis)
        for name, axis in template.domain.items()
        for suffix in (_AS_PLACE.values() if layout.on_axis else suffixes)
    }
    numbers: dict[str, type] = {name: float for name in layout.columns if name not in AXIS_SUFFIXES}
    return numbers | places | dict.fromkeys(() if layout.on_axis else _AS_PLACE, float)


def keywords_of(template: Sketch, query: str) -> set[str]:
    """The names of a query's arguments."""
    return set(inspect.signature(method_of(template, query)).parameters)


def answer(
    sketch: Sketch,
    query: str,
    arguments: Sequence[Any],
    keywords: Mapping[str, Any],
    columns: Mapping[str, type],
) -> Iterator[Row]:
    """Ask a query, and lay its result out in `columns`."""
    layout, renamed = query_of(sketch, query).layout, {}
    result = method_of(sketch, query)(*arguments, **keywords)
    if layout.on_axis:
        ordered = (name for name, axis in sketch.domain.items() if type(axis) is not CategoryAxis)
        axis = keywords.get("axis") or next(ordered)
        renamed = {column: f"{axis}_{suffix}" for column, suffix in _AS_PLACE.items()}
    for found in layout.rows(result):
        row = {renamed.get(n, n): value for n, value in split_places(found, sketch.domain).items()}
        if unknown := row.keys() - columns.keys():
            raise SketchError(
                f"the answer of {sketch!r} has the column {min(unknown)!r}, but the template "
                f"calls for {', '.join(columns)}"
            )
        yield {name: row.get(name) for name in columns}
