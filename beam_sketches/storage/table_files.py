"""Lists and reads the rows of one file of a table, which is Parquet or JSON Lines.

Listing reads every column but `sketch`. A sketch is read when its part is loaded.
"""

import base64
import binascii
import contextlib
import functools
import io
import json
import os
import threading
import uuid
import zlib
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator, Mapping
from datetime import UTC, date, datetime
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.errors import CorruptSketch, SketchError
from beam_sketches.model.time.calendar import time_at
from beam_sketches.sketches import loading
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage import files, table_layout
from beam_sketches.storage.families import Bound
from beam_sketches.storage.stored_sketches import Window
from beam_sketches.storage.table_keys import (
    KEY_TYPES,
    KeyTypes,
    first_part_text,
    text_of,
    utc_time,
)
from beam_sketches.storage.table_layout import PLAIN_KEY, SKETCH_COLUMN, WINDOW_COLUMNS

_MOST_CACHED_BYTES = 2**28
_FINGERPRINT_BYTES = 2**16
_JSON_BLOCK_BYTES = 2**20


class Row(NamedTuple):
    """A part that is a row of a table. It is at `offset` in the block `block` of its file."""

    file: "TableFile"
    block: int
    offset: int
    key: tuple[Any, ...]
    window: Window | None

    @property
    def path(self) -> str:
        return self.file.path

    def load(self) -> Sketch:
        return self._decoded(loading.from_bytes)

    def template(self) -> Sketch:
        return self._decoded(lambda data: loading.template_in(io.BytesIO(data)))

    def _decoded(self, decode: Callable[[bytes], Sketch]) -> Sketch:
        try:
            if (data := _as_bytes(self.file.sketch_at(self))).startswith(b"timeline:"):
                raise CorruptSketch(
                    'it holds a timeline from times="join", not a sketch: store the sketches '
                    "before they are joined"
                )
            return decode(data)
        except CorruptSketch as error:
            raise CorruptSketch(f"{self}: {error}") from error

    def __str__(self) -> str:
        return f"{self.path} (key {text_of(self.key)!r})" if self.key else self.path


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, bytes):
        return value
    with contextlib.suppress(binascii.Error, TypeError, ValueError):
        return base64.b64decode(value, validate=True)
    raise CorruptSketch(f"the column {SKETCH_COLUMN!r} holds {value!r:.40}, not bytes or base64")


class _BlockCache:
    """The sketches of the blocks that were read last, so that a block's rows cost one read."""

    def __init__(self) -> None:
        self._blocks: OrderedDict[Any, list[Any]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, name: Any, read: Callable[[], list[Any]]) -> list[Any]:
        with self._lock:
            if name in self._blocks:
                self._blocks.move_to_end(name)
                return self._blocks[name]
        block = read()
        with self._lock:
            if self._blocks.setdefault(name, block) is block:
                self._bytes += _size(block)
            while self._bytes > _MOST_CACHED_BYTES and len(self._blocks) > 1:
                self._bytes -= _size(self._blocks.popitem(last=False)[1])
        return block


def _size(block: list[Any]) -> int:
    return sum(len(value) for value in block if isinstance(value, bytes | str))


_cache = _BlockCache()


class _Replaced(Exception):
    """The file at a path is no longer the one that was opened."""


