"""GFF and GTF, whose positions count from 1 and include their ends.

They are read as BED's are counted, so that sketches and queries of the two formats agree.
"""

import functools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow.compute as pc

from beam_sketches.readers.formats.delimited import DelimitedTable
from beam_sketches.readers.formats.table import Derived
from beam_sketches.readers.names import find_name

GFF_SUFFIX = "gff[23]?|gtf"
_NAMES = ("seqid", "source", "type", "start", "end", "score", "strand", "phase", "attributes")
_ALIASES = {"chrom": "seqid", "seqname": "seqid", "feature": "type", "frame": "phase"}
_FIRST_LINE = re.compile(
    rb"\s*##gff-version|\s*(?:#[^\r\n]*[\r\n]\s*)*+"
    rb"(?:[^\t\r\n]+\t){3}[0-9]+\t[0-9]+\t[^\t\r\n]+\t[-+.?]\t[.012]\t"
)
_HEADER = re.compile(rb"(?:#[^\r\n]*[\r\n]+)*?(?:[^\t\r\n]*\t){3}[A-Za-z][^\t\r\n]*\t[A-Za-z]")
_NOT_A_FEATURE = re.compile(r"\s*$|#|>|(?:track|browser) |[A-Za-z*-]+\s*$")
"""Blank lines, comments, and the FASTA sequences that may close a file."""


def looks_like_gff(head: bytes, named: bool) -> bool:
    """Whether a file is GFF or GTF, by its name or its first line. One with a header is not."""
    return bool(named or _FIRST_LINE.match(head)) and not _HEADER.match(head)


class GffTable(DelimitedTable):
    """Nine fields split at tabs. Each attribute of the first lines is a column too."""

    fixed_decimal = True
    default_key = "chrom"
    default_axes = (("position", "start", "end", False),)
    found = _NAMES
    aliases = _ALIASES
    _from_one = ("start", "end")

    def _read_header(self, lines: list[str], wanted: Sequence[str]) -> int:
        self._delimiter = "\t"
        return next((at for at, line in enumerate(lines) if not _NOT_A_FEATURE.match(line)), 0)

    @functools.cached_property
    def _attributes(self) -> list[str]:
        texts = "\n".join(self.sample(["attributes"])["attributes"])
        return list(dict.fromkeys(re.findall(r"(?m)(?:^|;) *(\w+)[= ]", texts)))

    def _derive(self, name: str) -> Derived | None:
        if derived := super()._derive(name):
            return derived
        if (tag := find_name(name, self._attributes)) is None:
            return None

        def extract(attributes: Any) -> Any:
            pattern = f'(?:^|;) *{tag}[= ](?:"(?P<quoted>[^"]*)"|(?P<plain>[^;]*[^; ]))'
            return pc.binary_join_element_wise(*pc.extract_regex(attributes, pattern).flatten(), "")

        return Derived(["attributes"], extract)

    def _split(
        self, lines: list[str], delimiter: str, *, padded: bool
    ) -> Iterator[tuple[list[str], int]]:
        for count, line in enumerate(lines, 1):
            fields = line.rstrip("\r\n").split("\t")
            yield [*fields, ""] if len(fields) == len(_NAMES) - 1 else fields, count

    def _is_filler(self, fields: list[str]) -> bool:
        return bool(_NOT_A_FEATURE.match("\t".join(fields)))

    def _suits_arrow(self, data: bytes) -> bool:
        return not data.startswith(b"#") and b"\n#" not in data
