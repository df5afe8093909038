"""Turns the flat list of values in an SQL call into a query method's arguments."""

import numbers
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from beam_sketches.errors import SketchError
from beam_sketches.model.axes import CategoryAxis
from beam_sketches.model.domain import Domain
from beam_sketches.sketches.answers.queries import QueryKind, Takes
from beam_sketches.sql.stored_sketches import answerer_of


def split_call(
    query: QueryKind, ndim: int, given: Sequence[Any]
) -> tuple[list[Any], dict[str, Any], Sequence[Any]]:
    """The query's own argument if it is given, its keywords, and the corners' values."""
    takes, keywords = query.takes, {}
    if query.layout.on_axis and given and isinstance(given[0], str):
        keywords, given = {"axis": given[0]}, given[1:]
    if takes in (Takes.BOX, Takes.CELL) or not given:
        return [], keywords, given
    if takes is Takes.NOTHING:
        raise SketchError(f"{query.method} takes only a sketch, but {len(given)} more were given")
    first, *rest = given
    # Shares along an axis, and pixels for each axis, may be written out if no corners follow.
    written_out = query.layout.on_axis or (takes is Takes.PIXELS and 1 < len(given) <= ndim)
    if written_out and not isinstance(first, list | tuple):
        first, rest = list(given), []
    if rest and not query.within:
        raise SketchError(f"{query.method} takes a sketch and one more, not {len(given)}")
    return [_own_argument(query, first)], keywords, rest


def corners_of(query: QueryKind, domain: Domain, values: Sequence[Any]) -> list[Any]:
    """A cell, or the two corners of a box. The axes of labels may all be left out."""
    count = 1 if query.takes is Takes.CELL else 2
    ordered = [name for name, axis in domain.items() if not isinstance(axis, CategoryAxis)]
    for names in (domain.names, ordered):
        if len(values) == count * len(names):
            rest = iter(values)
            corners = [dict(zip(names, rest, strict=False)) for _ in range(count)]
            return corners if domain.ndim > 1 or not values else list(values)
    own = "" if query.takes in (Takes.BOX, Takes.CELL) else ", its argument (a list, for several)"
    raise SketchError(
        f"{query.method} takes a sketch{own} and {count * domain.ndim} more: a value for each of "
        f"the axes {list(domain)}, for each corner in turn; {len(values)} were given"
    )


def _own_argument(query: QueryKind, value: Any) -> Any:
    if query.takes is Takes.SKETCH:
        return answerer_of(value, query.method)
    if query.takes is Takes.SHARES and isinstance(value, list | tuple):
        return [_number(query, share) for share in value]
    return _number(query, value) if query.takes in (Takes.SHARES, Takes.NUMBER) else value


def _number(query: QueryKind, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        advice = ": before corners, write shares as a list" * query.layout.on_axis
        raise SketchError(f"{query.method} expected a number, not {value!r:.60}{advice}")
    return float(value)
