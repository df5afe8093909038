"""Any query's answer in columns whose types are known beforehand, as SQL and YAML need them."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

from beam_sketches.errors import SketchError
from beam_sketches.model.axes import CategoryAxis
from beam_sketches.sketches.answers.queries import query_of
from beam_sketches.sketches.answers.result_rows import (
    AXIS_SUFFIXES,
    ESTIMATES,
    Layout,
    Row,
    coordinate_type,
    split_places,
)
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage.timeline import Timeline

_AS_PLACE = {"value": "at", "lower": "lo", "upper": "hi"}
"""A quantile and its interval are places, so they go in columns of their axis's type."""


def gives_one_estimate(template: Sketch, query: str) -> bool:
    """Whether the answer is a value and its interval, with no place."""
    return query_of(template, query).layout == ESTIMATES


def answer_columns(template: Sketch, query: str) -> dict[str, type]:
    """The names and types of the columns that `answer` fills. Any of them may be None."""
    layout = query_of(template, query).layout
    places = {
        f"{name}_{suffix}": int if suffix == "level" else coordinate_type(axis)
        for name, axis in template.domain.items()
        for suffix in _suffixes(layout)
    }
    return _around(layout, places)


def answer(
    sketch: Sketch | Timeline,
    query: str,
    arguments: Sequence[Any],
    keywords: Mapping[str, Any],
    columns: Mapping[str, type],
) -> Iterator[Row]:
    """Ask a query, and lay its result out in `columns`."""
    for row in _ask(sketch, query, query_of(sketch, query).layout, arguments, keywords):
        if unknown := row.keys() - columns.keys():
            raise SketchError(
                f"the answer of {sketch!r} has the column {min(unknown)!r}, but the template "
                f"calls for {', '.join(columns)}"
            )
        yield {name: row.get(name) for name in columns}


@functools.cache
def any_domain_columns(layout: Layout) -> Mapping[str, type]:
    """The columns that `any_domain_answer` fills, for when the axes are not known beforehand.

    `time_SUFFIX` is on the first time axis. `place_SUFFIX` maps every axis's name to text, which
    is the one type that holds any coordinate exactly.
    """
    suffixes = _suffixes(layout)
    times: dict[str, type] = {f"time_{each}": datetime for each in suffixes if each != "level"}
    return _around(layout, times | {f"place_{each}": dict for each in suffixes})


def any_domain_answer(
    sketch: Sketch | Timeline, query: str, arguments: Sequence[Any], keywords: Mapping[str, Any]
) -> Iterator[Row]:
    """Ask a query, and lay its result out in `any_domain_columns`."""
    layout = query_of(sketch, query).layout
    columns, suffixes = any_domain_columns(layout), _suffixes(layout)
    for row in _ask(sketch, query, layout, arguments, keywords):
        places: Row = {}
        for suffix in suffixes:
            texts = places[f"place_{suffix}"] = {}
            for name in sketch.domain.names:
                if isinstance(value := row.pop(f"{name}_{suffix}", None), datetime):
                    places.setdefault(f"time_{suffix}", value)
                    texts[name] = f"{value.isoformat()}Z"
                elif value is not None:
                    texts[name] = str(value)
        row |= places
        yield {name: row.get(name) for name in columns}


@functools.cache
def _suffixes(layout: Layout) -> list[str]:
    """How the names end of the columns that hold a place."""
    if layout.on_axis:
        return list(_AS_PLACE.values())
    return [AXIS_SUFFIXES[name] for name in layout.columns if name in AXIS_SUFFIXES]


def _around(layout: Layout, places: dict[str, type]) -> dict[str, type]:
    """All of a layout's columns: its own numbers, these places, and then the estimate."""
    numbers: dict[str, type] = {name: float for name in layout.columns if name not in AXIS_SUFFIXES}
    return numbers | places | dict.fromkeys(() if layout.on_axis else _AS_PLACE, float)


def _ask(
    sketch: Sketch | Timeline,
    query: str,
    layout: Layout,
    arguments: Sequence[Any],
    keywords: Mapping[str, Any],
) -> Iterator[Row]:
    result = getattr(sketch, query)(*arguments, **keywords)
    rows = (split_places(row, sketch.domain) for row in layout.rows(result))
    if not layout.on_axis:
        return rows
    ordered = (name for name, axis in sketch.domain.items() if type(axis) is not CategoryAxis)
    axis = keywords.get("axis") or next(ordered)
    renamed = {column: f"{axis}_{suffix}" for column, suffix in _AS_PLACE.items()}
    return ({renamed.get(name, name): value for name, value in row.items()} for row in rows)
