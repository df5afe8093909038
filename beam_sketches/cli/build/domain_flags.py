"""Works out a domain: each axis's type from the first rows, and missing bounds from all rows."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from beam_sketches.cli.build import axis_types
from beam_sketches.cli.flags.arguments import TYPED, UsageError, parse_length
from beam_sketches.cli.flags.axis_flags import per_axis
from beam_sketches.cli.flags.spans import Span, parse_span, parse_value
from beam_sketches.errors import SketchError
from beam_sketches.model.axes import Axis, CategoryAxis, FloatAxis, IntAxis, TimeAxis
from beam_sketches.model.domain import Domain
from beam_sketches.model.time.calendar import LAST_DAY
from beam_sketches.readers.formats.table import Table
from beam_sketches.readers.layout import AxisColumns, Layout
from beam_sketches.readers.options import Kind, ReadOptions, one_of
from beam_sketches.readers.values import times
from beam_sketches.readers.values.conventions import settle_decimal

Extent = tuple[Any, Any]

DOMAIN_FLAGS = ("type", "bounds", "cells", "step")
_MINUTE, _LAST_DAY = timedelta(minutes=1), np.datetime64(LAST_DAY, "us")
_KINDS: dict[str, Kind] = {"int": "int", "ip": "int", "float": "float", "time": "time"}
_KINDS |= {"category": "label"}


class FirstValues(NamedTuple):
    """The first texts of an axis's columns, and the file that they come from."""

    table: Table
    texts: dict[str, list[str]]


def add_domain_flags(parser: argparse.ArgumentParser) -> None:
    """The flags for `choose_domain`."""
    group = parser.add_argument_group("the domain (AXIS= may be left out where there is one axis)")
    for flag, value, text in (
        ("type", "TYPE", f"{', '.join(_KINDS)}; default: as the first rows look"),
        ("bounds", "LO..HI", "default: from a first pass over the files; none for box_digest"),
        ("cells", "N", "the cells of a float or category axis; default: 65536, or 2^32"),
        ("step", "LENGTH", "a cell of a time axis; default: 1min, or 1d for dates"),
    ):
        group.add_argument(
            f"--{flag}", action="append", default=[], metavar=f"[AXIS=]{value}", help=text
        )


@dataclass
class _AxisDraft:
    """What is known of an axis before its bounds are.

    `window` is its length if it follows the windows, and `endless` says that it has no bounds.
    """

    columns: AxisColumns
    kind: Kind
    bounds: Span | None
    cells: str | None
    step: timedelta
    notation: str | None
    window: timedelta | None = None
    endless: bool = False

    @property
    def needs_survey(self) -> bool:
        return not (self.bounds or self.kind == "label" or self.window or self.endless)


def choose_domain(
    args: argparse.Namespace,
    layout: Layout,
    options: ReadOptions,
    first_values: Callable[[AxisColumns], FirstValues | None],
    survey: Callable[[Sequence[Kind]], Sequence[Extent]],
    *,
    unbounded: bool = False,
    along: tuple[str, timedelta] | None = None,
) -> Domain:
    """The domain that the flags and the files call for. `survey` runs only if it must.

    With `unbounded`, an axis gets bounds only if a flag needs them. `along` names a time axis
    that is to be one window long, and that length.
    """
    names = [axis.name for axis in layout.axes]
    if along is not None and along[0] not in names:
        raise UsageError(f"--along {along[0]}: the axes are {', '.join(names)}")
    flags = {flag: per_axis(f"--{flag}", getattr(args, flag), names) for flag in DOMAIN_FLAGS}
    drafts = []
    for columns in layout.axes:
        window = along[1] if along and along[0] == columns.name else None
        chooser = _TypeChooser(columns, flags, options, first_values(columns), args)
        drafts.append(chooser.draft(unbounded, window))
    kinds = [draft.kind for draft in drafts]
    layout.check(kinds, options)
    unknown = any(draft.needs_survey for draft in drafts)
    extents = survey(kinds) if unknown else [(None, None)] * len(drafts)
    axes = []
    for draft, extent in zip(drafts, extents, strict=True):
        try:
            axes.append(_axis(draft, extent, options))
        except SketchError as error:
            advice = _bounds_advice(draft, options) if draft.needs_survey else ""
            raise type(error)(f"axis {draft.columns.name!r}: {error}{advice}") from error
    for flag, types in (("cells", (FloatAxis, CategoryAxis)), ("step", (TimeAxis,))):
        for name in flags[flag]:
            meant = axes if name is None else [axes[names.index(name)]]
            if not any(isinstance(axis, types) for axis in meant):
                which = " or ".join(kind.__name__[:-4].lower() for kind in types)
                advice = options.advise(": see {}", "type")
                raise UsageError(f"--{flag} needs a {which} axis{advice}")
    return Domain(**dict(zip(names, axes, strict=True)))


