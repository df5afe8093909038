"""Reads the boxes that are written on the command line, such as `lat=40..` or `10.0.0.0/8`."""

import functools
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from beam_sketches.cli.flags.arguments import UsageError
from beam_sketches.cli.flags.spans import Span, parse_span, parse_value
from beam_sketches.cli.query.asked_boxes import AskedBoxes
from beam_sketches.errors import InvalidEvent
from beam_sketches.model.axes import Axis, CategoryAxis, TimeAxis
from beam_sketches.model.boxes import Boxes, stack_columns
from beam_sketches.model.coordinates import Column
from beam_sketches.model.domain import Domain
from beam_sketches.readers.layout import kind_of
from beam_sketches.readers.options import Kind, ReadOptions
from beam_sketches.readers.values import times

Whole = Sequence[tuple[Any, Any]]
"""For each axis, the start and end to use where a query leaves one out."""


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
) -> AskedBoxes:
    """Read one box: a span for each axis, with commas between.

    Spans stand in the domain's order or are named. An axis or an end that is left out is taken
    from `whole`, and an axis of labels that is left out is summed over. In a range, a date alone
    or after `..=` is all of that day.
    """
    parts = [text] * domain.ndim if domain.ndim == 1 or text == ".." else text.split(",")
    spans = [parse_span(part, domain.names) for part in parts]
    labels = [name for name, axis in domain.items() if isinstance(axis, CategoryAxis)]
    for names in (domain.names, [name for name in domain if name not in labels]):
        if all(span.name is None for span in spans) and len(spans) == len(names):
            spans = [span._replace(name=name) for span, name in zip(spans, names, strict=True)]
    named = {span.name: span for span in spans}
    if None in named or len(named) < len(spans):
        raise UsageError(
            f"{text}: give a part for each axis ({','.join(domain)}), or name the axis of each "
            f"part, as in {domain.names[0]}=LO..HI"
        )
    spans = [named.get(name, Span(name, "", "", False)) for name in domain]
    summed = [str(s.name) for s in spans if s.name in labels and s.lo == s.hi == ""]
    # Any one label will do to place the box. It is left out of the corners afterwards.
    spans = [span._replace(hi=None) if span.name in summed else span for span in spans]
    if cell and any(span.hi is not None for span in spans):
        raise UsageError(f"{text}: expected one cell, with one value for each axis")
    whole = whole or [tuple(axis.edges([0, axis.cells])) for axis in domain.axes]
    ends = [
        _ends(span, kind_of(axis), in_zone_of([axis], options), cell, extent)
        for span, axis, extent in zip(spans, domain.axes, whole, strict=True)
    ]
    lo, hi, inclusive = zip(*ends, strict=True)
    try:
        box = Boxes(stack_columns(lo), stack_columns(hi), inclusive=inclusive)
        return AskedBoxes(domain, box, summed)
    except InvalidEvent as error:
        raise UsageError(f"{text}: {error.reason}") from error


def parse_region(
    text: str, domain: Domain, options: ReadOptions, *, whole: Whole | None = None
) -> tuple[Any, Any]:
    """Read a box as two single corners."""
    return parse_box(text, domain, options, whole=whole).corners(0)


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
                "or none to sum over them, and not a range"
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
