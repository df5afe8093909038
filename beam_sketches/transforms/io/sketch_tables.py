"""Writes sketches to a table of Parquet files.

A file holds all the rows of one window, or of one shard of its keys, and is only ever replaced
whole. Its name follows from the window and the shard alone. So a retry writes the same file again,
and no row can be stored twice. In a stream the file's rows are kept in the runner's state, and the
file is written anew from them whenever a pane arrives.

Rows cross the shuffle in compressed packs, since Beam's cost for each element would otherwise
exceed all the rest.
"""

import pickle
import time
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.transforms import trigger, userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.errors import SketchError
from beam_sketches.model.aliases import FilePath
from beam_sketches.model.keys import plain_key
from beam_sketches.model.parameters import whole_number
from beam_sketches.sketches.base import Sketch, bytes_with_origin, origin_of
from beam_sketches.storage import files, table_keys, table_writing
from beam_sketches.storage.families import key_text
from beam_sketches.storage.stored_sketches import Window
from beam_sketches.storage.table_keys import KeyTypes, WindowedKey
from beam_sketches.storage.table_layout import PLAIN_KEY, file_name
from beam_sketches.storage.table_writing import TableFolder, TableRow
from beam_sketches.transforms import graph, origins
from beam_sketches.transforms.beam_internals import with_strategy
from beam_sketches.transforms.merge.totals import for_writing, lateness, stored_bounds
from beam_sketches.transforms.windowing import windows

_PACK_BYTES = 2**23
_LENGTH_BYTES = 8

_Entry = tuple[Any, ...]
"""The four fields of a `TableRow`. A stream adds the original key, the pane and the time.

Of two entries that came with one key, the later stands. Keys that only their columns' types make
equal, such as 7 and "7" in a column of text, are added up.
"""

_Pack = tuple[bytes, bytes]
"""The pickled types of some rows' keys, and the compressed rows."""


def _packed(rows: Sequence[_Entry]) -> bytes:
    """Only builtin types are pickled, so a job's state outlives any change to this package."""
    data = pickle.dumps(rows, protocol=5)
    return len(data).to_bytes(_LENGTH_BYTES) + bytes(pa.compress(data, "lz4", asbytes=True))


def _unpacked(pack: bytes) -> list[_Entry]:
    length = int.from_bytes(pack[:_LENGTH_BYTES])
    return list(pickle.loads(pa.decompress(pack[_LENGTH_BYTES:], length, "lz4")))


def _row(entry: _Entry) -> TableRow:
    return TableRow(*entry[:4])


def _key_parts(keys: KeyTypes | None, keyed: bool, key: Any) -> tuple[Any, ...]:
    """A key's value in each of the columns `keys`, or in the one column that is the default."""
    if type(key) is str and keys is not None and [*keys.values()] in ([None], [str]):
        return (key,)  # The commonest case, quickly.
    if isinstance(key, beam.Row):
        named, key = key.as_dict(), tuple(key)
    else:
        named = key._asdict() if hasattr(key, "_asdict") else {}
    if keys is None:
        key = plain_key(key)
        return (key_text(key) if isinstance(key, tuple) else key,) if keyed else ()
    if named and named.keys() == keys.keys():
        key = tuple(named[name] for name in keys)
    parts = key if isinstance(key, tuple) else (key,) * keyed
    if len(parts) != len(keys):
        found = f"the key {key!r:.200} has {len(parts)}" if keyed else "a sketch has no key"
        raise SketchError(f"keys={list(keys)} names {len(keys)} of a key's parts, but {found}")
    return tuple(
        plain_key(part) if kind is None else table_keys.converted(name, kind, plain_key(part))
        for (name, kind), part in zip(keys.items(), parts, strict=True)
    )