def _bounds_advice(draft: _AxisDraft, options: ReadOptions) -> str:
    given = {"clip", "rejects"} - options.unused
    ways = [f"--bounds {draft.columns.name}=LO..HI" + ("" if given else " with --clip")]
    if draft.kind == "time" and not draft.columns.is_point and "until" in options.unused:
        ways.append("--until if that date stands for no end")
    return f"; give {one_of(ways)}"


class _TypeChooser:
    """Chooses an axis's type: by the flags, else by the file's schema, else by its first values."""

    def __init__(
        self,
        axis: AxisColumns,
        flags: dict[str, dict[str | None, str]],
        options: ReadOptions,
        first: FirstValues | None,
        args: argparse.Namespace,
    ) -> None:
        self._axis, self._first, self._args = axis, first, args
        self._options = options if first is None else first.table.options
        self._given = {flag: each.get(axis.name, each.get(None)) for flag, each in flags.items()}
        self._own = {flag for flag, each in flags.items() if axis.name in each}
        self._ends = [name for name in (axis.lo, axis.hi) if name]
        sample = first.texts if first else {}
        self._texts = [text for name in self._ends for text in sample.get(name, ()) if text.strip()]
        self._declared = {
            first.table.declared.get(first.table.own_name(name) or "") if first else None
            for name in self._ends
        }

    def draft(self, unbounded: bool, window: timedelta | None) -> _AxisDraft:
        axis, given = self._axis, self._given
        written = given["bounds"] if window is None or "bounds" in self._own else None
        bounds = None if written is None else parse_span(written)
        ends = [bounds.lo, bounds.hi or bounds.lo] if bounds else []
        type_name = given["type"] or self._type(ends, window is not None)
        if type_name not in _KINDS:
            raise UsageError(f"--type {type_name}: expected one of {', '.join(_KINDS)}")
        kind, endless = _KINDS[type_name], unbounded and bounds is None and not axis.wrap
        if type_name == "int" and not given["type"]:
            kind = self._kind_of_numbers(ends, endless)
        if type_name == "ip" and bounds is None:
            bounds = parse_span("0.0.0.0/0")
        if kind == "label" and "bounds" in self._own:
            advice = self._options.advise(": see {}", "type")
            raise UsageError(f"axis {axis.name!r} holds labels, which have no bounds{advice}")
        if window is not None and (kind != "time" or bounds):
            raise UsageError(f"--along {axis.name}: expected an axis of times, with no bounds")
        endless &= bounds is None and not (kind == "float" and given["cells"])
        notation = "ipv4" if type_name == "ip" else None
        step = self._step(kind)
        return _AxisDraft(axis, kind, bounds, given["cells"], step, notation, window, endless)

    def _type(self, bounds: Sequence[str], followed: bool) -> str:
        if self._declared == {"time"} or followed:
            return "time"
        axis = self._axis
        texts = self._texts or bounds or ([axis.until] if axis.until else [])
        return axis_types.type_of(axis.name, texts, self._options, ranged=not axis.is_point)

    def _kind_of_numbers(self, bounds: Sequence[str], endless: bool) -> Kind:
        axis, first, args = self._axis, self._first, self._args
        timed = "step" in self._own or (len(args.axis) < 2 and args.epoch is not None)
        if timed or any(map(times.is_time, bounds)):
            return "time"
        if (
            "cells" in self._own
            or "degrees" in self._declared
            or axis_types.has_fraction(bounds, ".")
        ):
            return "float"
        # An inclusive end of 11.0 is a line. On an integer axis it would add a whole cell.
        closed = axis.hi is not None and axis.inclusive
        if closed and (
            self._declared == {"float"} or axis_types.are_degrees(self._ends, self._texts)
        ):
            return "float"
        # Where bad rows are set aside, the survey judges by the good ones.
        if first and (bounds or endless or not args.rejects):
            decimal = settle_decimal(first.table, list(first.texts))[0]
            if any(axis_types.has_fraction(texts, decimal) for texts in first.texts.values()):
                return "float"
        if bounds:
            return "int"
        if endless:
            return "float" if "float" in self._declared else "int"
        return "float" if axis.wrap else "number"

    def _step(self, kind: Kind) -> timedelta:
        axis, options, given = self._axis, self._options, self._given["step"]
        dated = kind == "time" and axis.duration is None
        dated = dated and axis_types.all_midnight(self._texts, options)
        if dated and options.timezone is not None:
            # Days in a zone differ in length, so they are no cells.
            if axis.hi and axis.inclusive and not given:
                raise UsageError(
                    f"axis {axis.name!r}: an inclusive date in a zone covers only its first step: "
                    "leave out the zone to count whole days, or give --step"
                )
            dated = False
        return parse_length("--step", given or ("1d" if dated else "1min"))


