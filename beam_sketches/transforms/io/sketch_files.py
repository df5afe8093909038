"""Sketches to files and back, on any of Beam's file systems."""

import contextlib
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import (
    GlobalWindow,
    GlobalWindows,
    IntervalWindow,
    WindowFn,
)
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.errors import CorruptSketch, SketchError
from beam_sketches.model.aliases import FilePath
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.keys import plain_key
from beam_sketches.model.time.along import following_axes
from beam_sketches.model.time.calendar import micros_of
from beam_sketches.storage import drafts, families, files, folders, parts
from beam_sketches.transforms import graph, lineage
from beam_sketches.transforms.beam_internals import get_note, set_note, with_strategy
from beam_sketches.transforms.merge import panes
from beam_sketches.transforms.windowing import windows
from beam_sketches.transforms.windowing.stored_windows import likely_windows


def _bounds(window: Any) -> tuple[families.Bound, families.Bound] | None:
    if isinstance(window, GlobalWindow):
        return None
    if not isinstance(window, IntervalWindow):
        raise SketchError(f"a window of type {type(window).__name__} cannot name a file")
    return families.time_bounds(window.start.micros, window.end.micros)


class _NameFn(beam.DoFn):
    """Emits (path, (version, files)), where the last of the files is the sketch at that path."""

    def __init__(self, path: str, in_folder: bool) -> None:
        super().__init__()
        self._path, self._in_folder = path, in_folder

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[WindowedValue]:
        keyed, key, sketch = graph.split_key(element)
        bounds = _bounds(window)
        if keyed or bounds or self._in_folder or os.path.isdir(self._path):
            member = key  # The command names the members whose windows are not Beam's.
            if not isinstance(key, families.Member):
                member = families.Member(
                    families.key_text(plain_key(key)) if keyed else None, bounds
                )
            named = member.files(sketch.to_bytes())
            writes = [(files.join(self._path, name), data) for name, data in named]
        else:
            writes = [(self._path, sketch.to_bytes())]
        version = max(pane.index, 0), writes
        yield WindowedValue((writes[-1][0], version), window.max_timestamp(), (window,))


def _write_latest(group: tuple[str, Iterable[Any]], target: str) -> str:
    path, versions = group[0], sorted(group[1], key=lambda version: version[0])
    if len({index for index, _ in versions}) < len(versions):
        raise SketchError(
            f"several sketches would be written to {path}: "
            "apply MergeSketches first, or give them keys that differ as text (it leaves apart "
            "the local days of different lengths)"
        )
    for name, data in versions[-1][1]:
        drafts.write_file(name, data)
    if path != target:
        folders.delete_later_panes(path)
    return path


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


def _in_pane_order(named: beam.PCollection, totals: beam.PCollection) -> beam.PCollection:
    # Behind a user's step with state, a pane's index says nothing of which sketch is the later.
    if not all(branch.has_panes and not branch.stateful for branch in lineage.branches(totals)):
        return named
    with_strategy(named, windows.without_merging(totals.windowing))
    newer = named | "Latest" >> beam.ParDo(_DropOvertakenFn()).with_output_types(tuple[str, Any])
    return with_strategy(newer, totals.windowing)


def _warn_of_shared_files(sketches: beam.PCollection) -> None:
    """A stream cannot be searched for two sketches of one name, but the graph shows this cause."""
    merges = (source for source, _ in lineage.sources(sketches))
    if not sketches.is_bounded and any(get_note(each, "several_lengths") for each in merges):
        warnings.warn(
            "when the clocks change, MergeSketches gives the day of 23 or 25 hours a profile of "
            "its own, and that and the other days' profile would replace each other's file: "
            "put the number of cells of each sketch's time axis in its key",
            stacklevel=2,
        )


def _alone(named: Any) -> Any:
    return named[0], [named[1]]


class WriteSketches(beam.PTransform):
    """Writes each sketch to a file of its own, atomically, and emits the files' paths.

    A single bare sketch goes to the file `path`. Sketches with keys, windows or discarding panes
    go into the folder `path`, where `ReadSketches` and the command find them. Keys become text.
    Files of the same name are replaced, and others are left alone.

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
        graph.check_sketches(self, sketches)
        _warn_of_shared_files(sketches)
        own = sketches.windowing
        discards = windows.has_panes(own) and not windows.repeats_events(own)
        name = _NameFn(self._path, discards or self._path.endswith("/"))
        # One file holds all of a key and window, so a replay in other panes rewrites that file.
        sketches = panes.totals(sketches)
        named = sketches | "Name" >> beam.ParDo(name).with_output_types(tuple[str, Any])
        if sketches.is_bounded:
            # Only a bounded input can be searched for two sketches that would share a file.
            with_strategy(named, Windowing(sketches.windowing.windowfn))
            groups = named | beam.GroupByKey()
        else:
            groups = _in_pane_order(named, sketches) | "Alone" >> beam.Map(_alone)
        return groups | "Write" >> beam.Map(_write_latest, self._path).with_output_types(str)


class _Stored(NamedTuple):
    """The files that add up to one key's sketch in one window, whose bounds are microseconds."""

    key: str | None
    window: tuple[int, int] | None
    paths: list[str]


