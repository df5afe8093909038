"""Writes each sketch to a file of its own, on any of Beam's file systems."""

import os
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.errors import IncompatibleSketches, SketchError
from beam_sketches.model.aliases import FilePath
from beam_sketches.model.keys import plain_key
from beam_sketches.model.origin import Origin
from beam_sketches.sketches.base import bytes_with_origin, origin_of
from beam_sketches.sketches.count_once import PartialSum
from beam_sketches.sketches.loading import from_bytes
from beam_sketches.storage import drafts, families, files, folders
from beam_sketches.storage.stored_keys import key_literal
from beam_sketches.transforms import graph, origins
from beam_sketches.transforms.beam_internals import with_strategy
from beam_sketches.transforms.merge import totals
from beam_sketches.transforms.windowing import windows


class _NameFn(beam.DoFn):
    """Emits (path, (pane, files, key, record, unsettled)). The last file is the sketch's own.

    With `arrivals`, several sketches may yet be added up to make one file. An unsettled one
    keeps its own record for that, and `record` is the one that the file is to have in the end.
    """

    def __init__(
        self, path: str, in_folder: bool, period: int, arrivals: origins.Arrivals | None
    ) -> None:
        super().__init__()
        self._path, self._in_folder = path, in_folder
        self._period, self._arrivals = period, arrivals

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[WindowedValue]:
        keyed, key, sketch = graph.split_key(element)
        key, bounds, own = plain_key(key), totals.stored_bounds(window), None
        if self._arrivals is not None:
            if (sketch := self._arrivals.admit(sketch, key, window, timestamp, pane)) is None:
                return
            own = origin_of(sketch)
        record = self._record(key_literal(key) if keyed else b"", window)
        unsettled = own is not None and own.may_repeat
        data = bytes_with_origin(sketch, own if unsettled else record)
        if keyed or bounds or self._in_folder or os.path.isdir(self._path):
            member = key  # The command names the members whose windows are not Beam's.
            if not isinstance(key, families.Member):
                member = families.Member(families.key_text(key) if keyed else None, bounds)
            writes = [(files.join(self._path, name), part) for name, part in member.files(data)]
        else:
            writes = [(self._path, data)]
        version = max(pane.index, 0), writes, repr(key), record and record.encode(), unsettled
        yield WindowedValue((writes[-1][0], version), window.max_timestamp(), (window,))

    def _record(self, literal: bytes, window: Any) -> Origin | None:
        """A file has one only where its name cannot say it all."""
        if not self._period:
            return Origin(key=literal) if literal else None
        return origins.window_origin(origins.bounds_of(window), self._period)._replace(key=literal)


def _write(group: tuple[str, Iterable[Any]], target: str) -> str:
    path, versions = group[0], list(group[1])
    writes = versions[0][1]
    if len(versions) > 1 or any(versions[0][4:]):
        writes = [*writes[:-1], (path, _added_up(path, versions))]
    for name, data in writes:
        drafts.write_file(name, data)
    if path != target:
        folders.delete_later_panes(path)
    return path


def _added_up(path: str, versions: list[Any]) -> bytes:
    shared = SketchError(
        f"several sketches would be written to {path}: "
        "apply MergeSketches first, or give them keys that differ as text (it leaves apart "
        "the local days of different lengths)"
    )
    if len({key for _, _, key, *_ in versions}) > 1:
        raise shared
    partial, record = PartialSum(), versions[0][3]
    try:
        for _, writes, *_ in versions:
            partial.add(from_bytes(writes[-1][1]))
        (total,) = partial.sums()
    except IncompatibleSketches as error:
        raise shared from error
    return bytes_with_origin(total, record and Origin.decode(record))


class _DropOvertakenFn(beam.DoFn):
    """A runner may deliver panes in any order, and an earlier one must not replace a later."""

    LATEST = userstate.ReadModifyWriteStateSpec("latest", beam.coders.VarIntCoder())

    def process(
        self,
        named: Any,
        latest: Any = beam.DoFn.StateParam(LATEST),  # noqa: B008
    ) -> Iterator[Any]:
        if (index := named[1][0]) >= (latest.read() or 0):
            latest.write(index)
            yield named


def _in_pane_order(named: beam.PCollection, windowing: Windowing) -> beam.PCollection:
    if not windows.has_panes(windowing):
        return named
    with_strategy(named, windows.without_merging(windowing))
    newer = named | "Latest" >> beam.ParDo(_DropOvertakenFn()).with_output_types(tuple[str, Any])
    return with_strategy(newer, windowing)


def _alone(named: Any) -> Any:
    return named[0], [named[1]]


class WriteSketches(beam.PTransform):
    """Writes each sketch to a file of its own, atomically, and emits the files' paths.

    A single bare sketch goes to the file `path`. Sketches with keys, windows or discarding panes
    go into the folder `path`, where `ReadSketches` and the command find them. Files
    of the same name are replaced, and others are left alone.

    A file holds the whole of its key and window so far. Each further pane rewrites it, whether
    panes accumulate or discard, so a replay after a restore counts nothing twice.

    Example:
        >>> write = bs.WriteSketches("gs://bucket/by_site")  # paths = sketches | write

    Args:
        path: A file or a folder, local or on any of Beam's file systems. One that ends in a
            slash is always a folder.

    Raises:
        SketchError: The input holds no sketches, or has panes that cannot be told apart. While
            the pipeline runs: two sketches would share a file, or a window is no span of time.
    """

    def __init__(self, path: FilePath) -> None:
        super().__init__()
        self._path = files.path_text(path)

    def display_data(self) -> dict[str, Any]:
        return {"path": self._path}

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        own, (sketches, arrivals) = sketches.windowing, totals.for_writing(self, sketches)
        discards = windows.has_panes(own) and not windows.repeats_events(own)
        in_folder = discards or self._path.endswith("/")
        name = _NameFn(self._path, in_folder, origins.period_of(own.windowfn), arrivals)
        named = sketches | "Name" >> beam.ParDo(name).with_output_types(tuple[str, Any])
        if sketches.is_bounded:
            # Only a bounded input can be searched for two sketches that would share a file.
            with_strategy(named, Windowing(sketches.windowing.windowfn))
            groups = named | beam.GroupByKey()
        else:
            groups = _in_pane_order(named, sketches.windowing) | "Alone" >> beam.Map(_alone)
        return groups | "Write" >> beam.Map(_write, self._path).with_output_types(str)
