"""Sketches as SQL holds them: stored bytes, the same as base64 text, or a list of either."""

import base64
import functools
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, TypeAlias

from beam_sketches.errors import CorruptSketch, IncompatibleSketches, SketchError
from beam_sketches.model.time.along import time_spans
from beam_sketches.sketches.answers.queries import query_of
from beam_sketches.sketches.answers.range_queries import RangeSketch
from beam_sketches.sketches.base import Sketch, origin_of
from beam_sketches.sketches.count_once import count_once
from beam_sketches.sketches.loading import from_bytes
from beam_sketches.storage.timeline import Timeline

Stored: TypeAlias = bytes | bytearray | str

_TIMELINE_QUERIES = {query.method for query in Timeline._queries}


def read_sketch(value: object) -> Sketch:
    """One sketch. `PlainRows` writes base64 text for the sinks that cannot hold bytes."""
    if isinstance(value, str):
        try:
            value = base64.b64decode(value, validate=True)
        except ValueError:
            raise CorruptSketch(f"the text {value!r:.60} is not a sketch in base64") from None
    if not isinstance(value, bytes | bytearray):
        raise SketchError(f"expected a sketch, as bytes or base64 text, not {value!r:.60}")
    return from_bytes(bytes(value))


def sum_by_window(stored: Iterable[Stored | None]) -> list[Sketch]:
    """One sketch for each stretch of time: the sum of those given for it.

    NULLs are passed over, and so is an accumulating pane that a later one replaces.
    """
    sums: dict[object, Sketch] = {}

    def add(sketch: Sketch) -> None:
        total = sums.setdefault(tuple(time_spans(sketch.domain).values()), sketch)
        if total is not sketch:
            total.merge(sketch)

    may_repeat = []
    for sketch in (read_sketch(value) for value in stored if value is not None):
        if (origin := origin_of(sketch)) is not None and origin.may_repeat:
            may_repeat.append(sketch)
        else:
            add(sketch)
    if may_repeat:
        _refuse_sliding_windows(may_repeat)
        for sketch in count_once(may_repeat):
            add(sketch)
    return list(sums.values())


def _refuse_sliding_windows(sketches: list[Sketch]) -> None:
    """Refuse sketches whose records show windows that overlap, whatever their axes say.

    A pipeline would count only the windows that lie end to end. Here a WHERE clause may have
    dropped some of those, and the answer would lack their events in silence.
    """
    series: dict[tuple[int, bytes], set[tuple[int, int]]] = {}
    for origin in map(origin_of, sketches):
        if origin is not None and origin.period and origin.window:
            series.setdefault((origin.build, origin.key), set()).add(origin.window)
    for windows in series.values():
        if any(later[0] < earlier[1] for earlier, later in pairwise(sorted(windows))):
            raise SketchError(
                "these sketches' windows overlap, so events would count twice: group by the "
                "window too, or keep only windows that lie end to end"
            )


def merge_stored(stored: Iterable[Stored | None], list_form: str) -> bytes | None:
    """The sum of some sketches. Like SQL's own SUM, it is NULL if there are none.

    `list_form` shows how to query a list in the caller's dialect.
    """
    if len(sums := sum_by_window(stored)) > 1:
        _check_same_axes(sums)
        raise IncompatibleSketches(
            f"these sketches cover different stretches of time, such as {_show(sums[0])} and "
            f"{_show(sums[1])}, so they have no sum: group by the window too, or ask across "
            f"windows by giving the query a list, as in {list_form}"
        )
    return sums[0].to_bytes() if sums else None


def answerer_of(value: Any, query: str, *, has_corners: bool = False) -> Sketch | Timeline | None:
    """What to put a query to: a sketch, or a list read as a Timeline. None if there is none."""
    listed = isinstance(value, list | tuple)
    parts = (
        bytes(each) if type(each) is bytearray else each for each in (value if listed else [value])
    )
    try:
        hash(key := tuple(parts))
    except TypeError:
        raise SketchError(f"expected a sketch or a list of them, not {value!r:.60}") from None
    return _answerer(key, query, listed and has_corners)


# A join asks the same sketches many queries in a row.
@functools.lru_cache(maxsize=4)
def _answerer(
    stored: tuple[Stored | None, ...], query: str, reach_outside: bool
) -> Sketch | Timeline | None:
    if not (windows := sum_by_window(stored)):
        return None
    spans_windows = query_of(windows[0], query).method in _TIMELINE_QUERIES
    if len(windows) == 1:
        # Corners may reach beyond the window, and a Timeline's mean counts that time as empty.
        timed = reach_outside and spans_windows and len(time_spans(windows[0].domain)) == 1
        return Timeline(windows) if timed and isinstance(windows[0], RangeSketch) else windows[0]
    _check_same_axes(windows)
    if not spans_windows:
        raise SketchError(
            f"{query} has no answer across windows, such as {_show(windows[0])} and "
            f"{_show(windows[1])}: group by the window too"
        )
    return Timeline(windows)


def _check_same_axes(sketches: list[Sketch]) -> None:
    """Sketches whose time axes are not even the same ones differ in more than their windows."""
    for other in sketches[1:]:
        if time_spans(other.domain).keys() != time_spans(sketches[0].domain).keys():
            sketches[0].check_compatible(other)


def _show(sketch: Sketch) -> str:
    return " by ".join(str(sketch.domain[name]) for name in time_spans(sketch.domain))
