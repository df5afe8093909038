"""Files to column batches of boxes."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.errors import SketchError
from beam_sketches.intake.arguments import ColumnNames
from beam_sketches.intake.event_times import TimedBoxes
from beam_sketches.model.aliases import FilePath, Time
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.batches import take_boxes
from beam_sketches.model.boxes import Boxes
from beam_sketches.model.columns import as_columns
from beam_sketches.model.domain import Domain
from beam_sketches.model.groups import sort_rows
from beam_sketches.model.time.along import endless
from beam_sketches.model.time.calendar import DAY
from beam_sketches.readers.backlog import Backlog
from beam_sketches.readers.events import Batch, Limits, read_batches
from beam_sketches.readers.filters import parse_conditions
from beam_sketches.readers.formats.detection import open_table, with_sparse_fields
from beam_sketches.readers.formats.table import Piece
from beam_sketches.readers.layout import Layout, kind_of, layout_of
from beam_sketches.readers.options import BadRow, ReadOptions
from beam_sketches.readers.sources import paths
from beam_sketches.readers.sources.streams import Source
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import graph, rejects
from beam_sketches.transforms.aliases import Collections, Windows
from beam_sketches.transforms.build import place_events
from beam_sketches.transforms.build.window_groups import split_by_window
from beam_sketches.transforms.windowing import windows

PIECE_BYTES = 2**25
"""About how much of a big file one worker reads at a time."""

_MOST_ELEMENT_ROWS = 2**17
_FILTERED = Metrics.counter(rejects.NAMESPACE, "filtered_rows")

Watch = Callable[[Iterator[Batch], str], Iterator[Batch]]
"""Passes on the batches of a piece of a file, whose name it is given, and may count them."""


@dataclass(frozen=True)
class ReadPlan:
    """All that `ReadBoxes` does with its files. Only the command sets the last three fields.

    Attributes:
        tuple_keys: Whether a key is a tuple, even of one text.
        period: The length of windows that Beam's cannot hold, in whole numbers or microseconds.
            The start of a row's window is then the last part of its key.
        alone: There is one worker, so files are neither cut nor shuffled, and threads read ahead.
    """

    layout: Layout
    limits: Limits
    options: ReadOptions
    dead_letters: bool
    tuple_keys: bool
    windowing: Windowing | None = None
    period: int | None = None
    alone: bool = False
    watch: Watch | None = None

    @property
    def element_type(self) -> Any:
        """The type of the main output."""
        if self.period is not None:
            return tuple[tuple[Any, ...], Boxes]
        keyed = tuple[tuple[str, ...], Boxes] if self.tuple_keys else tuple[str, Boxes]
        return keyed if self.layout.labels else Boxes


def limits_of(target: Domain | Sketch, clip: bool, along: str | None) -> Limits:
    """What rows must keep to. On the axis that follows the windows, they may lie anywhere."""
    domain = target.domain if isinstance(target, Sketch) else target
    if along is not None:
        domain = endless(domain, along, margin=DAY)
    return Limits(domain, clip, not isinstance(target, Sketch) or target.takes_deletions)


def _several(texts: str | Sequence[str]) -> Sequence[str]:
    return [texts] if isinstance(texts, str) else texts


def _noted_epoch(domain: Domain) -> str | None:
    units = {axis.epoch for axis in domain.axes if isinstance(axis, TimeAxis)} - {None}
    return units.pop() if len(units) == 1 else None


def _find_sources(patterns: list[str], plan: ReadPlan) -> Iterator[Source]:
    sources = [source._replace(label=source.path) for source in paths.find_sources(patterns)]
    yield from with_sparse_fields(sources, plan.options, plan.layout.names)


def _find_pieces(source: Source, plan: ReadPlan, size: int) -> Iterator[tuple[Source, Piece]]:
    if (table := open_table(source, plan.options, plan.layout.names)) is not None:
        yield from ((source, piece) for piece in table.pieces(size))


class _ReadBoxesFn(beam.DoFn):
    """Rows with keys or windows wait in columns, so that each key gets few, large elements."""

    def __init__(self, plan: ReadPlan) -> None:
        super().__init__()
        self._plan = plan

    def start_bundle(self) -> None:
        self._backlog = Backlog(self._plan.layout.labels)

    def process(self, element: Any) -> Iterator[Any]:
        (source, piece), plan = element, self._plan
        if (table := open_table(source, plan.options, plan.layout.names)) is None:
            raise SketchError(f"{source.label}: the file was emptied while it was being read")
        batches = read_batches(table, plan.layout, plan.limits, piece, ahead=2 * plan.alone)
        for batch in plan.watch(batches, f"{source.path}:{piece.start}") if plan.watch else batches:
            if batch.bad_rows and not plan.dead_letters:
                raise batch.bad_rows[0].error(table.unit)
            rejects.REJECTED.inc(len(batch.bad_rows))
            _FILTERED.inc(batch.filtered)
            yield from (beam.TaggedOutput(rejects.REJECTED_TAG, row) for row in batch.bad_rows)
            if not len(batch.boxes):
                continue
            if not plan.layout.labels and plan.layout.stamp is None:
                yield batch.boxes
                continue
            if not self._backlog.has_room_for(batch):
                yield from self.finish_bundle()
            self._backlog.add(batch)

    def finish_bundle(self) -> Iterator[WindowedValue]:
        """Emit an element for each key and window of the rows that wait."""
        if not self._backlog:
            return
        plan, (boxes, labels, stamps) = self._plan, self._backlog.take_all()
        codes = [label.codes for label in labels]
        if plan.windowing is not None:
            windowfn, earliest = plan.windowing.windowfn, windows.wants_earliest(plan.windowing)
            groups = split_by_window(
                windowfn, stamps, *codes, earliest=earliest, most_rows=_MOST_ELEMENT_ROWS
            )
            for rows, timestamp, session_start in groups:
                texts = [label.at(rows[0]) for label in labels]
                for some, at in ((rows[:0], session_start), (rows, timestamp)):
                    if at is not None:
                        timed = TimedBoxes(**vars(take_boxes(boxes, some)), micros=stamps[some])
                        yield GlobalWindows.windowed_value(self._keyed(texts, timed), at)
            return
        if plan.period is not None:
            codes.append(stamps // plan.period)
        by_key = sort_rows(*codes).no_larger_than(_MOST_ELEMENT_ROWS)
        firsts, untimed = by_key.firsts, GlobalWindows.windowed_value(None)
        parts = [map(values.__getitem__, own[firsts].tolist()) for values, own in labels]
        if plan.period is not None:
            parts.append(map(plan.period.__mul__, codes[-1][firsts].tolist()))
        for key, rows in zip(zip(*parts, strict=True), by_key.rows(), strict=True):
            yield untimed.with_value(self._keyed(key, take_boxes(boxes, rows)))

    def _keyed(self, parts: Sequence[Any], boxes: Boxes) -> Any:
        if not parts:
            return boxes
        as_tuple = self._plan.tuple_keys or self._plan.period is not None
        return tuple(parts) if as_tuple else parts[0], boxes


class PlannedRead(beam.PTransform):
    """Reads by a plan the files that `patterns` match on a worker, or `sources` found already."""

    def __init__(
        self, plan: ReadPlan, patterns: Sequence[str] = (), sources: Sequence[Source] = ()
    ) -> None:
        super().__init__()
        self._plan, self._sources = plan, sources
        self._patterns = list(patterns) or [source.label for source in sources]

    def default_label(self) -> str:
        return "ReadBoxes" if type(self) is PlannedRead else type(self).__name__

    def display_data(self) -> dict[str, str]:
        return {"files": ", ".join(self._patterns), "columns": ", ".join(self._plan.layout.names)}

    def expand(self, begin: beam.pvalue.PBegin) -> Collections:
        plan = self._plan
        if self._sources:
            found = beam.Create(self._sources, reshuffle=not plan.alone)
            sources = begin | "Files" >> found.with_output_types(Any)
        else:
            sources = (
                begin
                | "Patterns" >> beam.Create([self._patterns], reshuffle=False)
                | "Match" >> beam.FlatMap(_find_sources, plan).with_output_types(Any)
                | "SpreadFiles" >> beam.Reshuffle()
            )
        graph.check_runner(sources.pipeline, plan.windowing or sources.windowing, plan.dead_letters)
        split = beam.FlatMap(_find_pieces, plan, sys.maxsize if plan.alone else PIECE_BYTES)
        pieces = sources | "Split" >> split.with_output_types(Any)
        if not plan.alone:
            pieces |= "Spread" >> beam.Reshuffle()
        boxes, rejected = place_events.apply_with_rejects(
            pieces, "Read", _ReadBoxesFn(plan), plan.element_type, plan.dead_letters, BadRow
        )
        if plan.windowing is not None:
            boxes |= "Window" >> windows.window_into(plan.windowing)
        return rejects.Outputs(boxes, rejected) if plan.dead_letters else boxes


class ReadBoxes(PlannedRead):
    """Reads files of events into `Boxes`, a batch of columns in each element.

    It reads CSV, TSV, JSON Lines, Parquet, GeoParquet, GeoJSON, BED, GFF and Zeek's logs, perhaps
    compressed or in partitioned folders. Big plain files and Parquet are split across workers.
    docs/files.md has more.

    Args:
        files: A path, glob or folder on any of Beam's file systems, or a list of them.
        domain: The domain, or a sketch on it. Its axes decide how their columns are read.
        columns: A `Columns`, or a dict of its keywords. 'date+time' joins two columns.
        durations: From an axis's name to a column of lengths, in place of its `hi`.
        wrap: The names of axes whose two ends meet, as longitude's do.
        where: A condition such as 'status=ok' or 'miles>=500', or several that a row must meet.
        until: The end of rows that have none yet, or a dict of such ends by axis.
        along: The time axis that `BuildSketch` is given as `along`. Rows may lie anywhere on it.
        clip: Let through boxes that reach outside the domain. Give `BuildSketch` `clip` too.
        window: A WindowFn or a `beam.WindowInto`, for the times in `columns.timestamp`.
        dead_letters: Set bad rows aside rather than fail on the first.
        format: csv, tsv, jsonl, parquet, geojson, bed or gff. By default, as the file shows.
        encoding: For text that is not Unicode, such as 'cp1252'.
        delimiter: By default, whichever of comma, tab, semicolon and bar splits the header.
        quotes: False reads a double quote as ordinary text.
        escape: 'double' or 'backslash', for a quote within quotes. By default, as the file shows.
        names: The columns of a file that has no header.
        decimal: '.' or ','.
        date_order: 'dmy', 'mdy' or 'ymd'.
        time_format: A strptime format, for unusual times.
        timezone: The zone of times that name none. By default, UTC.
        repeated_hour: 'earlier' or 'later', for a time that comes twice as the clocks go back.
        epoch: The unit of times that are numbers: ns, us, ms, s, min, h, d, or excel. By default,
            that of the domain's time axes.
        duration_unit: The unit of durations that are numbers, on a time axis.

    Returns:
        A PCollection of `Boxes`, or with a key column of `(key, Boxes)`, where a key is text or a
        tuple of texts. With `dead_letters`, that and a PCollection of the bad rows, which have the
        fields `file`, `line`, `reason` and `text`.

    Raises:
        SketchError: While the graph is built, for an option that makes no sense. On a worker, for
            a file that is missing, cannot be read or lacks a column.
        InvalidEvent: On a worker, for a value that only an option can settle, and without
            `dead_letters` for any bad row.

    Example:
        >>> template = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
        >>> read = bs.ReadBoxes("calls/*.csv", template, {"lo": "start", "hi": "end"})
        >>> sketch_calls = read | bs.BuildSketch.Globally(template)
    """

    def __init__(
        self,
        files: FilePath | Sequence[FilePath],
        domain: Domain | Sketch,
        columns: ColumnNames,
        *,
        durations: Mapping[str, str] | None = None,
        wrap: str | Sequence[str] = (),
        where: str | Sequence[str] = (),
        until: Time | float | Mapping[str, Time | float] = None,
        along: str | None = None,
        clip: bool = False,
        window: Windows | None = None,
        dead_letters: bool = False,
        format: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        quotes: bool = True,
        escape: str | None = None,
        names: Sequence[str] | None = None,
        decimal: str | None = None,
        date_order: str | None = None,
        time_format: str | None = None,
        timezone: str | None = None,
        repeated_hour: str | None = None,
        epoch: str | None = None,
        duration_unit: str | None = None,
    ) -> None:
        several = [files] if isinstance(files, str | os.PathLike) else files
        patterns = [os.fspath(pattern) for pattern in several]
        if not patterns or not isinstance(domain, Domain | Sketch):
            raise SketchError("ReadBoxes needs at least one file, and then a Domain or a sketch")
        limits = limits_of(domain, clip, along)
        domain, columns = limits.domain, as_columns(columns, limits.domain)
        if along is not None and (window is not None or columns.timestamp is not None):
            raise SketchError("with along, give window to BuildSketch alone, and no timestamp")
        if (window is None) != (columns.timestamp is None):
            raise SketchError("a batch has one time, so window and columns.timestamp go together")
        options = ReadOptions(
            format=format,
            encoding=encoding,
            delimiter=delimiter,
            quotes=quotes,
            escape=escape,
            names=None if names is None else tuple(names),
            decimal=decimal,
            date_order=date_order,
            time_format=time_format,
            timezone=timezone,
            repeated_hour=repeated_hour,
            epoch=epoch or _noted_epoch(domain),
            duration_unit=duration_unit,
        )
        settings = vars(options) | {"quotes": not quotes, "until": until is not None, "clip": clip}
        options = replace(
            options, unused=frozenset(name for name in settings if not settings[name])
        )
        layout = layout_of(domain, columns, durations or {}, _several(wrap))
        layout = replace(layout, where=parse_conditions(_several(where), options))
        if until is not None:
            layout = layout.with_until(until if isinstance(until, Mapping) else {None: until})
        layout.check([kind_of(axis) for axis in domain.axes], options)
        windowing = None if window is None else windows.as_windowing(window)
        if windowing is not None:
            windows.refuse_element_reader("ReadBoxes", windowing)
        tuple_keys = isinstance(columns.key, tuple)
        plan = ReadPlan(layout, limits, options, dead_letters, tuple_keys, windowing)
        super().__init__(plan, patterns)
