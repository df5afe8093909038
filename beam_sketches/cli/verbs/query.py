"""beam-sketches query"""

import argparse
import heapq
from operator import itemgetter

from beam_sketches.cli.flags.arguments import Parser, UsageError
from beam_sketches.cli.output import Row, write_rows
from beam_sketches.cli.query import query_flags
from beam_sketches.cli.query.answers import Examiner, add_answer_flags
from beam_sketches.cli.query.query_targets import QueryTarget, can_span, spanning
from beam_sketches.cli.selection import Selection

parse = query_flags.parse


def add_arguments(parser: Parser) -> None:
    parser.add_argument("sketch", metavar="SKETCH", help="a file, or a family's folder")
    parser.add_argument("--top", type=int, metavar="N", help="keep each query's N largest rows")
    add_answer_flags(parser, spanning=True)


def run(args: argparse.Namespace) -> None:
    _check_top(args)
    chosen = Selection([args.sketch], args)
    examiner = Examiner(args, list(chosen.family))
    rows: list[Row] = []
    for key, windows in chosen.by_key().items():
        asked = args.questions
        if across := chosen.spans and spanning(chosen, key, windows):
            _require_questions(args, across)
            rows += examiner.ask(across, [pair for pair in asked if can_span(across, pair[0])])
            rows += examiner.ask_file(across)
            # A norm or a product has no sum over windows, so each window gives its own.
            if not (asked := [pair for pair in asked if not can_span(across, pair[0])]):
                continue
        for member in windows:
            sketch = chosen.load(member)
            target = QueryTarget(member, sketch, sketch.empty_copy(), chosen.along)
            _require_questions(args, target)
            rows += examiner.ask(target, asked if across else None)
    examiner.finish()
    write_rows(rows if args.top is None else _largest(rows, args.top), args.output_format)


def _check_top(args: argparse.Namespace) -> None:
    if args.top is not None and args.top < 1:
        raise UsageError(f"--top {args.top}: expected a number of rows, at least 1")
    for question, _ in args.questions if args.top else ():
        if question.layout.on_axis:
            flag = query_flags.flag_of(question)
            raise UsageError(f"--top ranks amounts, but the answers of {flag} are places")


def _largest(rows: list[Row], count: int) -> list[Row]:
    """Each question's largest rows, since one question's values do not compare with another's."""
    by_question: dict[tuple[object, ...], list[Row]] = {}
    for row in rows:
        by_question.setdefault(tuple(map(row.get, ("query", "argument", "share"))), []).append(row)
    ranked = (heapq.nlargest(count, each, itemgetter("value")) for each in by_question.values())
    return [row for each in ranked for row in each]


def _require_questions(args: argparse.Namespace, target: QueryTarget) -> None:
    if not args.questions and not args.queries:
        raise UsageError(f"ask something: this sketch answers {', '.join(target.flags)}")
