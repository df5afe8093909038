"""Reads query boxes from the command line, and says where the box answered is not the one asked.

The command takes inclusive ends too, and turns them into the half-open ones of queries.
"""

import functools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from beam_sketches.cli.flags.arguments import UsageError
from beam_sketches.cli.flags.spans import Span, parse_span, parse_value
from beam_sketches.errors import InvalidEvent
from beam_sketches.model.axes import Axis, CategoryAxis, FloatAxis, TimeAxis
from beam_sketches.model.boxes import Boxes, stack_columns
from beam_sketches.model.coordinates import Column
from beam_sketches.model.corners import split_columns
from beam_sketches.model.domain import Domain
from beam_sketches.model.placement import Placement
from beam_sketches.readers.layout import kind_of
from beam_sketches.readers.options import Kind, ReadOptions
from beam_sketches.readers.values import times

Whole = Sequence[tuple[Any, Any]]
"""For each axis, the ends that stand in for those that a query leaves out."""


def in_zone_of(axes: Iterable[Axis], options: ReadOptions) -> ReadOptions:
    """Options that read times in the zone that a sketch was built in, unless one is given."""
    zones = (axis.zone for axis in axes if isinstance(axis, TimeAxis) and axis.zone)
    return replace(options, timezone=options.timezone or next(zones, None))


def last_instant(text: str, options: ReadOptions) -> np.datetime64 | None:
    """The last microsecond of a day, if text is a date with no time of day."""
    end = times.next_day(text, options)
    return None if end is None else np.datetime64(end // 1000 - 1, "us")


def parse_box(
    text: str,
    domain: Domain,
    options: ReadOptions,
    *,
    cell: bool = False,
    whole: Whole | None = None,
) -> Boxes:
    """Read a span an axis, with commas between, as one checked box.

    Spans stand in the domain's order or are named. An axis or an end left out is the whole.
    In a range, a date alone or after `..=` is all of that day.
    """
    parts = [text] * domain.ndim if domain.ndim == 1 or text == ".." else text.split(",")
    spans = [parse_span(part, domain.names) for part in parts]
    if all(span.name is None for span in spans) and len(spans) == domain.ndim:
        spans = [span._replace(name=name) for span, name in zip(spans, domain, strict=True)]
    named = {span.name: span for span in spans}
    if None in named or len(named) < len(spans):
        raise UsageError(
            f"{text}: give a part for each axis ({','.join(domain)}), or name the axis of each "
            f"part, as in {domain.names[0]}=LO..HI"
        )
    spans = [named.get(name, Span(name, "", "", False)) for name in domain]
    if cell and any(span.hi is not None for span in spans):
        raise UsageError(f"{text}: expected one cell, with one value for each axis")
    whole = whole or [tuple(axis.edges([0, axis.cells])) for axis in domain.axes]
    ends = [
        _ends(span, kind_of(axis), in_zone_of([axis], options), cell, extent)
        for span, axis, extent in zip(spans, domain.axes, whole, strict=True)
    ]
    lo, hi, inclusive = zip(*ends, strict=True)
    box = Boxes(stack_columns(lo), stack_columns(hi), inclusive=inclusive)
    try:
        Placement(domain, box, clip=True).checked()
    except InvalidEvent as error:
        raise UsageError(f"{text}: {error.reason}") from error
    return box


def parse_region(
    text: str, domain: Domain, options: ReadOptions, *, whole: Whole | None = None
) -> tuple[Any, Any]:
    """Read a box as two single corners."""
    lo, hi = half_open(domain, parse_box(text, domain, options, whole=whole))
    return lo[0], hi[0]


def _last_value(text: str, kind: Kind, options: ReadOptions) -> Any:
    """An inclusive end: a CIDR block's last address, or a day's last instant."""
    value = parse_value(text, kind, options, last=True)
    day_end = last_instant(text, times.options_for_typed(text, options)) if kind == "time" else None
    return value if day_end is None else day_end


def _ends(
    span: Span, kind: Kind, options: ReadOptions, cell: bool, whole: tuple[Any, Any]
) -> tuple[Column, Column, bool]:
    if kind == "label":
        if span.hi is not None:
            raise UsageError(
                f"axis {span.name!r} holds labels, so it needs one label, as in {span.name}=LABEL, "
                "not a range"
            )
        return np.array([span.lo], object), np.array([span.lo], object), True
    if span.hi is None:
        if kind != "time" and re.search("[, ]", span.lo):
            raise UsageError(f"{span.lo}: write a range as LO..HI, and one value with no separator")
        lo, hi = parse_value(span.lo, kind, options), _last_value(span.lo, kind, options)
        if cell and lo != hi and kind != "time":
            raise UsageError(f"{span.lo} is a block of cells: ask for its --range-sum")
        return np.array([lo]), np.array([hi]), True
    start, stop = whole
    lo = parse_value(span.lo, kind, options) if span.lo else None
    read_end = _last_value if span.inclusive else functools.partial(parse_value, last=None)
    hi = read_end(span.hi, kind, options) if span.hi else None
    if lo is None:
        lo = start if hi is None else min(start, hi)
    if hi is None:
        hi = max(stop, lo)
    return np.array([lo]), np.array([hi]), span.inclusive and bool(span.hi)


def half_open(domain: Domain, boxes: Boxes) -> tuple[Any, Any]:
    """Corners that cover the same cells with exclusive upper ends."""
    lows, highs = (split_columns(ends, domain.names)[0] for ends in (boxes.lo, boxes.hi))
    inclusive = np.broadcast_to(boxes.inclusive, domain.ndim)
    cells = Placement(domain, boxes, clip=True).checked().boxes
    for index, axis in enumerate(domain.axes):
        if inclusive[index] and not isinstance(axis, CategoryAxis):
            lows[index], highs[index] = (
                axis.edges(cells.lo[:, index]),
                axis.edges(cells.hi[:, index]),
            )
    return stack_columns(lows), stack_columns(highs)


NOTABLE_ROUNDING = 0.01
_LONGITUDES = ((-180, 180), (0, 360))


def caveats(domain: Domain, asked: Boxes, *, mean: bool = False) -> Iterator[str]:
    """What to tell someone who asked for the sums of these boxes, or for their `mean`."""
    placement = Placement(domain, asked, clip=True)
    placed, given = placement.rounding()
    if given and placed / given - 1 > NOTABLE_ROUNDING:
        yield f"the answer is for whole cells, which cover {placed / given - 1:,.1%} more"
    if mean and placement.clipped.any():
        yield "the mean is of the part within the sketch's bounds, which `info` shows"
    lows, highs = (split_columns(ends, domain.names)[0] for ends in (asked.lo, asked.hi))
    for (name, axis), lo, hi in zip(domain.items(), lows, highs, strict=True):
        round_the_world = isinstance(axis, FloatAxis) and (axis.start, axis.stop) in _LONGITUDES
        if round_the_world and ((lo < axis.edges(0)) != (hi > axis.edges(axis.cells))).any():
            yield f"queries do not wrap round: ask for each side of {name}'s seam, and add them"