def _axis(draft: _AxisDraft, extent: Extent, options: ReadOptions) -> Axis:
    if draft.kind == "label":
        return CategoryAxis(**_cells(draft))
    if draft.window is not None:
        return _one_window(draft.window, draft.step, options)
    if draft.endless and draft.kind == "time":
        return TimeAxis(step=draft.step, zone=options.timezone)
    if draft.endless:
        return FloatAxis() if draft.kind == "float" else IntAxis()
    (lo, hi), inclusive = extent, draft.columns.covers_hi
    if (bounds := draft.bounds) is not None:
        if bounds.hi is None and "/" not in bounds.lo:
            raise UsageError(f"--bounds {bounds.lo}: expected LO..HI or a CIDR block")
        inclusive = bounds.inclusive or bounds.hi is None
        lo = parse_value(bounds.lo, draft.kind, options)
        hi = bounds.lo if bounds.hi is None else bounds.hi
        hi = parse_value(hi, draft.kind, options, last=inclusive or None)
    elif draft.columns.wrap:
        lo, hi, inclusive = (0, 360, False) if lo >= 0 and hi > 180 else (-180, 180, False)
    elif draft.kind == "time":
        if draft.columns.is_point and hi >= _LAST_DAY and "step" in options.unused:
            draft = replace(draft, step=_MINUTE)  # An axis cannot hold that day's own end.
        # Whole steps from 1970 keep cells on the clock's own minutes and days.
        step, epoch = np.timedelta64(draft.step), np.datetime64(0, "us")
        lo = epoch + (lo - epoch) // step * step
    if bounds is None and lo == hi:
        inclusive = True
    if draft.kind == "time":
        micros = hi.astype("M8[us]")
        hi = micros + np.timedelta64(int(inclusive or micros < hi), "us")
        return TimeAxis(lo, hi, draft.step, zone=options.timezone)
    if draft.kind == "float" or isinstance(lo, float) or isinstance(hi, float):
        return FloatAxis(
            lo, hi + max(1, abs(hi)) if lo == hi and not bounds else hi, **_cells(draft)
        )
    return IntAxis(lo, hi + inclusive, notation=draft.notation)


def _one_window(length: timedelta, step: timedelta, options: ReadOptions) -> TimeAxis:
    if length % step:
        advice = options.advise(": see {}", "step")
        raise UsageError(f"a window of {length} is no whole number of cells of {step}{advice}")
    # Only a day follows the zone's own clock.
    zone = (options if length == timedelta(days=1) else replace(options, timezone=None)).zone()
    start = datetime(1970, 1, 1, tzinfo=zone)
    return TimeAxis(start, start + length, step, zone=options.timezone)


def _cells(draft: _AxisDraft) -> dict[str, int]:
    return {} if draft.cells is None else {"cells": parse_value(draft.cells, "int", TYPED)}
