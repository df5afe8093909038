"""GeoJSON: a collection of features in one document, or a feature a line."""

import codecs
import contextlib
import dataclasses
import json
import re
from collections.abc import Iterator, Mapping, Sequence

import pyarrow as pa

from beam_sketches.errors import SketchError
from beam_sketches.readers.formats import geometry
from beam_sketches.readers.formats.blocks import Block
from beam_sketches.readers.formats.json_lines import JsonLinesTable
from beam_sketches.readers.formats.table import Chunk, Piece
from beam_sketches.readers.options import Kind, ReadOptions
from beam_sketches.readers.sources.streams import Source, TextStream

_MAX_FEATURE_CHARACTERS = 2**28
_FEATURES = re.compile(r'"features"\s*:\s*\[')
_GAP = re.compile(r"[\s\x1e]*,?\s*")
_PROPERTY = "properties."
_DECODER = json.JSONDecoder()


def looks_like_geojson(start: bytes) -> bool:
    """Whether text starts with a feature, or with a collection of them."""
    text = start.decode(errors="replace").lstrip("\x1e \t\r\n")
    if not text.startswith("{"):
        return False
    try:
        first = _DECODER.raw_decode(text)[0]
    except (ValueError, RecursionError):  # It may only be longer than the start.
        return bool(re.search(r'"type"\s*:\s*"Feature(Collection)?"', text))
    kind = first.get("type")
    return kind == "FeatureCollection" or (kind == "Feature" and "geometry" in first)


class GeoJsonTable(JsonLinesTable):
    """A feature is a row. A property is the column `properties.name`, or just `name`."""

    default_axes = geometry.box_axes(geometry.BOX_COLUMNS)
    declared = dict.fromkeys(geometry.BOX_COLUMNS, "degrees")

    def __init__(
        self, source: Source, options: ReadOptions, stream: TextStream, wanted: Sequence[str]
    ) -> None:
        first = stream.start.decode(errors="replace").lstrip().partition("\n")[0]
        self._in_lines = first.rstrip().endswith("}") and not _FEATURES.search(first)
        self._in_lines &= first.startswith("{")
        self.unit = "line" if self._in_lines else "feature"
        super().__init__(source, options, stream, wanted)

    def _learn(self, block: Block) -> None:
        super()._learn(block)
        properties = (name for name in self.found if name.startswith(_PROPERTY))
        self.aliases = {name.removeprefix(_PROPERTY): name for name in properties}
        # A feature's own type says nothing. A feature a line is JSON Lines too, and keeps its id.
        hidden = self.aliases.keys() & {"type"} if self._in_lines else self.aliases.keys()
        own = (name for name in self.found if name not in hidden)
        self.found = list(dict.fromkeys([*own, *geometry.BOX_COLUMNS]))

    def pieces(self, piece_bytes: int) -> Iterator[Piece]:
        return super().pieces(piece_bytes) if self._in_lines else iter([self._data])

    def _blocks(self, piece: Piece) -> Iterator[Block]:
        if self._in_lines:
            yield from super()._blocks(piece)
            return
        number = 1
        for features in self._features():
            # JSON has no line end inside a string, so this changes no value.
            lines = (re.sub(r"[\r\n]\s*", " ", feature) + "\n" for feature in features)
            yield Block("".join(lines).encode(errors="surrogateescape"), number, len(features))
            number += len(features)

    def _features(self) -> Iterator[list[str]]:
        """The features' texts, some at a time, so that the document is never held whole."""
        decode = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode
        listed = _FEATURES.search(self._stream.start.decode(errors="replace")) is not None
        text, inside, closed = "", not listed, False
        with contextlib.closing(self._stream.read()) as parts:
            for part in parts:
                text += decode(part)
                if not inside and (opening := _FEATURES.search(text)):
                    text, inside = text[opening.end() :], True
                if inside and not closed:
                    features, text = _leading_objects(text)
                    closed = listed and text.startswith("]")
                    if features:
                        yield features
                if len(text) > _MAX_FEATURE_CHARACTERS:
                    break
        if closed and _FEATURES.search(text):
            raise SketchError(f"{self.source.label}: give each collection as a file of its own")
        if not closed and (listed or text.strip()):
            raise SketchError(
                f"{self.source.label}: the GeoJSON is cut short or damaged, at {text[:60]!r}"
            )

    def _parse_quickly(
        self, block: Block, kinds: Mapping[str, Kind], decimal: str | None
    ) -> Chunk | None:
        return None

    def _parse_slowly(self, block: Block, names: Sequence[str]) -> Chunk:
        chunk = super()._parse_slowly(block, names)
        fields = dict(zip(names, self._fields_of(names), strict=True))
        if not set(fields.values()) & (set(geometry.BOX_COLUMNS) - set(self._examples)):
            return chunk
        features = (json.loads(chunk.record(row).text) for row in range(len(chunk)))
        shapes = pa.array([json.dumps(each.get("geometry")) for each in features], pa.string())
        boxes = geometry.bounds(shapes, self.source.label)
        columns = {name: boxes.get(field, chunk.columns[name]) for name, field in fields.items()}
        return dataclasses.replace(chunk, columns=columns)


def _leading_objects(text: str) -> tuple[list[str], str]:
    """The whole objects that a text starts with, and the rest of it."""
    objects, at = [], 0
    with contextlib.suppress(ValueError, RecursionError):
        while (gap := _GAP.match(text, at)) and text.startswith("{", at := gap.end()):
            end = _DECODER.raw_decode(text, at)[1]
            objects.append(text[at:end])
            at = end
    return objects, text[at:]
