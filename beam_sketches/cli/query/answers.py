"""Asks a sketch the questions on the command line, and lays the answers out as rows."""

import argparse
import contextlib
import functools
import inspect
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from beam_sketches.cli import selection, wording
from beam_sketches.cli.flags import axis_flags
from beam_sketches.cli.flags.arguments import Parser, UsageError, add_reading_flags, read_options
from beam_sketches.cli.output import Row, add_output_flags, warn
from beam_sketches.cli.query import hotspots_by_period, query_flags
from beam_sketches.cli.query.asked_boxes import AskedBoxes
from beam_sketches.cli.query.query_boxes import Whole, parse_box
from beam_sketches.cli.query.query_targets import QueryTarget
from beam_sketches.errors import InvalidEvent, SketchError
from beam_sketches.model.axes import CategoryAxis, FloatAxis, TimeAxis
from beam_sketches.model.domain import Domain
from beam_sketches.model.estimate import Estimate, format_number
from beam_sketches.model.time.along import time_spans
from beam_sketches.model.units import cell_measure
from beam_sketches.readers.names import list_columns
from beam_sketches.sketches.answers.queries import HOTSPOTS, MEAN, QueryKind, Takes, box_query
from beam_sketches.sketches.answers.result_rows import ESTIMATES, split_places
from beam_sketches.storage.families import Member
from beam_sketches.storage.stored_sketches import SketchFile, lined_up

if TYPE_CHECKING:
    from beam_sketches.cli.query.query_file import QueryFile

_MOST_NOTES = 5
_OWN_COLUMNS = {"query", "argument", "axis", "share", "value", "lower", "upper", "unit"}
_COUNTS_CELLS = (
    "sums count cells: unless the sketch was built with --spread, "
    "--unit real gives them in the axes' own units"
)


def add_answer_flags(parser: Parser, *, spanning: bool = False) -> None:
    """Every flag that `Examiner` reads."""
    add_output_flags(parser)
    query_flags.add_question_flags(parser)
    axis_flags.add_axis_flags(parser.add_argument_group("columns of a file of queries"))
    selection.add_family_flags(parser, spanning=spanning)
    add_reading_flags(parser)


@contextlib.contextmanager
def _spelled_as_flags() -> Iterator[None]:
    """Rewrite advice in a sketch's errors, such as `search=True`, as the command's flags."""
    try:
        yield
    except InvalidEvent:
        raise  # It quotes the user's own values.
    except SketchError as error:
        pattern = r"\b(\w+)=True|(?<=ask for )(nonnegative)|(?<=a larger )(size)"
        raise SketchError(re.sub(pattern, r"--\1\2\3", str(error))) from error


@functools.cache
def _parameters(method: Callable[..., Any]) -> Iterable[str]:
    return inspect.signature(method).parameters


