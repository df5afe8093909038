"""Writes a table's Parquet files: one row for each key and window, in the order of the keys."""

import contextlib
import itertools
import json
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from datetime import date, datetime
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.errors import IncompatibleSketches, SketchError
from beam_sketches.model.origin import Origin
from beam_sketches.model.time.calendar import micros_of
from beam_sketches.sketches.base import Sketch, bytes_with_origin, origin_of
from beam_sketches.sketches.count_once import PartialSum
from beam_sketches.sketches.loading import from_bytes
from beam_sketches.storage import files, table_keys, table_layout
from beam_sketches.storage.families import SUFFIX, Member
from beam_sketches.storage.sorting import Sorter
from beam_sketches.storage.stored_sketches import Window
from beam_sketches.storage.table_files import own_key_types
from beam_sketches.storage.table_keys import KeyTypes, NamedKey

ROW_GROUP_BYTES = 2**20
"""A reader that wants one sketch reads its whole row group, so groups are small."""

_ROW_OVERHEAD_BYTES = 400
"""Roughly what Python's objects add to a row in memory."""

_TIME = pa.timestamp("us", "UTC")
_ARROW_TYPES: dict[type | None, Any] = {
    None: pa.string(),
    str: pa.string(),
    bool: pa.bool_(),
    int: pa.int64(),
    float: pa.float64(),
    bytes: pa.binary(),
    datetime: _TIME,
    date: pa.date32(),
}


class TableRow(NamedTuple):
    """A row on its way into a table."""

    key: tuple[Any, ...]
    window: Window | None
    sketch: bytes
    record: bytes | None = None
    """None if `sketch` can be stored as it is. Otherwise its own record of origin decides whether
    it counts, and this is the record that the stored row is to have, or empty for none."""


def memory_of(row: TableRow) -> int:
    """About how many bytes a row takes in memory."""
    return len(row.sketch) + _ROW_OVERHEAD_BYTES


def row_order(row: TableRow) -> tuple[Any, ...]:
    """Sorts rows by key, with nulls first, and then by window."""
    order: list[Any] = []
    for part in row.key:
        order += part is not None, part
    return *order, row.window


def summed(rows: Iterable[TableRow]) -> Iterator[TableRow]:
    """The rows in order, with those of one key and window added up. Memory stays bounded."""
    sorter = Sorter(row_order, memory_of)
    for row in rows:
        sorter.add(row)
    for _, alike in itertools.groupby(sorter, lambda row: row[:2]):
        yield from _sum_of(alike)


def _sum_of(rows: Iterator[TableRow]) -> list[TableRow]:
    first, *second = itertools.islice(rows, 2)
    if not second and first.record is None:
        return [first]
    partial = PartialSum()
    try:
        for row in itertools.chain([first], second, rows):
            partial.add(from_bytes(row.sketch))
        sums = partial.sums()
    except IncompatibleSketches as error:
        raise IncompatibleSketches(
            f"several sketches have the key {first.key} and one window, and do not add up to one "
            f"row: apply MergeSketches first, or give them different keys ({error})"
        ) from error
    if first.record is None:
        origin = origin_of(from_bytes(first.sketch))
    else:
        origin = Origin.decode(first.record) if first.record else None
    return [first._replace(sketch=bytes_with_origin(total, origin)) for total in sums]


class TableFolder:
    """Replaces files in a table's folder, and keeps the folder one table."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._found: dict[str, list[str]] = {}
        """The files of each window, when the folder was last listed."""
        self._types: KeyTypes | None = None
        """The key columns of some file that is there."""

    def replace(self, name: str, keys: KeyTypes, rows: Iterable[TableRow]) -> list[str]:
        """Make these sorted rows the file's, and return its path. With no rows it is deleted."""
        window, shards = table_layout.parse_file_name(name) or ("", 0)
        if self._types is None or None in self._types.values():
            self._look(window)
        keys = self._fitted(keys)
        rows = iter(rows)
        first = next(rows, None)
        for other in self._found.get(window, ()):
            path = files.join(self._path, other)
            # Under another number of shards, a key's old row would stay beside its new one.
            resharded = table_layout.parse_file_name(other) != (window, shards)
            if resharded or other == name:
                _types_if_there(path)  # Refuses to replace a file that is not ours.
            if resharded or (other == name and first is None):
                files.delete(path)
        if first is None:
            return []
        _write_rows(path := files.join(self._path, name), keys, itertools.chain([first], rows))
        return [path]

    def _look(self, own_window: str) -> None:
        self._found = {}
        for name in files.list_folder(self._path) or ():
            if name.endswith(SUFFIX) and name[0] != ".":
                raise SketchError(f"{self._path} holds files of sketches: name a new folder")
            if parsed := table_layout.parse_file_name(name):
                self._found.setdefault(parsed[0], []).append(name)
        if others := [names for window, names in self._found.items() if window != own_window]:
            self._types = _types_if_there(files.join(self._path, others[-1][0]))

    def _fitted(self, keys: KeyTypes) -> KeyTypes:
        """SQL engines cast every file to the types of the first, so all must have the same."""
        if (stored := self._types) is None:
            return keys
        with contextlib.suppress(SketchError):
            common = table_keys.common_types([stored, keys])
            if all(kind in (None, common[name]) for name, kind in stored.items()):
                return common
        raise SketchError(
            f"the table {self._path} has the key columns {_described(stored)}, but these sketches "
            f"need {_described(keys)}: name a new folder, or give each column's type in keys="
        )