class TableFile:
    """One version of a file. A running stream may replace it with another at any time.

    Attributes:
        key_names: The key's columns.
        key_types: Their types if `WriteSketchTable` wrote the file, and otherwise None.
    """

    key_names: tuple[str, ...]
    key_types: KeyTypes | None = None

    def __init__(self, path: str, file: BinaryIO) -> None:
        self.path = path
        self._fingerprint = _fingerprint(file)
        self._id = uuid.uuid4().int
        self._newer_rows: dict[Any, Row] | None = None

    def blocks(self, keys: Collection[str] = ()) -> Iterator[list[Row]]:
        """The rows, a block at a time. Blocks that hold none of `keys` may be left out."""
        raise NotImplementedError

    def row_of_each_window(self) -> dict[Window | None, Row]:
        """One row for each window in the file."""
        return {row.window: row for block in self.blocks() for row in block}

    def count(self) -> int:
        """The number of rows."""
        return sum(map(len, self.blocks()))

    def _read_sketches(self, file: BinaryIO, block: int) -> list[Any]:
        raise NotImplementedError

    def sketch_at(self, row: Row) -> Any:
        """A row's stored sketch. If the file was replaced, that of the same key and window now."""
        if self._newer_rows is None:
            with contextlib.suppress(_Replaced):
                read = functools.partial(self._read_block, row.block)
                return _cache.get((self._id, row.block), read)[row.offset]
            blocks = open_table_file(self.path).blocks() if self.key_types is not None else ()
            self._newer_rows = {(new.key, new.window): new for block in blocks for new in block}
        if (newer := self._newer_rows.get((row.key, row.window))) is None:
            raise SketchError(f"{self.path} was replaced while it was being read: open it again")
        return newer.file.sketch_at(newer)

    def _read_block(self, block: int) -> list[Any]:
        with self._reopened() as file:
            return self._read_sketches(file, block)

    @contextlib.contextmanager
    def _reopened(self) -> Iterator[BinaryIO]:
        with _reading(self.path) as file:
            if _fingerprint(file) != self._fingerprint:
                raise _Replaced
            yield file

    def _name_keys(self, columns: Collection[str]) -> tuple[str, ...]:
        """The key columns of a file that another program wrote."""
        if SKETCH_COLUMN not in columns:
            raise CorruptSketch(
                f"{self.path} is not a sketch, nor a table of them: it has no column "
                f"{SKETCH_COLUMN!r}"
            )
        if "pane" in columns and "kind" in columns:
            return (PLAIN_KEY,)  # `PlainRows`, to which a sink may have added columns.
        return tuple(name for name in columns if not table_layout.is_reserved(name))

    def _rows(self, block: int, count: int, columns: Mapping[str, list[Any]]) -> list[Row]:
        """A block's rows, from the values in its columns. A column that is missing is null."""

        def together(names: Collection[str]) -> list[Any]:
            values = (columns.get(name) or [None] * count for name in names)
            return list(zip(*values, strict=True)) if names else [()] * count

        keys, bounds = together(self.key_names), together(WINDOW_COLUMNS)
        try:
            hash(tuple(keys))
            windows = {pair: _window(*pair) for pair in set(bounds)}
        except (TypeError, ValueError, OverflowError) as error:
            raise CorruptSketch(f"{self.path}: a key or window cannot be read: {error}") from error
        return [Row(self, block, n, keys[n], windows[bounds[n]]) for n in range(count)]


def _fingerprint(file: BinaryIO) -> tuple[int, int]:
    """A file's length and a checksum of its end, where Parquet says what is in it."""
    file.seek(0, os.SEEK_END)
    file.seek(max((size := file.tell()) - _FINGERPRINT_BYTES, 0))
    return size, zlib.crc32(file.read())


def _window(start: Any, end: Any) -> Window | None:
    if start is None and end is None:
        return None
    window = _bound(start), _bound(end)
    if not window[0] < window[1]:  # type: ignore[operator]
        raise ValueError(f"the window from {start} to {end} is empty")
    return window


def _bound(value: Any) -> Bound:
    if type(value) is int or isinstance(value, datetime):
        return value
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day, tzinfo=UTC)
    if isinstance(value, str):
        return utc_time(value)
    raise ValueError(f"{value!r} is no time")


@contextlib.contextmanager
def _reading(path: str) -> Iterator[BinaryIO]:
    with files.open_file(path) as file:
        try:
            yield file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            if getattr(error, "errno", None):  # Arrow reports damage as an OSError with none.
                raise
            raise CorruptSketch(f"{path}: the table's file is damaged: {error}") from error


class _ParquetFile(TableFile):
    """A block is a row group."""

    def __init__(self, path: str, file: BinaryIO) -> None:
        super().__init__(path, file)
        parquet = pq.ParquetFile(file)
        self._columns = parquet.schema_arrow.names
        self._metadata = parquet.metadata
        if footer := (parquet.metadata.metadata or {}).get(table_layout.FOOTER_KEY):
            self.key_types = self._read_footer(footer, parquet.schema_arrow.names)
        self.key_names = self._name_keys(self._columns)
        if self.key_types is not None:
            self.key_names = tuple(self.key_types)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_metadata": None}  # It is large, and is in the file.

    def _read_footer(self, text: bytes, columns: list[str]) -> KeyTypes | None:
        try:
            footer = json.loads(text)
            if footer["version"] > table_layout.VERSION:
                raise CorruptSketch(
                    f"{self.path} is a table of version {footer['version']}: "
                    "a newer release of beam_sketches is needed"
                )
            keys = {key["name"]: key["type"] and KEY_TYPES[key["type"]] for key in footer["keys"]}
        except (json.JSONDecodeError, LookupError, TypeError) as error:
            raise CorruptSketch(f"{self.path}: the table's footer is damaged") from error
        # Arrow keeps a footer through a copy, which may have other columns and repeat rows.
        ours = table_layout.parse_file_name(files.split(self.path)[1]) is not None
        return keys if ours and set(keys) <= set(columns) else None

    def _parquet(self, file: BinaryIO) -> Any:
        parquet = pq.ParquetFile(file, metadata=self._metadata, coerce_int96_timestamp_unit="us")
        self._metadata = parquet.metadata
        return parquet

    def count(self) -> int:
        return int(self._metadata.num_rows)

    def blocks(self, keys: Collection[str] = ()) -> Iterator[list[Row]]:
        firsts = {first_part_text(key, len(self.key_names)) for key in keys}
        return self._blocks(lambda group: not keys or _may_hold(group.column(0), firsts))

    def row_of_each_window(self) -> dict[Window | None, Row]:
        seen = set()

        def has_news(group: Any) -> bool:
            ranges = tuple(_only_value(group.column(len(self.key_names) + n)) for n in (0, 1))
            known = ranges in seen
            seen.add(ranges)
            return not known or _SEVERAL in ranges

        return {row.window: row for block in self._blocks(has_news) for row in block}

    def _blocks(self, wanted: Callable[[Any], bool]) -> Iterator[list[Row]]:
        """`wanted` judges a row group by its statistics, which only our own files must have."""
        names = [name for name in (*self.key_names, *WINDOW_COLUMNS) if name in self._columns]
        with _reading(self.path) as file:
            current = self
            if _fingerprint(file) != self._fingerprint:
                current = _ParquetFile(self.path, file)
            parquet = current._parquet(file)
            for block in range(parquet.num_row_groups):
                group = parquet.metadata.row_group(block)
                if self.key_types is None or wanted(group):
                    table = parquet.read_row_group(block, names, use_threads=False)
                    columns = {name: _values(table[name]) for name in names}
                    yield current._rows(block, group.num_rows, columns)

    def _read_sketches(self, file: BinaryIO, block: int) -> list[Any]:
        table = self._parquet(file).read_row_group(block, [SKETCH_COLUMN], use_threads=False)
        return list(table.column(0).to_pylist())