class Examiner:
    """Puts the same questions to each member of a family."""

    def __init__(self, args: argparse.Namespace, members: Sequence[Member]) -> None:
        self._args, self._options, self._members = args, read_options(args), members
        self._file: QueryFile | None = None
        self._notes: dict[str, None] = {}
        optional = (*query_flags.KEYWORDS, "unit", "by", "every")
        self._unused = {name for name in optional if getattr(args, name) is not None}
        # Most keys of a family have the same axes, so each box is read once for all of them.
        self._boxes = functools.lru_cache(maxsize=64)(self._read_boxes)
        if args.every and args.queries:
            raise UsageError("--every cuts the boxes of flags, and not those of --queries")
        if not args.queries and (args.axis or args.inclusive or args.id_column or args.key_column):
            raise UsageError("--axis, --inclusive, --id-column and --key-column go with --queries")
        if args.within and not any(query.within for query, _ in args.questions):
            raise UsageError(f"--within goes with {query_flags.WITHIN_FLAGS}")

    def ask(
        self, target: QueryTarget, asked: Sequence[tuple[QueryKind, Any]] | None = None
    ) -> list[Row]:
        """The answers to some questions: by default, to the flags and then to the file."""
        chosen = self._args.questions if asked is None else asked
        rows = [row for pair in chosen for row in self._ask_one(target, *pair)]
        return rows + self.ask_file(target) if asked is None else rows

    def finish(self) -> None:
        """Refuse a flag that none of the queries used, and print the gathered warnings."""
        if self._unused:
            raise UsageError(f"--{min(self._unused)} means nothing to these queries of this sketch")
        for note in list(self._notes)[:_MOST_NOTES]:
            warn(note)
        if (more := len(self._notes) - _MOST_NOTES) > 0:
            warn(f"and {more:,} more such notes")

    def _ask_one(self, target: QueryTarget, question: QueryKind, given: Any) -> list[Row]:
        target.check_answers(question)
        arguments, keywords = self._arguments(target, question, given)
        rows: list[Row] = []
        for box, periods in self._calls(target, question, given):
            answer = self._call(target, question, *arguments, **keywords, **box)
            has_argument = question.takes is not Takes.NOTHING and type(answer) is Estimate
            columns = {"argument": given} if has_argument or question.takes is Takes.BOX else {}
            if question.layout.searched and not answer.complete:
                self._note_missed(target, question, answer.floor)
            for row, period in zip(question.layout.rows(answer), periods, strict=False):
                found = columns | keywords | period | split_places(row, target.frame)
                rows.append(self._finished(target, question, found))
        return rows

    def _arguments(
        self, target: QueryTarget, question: QueryKind, given: Any
    ) -> tuple[list[Any], Row]:
        """A method's arguments other than a box, and keywords that its rows also show."""
        takes = question.takes
        if takes in (Takes.NOTHING, Takes.BOX):
            return [], {}
        if takes is Takes.CELL:
            cell = parse_box(given, target.frame, self._options, cell=True, whole=target.whole)
            return [cell.cells(0)], {}
        if takes is Takes.SKETCH:
            return [self._partner(given, target)], {}
        if takes is not Takes.SHARES:
            return [given], {}
        (axis, shares), flag = query_flags.read_shares(given), query_flags.flag_of(question)
        if not question.layout.on_axis:
            if axis is not None:
                raise UsageError(f"{flag} {given}: give only shares, such as 0.5,0.95")
            return [shares], {}
        ordered = [n for n, each in target.frame.items() if not isinstance(each, CategoryAxis)]
        if (axis := axis or (ordered[0] if len(ordered) == 1 else None)) not in ordered and ordered:
            raise UsageError(
                f"{flag} {given}: name one of the axes {', '.join(ordered)}, as in {ordered[0]}=0.5"
            )
        return [shares], {"axis": axis}

    def _calls(
        self, target: QueryTarget, question: QueryKind, given: Any
    ) -> Iterator[tuple[Row, Iterable[Row]]]:
        """For each call of the method: its `lo` and `hi`, and the period of each of its rows."""
        if question.takes is not Takes.BOX and not question.within:
            yield {}, itertools.repeat({})
            return
        self._unused.discard("every")
        text = (self._args.within or "..") if question.within else given
        flag = "--within" if question.within else query_flags.flag_of(question)
        whole = target.occupied if question.within or question is MEAN else target.whole
        zone = wording.zone_name(target.frame)
        place = target.frame, zone, target.along, tuple(whole)
        boxes, periods = self._boxes(flag, text, question is MEAN, *place)
        if self._args.every and question.takes is Takes.BOX and question.layout == ESTIMATES:
            if periods:
                yield dict(zip(("lo", "hi"), boxes.corners(slice(None)), strict=True)), periods
            return
        for row, period in enumerate(periods):
            yield dict(zip(("lo", "hi"), boxes.corners(row), strict=True)), itertools.repeat(period)

    def _read_boxes(
        self,
        flag: str,
        text: str,
        is_mean: bool,
        frame: Domain,
        zone_name: str | None,
        along: str | None,
        whole: Whole,
    ) -> tuple[AskedBoxes, list[Row]]:
        """A flag's box, or with `--every` its pieces, and the columns that name each one."""
        box = parse_box(text, frame, self._options, whole=whole)
        self._notes |= {f"{flag} {text}: {each}": None for each in box.caveats(mean=is_mean)}
        if self._args.every is None:
            return box, [{}]
        timed = [along] if along else list(time_spans(frame))
        if len(timed) != 1:
            raise UsageError(f"--every needs a sketch with one time axis, not {len(timed)}")
        zone = wording.zone_of(frame, self._args.timezone or zone_name)
        return box.by_period(timed[0], self._args.every, zone)

    def _call(self, target: QueryTarget, question: QueryKind, *arguments: Any, **named: Any) -> Any:
        """Ask one query, passing on those of the keyword flags that its method takes."""
        by_periods = question is HOTSPOTS and (self._args.by or target.spans)
        method = getattr(target.answerer, "range_sum" if by_periods else question.method)
        names = {*_parameters(method.__func__), *["resolution"] * bool(by_periods)}
        given = {name: getattr(self._args, name) for name in query_flags.KEYWORDS.keys() & names}
        keywords = {name: value for name, value in given.items() if value is not None}
        self._unused -= keywords.keys()
        if not by_periods:
            with _spelled_as_flags():
                return method(*arguments, **named, **keywords)
        self._unused.discard("by")
        place = target.answerer, target.frame, target.corners
        zone = wording.zone_of(target.frame, self._args.timezone)
        with _spelled_as_flags():
            return hotspots_by_period.hotspots(
                *place, arguments[0], self._args.by, zone, **keywords
            )

    def _finished(self, target: QueryTarget, question: QueryKind, found: Row) -> Row:
        """Add the member's columns to an answer, and put it in the units that were asked for."""
        member = selection.member_columns(target.member).items()
        row = {f"key_{n}" if n in _OWN_COLUMNS or n in found else n: value for n, value in member}
        row |= {"query": question.method} | found
        unit, frame = self._args.unit, target.frame
        table = self._args.output_format == "table"
        if question.counts_cells and (unit or table):
            self._unused.discard("unit")
            factor = cell_measure(frame, unit).factor
            row |= {name: row[name] * factor for name in ("value", "lower", "upper")}
            row["unit"] = wording.unit_name(question, frame, unit)
            if unit is None and any(isinstance(axis, FloatAxis) for axis in frame.axes):
                self._notes[_COUNTS_CELLS] = None
        if not table:
            return row
        timed = any(isinstance(axis, TimeAxis) for axis in frame.axes)
        if question is HOTSPOTS and timed and not (self._args.by or target.spans):
            self._notes["for hot spots by the clock, add --by hour or --by day"] = None
        return wording.for_people(row, frame, wording.zone_of(frame, self._args.timezone))

    def _note_missed(self, target: QueryTarget, question: QueryKind, floor: float) -> None:
        if question.counts_cells:
            floor *= cell_measure(target.frame, self._args.unit).factor
        searchless = question.method == "top_coefficients" and not target.answerer.options.get(
            "search"
        )
        key = "" if target.member.key is None else f" of {target.member.key!r}"
        note = (
            f"{query_flags.flag_of(question)}{key}: some below {format_number(floor)} may have "
            f"been missed: build with {'--search or ' * searchless}a larger --size"
        )
        self._notes[note] = None

    def _partner(self, path: str, target: QueryTarget) -> Any:
        """The second sketch of a product: a file, or in a family the same key and window."""
        others = selection.Selection([path], self._args, strict=False)
        member = target.member if target.member in others.family else Member()
        if member not in others.family:
            selection.check_same_parts([target.member, *others.family])
            return target.answerer.empty_copy()
        other, paths = (
            others.load(member),
            (SketchFile(self._args.sketch), others.family[member][0]),
        )
        return lined_up(target.answerer, other, *paths, overlay=self._args.overlay)

    def ask_file(self, target: QueryTarget) -> list[Row]:
        """The answers to `--queries`, if it was given."""
        if not self._args.queries:
            return []
        rows: list[Row] = []
        if self._file is None:
            from beam_sketches.cli.query.query_file import read_query_file

            self._file = read_query_file(self._args, target.frame, target.member.key is not None)
            self._rows_of: dict[str | None, list[int]] = {}
            for row, key in enumerate(self._file.keys or ()):
                self._rows_of.setdefault(key, []).append(row)
            rows += self._ask_absent_keys(target, self._file)
        return [*rows, *self._ask_rows(target, self._file)]

    def _ask_absent_keys(self, target: QueryTarget, file: "QueryFile") -> Iterator[Row]:
        """Answer the queries whose key has no sketch. It had no events, so an empty one answers."""
        absent = self._rows_of.keys() - {member.key for member in self._members}
        if keys := sorted(key for key in absent if key is not None and not self._args.key):
            warn(f"these keys have no sketch, and are answered as empty: {list_columns(keys)}")
        for key in keys:
            yield from self._ask_rows(QueryTarget(Member(key), target.empty, target.empty), file)

    def _ask_rows(self, target: QueryTarget, file: "QueryFile") -> Iterator[Row]:
        key = target.member.key
        if not (rows := range(len(file.ids)) if file.keys is None else self._rows_of.get(key, [])):
            return
        target.check_answers(query := box_query(target.answerer, cells=file.are_cells))
        boxes, picked = file.boxes, np.asarray(rows)
        corners = [boxes.cells(picked)] if query.takes is Takes.CELL else boxes.corners(picked)
        answer = self._call(target, query, *corners)
        for row, found in zip(rows, query.layout.rows(answer), strict=True):
            found = {"id": file.ids[row]} | split_places(found, target.frame)
            yield self._finished(target, query, found)
