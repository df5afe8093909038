"""The argument parser, and the flags that several verbs share."""

import argparse
import dataclasses
import difflib
import re
import shlex
from collections.abc import Collection, Sequence
from datetime import timedelta
from typing import Any, NoReturn

from beam_sketches.errors import SketchError
from beam_sketches.model.time import lengths
from beam_sketches.readers.options import CHOICES, ReadOptions, one_of

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


class UsageError(SketchError):
    """The command line makes no sense."""


class Parser(argparse.ArgumentParser):
    """Raises its errors, takes no abbreviations, and lets a value start with a minus sign."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    @property
    def flags(self) -> list[str]:
        """Every flag that this parser knows."""
        return [flag for action in self._actions for flag in action.option_strings]

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")

    def parse(self, argv: Sequence[str], others: Collection[str] = ()) -> argparse.Namespace:
        """Parse a verb's arguments. `others` are further flags to suggest for a mistyped one."""
        valued = {flag for act in self._actions if act.nargs != 0 for flag in act.option_strings}
        tokens: list[str] = []
        for token in argv:
            flag = token.partition("=")[0]
            if tokens and tokens[-1] in valued and re.match(r"-[0-9.]", token):
                tokens[-1] += f"={token}"
            elif re.fullmatch(r"--\S+", flag) and flag not in self.flags and "--" not in tokens:
                close = difflib.get_close_matches(flag, [*self.flags, *others], 1)
                advice = "".join(f"; try {known}" for known in close)
                beyond = "; a runner's further flags go after --" if others else ""
                self.error(f"there is no flag {flag}{advice}{beyond}")
            else:
                tokens.append(token)
        return self.parse_intermixed_args(tokens)


def add_reading_flags(parser: Parser) -> None:
    """The flags for `ReadOptions`."""
    add = parser.add_argument_group("reading files and values").add_argument
    add("--format", choices=CHOICES["format"], help="default: from the file's content and name")
    add("--encoding", metavar="NAME", help="for text that is not Unicode, such as cp1252")
    add("--delimiter", metavar="CHAR", help="a character, tab or space; default: from the header")
    add("--no-quotes", dest="quotes", action="store_false", help='read " as ordinary text')
    add("--escape", choices=CHOICES["escape"], help='"" or \\" for a quote; default: as shown')
    add("--names", metavar="A,B,...", help="the columns of a file that has no header")
    add("--decimal", choices=CHOICES["decimal"], metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=CHOICES["date_order"], help="how to read 01/02/2024")
    add("--time-format", metavar="FORMAT", help="a strptime format, for unusual times")
    add("--timezone", metavar="ZONE", help="the zone of times that name none; default: UTC")
    add("--repeated-hour", choices=CHOICES["repeated_hour"], help="for when the clocks go back")
    add("--epoch", choices=CHOICES["epoch"], help="the unit of times that are numbers")
    add(
        "--duration-unit",
        choices=CHOICES["duration_unit"],
        help="the unit of durations that are numbers",
    )


def as_flag(name: str, *values: object) -> str:
    """A reading option, with any values to choose from, as the command spells it."""
    flag = name.replace("_", "-")
    if values in ((False,), (True,)):
        return f"--{flag}" if values[0] else f"--no-{flag}"
    texts = (",".join(value) if isinstance(value, tuple) else str(value) for value in values)
    words = ["space" if text == " " else shlex.quote(text) for text in texts]
    return f"--{flag} {one_of(words)}".rstrip()


TYPED = ReadOptions(decimal=".", spell=as_flag)
"""How numbers are read on the command line, whatever the files hold."""


def read_options(args: argparse.Namespace) -> ReadOptions:
    """What `add_reading_flags`' flags say."""
    fields = {field.name for field in dataclasses.fields(ReadOptions)}
    given = {name: value for name, value in vars(args).items() if name in fields}
    given["delimiter"] = _DELIMITER_NAMES.get(args.delimiter, args.delimiter)
    given["names"] = args.names and tuple(name.strip() for name in args.names.split(","))
    unused = {name for name, value in vars(args).items() if not value} ^ {"quotes"}
    if getattr(args, "like", None):
        unused -= {"type", "bounds", "cells", "step"}
    return ReadOptions(**given, spell=as_flag, unused=frozenset(unused))


def parse_length(flag: str, text: str) -> timedelta:
    """Read a positive length of time from the command line."""
    try:
        micros, nanos = divmod(lengths.parse_length(text), 1000)
    except ValueError:
        micros = nanos = 0
    if nanos or not micros:
        raise UsageError(f"{flag} {text}: expected a length of time, such as 90s, 15min or 1d")
    return timedelta(microseconds=micros)