def _micros(bound: families.Bound) -> int:
    return bound * 10**6 if isinstance(bound, int) else micros_of(bound)


def _find(pattern: str) -> list[_Stored]:
    groups: dict[Any, _Stored] = {}
    for path in folders.find_sketches(pattern):
        member = folders.member_at(path)
        key, bounds = (None, None) if member is None else (member.key, member.window)
        window = None if bounds is None else (_micros(bounds[0]), _micros(bounds[1]))
        place = path if member is None else (files.split(path)[0], key, window)
        groups.setdefault(place, _Stored(key, window, [])).paths.append(path)
    if not groups:
        raise FileNotFoundError(f"no sketches are found at {pattern}")
    for field in ("key", "window"):
        if len({getattr(stored, field) is None for stored in groups.values()}) > 1:
            raise SketchError(f"only some of the sketches at {pattern} have a {field}")
    return list(groups.values())


def _layout(found: list[_Stored]) -> tuple[WindowFn, str | None]:
    """The files' WindowFn, and the time axis that is each one's window, if the ends have one."""
    ends = []
    for stored in (found[0], found[-1]):
        with contextlib.suppress(CorruptSketch):  # The step that reads it will say so.
            window = (folders.member_at(stored.paths[0]) or families.Member()).window
            ends.append((parts.template_among(map(parts.SketchFile, stored.paths)).domain, window))
    axes = (axis for domain, _ in ends for axis in domain.axes)
    zones = {axis.zone for axis in axes if isinstance(axis, TimeAxis) and axis.zone}
    spans = ((stored.key or "", stored.window) for stored in found if stored.window is not None)
    return likely_windows(spans, sorted(zones)), next(iter(following_axes(ends)), None)


def _load_in_window(stored: _Stored, windowed: bool) -> Iterator[WindowedValue]:
    if windowed != (stored.window is not None):
        fault = "has no window: leave out" if windowed else "has a window: give its WindowFn as"
        raise SketchError(f"{stored.paths[0]} {fault} ReadSketches' window=")
    sketch = parts.load_sum(map(parts.SketchFile, stored.paths))
    window = GlobalWindow()
    if stored.window is not None:
        window = IntervalWindow(*(Timestamp(micros=at) for at in stored.window))
    element = sketch if stored.key is None else (stored.key, sketch)
    yield WindowedValue(element, window.max_timestamp(), (window,))


class ReadSketches(beam.PTransform):
    """Reads what `WriteSketches`, `Sketch.save` or the command wrote.

    Each sketch comes back in its window, as `(key, sketch)` if it had a key. A window's panes
    are added up. Local files are listed while the graph is built, and others only on a worker.

    Example:
        >>> read = bs.ReadSketches("gs://bucket/by_site")  # sketches = pipeline | read

    Args:
        pattern: A file, a folder, or a glob of files.
        window: The WindowFn that made the files' windows. It is worked out from the names of
            local files, and must be given for windowed files elsewhere.

    Raises:
        FileNotFoundError: No sketch is there.
        SketchError: Only some of the files have keys or windows, or `window` does not suit them.
        CorruptSketch: While the pipeline runs, a file is not a whole sketch.
    """

    def __init__(self, pattern: FilePath, *, window: WindowFn | None = None) -> None:
        super().__init__()
        self._pattern = files.path_text(pattern)
        self._windowfn = None if window is None else windows.as_windowing(window).windowfn

    def display_data(self) -> dict[str, Any]:
        return {"pattern": self._pattern}

    def expand(self, begin: beam.pvalue.PBegin) -> beam.PCollection:
        windowfn = self._windowfn
        element_type: Any = Any
        along = None
        if not files.is_url(self._pattern):
            found = _find(self._pattern)
            likely, along = _layout(found)
            windowfn = windowfn or likely
            element_type = Any if found[0].key is None else tuple[str, Any]
        windowing = Windowing(windowfn or GlobalWindows())
        read = beam.FlatMap(_load_in_window, not windowing.is_default())
        sketches = (
            begin
            | beam.Create([self._pattern])
            | "Find" >> beam.FlatMap(_find).with_output_types(Any)
            | beam.Reshuffle()
            | "Read" >> read.with_output_types(element_type)
        )
        set_note(sketches, "along", along)
        set_note(sketches, "sketches", True)
        return with_strategy(sketches, windowing)
