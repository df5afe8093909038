"""CSV and TSV."""

import csv
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from beam_sketches.errors import SketchError
from beam_sketches.model.time.lengths import NANOS_IN
from beam_sketches.readers.formats import escapes, headers
from beam_sketches.readers.formats.blocks import MAX_RECORD_BYTES, Block, Quoting
from beam_sketches.readers.formats.table import Chunk, Piece, Record
from beam_sketches.readers.formats.text_table import TextTable, decode_lines
from beam_sketches.readers.names import loose_pattern, simplify
from beam_sketches.readers.options import POINT_UNLESS_SHOWN, BadRow, Kind, ReadOptions
from beam_sketches.readers.sources.streams import Source, TextStream

MAX_TITLE_LINES = 1000
_SURPLUS_LINES = 100
_NO_DELIMITER = "\x1f"
_SPACES = " "


class DelimitedTable(TextTable):
    """Rows of fields under a header, which is the first line that has the wanted columns."""

    fixed_decimal = False
    _padded = False
    _backslashes = False
    _surplus = False

    def __init__(
        self, source: Source, options: ReadOptions, stream: TextStream, wanted: Sequence[str]
    ) -> None:
        super().__init__(source, options, stream)
        csv.field_size_limit(max(csv.field_size_limit(), 2 * MAX_RECORD_BYTES))
        head = stream.head.splitlines(keepends=True)[:MAX_TITLE_LINES]
        lines = [line.decode(errors="surrogateescape") for line in head]
        skipped = self._read_header(lines, wanted)
        self._data = Piece(sum(map(len, head[:skipped])), None, skipped + 1)

    def _read_header(self, lines: list[str], wanted: Sequence[str]) -> int:
        """Set the columns and the dialect, and return how many lines stand above the data."""
        options, label = self.options, self.source.label
        given = options.delimiter or ("\t" if options.format == "tsv" else None)
        search = headers.HeaderSearch(lines, self._split, given)
        if options.names is None:
            header = search.find(wanted, self._constants)
            self.found = [field.strip() for field in header.fields]
            if wanted:
                places = self.places(self._stored(dict.fromkeys(wanted, "label"))).values()
                search.check_title(header, list(places), label)
        else:
            self.found = list(options.names)
            header = search.first_of_width(len(self.found))
        self._delimiter = header.delimiter if len(header.fields) > 1 else given or _NO_DELIMITER
        self.decimal = None if self._delimiter == ";" else POINT_UNLESS_SHOWN
        self._padded = options.names is None and header.fields != self.found
        above = header.line + header.lines
        if options.quotes and self._delimiter != _SPACES:
            self._settle_quoting(above)
        if options.names is None and wanted:
            self._check_surplus(lines[above:][:_SURPLUS_LINES], list(places))
        return above

    def _settle_quoting(self, above: int) -> None:
        options, head = self.options, self._stream.head
        self._backslashes = options.escape == "backslash"
        if options.escape is None and b'\\"' in head:
            lines = decode_lines(head)[above:]
            self._backslashes = escapes.shows_backslashes(lines, self._delimiter, len(self.found))
        advice = options.advise(", or give {} if quotes are ordinary text here", "quotes", False)
        self._quoting = Quoting(
            self._delimiter, self._padded, self._backslashes, advice + self._escape_advice
        )

    @property
    def _escape_advice(self) -> str:
        advice = '; give {} if \\" stands for a quote'
        return "" if self._backslashes else self.options.advise(advice, "escape", "backslash")

    def _check_surplus(self, lines: list[str], places: Sequence[int]) -> None:
        """Rows may all end in a stray delimiter, or all start with a name that the header lacks."""
        data = "".join(lines).encode(errors="surrogateescape")
        rows = [(f, r.text) for f, r in self._records(Block(data, 1, len(lines))) if not r.filler]
        longer = [row for row in rows if len(row[0]) == len(self.found) + 1]
        # Most rows must have the extra field, and none may fit the header exactly.
        self._surplus = 2 * len(longer) > len(rows) and len(self.found) not in (
            len(f) for f, _ in rows
        )
        if self._surplus and headers.may_have_row_names(longer, self.found, places):
            raise self._short_header()

    def _short_header(self) -> SketchError:
        first, last = ("row", *self.found), (*self.found, "extra")
        return SketchError(
            f"{self.source.label}: the rows have one field more than the header has names, so the "
            "first may be a row's name, as R writes it"
            + self.options.advise(": give {} if it is", "names", first)
            + self.options.advise(", or {} if not", "names", last)
        )

    def _split(
        self, lines: list[str], delimiter: str, *, padded: bool
    ) -> Iterator[tuple[list[str], int]]:
        """Each record's fields, and the number of lines read so far."""
        if delimiter == _SPACES:
            return ((line.split(), count) for count, line in enumerate(lines, 1))
        quote = '"' if self.options.quotes else None
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded, quotechar=quote)
        return ((fields, reader.line_num) for fields in reader)

    def _records(self, block: Block) -> Iterator[tuple[list[str], Record]]:
        """The records that Arrow would count as rows: all but empty lines."""
        lines, start = decode_lines(block.data), 0
        plain = decode_lines(self._unescaped(block.data)) if self._backslashes else lines
        for fields, stop in self._split(plain, self._delimiter, padded=self._padded):
            if text := "".join(lines[start:stop]).rstrip("\r\n"):
                filler = self._is_filler(fields)
                reorders = not filler and self._reorders(fields)
                yield fields, Record(block.first_line + start, text, filler, reorders)
            start = stop

    def _unescaped(self, data: bytes) -> bytes:
        return escapes.doubled(data, self._delimiter) if self._backslashes else data

    @functools.cached_property
    def _simple_names(self) -> list[str]:
        return list(map(simplify, self.found))

    def _is_filler(self, fields: list[str]) -> bool:
        if not "".join(fields).strip():
            return True
        first, names = fields[0].lstrip(), self._simple_names
        if first[:1].isdigit():
            return False
        if first.startswith("#") and (len(fields) == 1 < len(names) or first[1:2] == " "):
            return len(fields) < len(names) or len(names) == 1
        if len(names) == 1:  # A label may well be spelled like its column.
            return [first.lstrip("\ufeff")] == self.found
        if simplify(first) not in names[:2]:
            return False
        # Given names may add the one that the file's own header lacks.
        short = (names[1:], names[:-1]) if self.options.names and len(names) > 2 else ()
        return list(map(simplify, fields)) in (names, *short)

    def _reorders(self, fields: list[str]) -> bool:
        names = self._simple_names
        if fields[0][:1].isdigit() or simplify(fields[0]) not in names:
            return False
        return len(names) > 1 and sorted(map(simplify, fields)) == sorted(names)

    @functools.cached_property
    def _named_width(self) -> int:
        return max((place + 1 for place, name in enumerate(self.found) if name), default=0)

    def _shape_fault(self, fields: list[str], needed: int) -> str | None:
        if self._surplus and len(fields) == len(self.found) + 1 and fields[-1].strip():
            raise self._short_header()
        if len(fields) >= self._named_width and not "".join(fields[len(self.found) :]).strip():
            return None
        return f"the row has {len(fields)} fields, but there are {len(self.found)} columns"

    def _parse_slowly(self, block: Block, names: Sequence[str]) -> Chunk:
        places = list(self.places(names).values())
        rows, records, malformed = [], [], []
        for fields, record in self._records(block):
            if record.filler:
                continue
            fault = self._shape_fault(fields, max(places) + 1)
            if '\\"' in record.text and self._quoting and (advice := self._escape_advice):
                # A backslash that escapes was first met after the start of the file.
                if fault:
                    fault += advice
                elif any("\\" in fields[at] for at in places) and self._is_escaped(record.text):
                    fault = f"a quote closes in the middle of a field{advice}"
            if fault:
                malformed.append(BadRow(self.source.label, record.line, fault, record.text))
            else:
                rows.append([fields[at].strip(" \t" if self._padded else "") for at in places])
                records.append(record)
        return self._text_chunk(names, rows, records, malformed)

    def _is_escaped(self, text: str) -> bool:
        return escapes.shows_backslashes([text], self._delimiter, len(self.found))

    def _suits_arrow(self, data: bytes) -> bool:
        if self._quoting and b"\\" in data and self._escape_advice:
            escaped = rb'\\"[^"\r\n%s]' % re.escape(self._delimiter.encode())
            if re.search(escaped, data):
                return False
        return self._delimiter != _SPACES and not (self._padded and b'"' in data)

    def _parse_quickly(
        self, block: Block, kinds: Mapping[str, Kind], decimal: str | None
    ) -> Chunk | None:
        if not self._suits_arrow(block.data) or block.data.startswith(b"\xef\xbb\xbf"):
            return None
        places = self.places(kinds)
        as_text = {str(place): pa.string() for place in places.values()}
        typed = {str(places[name]): self._arrow_type(kind, decimal) for name, kind in kinds.items()}
        # Arrow would read 0xFFFFFFFFFFFFFFFF as -1.
        hexadecimal = any(x in block.data and b"0" + x in block.data for x in (b"x", b"X"))
        safe = not hexadecimal and len(typed) == len(places) and typed != as_text
        records = functools.cache(lambda: [record for _, record in self._records(block)])
        for types in (typed, as_text) if safe else (as_text,):
            try:
                table = self._read_arrow(self._unescaped(block.data), types, decimal)
            except pa.ArrowInvalid:
                continue
            columns = {name: table[str(place)].combine_chunks() for name, place in places.items()}
            for name, column in columns.items():
                if self._padded and column.type == pa.string():
                    columns[name] = pc.ascii_trim(column, " \t")
            # A comment or a repeated header fails to convert, unless every column is text.
            if set(kinds.values()) <= {"label", "key"} and self._may_hold_filler(columns, places):
                return None
            return Chunk(columns, lambda row: records()[row])
        return None

    def _may_hold_filler(self, columns: Mapping[str, Any], places: Mapping[str, int]) -> bool:
        name, place = next(iter(places.items()))
        pattern = f"^(\\s*# .*|{loose_pattern(self.found[place])})$"
        found = pc.match_substring_regex(columns[name], pattern, ignore_case=True)
        return bool(pc.any(found).as_py())

    def _arrow_type(self, kind: Kind, decimal: str | None) -> object:
        unit = {"time": self.options.epoch, "duration": self.options.duration_unit}.get(kind)
        if kind in ("int", "number") or (unit in NANOS_IN and not self.options.time_format):
            return pa.int64()
        return pa.float64() if kind in ("float", "weight") and decimal else pa.string()

    def _read_arrow(
        self, data: bytes, types: Mapping[str, object], decimal: str | None
    ) -> pa.Table:
        has_quotes = self._quoting is not None and b'"' in data
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                column_names=[str(place) for place in range(len(self.found))],
                block_size=len(data) + 1,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self._delimiter,
                quote_char='"' if has_quotes else False,
                newlines_in_values=has_quotes,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[],
                decimal_point="," if decimal == "," else ".",
            ),
        )