class _PackFn(beam.DoFn):
    """Gathers a bundle's sketches, and emits (file name, pack). A batch leaves its windows here.

    With `arrivals`, the sketches are not totals yet, and the writer will add them up.
    """

    def __init__(
        self,
        keys: KeyTypes | None,
        shards: int,
        sketches: beam.PCollection,
        arrivals: origins.Arrivals | None,
    ) -> None:
        super().__init__()
        self._keys, self._shards, self._arrivals = keys, shards, arrivals
        self._bounded, windowfn = sketches.is_bounded, sketches.windowing.windowfn
        self._period = origins.period_of(windowfn)
        # Each session is a window of its own, and a file for each would hold one row.
        self._one_file = self._bounded and windowfn.is_merging()

    def start_bundle(self) -> None:
        self._waiting: dict[tuple[Any, Window | None], list[_Entry]] = {}
        self._bytes = 0
        self._last: tuple[Any, Window | None] = GlobalWindow(), None

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[WindowedValue]:
        keyed, key, sketch = graph.split_key(element)
        if self._arrivals is not None:
            if (admitted := self._arrivals.admit(sketch, key, window, timestamp, pane)) is None:
                return
            sketch = admitted
        if window != self._last[0]:
            self._last = window, stored_bounds(window)
        bounds = self._last[1]
        if isinstance(key, WindowedKey):
            keyed, bounds, key = bool(key.parts), key.window, key.parts
        row = TableRow(_key_parts(self._keys, keyed, key), bounds, *self._encoded(sketch, window))
        place = None if self._bounded else window, None if self._one_file else bounds
        version = () if self._bounded else (ascii(plain_key(key)), pane.index, time.time_ns())
        self._waiting.setdefault(place, []).append(row + version)
        self._bytes += table_writing.memory_of(row)
        if self._bytes > _PACK_BYTES:
            yield from self.finish_bundle()

    def _encoded(self, sketch: Sketch, window: Any) -> tuple[bytes, bytes | None]:
        """A row's `sketch` and `record`. A stored row has a record only if windows overlap."""
        stored = None
        if self._period:
            stored = origins.window_origin(origins.bounds_of(window), self._period)
        if self._arrivals is None or (own := origin_of(sketch)) is None or not own.may_repeat:
            return bytes_with_origin(sketch, stored), None
        return bytes_with_origin(sketch, own), b"" if stored is None else stored.encode()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        waiting, self._waiting, self._bytes = self._waiting, {}, 0
        for (window, bounds), rows in waiting.items():
            types = pickle.dumps(table_keys.types_of((row[0] for row in rows), self._keys))
            window = window or GlobalWindow()
            # A shard with no rows is told too, since an earlier run may have left it a file.
            for shard, own in enumerate(self._by_shard(rows)):
                pair = file_name(bounds, shard, self._shards), (types, _packed(own))
                yield WindowedValue(pair, window.max_timestamp(), (window,))

    def _by_shard(self, rows: list[_Entry]) -> list[list[_Entry]]:
        if self._shards == 1:
            return [rows]
        shards: list[list[_Entry]] = [[] for _ in range(self._shards)]
        for row in rows:
            text = table_keys.text_of(row[0]).encode(errors="surrogatepass")
            shards[zlib.crc32(text) % self._shards].append(row)
        return shards


class _PackUnwindowedFn(_PackFn):
    """The same for a batch's totals with no windows. Beam is slow to pass a window or a pane."""

    def process(self, element: Any) -> Iterator[WindowedValue]:  # type: ignore[override]
        return super().process(element, self._last[0])


def _types_in(pair: tuple[str, _Pack]) -> bytes:
    return pair[1][0]


class _WriteFn(beam.DoFn):
    """Writes each file of a batch once. `types` are those of all the batch's packs."""

    def __init__(self, path: str) -> None:
        super().__init__()
        self._folder = TableFolder(path)

    def process(self, group: tuple[str, Iterable[_Pack]], types: list[bytes]) -> Iterator[str]:
        name, packs = group
        keys = table_keys.common_types(map(pickle.loads, types))
        rows = (_row(entry) for _, pack in packs for entry in _unpacked(pack))
        yield from self._folder.replace(name, keys, table_writing.summed(rows))