def _types_if_there(path: str) -> KeyTypes | None:
    """Another worker may have deleted a file since the folder was listed."""
    try:
        return own_key_types(path)
    except Exception:
        if files.exists(path):
            raise
        return None


def _described(keys: KeyTypes) -> str:
    return f"({', '.join(f'{n}: {k.__name__}' if k else n for n, k in keys.items())})"


@contextlib.contextmanager
def table_writer(
    folder: str, names: Sequence[str], members: Collection[Member]
) -> Iterator[Callable[[Member, Sketch], None]]:
    """Gives a function that takes each of these members' sketches, and then writes their table."""
    parts = [member.key.parts for member in members if isinstance(member.key, NamedKey)]
    keys: KeyTypes = {}
    for place, name in enumerate(names):
        try:
            keys |= table_keys.types_of(((key[place],) for key in parts), {name: None})
        except SketchError:  # One table had 7 where another had "7".
            keys[name] = str
    sorter = Sorter[TableRow](lambda row: (row.window, row_order(row)), memory_of)

    def add(member: Member, sketch: Sketch) -> None:
        key = getattr(member.key, "columns", {})
        values = (table_keys.converted(n, kind or str, key[n]) for n, kind in keys.items())
        sorter.add(TableRow(tuple(values), member.window, sketch.to_bytes()))

    yield add
    for window, rows in itertools.groupby(sorter, lambda row: row.window):
        _write_rows(files.join(folder, table_layout.file_name(window)), keys, rows)


def _write_rows(path: str, keys: KeyTypes, rows: Iterable[TableRow]) -> None:
    groups = _row_groups(rows)
    first = next(groups)
    schema = _schema(keys, first[0].window)
    described = [name for name in schema.names if name != table_layout.SKETCH_COLUMN]
    options = {"compression": "zstd", "use_dictionary": False, "write_statistics": described}
    with files.replacing(path) as file, pq.ParquetWriter(file, schema, **options) as writer:
        for group in itertools.chain([first], groups):
            writer.write_table(_as_arrow(group, schema))


def _schema(keys: KeyTypes, window: Window | None) -> Any:
    bound = pa.int64() if window is not None and isinstance(window[0], int) else _TIME
    fields = [
        *((name, _ARROW_TYPES[kind]) for name, kind in keys.items()),
        *((name, bound) for name in table_layout.WINDOW_COLUMNS),
        (table_layout.SKETCH_COLUMN, pa.binary()),
    ]
    described = [{"name": name, "type": kind and kind.__name__} for name, kind in keys.items()]
    footer = json.dumps({"version": table_layout.VERSION, "keys": described})
    return pa.schema(fields, {table_layout.FOOTER_KEY: footer})


def _row_groups(rows: Iterable[TableRow]) -> Iterator[list[TableRow]]:
    group, size = [], 0
    for row in rows:
        group.append(row)
        size += len(row.sketch)
        if size >= ROW_GROUP_BYTES:
            yield group
            group, size = [], 0
    if group:
        yield group


def _as_arrow(rows: Sequence[TableRow], schema: Any) -> Any:
    keys, windows, sketches, _ = zip(*rows, strict=True)
    numbers = {window: _as_numbers(window) for window in set(windows)}
    bounds = zip(*map(numbers.__getitem__, windows), strict=True)
    arrays = []
    for field, values in zip(schema, (*zip(*keys, strict=True), *bounds, sketches), strict=True):
        try:
            arrays.append(pa.array(values, field.type))
        except (pa.ArrowException, UnicodeError, OverflowError) as error:
            advice = f": {table_keys.as_text_advice(field.name)}" * (field.type != pa.string())
            raise SketchError(
                f"the column {field.name!r} cannot hold a key ({error}){advice}"
            ) from error
    return pa.Table.from_arrays(arrays, schema=schema)


def _as_numbers(window: Window | None) -> tuple[int | None, ...]:
    if window is None:
        return None, None
    return tuple(bound if isinstance(bound, int) else micros_of(bound) for bound in window)
