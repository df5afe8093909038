"""Reads stored sketches, from files or from a table, back into their keys and windows."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, IntervalWindow, WindowFn
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.errors import CorruptSketch, SketchError
from beam_sketches.model.aliases import FilePath
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.keys import plain_key
from beam_sketches.model.origin import Origin, digest
from beam_sketches.model.time.along import following_axes
from beam_sketches.model.time.calendar import micros_of
from beam_sketches.sketches.base import origin_of, set_origin
from beam_sketches.storage import files, folders
from beam_sketches.storage.stored import table_files
from beam_sketches.storage.stored_keys import may_be_typed, stored_key
from beam_sketches.storage.stored_sketches import Part, SketchFile, Window, load_sum, template_among
from beam_sketches.storage.table_files import Row
from beam_sketches.storage.tables import Panes, Table
from beam_sketches.transforms import origins
from beam_sketches.transforms.beam_internals import set_note, with_strategy
from beam_sketches.transforms.windowing import windows
from beam_sketches.transforms.windowing.stored_windows import likely_windows


class _Stored(NamedTuple):
    """The parts that add up to one key's sketch in one window."""

    keyed: bool
    key: Any
    window: Window | None
    parts: list[Part]
    example: bytes | None = None
    """For a key that is a file's name: a typed key from the same folder, or empty if none is."""

    @property
    def micros(self) -> tuple[int, int] | None:
        """The window's bounds. Where they are numbers, they count as seconds."""
        if self.window is None:
            return None
        start, end = (at * 10**6 if isinstance(at, int) else micros_of(at) for at in self.window)
        return start, end


def _find(pattern: str) -> Iterator[list[_Stored]]:
    """Everything that is stored, in batches that one worker should read together."""
    if paths := table_files(pattern):
        yield from ([*map(_in_table, batch)] for batch in Table(paths).batches())
    else:
        yield from ([stored] for stored in _in_files(pattern))


def _survey(pattern: str) -> list[_Stored]:
    """Enough of what is stored to show every window and the kind of key."""
    if not (paths := table_files(pattern)):
        return _in_files(pattern)
    table = Table(paths)
    found = [*map(_in_table, (*next(table.batches()), *table.windows().values()))]
    _check_alike(found, pattern)
    return sorted(found, key=lambda stored: stored.micros or ())


def _in_table(row: Row | Panes) -> _Stored:
    key = plain_key(row.key[0] if len(row.key) == 1 else row.key)
    return _Stored(bool(row.key), key, row.window, [row])


def _in_files(pattern: str) -> list[_Stored]:
    groups: dict[Any, _Stored] = {}
    for path in folders.find_sketches(pattern):
        member = folders.member_at(path)
        key, window = (None, None) if member is None else (member.key, member.window)
        place = path if member is None else (files.split(path)[0], key, window)
        stored = groups.setdefault(place, _Stored(key is not None, key, window, []))
        stored.parts.append(SketchFile(path))
    if not groups:
        raise FileNotFoundError(f"no sketches are found at {pattern}")
    _check_alike(found := list(groups.values()), pattern)
    example = _latest_typed_key(found)
    return [stored._replace(example=example) for stored in found]


def _check_alike(found: Sequence[_Stored], pattern: str) -> None:
    if len({stored.keyed for stored in found}) > 1:
        raise SketchError(f"only some of the sketches at {pattern} have a key")
    if len({stored.window is None for stored in found}) > 1:
        raise SketchError(f"only some of the sketches at {pattern} have a window")


def _latest_typed_key(found: Iterable[_Stored]) -> bytes:
    named = [each for each in found if each.keyed]
    unclear = [each for each in named if may_be_typed(each.key)]
    with contextlib.suppress(CorruptSketch):  # The step that reads it will say so.
        if latest := max(unclear or named, key=lambda each: each.micros or (), default=None):
            return (origin_of(latest.parts[0].load()) or Origin()).key
    return b""


def _layout(found: list[_Stored]) -> tuple[WindowFn, str | None]:
    """The WindowFn that fits these windows, and the time axis that follows them, if one does."""
    ends = []
    for stored in (found[0], found[-1]):
        with contextlib.suppress(CorruptSketch):  # The step that reads it will say so.
            ends.append((template_among(stored.parts).domain, stored.window))
    axes = (axis for domain, _ in ends for axis in domain.axes)
    zones = {axis.zone for axis in axes if isinstance(axis, TimeAxis) and axis.zone}
    spans = ((repr(stored.key), span) for stored in found if (span := stored.micros))
    return likely_windows(spans, sorted(zones)), next(iter(following_axes(ends)), None)


def _load(
    batch: list[_Stored], windowed: bool, period: int, text_keys: bool
) -> Iterator[WindowedValue]:
    for stored in batch:
        if windowed != (stored.window is not None):
            fault = "has no window: leave out" if windowed else "has a window: give its WindowFn as"
            raise SketchError(f"{stored.parts[0]} {fault} ReadSketches' window=")
        sketch, span, window = load_sum(stored.parts), stored.micros, GlobalWindow()
        if span is not None:
            window = IntervalWindow(*(Timestamp(micros=at) for at in span))
        key, record = stored.key, origin_of(sketch) or Origin()
        if stored.keyed and stored.example is not None and not text_keys:
            key = stored_key(key, record.key, stored.example)
        # With this record a later sum counts each event once, even where windows overlap.
        origin = origins.window_origin(span, record.period or period)
        set_origin(sketch, origin._replace(key=digest(ascii(key).encode())))
        element = (key, sketch) if stored.keyed else sketch
        yield WindowedValue(element, window.max_timestamp(), (window,))


class ReadSketches(beam.PTransform):
    """Reads what `WriteSketches`, `WriteSketchTable`, `Sketch.save` or the command wrote.

    Each sketch comes back in its window, as `(key, sketch)` if it had a key. Numbers, text,
    bytes, None and tuples of them keep their types, and other keys come back as text. A window's
    panes count once. Local files are listed while the graph is built, and others on a worker.

    It also reads Parquet or JSON Lines that any sink wrote from `PlainRows`, whose keys are text.

    Example:
        >>> read = bs.ReadSketches("gs://bucket/by_site")  # sketches = pipeline | read

    Args:
        pattern: A file, a folder, or a glob of files.
        window: The WindowFn that made the files' windows. It is worked out for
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
        along, text_keys, unclear = None, False, False
        if not files.is_url(self._pattern):
            found = _survey(self._pattern)
            likely, along = _layout(found)
            windowfn = windowfn or likely
            if found[0].keyed:
                text_keys = found[0].example == b""
                element_type = tuple[str, Any] if text_keys else tuple[Any, Any]
                # Text such as "7" may stand for a number, unless the files say that it does not.
                texts = (each.key for each in found if isinstance(each.key, str))
                unclear = not found[0].example and any(map(may_be_typed, texts))
        windowing = Windowing(windowfn or GlobalWindows())
        period = origins.period_of(windowing.windowfn)
        read = beam.FlatMap(_load, not windowing.is_default(), period, text_keys)
        sketches = (
            begin
            | beam.Create([self._pattern])
            | "Find" >> beam.FlatMap(_find).with_output_types(Any)
            | beam.Reshuffle()
            | "Read" >> read.with_output_types(element_type)
        )
        set_note(sketches, "along", along)
        set_note(sketches, "sketches", True)
        set_note(sketches, "guessed", self._windowfn is None)
        set_note(sketches, "untyped_keys", unclear)
        return with_strategy(sketches, windowing)