class _RewriteFn(beam.DoFn):
    """Keeps the rows of a stream's file in state, and writes the latest of each key."""

    PACKS = userstate.BagStateSpec(
        "packs", beam.coders.TupleCoder([beam.coders.BytesCoder(), beam.coders.BytesCoder()])
    )

    def __init__(self, path: str) -> None:
        super().__init__()
        self._folder = TableFolder(path)

    def process(
        self,
        group: tuple[str, Iterable[_Pack]],
        held: Any = beam.DoFn.StateParam(PACKS),  # noqa: B008
    ) -> Iterator[str]:
        name, packs, old = group[0], list(group[1]), list(held.read())
        new = [entry for _, pack in packs for entry in _unpacked(pack)]
        if not packs or (old and not new):
            return
        keys = table_keys.common_types(pickle.loads(types) for types, _ in (*old, *packs))
        entries = [entry for _, pack in old for entry in _unpacked(pack)] + new
        latest = {entry[4]: entry for entry in sorted(entries, key=lambda entry: entry[5:])}
        written = self._folder.replace(name, keys, table_writing.summed(map(_row, latest.values())))
        # Most panes only append to the state. It is rewritten once half of it is out of date.
        if len(entries) > 2 * len(latest):
            held.clear()
            packs = [(pickle.dumps(keys), _packed([*latest.values()]))]
        for pack in packs:
            held.add(pack)
        yield from written


def _as_they_come(summed: beam.PCollection) -> Windowing:
    """Gathers a window's packs until its end, unless its panes come early."""
    own = summed.windowing
    eager = windows.fires_early(own) or isinstance(own.windowfn, GlobalWindows)
    return Windowing(
        windows.without_merging(own).windowfn,
        trigger.Repeatedly(trigger.AfterCount(1)) if eager else trigger.DefaultTrigger(),
        trigger.AccumulationMode.DISCARDING,
        allowed_lateness=lateness(summed),
    )


class WriteSketchTable(beam.PTransform):
    """Writes sketches to a table of Parquet files, and emits the path of each file it writes.

    The table has one row for each key and window, with the key's columns, `window_start`,
    `window_end` and `sketch`. A row holds every event of its key and window so far, whether panes
    accumulate or discard. Each file is replaced in one step, so a retry leaves no row twice.

    A run replaces the windows that it writes, with all their keys, and leaves other windows alone.
    `ReadSketches`, `Timeline`, the command and any SQL engine can read the table.

    Example:
        >>> write = bs.WriteSketchTable("calls", keys=["country", "device"])  # sketches | write

    Args:
        path: A folder, local or on any of Beam's file systems.
        keys: A column's name for each part of the key. Each column takes the type of its values.
            To choose types, give a dict from name to `str`, `int`, `float`, `bool`, `bytes`, `date`
            or `datetime`. By default the whole key goes in a column named `key`.
        shards: The number of files for each window. One worker writes each file.

    Raises:
        SketchError: The input holds no sketches, a column's name is taken, or a stream's sessions
            have accumulating panes. While the pipeline runs: a key does not fit its columns, or the
            folder holds something other than this table.
    """

    def __init__(
        self,
        path: FilePath,
        *,
        keys: Sequence[str] | Mapping[str, type] | None = None,
        shards: int = 1,
    ) -> None:
        super().__init__()
        self._path = files.path_text(path)
        self._keys = None if keys is None else table_keys.declared_keys(keys)
        self._shards = whole_number("shards", shards, 1, 4096)

    def display_data(self) -> dict[str, Any]:
        keys = ", ".join([PLAIN_KEY] if self._keys is None else self._keys)
        return {"path": self._path, "keys": keys, "shards": self._shards}

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        summed, arrivals = for_writing(self, sketches)
        bounded, sessions = sketches.is_bounded, sketches.windowing.windowfn.is_merging()
        if sessions and not bounded and windows.repeats_events(sketches.windowing):
            raise SketchError(
                "a session that grows after it has fired would be stored under both its windows, "
                "and counted twice: use discarding panes"
            )
        plain = bounded and arrivals is None and sketches.windowing.is_default()
        kind = _PackUnwindowedFn if plain else _PackFn
        pack = beam.ParDo(kind(self._keys, self._shards, sketches, arrivals))
        packs = summed | "Pack" >> pack.with_output_types(tuple[str, tuple[bytes, bytes]])
        with_strategy(packs, Windowing(GlobalWindows()) if bounded else _as_they_come(summed))
        if bounded:
            # Every file must give a column the same type, whichever keys it happens to hold.
            types = packs | "Types" >> beam.Map(_types_in).with_output_types(bytes)
            distinct = beam.pvalue.AsList(types | "DistinctTypes" >> beam.Distinct())
            write = beam.ParDo(_WriteFn(self._path), distinct)
        else:
            write = beam.ParDo(_RewriteFn(self._path))
        return packs | "ByFile" >> beam.GroupByKey() | "Write" >> write.with_output_types(str)
