"""The one path from a query's result to rows, for Beam, YAML, SQL, pandas and the command.

Each query declares its `Layout`. A row has the layout's own columns, such as the place of a peak,
and then `value`, `lower`, `upper` and `confidence`. In Beam a place is one field. Elsewhere it is
a column for each axis, which `split_places` makes.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.model.axes import Axis, CategoryAxis, FloatAxis, TimeAxis
from beam_sketches.model.estimate import ESTIMATE_COLUMNS as ESTIMATE_COLUMNS
from beam_sketches.model.estimate import each_answer

Row = dict[str, Any]

AXIS_SUFFIXES = {"at": "at", "cell": "at", "lo": "lo", "hi": "hi", "levels": "level"}
"""The columns that hold a value for each axis, and how each one's split columns end."""


class Layout(NamedTuple):
    """How a query's result becomes rows.

    Attributes:
        columns: The columns before the estimate's. One that is not in AXIS_SUFFIXES is a float.
        split: From a result to a tuple for each row: those columns, then the estimate's.
        on_axis: Whether the value and its interval are places on an axis, and not amounts.
        searched: Whether the result says what it may have missed, in `complete` and `floor`.
    """

    columns: tuple[str, ...]
    split: Callable[[Any], Iterable[tuple[Any, ...]]]
    on_axis: bool = False
    searched: bool = False

    def rows(self, result: Any) -> Iterator[Row]:
        """A result as rows. A row lacks the last columns if the result has no interval."""
        names = (*self.columns, *ESTIMATE_COLUMNS)
        return (dict(zip(names, values, strict=False)) for values in self.split(result))


def _peak(peak: Any) -> Iterator[tuple[Any, ...]]:
    yield peak.at, *next(each_answer(peak.estimate))


def _places(found: Any) -> Iterator[tuple[Any, ...]]:
    parts = (part if isinstance(part, list) else [part] for part in found[:4])
    return zip(*parts, itertools.repeat(found.confidence))


def _shares(found: Any) -> Iterator[tuple[Any, ...]]:
    rows = zip(np.ravel(found.shares).tolist(), each_answer(found), strict=True)
    return ((share, *estimate) for share, estimate in rows)


def _pixels(heatmap: Any) -> Iterator[tuple[Any, ...]]:
    sides = (itertools.pairwise(edges.tolist()) for edges in heatmap.edges)
    for pixel, estimate in zip(itertools.product(*sides), each_answer(heatmap), strict=True):
        yield *(zip(*pixel, strict=True) if len(pixel) > 1 else pixel[0]), *estimate


def _buckets(histogram: Any) -> Iterator[tuple[Any, ...]]:
    return zip(histogram.lo.tolist(), histogram.hi.tolist(), histogram.depth.tolist(), strict=True)


def _regions(found: Any) -> Iterator[tuple[Any, ...]]:
    return ((each.lo, each.hi, *next(each_answer(each.estimate))) for each in found)


def _cells(found: Any) -> Iterator[tuple[Any, ...]]:
    return ((each.cell, *next(each_answer(each.estimate))) for each in found)


def _wavelets(synopsis: Any) -> Iterator[tuple[Any, ...]]:
    for each in synopsis.coefficients:
        yield each.lo, each.hi, list(each.levels), *next(each_answer(each.estimate))


ESTIMATES = Layout((), each_answer)
ONE_PLACE = Layout(("at",), _peak)
PLACES = Layout(("share",), _places, on_axis=True)
SHARES = Layout(("share",), _shares)
PIXELS = Layout(("lo", "hi"), _pixels)
BUCKETS = Layout(("lo", "hi"), _buckets)
REGIONS = Layout(("lo", "hi"), _regions, searched=True)
CELLS = Layout(("cell",), _cells, searched=True)
WAVELETS = Layout(("lo", "hi", "levels"), _wavelets, searched=True)


def split_places(row: Row, domain: Mapping[str, Axis | None]) -> Row:
    """A row with a column for each axis of a place, and no `confidence`, which was asked for."""
    flat: Row = {}
    levels: Row = {}
    rest, places = {}, []
    for column, value in row.items():
        if column in AXIS_SUFFIXES:
            places.append(
                (column, value if isinstance(value, (tuple, list)) else [value] * len(domain))
            )
        elif column != "confidence":
            rest[column] = value
    for index, (name, axis) in enumerate(domain.items() if places else ()):
        for column, place in places:
            # A label's cell is only its hash, which tells nobody anything.
            hidden = column == "at" and type(axis) is CategoryAxis
            # The levels come after every axis's ends.
            group = levels if column == "levels" else flat
            group[f"{name}_{AXIS_SUFFIXES[column]}"] = None if hidden else place[index]
    return flat | levels | rest


def coordinate_type(axis: Axis) -> type:
    """The type of a place on an axis. A time is in UTC."""
    return datetime if isinstance(axis, TimeAxis) else float if isinstance(axis, FloatAxis) else int
