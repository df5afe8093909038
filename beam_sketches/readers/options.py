"""The options for reading files, and the errors that reading can give."""

import codecs
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import Literal, NamedTuple

from beam_sketches.errors import InvalidEvent, SketchError
from beam_sketches.model.time.lengths import NANOS_IN
from beam_sketches.model.time.periods import find_zone

Kind = Literal["int", "float", "number", "weight", "time", "duration", "label", "key"]
"""How a column is read. A `number` column becomes integers if all of it is whole, else floats.

A `label` is text. So is a `key`, but it is only grouped by, so it may stay an Arrow dictionary.
"""

CHOICES = {
    "format": ("csv", "tsv", "jsonl", "parquet", "geojson", "bed", "gff"),
    "escape": ("double", "backslash"),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy", "ymd"),
    "repeated_hour": ("earlier", "later"),
    "epoch": (*NANOS_IN, "excel"),
    "duration_unit": tuple(NANOS_IN),
}
POINT_UNLESS_SHOWN = ".?"
"""The decimal mark until the rows show one: 1.234 is a fraction, and 1,234 is ambiguous."""


def one_of(texts: list[str]) -> str:
    """Choices for a message: a, b or c."""
    return " or ".join(filter(None, (", ".join(texts[:-1]), *texts[-1:])))


def as_keyword(name: str, *values: object) -> str:
    """An option, with any values to choose from, as a caller of `ReadBoxes` writes it."""
    return f"{name}={one_of([repr(value) for value in values])}"


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read files. An option that is None is detected from the file. See docs/files.md."""

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    quotes: bool = True
    escape: str | None = None
    names: tuple[str, ...] | None = None
    decimal: str | None = None
    date_order: str | None = None
    time_format: str | None = None
    timezone: str | None = None
    repeated_hour: str | None = None
    epoch: str | None = None
    duration_unit: str | None = None
    read_ahead: int = 0
    """How many blocks to parse ahead on threads. Zero if other workers need the cores."""
    spell: Callable[..., str] = as_keyword
    """Writes an option for a message: as a keyword, or as a flag of the command."""
    unused: frozenset[str] = frozenset()
    """The options that this caller could give but did not. Messages suggest only these."""

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            unset = (None, POINT_UNLESS_SHOWN) if name == "decimal" else (None,)
            if (value := getattr(self, name)) not in (*unset, *allowed):
                raise SketchError(f"{name} must be one of {list(allowed)}, not {value!r}")
        if self.delimiter is not None and not re.fullmatch("[\t\x01\x1f !#-~]", self.delimiter):
            raise SketchError(f"the delimiter must be one ASCII character, not {self.delimiter!r}")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except (LookupError, ValueError):
                raise SketchError(f"there is no text encoding {self.encoding!r}") from None
        self.zone()

    def advise(self, advice: str, name: str, *values: object) -> str:
        """`advice` with an option in place of its `{}`, or nothing if the option cannot help."""
        return advice.format(self.spell(name, *values)) if name in self.unused else ""

    def zone(self) -> tzinfo:
        """The zone of times that name none."""
        return UTC if self.timezone is None else find_zone(self.timezone)


class Ambiguous(Exception):
    """A value with two readings, such as 01/02/2024. It stops even a run that skips bad rows."""


class BadRow(NamedTuple):
    """A row that cannot be sketched. `line` counts Parquet's rows and GeoJSON's features."""

    file: str
    line: int
    reason: str
    text: str

    def error(self, unit: str = "line") -> InvalidEvent:
        """The error to raise where bad rows are not set aside."""
        return InvalidEvent(f"{self.file}, {unit} {self.line}: {self.reason}")


def quoted(value: object) -> str:
    """A value for a message: on one line, and short."""
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 80 else f"{text[:77]}..."
