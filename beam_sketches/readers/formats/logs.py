"""Logs that name their columns in a comment: Zeek's `#fields`, and the W3C's `#Fields:`."""

import dataclasses
import re
from collections.abc import Iterator, Sequence

from beam_sketches.errors import SketchError
from beam_sketches.readers.formats.delimited import DelimitedTable

_FIELDS = re.compile(r"#fields(?=\t)|#Fields:")
_START = re.compile(rb"(?:#[^\r\n]*[\r\n]+)*?(?:#fields\t|#Fields:)")


def looks_like_log(head: bytes) -> bool:
    """Whether the comments at the start of a text name its fields."""
    return bool(_START.match(head))


class LogTable(DelimitedTable):
    """Fields split at tabs, or at spaces where the rows have no tabs. Quotes are plain text."""

    fixed_decimal = True

    def _read_header(self, lines: list[str], wanted: Sequence[str]) -> int:
        above = next((at for at, line in enumerate(lines) if line[0] not in "#\r\n"), len(lines))
        notes = {words[0].lower(): words[1:] for words in map(str.split, lines[:above]) if words}
        self.found = notes.get("#fields") or notes.get("#fields:") or []
        self._delimiter = "\t" if "\t" in "".join(lines[above : above + 1]) else " "
        if types := dict(zip(self.found, notes.get("#types", ()), strict=False)):
            self.declared = {name: "time" for name, kind in types.items() if kind == "time"}
            self.options = dataclasses.replace(
                self.options,
                epoch=self.options.epoch or "s",
                duration_unit=self.options.duration_unit or "s",
            )
        return above

    def _split(
        self, lines: list[str], delimiter: str, *, padded: bool
    ) -> Iterator[tuple[list[str], int]]:
        for count, line in enumerate(lines, 1):
            if (mark := _FIELDS.match(line)) and line[mark.end() :].split() != self.found:
                raise SketchError(
                    f"{self.source.label}: the log names other fields further on: "
                    "give each part as a file of its own"
                )
            yield line.rstrip("\r\n").split("\t") if delimiter == "\t" else line.split(), count

    def _is_filler(self, fields: list[str]) -> bool:
        return not "".join(fields).strip() or fields[0].startswith("#")

    def _suits_arrow(self, data: bytes) -> bool:
        return self._delimiter == "\t" and not data.startswith(b"#") and b"\n#" not in data
