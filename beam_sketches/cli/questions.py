"""The table of queries. Each is a sketch's method, and its flag has the method's name."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

from beam_sketches.sketches.base import Sketch


def pixels(text: str) -> int | tuple[int, ...]:
    """A count, or one for each axis, such as 64x32."""
    counts = tuple(map(int, text.lower().split("x")))
    return counts if len(counts) > 1 else counts[0]


class Question(NamedTuple):
    """`takes` names the argument: a BOX, a CELL and a SKETCH are special, others use `convert`."""

    method: str
    takes: str | None
    help: str
    convert: Callable[[str], Any] = str

    @property
    def flag(self) -> str:
        """The flag that asks it."""
        return f"--{self.method.replace('_', '-')}"


QUESTIONS = {
    question.method: question
    for question in (
        Question("range_sum", "BOX", "the sum of the depths in a box"),
        Question("point", "CELL", "the depth of one cell"),
        Question("l2_norm", None, "the root of the sum of the squared depths"),
        Question("l1_norm", None, "the sum of the absolute depths"),
        Question("inner_product", "SKETCH", "the sum of this depth times another sketch's"),
        Question("heavy_hitters", "SHARE", "the cells that reach a share of the L2 norm", float),
        Question("max_depth", None, "the greatest depth"),
        Question("top_coefficients", "K", "the largest Haar coefficients", int),
        Question("hotspots", "K", "the densest regions", int),
        Question("heatmap", "PIXELS", "mean depths on a grid, such as 64 or 64x32", pixels),
        Question("histogram", "BUCKETS", "a piecewise-constant summary", int),
        Question("count_overlapping", "BOX", "the weight of the boxes that meet a box"),
        Question("join_size", "SKETCH", "the pairs that meet, with another sketch's boxes"),
        Question("distance", None, "how far the columns are from independent"),
        Question("union_volume", None, "the number of cells whose depth is not zero"),
        Question("moment", "K", "the sum of the absolute depths to a power", float),
    )
}

KEYWORDS: dict[str, dict[str, Any]] = {
    "confidence": {"type": float, "help": "of each interval; default: 0.95"},
    "nonnegative": {"action": "store_true", "help": "promise that no depth is negative"},
    "resolution": {"type": pixels, "help": "for --hotspots: regions an axis, such as 64x32"},
    "tolerance": {"type": float, "help": "for --union-volume and --moment: a depth taken for 0"},
}
"""Flags that are passed on to each query that has a keyword of their name."""


class _Ask(argparse.Action):
    """Keeps the questions in the order in which they were asked."""

    def __call__(self, parser: Any, args: Any, value: Any, option_string: Any = None) -> None:
        args.questions = [*args.questions, (self.const, value)]


def add_question_flags(parser: argparse.ArgumentParser) -> None:
    """Flags that fill `args.questions` with (question, argument) pairs."""
    group = parser.add_argument_group(
        "queries",
        "A BOX has LO..HI, LO..=HI, a value or a CIDR block for each axis, with commas between. "
        "`beam-sketches info` lists the queries that a sketch answers.",
    )
    for question in QUESTIONS.values():
        shape = {"type": question.convert, "metavar": question.takes}
        settings: dict[str, Any] = shape if question.takes else {"nargs": 0}
        settings |= {"dest": "questions", "default": [], "const": question, "help": question.help}
        group.add_argument(question.flag, action=_Ask, **settings)
    for name, settings in KEYWORDS.items():
        group.add_argument(f"--{name}", default=None, **settings)
    group.add_argument("--within", metavar="BOX", help="for --heatmap: the region to cover")
    add = parser.add_argument_group("queries from a file").add_argument
    add("--queries", metavar="FILE", help="boxes in columns AXIS_lo and AXIS_hi, or cells in AXIS")
    add("--id-column", metavar="COLUMN", help="repeated in the answers; default: id")
    add("--key-column", metavar="COLUMN", help="which key each query is for; default: key")


def flags_of(sketch: Sketch) -> list[str]:
    """The flags of the queries that a sketch answers."""
    return [question.flag for question in QUESTIONS.values() if hasattr(sketch, question.method)]
