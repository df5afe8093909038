"""A flag for each query that some sketch declares, named after its method."""

import argparse
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from typing import Any

from beam_sketches.cli.flags.arguments import Parser, UsageError, parse_length
from beam_sketches.model.units import UNITS
from beam_sketches.readers.options import one_of
from beam_sketches.sketches.answers import queries
from beam_sketches.sketches.answers.queries import Answerer, QueryKind, Takes, queries_of
from beam_sketches.sketches.loading import declared_queries


def pixels(text: str) -> int | tuple[int, ...]:
    """A count, or one for each axis, such as 64x32."""
    counts = tuple(map(int, text.lower().split("x")))
    return counts if len(counts) > 1 else counts[0]


def shares(text: str) -> str:
    """Shares from 0 to 1 with commas between, perhaps after `AXIS=`."""
    if not all(0 <= share <= 1 for share in read_shares(text)[1]):
        raise argparse.ArgumentTypeError(
            f"expected shares from 0 to 1, such as 0.5,0.9, not {text}"
        )
    return text


def read_shares(text: str) -> tuple[str | None, list[float]]:
    """The axis, if one is named, and the shares."""
    axis, _, numbers = text.rpartition("=")
    return axis or None, [float(number) for number in numbers.split(",")]


def period(text: str) -> timedelta:
    """`hour`, `day`, or a length of time."""
    try:
        return parse_length("", {"hour": "1h", "day": "1d"}.get(text, text))
    except UsageError:
        raise argparse.ArgumentTypeError(
            f"expected hour, day, or a length such as 15min, not {text}"
        ) from None


_CONVERTERS: dict[Takes, Callable[[str], Any]] = {
    Takes.PIXELS: pixels,
    Takes.COUNT: int,
    Takes.SHARES: shares,
    Takes.NUMBER: float,
}


def flag_of(query: QueryKind) -> str:
    """The flag that asks a query."""
    return f"--{query.method.replace('_', '-')}"


_SHARED = [each for each in vars(queries).values() if isinstance(each, QueryKind)]
WITHIN_FLAGS = one_of(sorted(flag_of(query) for query in _SHARED if query.within))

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


def _add_flags(group: Any, asked: Iterable[QueryKind]) -> None:
    for query in asked:
        shape = {
            "type": _CONVERTERS.get(query.takes),
            "metavar": query.argument or query.takes.name,
        }
        settings: dict[str, Any] = {"nargs": 0} if query.takes is Takes.NOTHING else shape
        settings |= {"dest": "questions", "default": [], "const": query, "help": query.summary}
        group.add_argument(flag_of(query), action=_Ask, **settings)


def parse(parser: Parser, argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line, first adding the flags of single kinds if it may use one.

    Finding those flags imports every kind of sketch, which is slow, so it is done only when needed.
    """
    known = set(parser.flags) - {"-h", "--help"}
    if any(re.match("--|-h", word) and word.partition("=")[0] not in known for word in argv):
        own = (query for query in declared_queries().values() if flag_of(query) not in known)
        _add_flags(parser.add_argument_group("queries of a single kind of sketch"), own)
    return parser.parse(argv)


def add_question_flags(parser: argparse.ArgumentParser) -> None:
    """Flags that fill `args.questions` with (question, argument) pairs. `parse` adds the rest."""
    group = parser.add_argument_group(
        "queries",
        "A BOX has LO..HI, LO..=HI, a value or a CIDR block for each axis, with commas between. "
        "SHARES are such as 0.5,0.9, or AXIS=0.5 to name the axis that they lie along. "
        "Events are rounded outward to whole cells, so coarse cells inflate a peak: build with a "
        "--step as fine as the data's times. "
        "`beam-sketches info` lists the queries that a sketch answers.",
    )
    _add_flags(group, _SHARED)
    for name, settings in KEYWORDS.items():
        group.add_argument(f"--{name}", default=None, **settings)
    add = group.add_argument
    add("--within", metavar="BOX", help=f"for {WITHIN_FLAGS}: the region to cover")
    add(
        "--every", type=period, metavar="PERIOD", help="answer for each hour, day, or such as 15min"
    )
    add("--by", type=period, metavar="PERIOD", help="for --hotspots: hour, day, or such as 15min")
    add("--unit", choices=UNITS, help="measure sums in the axes' own units; default: cells")
    add = parser.add_argument_group("queries from a file").add_argument
    add("--queries", metavar="FILE", help="boxes in columns AXIS_lo and AXIS_hi, or cells in AXIS")
    add("--id-column", metavar="COLUMN", help="repeated in the answers; default: id")
    add("--key-column", metavar="COLUMN", help="which key each query is for; default: key")


def flags_of(sketch: Answerer) -> list[str]:
    """The flags of the queries that a sketch answers."""
    return list(map(flag_of, queries_of(sketch).values()))
