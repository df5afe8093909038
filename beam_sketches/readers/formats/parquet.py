"""Parquet and GeoParquet. A field of a struct is the column `outer.inner`."""

import contextlib
import functools
import json
import uuid
from collections.abc import Generator, Iterator, Mapping, Sequence
from datetime import date, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.errors import SketchError
from beam_sketches.readers.formats import geometry
from beam_sketches.readers.formats.table import Chunk, Piece, Record, Table
from beam_sketches.readers.options import Kind, ReadOptions
from beam_sketches.readers.sources.streams import Source
from beam_sketches.readers.values.conversion import as_text
from beam_sketches.storage.files import open_file

_BATCH_ROWS = 2**17
_SAMPLE_ROWS = 2**12
_MILLIS_A_DAY = 86_400_000


def _leaves(fields: Any, above: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each column's path and type."""
    for field in fields:
        if pa.types.is_struct(kind := getattr(field.type, "storage_type", field.type)):
            yield from _leaves(kind, (*above, field.name))
        else:
            yield (*above, field.name), kind


def _is_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string())


def _key_type(kind: Any) -> type:
    """The Python type that holds every value of an Arrow type, or else str."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    tests = {
        int: pa.types.is_integer(kind) and kind != pa.uint64(),
        float: pa.types.is_floating(kind),
        bool: pa.types.is_boolean(kind),
        date: pa.types.is_date(kind),
        datetime: pa.types.is_timestamp(kind) and kind.unit != "ns",
    }
    return next((found for found, fits in tests.items() if fits), str)


class ParquetTable(Table):
    """Read by row groups, and only the wanted columns."""

    unit = "row"

    def __init__(self, source: Source, options: ReadOptions) -> None:
        super().__init__(source, options)
        with self._open() as file:
            self._metadata, schema = file.metadata, file.schema_arrow
            self._logical = {column.path: str(column.logical_type) for column in file.schema}
        leaves = list(_leaves(schema))
        self._paths = [path for path, _ in leaves]
        self.found = stored = [".".join(path) for path in self._paths]
        floats = (".".join(path) for path, kind in leaves if pa.types.is_floating(kind))
        self.declared = dict.fromkeys(floats, "float")
        self.key_types = {".".join(path): _key_type(kind) for path, kind in leaves}
        self._texts = {field.name for field in schema if _is_text(field.type)}
        self._geometry, box = self._find_geometry(schema)
        if not set(box) <= set(stored) and self._geometry in schema.names:
            box = geometry.BOX_COLUMNS
            self.found = stored + [name for name in box if name not in stored]
        if set(box) <= set(self.found):
            self.default_axes = geometry.box_axes(box)
            measured = (name for name in box if name in self.declared or name not in stored)
            self.declared |= dict.fromkeys(measured, "degrees")

    def _find_geometry(self, schema: Any) -> tuple[str | None, tuple[str, ...]]:
        """The main column of geometries, and those that may hold their bounding boxes."""
        marked = (name for name, kind in self._logical.items() if kind.startswith("Geo"))
        name, box = next(marked, None), geometry.BOX_COLUMNS
        with contextlib.suppress(LookupError, TypeError, ValueError):
            geo = json.loads(schema.metadata[b"geo"])
            name = geo["primary_column"]
            covering = geo["columns"][name]["covering"]["bbox"]
            box = tuple(".".join(covering[corner]) for corner in geometry.CORNERS)
        return name, box

    @contextlib.contextmanager
    def _open(self, dictionaries: Sequence[str] = ()) -> Iterator[Any]:
        with open_file(self.source.path) as file:
            try:
                # In nanoseconds, which is Arrow's default, INT96 wraps round after the year 2262.
                yield pq.ParquetFile(
                    file,
                    read_dictionary=list(dictionaries) or None,
                    buffer_size=2**20,
                    pre_buffer=False,
                    coerce_int96_timestamp_unit="us",
                )
            except (pa.ArrowException, OSError, UnicodeError) as error:
                raise SketchError(f"{self.source.label}: cannot read Parquet: {error}") from error

    def pieces(self, piece_bytes: int) -> Iterator[Piece]:
        piece, size, line = Piece(0, None, 1), 0, 1
        for index in range(self._metadata.num_row_groups):
            if size >= piece_bytes:
                yield piece._replace(stop=index)
                piece, size = Piece(index, None, line), 0
            group = self._metadata.row_group(index)
            size, line = size + group.total_byte_size, line + group.num_rows
        yield piece

    def _chunks(
        self, kinds: Mapping[str, Kind], piece: Piece | None, decimal: str | None
    ) -> Generator[Chunk, None, None]:
        keys = [name for name, kind in kinds.items() if kind == "key"]
        return self._read(list(kinds), piece or Piece(0, None, 1), _BATCH_ROWS, keys)

    def _first_chunk(self, names: Sequence[str]) -> Chunk | None:
        with contextlib.closing(self._read(names, Piece(0, None, 1), _SAMPLE_ROWS)) as chunks:
            return next(filter(None, chunks), None)

    def _read(
        self, names: Sequence[str], piece: Piece, rows: int, keys: Sequence[str] = ()
    ) -> Generator[Chunk, None, None]:
        if not self._metadata.num_rows:  # Writers leave such parts, some of them with no columns.
            return
        places, line, count = self.places(names), piece.first_line, len(self._paths)
        wanted = {self.found[at] if at < count else self._geometry: None for at in places.values()}
        shaped = max(places.values()) >= count
        coded = [found for name in keys if (found := self.found[places[name]]) in self._texts]
        with self._open(coded) as file:
            for group in range(self._metadata.num_row_groups)[piece.start : piece.stop]:
                for batch in file.iter_batches(rows, [group], list(wanted), use_threads=False):
                    shapes = _storage(batch.column(self._geometry)) if shaped else None
                    boxes = geometry.bounds(shapes, self.source.label) if shaped else {}
                    columns = {
                        name: self._column(batch, at, name in keys)
                        if at < count
                        else boxes[self.found[at]]
                        for name, at in places.items()
                    }
                    yield Chunk(columns, functools.partial(_record, columns, line))
                    line += batch.num_rows

    def _column(self, batch: Any, place: int, is_key: bool) -> Any:
        outer, *inner = self._paths[place]
        column = _storage(batch.column(outer))
        for name in inner:
            # Unlike `field`, `flatten` passes a missing struct on to its fields.
            column = _storage(column.flatten()[column.type.get_field_index(name)])
        if pa.types.is_dictionary(column.type):
            # Grouping by a key would only build the dictionary again.
            useful = is_key and len(column.dictionary) <= len(column) and not column.null_count
            if useful and _is_text(column.type):
                texts = self._as_text(column.dictionary, place)
                return pa.DictionaryArray.from_arrays(column.indices, texts, safe=False)
            column = column.dictionary_decode()
        if pa.types.is_integer(column.type) or pa.types.is_temporal(column.type):
            return column
        if pa.types.is_float32(column.type) or pa.types.is_float64(column.type):
            return column
        if (logical := self._logical.get(self.found[place])) == "Interval":
            return _intervals(column)
        if column.type == pa.binary(16):
            return _uuids(column, marked=logical == "UUID")
        return self._as_text(column, place)

    def _as_text(self, column: Any, place: int) -> Any:
        try:
            text = as_text(column)
            text.validate(full=True)
        except pa.ArrowException:
            raise SketchError(
                f"{self.source.label}: the column {self.found[place]!r} holds {column.type}, "
                "not numbers, times or text"
            ) from None
        return text


def _storage(column: Any) -> Any:
    """Unwrap an extension type, since Arrow knows different ones in different setups."""
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def _uuids(column: Any, marked: bool) -> Any:
    """Values of 16 bytes as UUID text. If not `marked` as UUIDs, printable ones stay text."""

    def as_written(value: bytes) -> str:
        text = value.decode(errors="surrogateescape")
        return text if text.isprintable() and not marked else str(uuid.UUID(bytes=value))

    coded = column.dictionary_encode()
    texts = list(map(as_written, coded.dictionary.to_pylist()))
    return pa.array(texts, pa.string()).take(coded.indices)


def _intervals(column: Any) -> Any:
    """Parquet's INTERVAL is three unsigned numbers: months, days and milliseconds."""
    words = np.frombuffer(column.buffers()[1], "<u4", 3 * len(column), 12 * column.offset)
    missing = column.is_null().to_numpy(zero_copy_only=False)
    months, days, millis = words.reshape(-1, 3).T.astype(np.int64) * ~missing
    millis += days * _MILLIS_A_DAY
    if not months.any():
        return pa.array(millis, pa.duration("ms"), mask=missing)
    texts = [f"{m} months " * bool(m) + f"{ms}ms" for m, ms in zip(months, millis, strict=True)]
    return pa.array(texts, pa.string(), mask=missing)


def _record(columns: Mapping[str, Any], first_line: int, row: int) -> Record:
    texts = {name: as_text(column[row : row + 1])[0].as_py() for name, column in columns.items()}
    return Record(first_line + row, json.dumps(texts, ensure_ascii=False))
