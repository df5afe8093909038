"""The table of queries. Beam, YAML, SQL and the command all work from a query's declaration.

A sketch declares what it answers in `_queries`. A query that several kinds answer is defined
here, and one of a single kind beside that kind's class.
"""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from beam_sketches.errors import SketchError, with_article
from beam_sketches.sketches.answers import result_rows


class Takes(enum.Enum):
    """The form of a query's argument."""

    NOTHING = enum.auto()
    BOX = enum.auto()
    CELL = enum.auto()
    SKETCH = enum.auto()
    PIXELS = enum.auto()
    COUNT = enum.auto()
    NUMBER = enum.auto()
    SHARES = enum.auto()


class QueryKind(NamedTuple):
    """One query: a sketch's method, its argument, and what it gives."""

    method: str
    takes: Takes
    summary: str
    argument: str | None = None
    """A name for the argument in help texts, where that of `takes` says too little."""
    counts_cells: bool = False
    """Whether its answers grow with the number of cells, so that they can be put in real units."""
    layout: result_rows.Layout = result_rows.ESTIMATES
    """The columns of its rows, and how its result fills them."""
    within: bool = False
    """Whether the keywords `lo` and `hi` keep it to one box, besides the argument that it takes."""
    is_volume: bool = False
    """Whether its answer is a number of cells, and not a sum of their depths."""


RANGE_SUM = QueryKind("range_sum", Takes.BOX, "the sum of the depths in a box", counts_cells=True)
MEAN = QueryKind("mean", Takes.BOX, "the mean depth in a box")
PEAK = QueryKind(
    "peak", Takes.BOX, "the greatest depth in a box, and its place", layout=result_rows.ONE_PLACE
)
QUANTILES = QueryKind(
    "quantiles",
    Takes.SHARES,
    "where shares of the mass are reached on an axis",
    layout=result_rows.PLACES,
    within=True,
)
DEPTH_QUANTILES = QueryKind(
    "depth_quantiles",
    Takes.SHARES,
    "the depth that each share of the cells does not exceed",
    layout=result_rows.SHARES,
    within=True,
)
VOLUME_ABOVE = QueryKind(
    "volume_above",
    Takes.NUMBER,
    "the number of cells that are deeper than this",
    "DEPTH",
    counts_cells=True,
    within=True,
    is_volume=True,
)
POINT = QueryKind("point", Takes.CELL, "the depth of one cell")
COUNT_OVERLAPPING = QueryKind(
    "count_overlapping", Takes.BOX, "the weight of the boxes that meet a box"
)
L2_NORM = QueryKind("l2_norm", Takes.NOTHING, "the root of the sum of the squared depths")
L1_NORM = QueryKind("l1_norm", Takes.NOTHING, "the sum of the absolute depths", counts_cells=True)
UNION_VOLUME = QueryKind(
    "union_volume",
    Takes.NOTHING,
    "the number of cells whose depth is not zero",
    counts_cells=True,
    is_volume=True,
)
MAX_DEPTH = QueryKind("max_depth", Takes.NOTHING, "the greatest depth")
INNER_PRODUCT = QueryKind(
    "inner_product", Takes.SKETCH, "the sum of this depth times another sketch's"
)
HOTSPOTS = QueryKind(
    "hotspots",
    Takes.COUNT,
    "the densest regions",
    "K",
    counts_cells=True,
    layout=result_rows.REGIONS,
)
HEATMAP = QueryKind(
    "heatmap",
    Takes.PIXELS,
    "mean depths on a grid, such as 64 or 64x32",
    layout=result_rows.PIXELS,
    within=True,
)

_MEASURES = (L2_NORM, L1_NORM, UNION_VOLUME, MAX_DEPTH)
_BOX_QUERIES = (RANGE_SUM, COUNT_OVERLAPPING)


class Answerer(Protocol):
    """A sketch, or its class."""

    @property
    def _queries(self) -> tuple[QueryKind, ...]: ...


def queries_of(sketch: Answerer) -> dict[str, QueryKind]:
    """The queries that a sketch answers, by method."""
    return {query.method: query for query in sketch._queries}


def query_of(sketch: Answerer, name: str) -> QueryKind:
    """A query's declaration, or an error that says what this kind answers instead."""
    if name not in (declared := queries_of(sketch)):
        others = f", but answers {', '.join(declared)}" if declared else ""
        raise SketchError(f"{with_article(type(sketch))} cannot answer {name}{others}")
    return declared[name]


def method_of(sketch: Answerer, name: str) -> Callable[..., Any]:
    """The method that answers a query, or `query_of`'s error."""
    method: Callable[..., Any] = getattr(sketch, query_of(sketch, name).method)
    return method


def box_query(sketch: Answerer, *, cells: bool = False) -> QueryKind:
    """What a bare box asks of this sketch, or with `cells` what a single cell does.

    If the sketch answers neither, this is the range sum, which `method_of` then refuses.
    """
    wanted = (POINT, *_BOX_QUERIES) if cells else _BOX_QUERIES
    return next((query for query in wanted if query in sketch._queries), RANGE_SUM)


def measure_of(sketch: Answerer) -> QueryKind | None:
    """The query that says how large a stream is, and so how far apart two are."""
    return next((query for query in _MEASURES if query in sketch._queries), None)
