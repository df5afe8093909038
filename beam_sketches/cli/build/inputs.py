"""The files that `build` reads: their flags, the domain that they call for, and their ReadBoxes."""

import argparse
import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator, Sequence
from datetime import MAXYEAR, MINYEAR, timedelta

from beam_sketches.cli.build import axis_types, domain_flags
from beam_sketches.cli.build.survey import first_values, survey
from beam_sketches.cli.flags import axis_flags
from beam_sketches.cli.flags.arguments import Parser, UsageError, add_reading_flags, read_options
from beam_sketches.model.axes import IntAxis, TimeAxis
from beam_sketches.model.domain import Domain
from beam_sketches.model.time.along import MOST_WINDOWS, time_axis
from beam_sketches.model.time.calendar import MICROSECOND
from beam_sketches.readers.filters import parse_conditions
from beam_sketches.readers.formats.bed import BedTable
from beam_sketches.readers.formats.detection import open_table, with_sparse_fields
from beam_sketches.readers.formats.table import Table
from beam_sketches.readers.layout import AxisColumns, Layout, kind_of
from beam_sketches.readers.options import Kind
from beam_sketches.readers.sources import paths
from beam_sketches.readers.sources.streams import Source
from beam_sketches.readers.values import times
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.io.read_boxes import (
    PlannedRead,
    ReadPlan,
    Watch,
    limits_of,
)

Progress = Callable[[], contextlib.AbstractContextManager[Callable[[int], None]]]
"""Shows progress during a block, which reports each number of rows that it has read."""


def add_input_flags(parser: Parser) -> None:
    """Every flag that `open_inputs` reads."""
    parser.add_argument("files", nargs="+", metavar="FILE", help="files, globs, folders, or -")
    events = parser.add_argument_group("events")
    axis_flags.add_axis_flags(events)
    add = events.add_argument
    add("--weight", metavar="COLUMN", help="added to each cell of the box; default: 1")
    add("--spread", action="store_true", help="divide the weight among the box's cells")
    add("--prorate", action="store_true", help="weigh a box's edge cells by the share it covers")
    add(
        "--where",
        action="append",
        default=[],
        metavar="CONDITION",
        help="only rows such as status=ok or 'miles>=500'; may be repeated",
    )
    add(
        "--until",
        action="append",
        default=[],
        metavar="[AXIS=]END",
        help="the end of rows that have none yet",
    )
    add("--wrap", action="append", default=[], metavar="AXIS", help="an axis whose ends meet")
    add("--clip", action="store_true", help="cut boxes to the domain rather than refuse them")
    add("--rejects", metavar="FILE", help="write bad rows to this CSV file and carry on")
    add("--key", action="append", default=[], metavar="COLUMN", help="a sketch for each value")
    add("--no-key", action="store_true", help="one sketch for all of a BED file's chromosomes")
    domain_flags.add_domain_flags(parser)
    add_reading_flags(parser)


@contextlib.contextmanager
def open_inputs(args: argparse.Namespace) -> Iterator["Inputs"]:
    """Find the files. Standard input stays readable until the block ends."""
    with paths.event_files(args.files) as sources:
        yield Inputs(args, sources)


