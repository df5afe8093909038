"""BED and bedGraph: no header, zero-based starts and exclusive ends."""

import re
from collections.abc import Iterator, Sequence

from beam_sketches.readers.delimited import DelimitedTable
from beam_sketches.readers.names import simplify

_NAMES = (
    *("chrom", "start", "end", "name", "score", "strand"),
    *("thickStart", "thickEnd", "itemRgb", "blockCount", "blockSizes", "blockStarts"),
)
_FIRST_LINE = re.compile(
    rb"\s*(?:#[^\r\n]*[\r\n]\s*)*+(?:(?:track|browser) |[A-Za-z]\S*\t[0-9]+\t[0-9]+\s)"
)


def looks_like_bed(head: bytes) -> bool:
    """Whether text starts as only BED does."""
    return bool(_FIRST_LINE.match(head))


class BedTable(DelimitedTable):
    """Fields split at tabs, or at spaces in a line that has too few tabs."""

    fixed_decimal = True
    default_key = "chrom"
    default_axes = (("position", "start", "end", False),)

    def _read_header(self, lines: list[str], wanted: Sequence[str]) -> int:
        self._delimiter = "\t"
        rows = self._split(lines, "\t", padded=False)
        data = ((fields, count - 1) for fields, count in rows if not self._is_filler(fields))
        fields, above = next(data, ([], len(lines)))
        graph = ".bedgraph" in self.source.label.lower() or "bedGraph" in "".join(lines[:above])
        known = self.options.names or ((*_NAMES[:3], "value") if graph else _NAMES)
        width = max(len(fields), 3)
        self.found = [*known[:width], *(f"column{at + 1}" for at in range(len(known), width))]
        return above

    def _split(
        self, lines: list[str], delimiter: str, *, padded: bool
    ) -> Iterator[tuple[list[str], int]]:
        for count, line in enumerate(lines, 1):
            fields = line.rstrip("\r\n").split("\t")
            yield (fields if len(fields) > 2 else line.split()), count

    def _is_filler(self, fields: list[str]) -> bool:
        if not "".join(fields).strip():
            return True
        first = fields[0].lstrip().partition(" ")[0]
        header = len(fields) > 1 and simplify(fields[1]) in ("start", "chromstart")
        return header or first.startswith("#") or first in ("track", "browser")

    def _shape_fault(self, fields: list[str], needed: int) -> str | None:
        needed = max(needed, 3)
        return None if len(fields) >= needed else f"the row has {len(fields)} fields, not {needed}"

    def _suits_arrow(self, data: bytes) -> bool:
        return b"#" not in data or not re.search(rb"(?:^|[\r\n]) *#", data)