def _values(column: Any) -> list[Any]:
    if not pa.types.is_timestamp(column.type):
        return list(column.to_pylist())
    # Arrow's own conversion of times is slow, and imports pandas.
    ticks = column.combine_chunks().view(pa.int64()).to_pylist()
    a_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
    try:
        times = {tick: time_at(tick * 10**6 // a_second) for tick in set(ticks) - {None}}
    except OverflowError:
        raise OSError("a time is outside the years 1 to 9999") from None
    return list(map(times.get, ticks))


_SEVERAL = object()


def _only_value(column: Any) -> Any:
    """The value that every row of a row group has in a column, or else `_SEVERAL`."""
    known = column.statistics
    if known is not None and known.null_count == column.num_values:
        return None
    alike = known is not None and known.has_min_max and known.min_raw == known.max_raw
    return known.min_raw if alike else _SEVERAL


def _may_hold(column: Any, texts: Collection[str]) -> bool:
    """Whether a row group's least and greatest values leave room for one of these."""
    known = column.statistics
    if known is None or not known.has_min_max or "" in texts:
        return True
    if column.physical_type == "INT64" and known.logical_type.type in ("NONE", "INT"):
        numbers = (int(text) for text in texts if text.removeprefix("-").isdecimal())
        return any(known.min <= number <= known.max for number in numbers)
    return known.logical_type.type != "STRING" or any(known.min <= t <= known.max for t in texts)


class _JsonLinesFile(TableFile):
    """A block is a run of lines, and is numbered by its first byte."""

    def __init__(self, path: str, file: BinaryIO) -> None:
        super().__init__(path, file)
        self.key_names = self._name_keys(self._records(file, 0)[0])

    def blocks(self, keys: Collection[str] = ()) -> Iterator[list[Row]]:
        with _reading(self.path) as file:
            start = 0
            while start < self._fingerprint[0]:
                records, end = self._records(file, start), file.tell()
                names = (*self.key_names, *WINDOW_COLUMNS)
                columns = {name: [record.get(name) for record in records] for name in names}
                yield self._rows(start, len(records), columns)
                start = end if end > start else self._fingerprint[0]

    def _read_sketches(self, file: BinaryIO, block: int) -> list[Any]:
        return [record.get(SKETCH_COLUMN) for record in self._records(file, block)]

    def _records(self, file: BinaryIO, start: int) -> list[dict[str, Any]]:
        file.seek(start)
        try:
            records = [
                json.loads(line) for line in file.readlines(_JSON_BLOCK_BYTES) if line.strip()
            ]
        except ValueError as error:
            raise CorruptSketch(f"{self.path} is not a sketch, nor JSON Lines: {error}") from error
        if not all(isinstance(record, dict) for record in records):
            raise CorruptSketch(f"{self.path}: a line is not a JSON object")
        return records


def open_table_file(path: str) -> TableFile:
    """Open a file by what it begins with, since many sinks give their files no suffix."""
    with _reading(path) as file:
        return (_JsonLinesFile if file.read(1) == b"{" else _ParquetFile)(path, file)


def own_key_types(path: str) -> KeyTypes:
    """The key columns of a file that a writer finds in its folder, which must be one of ours."""
    with contextlib.suppress(CorruptSketch):
        if (types := open_table_file(path).key_types) is not None:
            return types
    raise SketchError(f"{path} is no file of a table of sketches: name a new folder")
