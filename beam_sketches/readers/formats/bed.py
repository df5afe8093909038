"""BED and its kin: zero-based starts, exclusive ends, and often no header."""

import itertools
import re
from collections.abc import Iterator, Sequence

from beam_sketches.readers.formats.delimited import DelimitedTable
from beam_sketches.readers.names import find_name, has_column, simplify

_PLACE = ("chrom", "start", "end")
_SIX = (*_PLACE, "name", "score", "strand")
_BED = (*_SIX, "thickStart", "thickEnd", "itemRgb", "blockCount", "blockSizes", "blockStarts")
_SIGNAL = ("signalValue", "pValue", "qValue")
_DIALECTS = {
    "bedgraph|bdg|bg": (*_PLACE, "value"),
    "narrowpeak": (*_SIX, *_SIGNAL, "peak"),
    "broadpeak": (*_SIX, *_SIGNAL),
    "gappedpeak": (*_BED, *_SIGNAL),
}
"""The columns for each suffix, or type of track."""
_OWN_NAMES = {
    "chrom": ("chrom", "chr", "chromosome"),
    "start": ("start", "chromStart"),
    "end": ("end", "chromEnd"),
}
BED_SUFFIX = rf"bed[0-9]*|{'|'.join(_DIALECTS)}"
_FIRST_LINE = re.compile(
    rb"\s*(?:#[^\r\n]*[\r\n]\s*)*+(?:(?:track|browser) |[A-Za-z]\S*\t[0-9]+\t[0-9]+\s)"
)


def looks_like_bed(head: bytes) -> bool:
    """Whether text starts as only BED does."""
    return bool(_FIRST_LINE.match(head))


class BedTable(DelimitedTable):
    """Fields split at tabs, or at spaces in a line that has too few tabs.

    A header's names win. The format's own still reach the columns that stand in their places.
    """

    fixed_decimal = True
    default_axes = (("position", "start", "end", False),)

    def _read_header(self, lines: list[str], wanted: Sequence[str]) -> int:
        self._delimiter = "\t"
        rows = [fields for fields, _ in self._split(lines, "\t", padded=False)]
        above = len(list(itertools.takewhile(self._is_filler, rows)))
        width = max([3, *map(len, rows[above : above + 1])])
        usual = self._usual_names("".join(lines[:above]))
        headers = (_header_in(line, width) for line in reversed(lines[:above]))
        header = next(filter(None, headers), [])
        named = list(self.options.names[:width]) if self.options.names else header
        for at in range(len(named), width):
            free = at < len(usual) and not self.options.names and not has_column(usual[at], named)
            named.append(usual[at] if free else f"column{at + 1}")
        self.found = named
        if not self.options.names:
            own = {
                name: next(filter(None, (find_name(other, named) for other in others)), named[at])
                for at, (name, others) in enumerate(_OWN_NAMES.items())
            }
            by_place = (pair for kin in (_BED, usual) for pair in zip(kin, named, strict=False))
            self.aliases = dict(by_place) | own
        self.default_key = named[0] if self.options.names else "chrom"
        return above

    def _usual_names(self, notes: str) -> Sequence[str]:
        for kind, names in _DIALECTS.items():
            typed = re.search(rf"type=\"?({kind})\b", notes, re.IGNORECASE)
            if typed or re.search(rf"\.({kind})\b", self.source.name):
                return names
        return _DIALECTS["bedgraph|bdg|bg"] if "bedGraph" in notes else _BED

    def _split(
        self, lines: list[str], delimiter: str, *, padded: bool
    ) -> Iterator[tuple[list[str], int]]:
        return ((_fields(line), count) for count, line in enumerate(lines, 1))

    def _is_filler(self, fields: list[str]) -> bool:
        if not "".join(fields).strip():
            return True
        first = fields[0].lstrip().partition(" ")[0]
        return _names_ends(fields) or first.startswith("#") or first in ("track", "browser")

    def _shape_fault(self, fields: list[str], needed: int) -> str | None:
        needed = max(needed, 3)
        return None if len(fields) >= needed else f"the row has {len(fields)} fields, not {needed}"

    def _suits_arrow(self, data: bytes) -> bool:
        return b"#" not in data or not re.search(rb"(?:^|[\r\n]) *#", data)


def _fields(line: str) -> list[str]:
    fields = line.rstrip("\r\n").split("\t")
    return fields if len(fields) > 2 else line.split()


def _names_ends(fields: Sequence[str]) -> bool:
    """Whether the second and the third field are names for a start and an end."""
    if len(fields) < 3 or fields[1].isdigit():
        return False
    start, end = simplify(fields[1]), simplify(fields[2])
    return bool(re.search("start|begin|from", start) and re.search("end|stop|^to$", end))


def _header_in(line: str, width: int) -> list[str]:
    """The names in a line above the data, or none if it is some other note."""
    fields = [field.strip() for field in _fields(line.lstrip("# "))]
    words = all(re.match(r"[^\W\d]", field) for field in fields)
    tabbed = line.count("\t") + 1 == width == len(fields) and line.startswith("#")
    return fields if _names_ends(fields) or (tabbed and words) else []