class Inputs:
    """Files, and which of their columns make an event."""

    def __init__(self, args: argparse.Namespace, sources: Sequence[Source]) -> None:
        self._args, self._options = args, read_options(args)
        axes = axis_flags.axis_columns(args.axis, args.inclusive)
        where = parse_conditions(args.where, self._options)
        self._layout = Layout(
            tuple(axes), args.weight, args.spread, tuple(args.key), None, args.prorate, where
        )
        self.sources = with_sparse_fields(sources, self._options, self._layout.names)
        first = self._first_table()
        axes = axes or axis_flags.default_axes(first, args.inclusive)
        names = [axis.name for axis in axes]
        if unknown := set(args.wrap) - set(names):
            raise UsageError(f"--wrap {unknown.pop()}: the axes are {', '.join(names)}")
        if args.key and args.no_key:
            raise UsageError("--key and --no-key contradict each other")
        keys = self._layout.labels
        if first is not None and first.default_key and not (keys or args.no_key):
            keys = (first.default_key,)
        wrapped = tuple(axis._replace(wrap=axis.name in args.wrap) for axis in axes)
        self._layout = dataclasses.replace(self._layout, axes=wrapped, labels=keys)
        self._layout = self._layout.with_until(axis_flags.per_axis("--until", args.until, names))
        self.keyed = bool(keys)
        self._firsts: dict[AxisColumns, domain_flags.FirstValues | None] = {}

    def _first_table(self) -> Table | None:
        """The first file that has any columns. Some writers leave empty files with none."""
        return next((table for table in self._tables() if table.found), None)

    def _tables(self, read_ahead: int = 0) -> Iterator[Table]:
        options = dataclasses.replace(self._options, read_ahead=read_ahead)
        return filter(None, (open_table(s, options, self._layout.names) for s in self.sources))

    def key_types(self) -> dict[str, type]:
        """Each key column's type: the one that all the files declare for it, or else text."""
        found: dict[str, set[type]] = {name: set() for name in self._layout.labels}
        for table in (table for table in self._tables() if table.found):
            for name, kinds in found.items():
                kinds.add(table.key_types.get(table.own_name(name) or "", str))
            if all(str in kinds for kinds in found.values()):
                break
        return {name: kinds.pop() if len(kinds) == 1 else str for name, kinds in found.items()}

    def choose_domain(
        self,
        progress: Progress,
        *,
        unbounded: bool = False,
        along: tuple[str, timedelta] | None = None,
    ) -> Domain:
        """The domain that the flags call for, with a pass over the files for any missing bounds."""
        args, layout = self._args, self._layout

        def find_extents(kinds: Sequence[Kind]) -> Sequence[domain_flags.Extent]:
            with progress() as report:
                tables, skip = self._tables(read_ahead=2), bool(args.rejects)
                return survey(tables, layout, kinds, skip_bad_rows=skip, report=report)

        return domain_flags.choose_domain(
            args,
            layout,
            self._options,
            self._first_values,
            find_extents,
            unbounded=unbounded,
            along=along,
        )

    def notes(self, domain: Domain) -> Iterator[str]:
        """Warnings where the files were read by the rules, but perhaps not as the user meant."""
        args, first = self._args, self._first_table()
        if isinstance(first, BedTable) and first.has("value") and not args.weight:
            yield "each row weighs 1: --weight value would weigh it by its value"
        for columns in axis_flags.fit_axes(self._layout.axes, domain):
            name, axis = columns.name, domain[columns.name]
            if isinstance(axis, IntAxis) and not (args.type or args.like):
                if axis_types.are_packed_dates(self._first_texts(columns, columns.lo)):
                    yield f"axis {name!r} holds numbers that look like dates: see --type time"
            elif isinstance(axis, TimeAxis) and columns.hi:
                yield from self._notes_on_ends(columns, columns.hi, axis)

    def _notes_on_ends(self, columns: AxisColumns, hi: str, axis: TimeAxis) -> Iterator[str]:
        if axis.start.year > MINYEAR and axis.stop.year == MAXYEAR and not self._args.bounds:
            yield f"axis {columns.name!r} runs to 9999: if that stands for no end, give --until"
        cut_short = columns.inclusive and (axis.step < timedelta(days=1) or self._args.prorate)
        if cut_short and any(map(times.is_date, self._first_texts(columns, hi))):
            yield (
                f"axis {columns.name!r}: an inclusive end that is a date covers that whole day "
                "only in cells of 1d, without --prorate"
            )

    def _first_values(self, columns: AxisColumns) -> domain_flags.FirstValues | None:
        if columns not in self._firsts:
            self._firsts[columns] = first_values(self._tables(), columns, self._layout.where)
        return self._firsts[columns]

    def _first_texts(self, columns: AxisColumns, name: str) -> list[str]:
        first = self._first_values(columns)
        return first.texts[name] if first else []

    def read_boxes(
        self,
        target: Domain | Sketch,
        *,
        along: str | None = None,
        window: timedelta | int | None = None,
        window_column: str | None = None,
        alone: bool = False,
        watch: Watch | None = None,
    ) -> PlannedRead:
        """The transform that reads the files. With `window`, a key ends in its window's start."""
        domain = target.domain if isinstance(target, Sketch) else target
        limits = limits_of(target, self._args.clip, along)
        if along is not None:
            followed = time_axis(domain, along)
            length = min(followed.stop - followed.start, timedelta(days=365))
            limits = limits._replace(longest=(along, MOST_WINDOWS * length))
        axes = axis_flags.fit_axes(self._layout.axes, domain)
        layout = dataclasses.replace(self._layout, axes=tuple(axes))
        layout.check([kind_of(axis) for axis in domain.axes], self._options)
        if window is not None:
            kind: Kind = "int" if isinstance(window, int) else "time"
            layout = _with_stamp(layout, domain, window_column, kind)
        elif window_column is not None:
            raise UsageError("--window-column goes with --window")
        # One core sketches and one reads. Further parsers would only take turns with them.
        parsers = min(2 * alone, max((os.cpu_count() or 1) - 2, 0))
        plan = ReadPlan(
            layout,
            limits,
            dataclasses.replace(self._options, read_ahead=parsers),
            dead_letters=bool(self._args.rejects),
            tuple_keys=len(layout.labels) > 1,
            period=window // MICROSECOND if isinstance(window, timedelta) else window,
            alone=alone,
            watch=watch,
        )
        return PlannedRead(plan, sources=self.sources)


def _with_stamp(layout: Layout, domain: Domain, column: str | None, kind: Kind) -> Layout:
    """The layout with the column that decides windows."""
    lows = {axis.lo: kind_of(domain[axis.name]) for axis in layout.axes}
    chosen = column or next((lo for lo in lows if lows[lo] == kind), None)
    if chosen is None or lows.get(chosen, kind) != kind:
        raise UsageError(
            f"this window needs a column of {'times' if kind == 'time' else 'whole numbers'}: "
            "a length such as 1d is for times, and a plain number for whole numbers"
            + ("" if column else "; or name the column with --window-column")
        )
    return dataclasses.replace(layout, stamp=(chosen, kind))
