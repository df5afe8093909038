"""JSON Lines: an object a line. A nested field is the column `outer.inner`."""

import functools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.json

from beam_sketches.readers.formats.blocks import Block
from beam_sketches.readers.formats.table import Chunk, Record
from beam_sketches.readers.formats.text_table import TextTable, decode_lines
from beam_sketches.readers.names import loose_pattern
from beam_sketches.readers.options import BadRow, Kind, ReadOptions
from beam_sketches.readers.sources.streams import Source, TextStream
from beam_sketches.readers.values.split_times import parts_of

_SURROGATE = re.compile("[\ud800-\udfff]")


class _Number(str):
    """A JSON number as it was written, so that no digit is lost."""


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) != len(pairs):
        raise ValueError("a field is given twice")
    return fields


_DECODER = json.JSONDecoder(
    parse_int=_Number, parse_float=_Number, parse_constant=_Number, object_pairs_hook=_unique
)


def _flatten(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return str(value)
    return "" if value is None else json.dumps(value)


class JsonLinesTable(TextTable):
    """The columns are the fields of the first lines, and any wanted ones that come later.

    A missing field is an empty value.
    """

    def __init__(
        self, source: Source, options: ReadOptions, stream: TextStream, wanted: Sequence[str]
    ) -> None:
        super().__init__(source, options, stream)
        self._examples: dict[str, Any] = {}
        self._learn(self._first_block)
        for name in wanted:
            for part in () if self.has(name) else parts_of(name):
                self._search(part)
        self.found = [*self.found, *(name for name in source.sparse if not self.has(name))]

    def _learn(self, block: Block) -> None:
        for fields, _ in self._objects(block):
            for name, value in fields.items() if isinstance(fields, dict) else ():
                if self._examples.get(name) is None:
                    self._examples[name] = value
        self.found = list(self._examples)

    def _search(self, name: str) -> None:
        """Look through the file for a field, parsing only the lines that may have it."""
        inner = name.rpartition(".")[2]
        # Other letters may be written as escapes.
        mention = re.compile(f'(?i){loose_pattern(inner)}"\\s*:' if inner.isascii() else ":")
        for block in () if self.has(name) else self._blocks(self._data):
            for line in filter(mention.search, decode_lines(block.data)):
                self._learn(Block(line.encode(errors="surrogateescape"), 1, 1))
                if self.has(name):
                    return

    def _objects(self, block: Block) -> Iterator[tuple[dict[str, Any] | str, Record]]:
        """Each line's fields, or what is wrong with it."""
        for number, line in enumerate(decode_lines(block.data), block.first_line):
            if not (text := line.strip().lstrip("\ufeff")):
                continue
            fields: dict[str, Any] | str
            try:
                value = _DECODER.decode(text)
                fields = dict(_flatten(value)) if isinstance(value, dict) else "it is no object"
            except (ValueError, RecursionError) as error:
                fields = getattr(error, "msg", str(error))
            yield fields, Record(number, text)

    def _fields_of(self, names: Sequence[str]) -> list[str]:
        return [self.found[place] for place in self.places(names).values()]

    def _parse_slowly(self, block: Block, names: Sequence[str]) -> Chunk:
        wanted = self._fields_of(names)
        rows, records, malformed = [], [], []
        for fields, record in self._objects(block):
            if isinstance(fields, str):
                reason = f"the line is not a JSON object: {fields}"
                malformed.append(BadRow(self.source.label, record.line, reason, record.text))
                continue
            row = [_as_text(fields.get(name)) for name in wanted]
            if record.text.isascii() and _SURROGATE.search("".join(row)):
                reason = "an escape stands for half a character"
                malformed.append(BadRow(self.source.label, record.line, reason, record.text))
            else:
                rows.append(row)
                records.append(record)
        return self._text_chunk(names, rows, records, malformed)

    def _parse_quickly(
        self, block: Block, kinds: Mapping[str, Kind], decimal: str | None
    ) -> Chunk | None:
        fields = dict(zip(kinds, self._fields_of(list(kinds)), strict=True))
        types = {field: self._arrow_type(field, kinds[name]) for name, field in fields.items()}
        # Arrow also takes objects that span or share lines, which would miscount the lines.
        one_a_line = block.data.startswith(b"{") and block.data.count(b"\n{") + 1 == block.lines
        if not one_a_line or len(types) < len(fields) or any("." in field for field in types):
            return None
        try:
            table = pyarrow.json.read_json(
                pa.BufferReader(block.data),
                pyarrow.json.ReadOptions(use_threads=False, block_size=len(block.data) + 1),
                pyarrow.json.ParseOptions(pa.schema(types), unexpected_field_behavior="ignore"),
            )
            table.validate(full=True)
        except (pa.ArrowException, UnicodeError):
            return None
        if table.num_rows != block.lines:
            return None
        lines = functools.cache(lambda: decode_lines(block.data))
        columns = {name: table[field].combine_chunks() for name, field in fields.items()}
        return Chunk(columns, lambda row: Record(block.first_line + row, lines()[row].strip()))

    def _arrow_type(self, field: str, kind: Kind) -> Any:
        if not isinstance(self._examples.get(field), _Number):
            return pa.string()
        return pa.float64() if kind in ("float", "weight") else pa.int64()
