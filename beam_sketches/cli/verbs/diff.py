"""beam-sketches diff"""

import argparse
import contextlib
import dataclasses
from typing import Any

from beam_sketches.cli import selection
from beam_sketches.cli.flags.arguments import Parser, UsageError
from beam_sketches.cli.output import Row, write_rows
from beam_sketches.cli.query import query_flags
from beam_sketches.cli.query.answers import Examiner, add_answer_flags
from beam_sketches.cli.query.query_targets import QueryTarget
from beam_sketches.errors import SketchError
from beam_sketches.sketches.answers.difference import subtract
from beam_sketches.sketches.answers.queries import RANGE_SUM, measure_of, queries_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage.families import Member

parse = query_flags.parse


def add_arguments(parser: Parser) -> None:
    parser.epilog = "Queries are asked of A - B. Without any, A, B and A - B are measured."
    parser.add_argument("sketch", metavar="A", help="a file, a folder or a table")
    parser.add_argument("second", metavar="B", help="the same")
    selection.add_output_path(parser, "also store A - B")
    add_answer_flags(parser)


def run(args: argparse.Namespace) -> None:
    ours, theirs = selection.select_both(args.sketch, args.second, args)
    members = sorted({*ours.family, *theirs.family} - {Member()}, key=Member.order) or [Member()]
    examiner, rows = Examiner(args, members), []
    with contextlib.ExitStack() as stack:
        names = {side.key_names for side in (ours, theirs) if list(side.family) != [Member()]}
        storing = selection.storing(args.output, members, names.pop() if len(names) == 1 else None)
        store = args.output and stack.enter_context(storing)
        for member, one, other in selection.pair_up(ours, theirs):
            change = QueryTarget(
                member, subtract(one, other), one.empty_copy(), ours.along or theirs.along
            )
            if store and not isinstance(change.answerer, Sketch):
                raise SketchError(
                    f"the difference of two {type(one).__name__}s can be asked but not stored: "
                    "leave out -o, or build with --sketch wavelet"
                )
            if store:
                store(member, change.answerer)
            if args.questions or args.queries:
                rows += examiner.ask(change)
            else:
                rows += _measure(examiner, change, one, other)
        if not rows and not (store or args.questions or args.queries):
            raise UsageError(f"ask something of A - B: {', '.join(change.flags)}")
        examiner.finish()
    if rows or args.questions:
        write_rows(rows, args.output_format)


def _measure(examiner: Examiner, change: QueryTarget, one: Sketch, other: Sketch) -> list[Row]:
    """The norms of A, B and A - B, or their totals if this kind of sketch has no norm."""
    asked: list[Any] = [(query, None)] if (query := measure_of(change.answerer)) else []
    if not asked and RANGE_SUM.method in queries_of(change.answerer):
        asked = [(RANGE_SUM, ",".join([".."] * one.domain.ndim))]
    return [
        row | {"of": name}
        for name, side in {"A": one, "B": other, "A - B": change.answerer}.items()
        for row in examiner.ask(dataclasses.replace(change, answerer=side), asked)
    ]
