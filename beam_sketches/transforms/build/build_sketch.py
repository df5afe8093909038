"""Events to sketches."""

import dataclasses
from datetime import timedelta
from typing import Any

import apache_beam as beam

from beam_sketches.errors import SketchError
from beam_sketches.intake.arguments import ColumnNames, Template, checked_template
from beam_sketches.model.time.along import time_axis
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import graph, origins
from beam_sketches.transforms.aliases import Collections, Fanout, Windows
from beam_sketches.transforms.build import place_events
from beam_sketches.transforms.build.build_graphs import Builder
from beam_sketches.transforms.build.stateful_merge import check_foldable
from beam_sketches.transforms.combine import describe
from beam_sketches.transforms.merge.merge_sketches import checked_fanout
from beam_sketches.transforms.rejects import Outputs
from beam_sketches.transforms.windowing import windows


def _found_or_empty(empty: Sketch, pairs: Any) -> Any:
    return pairs[0][1] if pairs else empty.copy()


def _wait_micros(longest: object) -> int:
    """Rounded up to a millisecond, which is all that a runner keeps of a window's end."""
    if longest is None or longest in (0, timedelta(0)):
        return 0
    return int(-(-windows.positive_duration("longest", longest).micros // 1000) * 1000)


class _Build(beam.PTransform):
    _keyed: bool

    def __init__(
        self,
        template: Template,
        *,
        columns: ColumnNames | None = None,
        clip: bool = False,
        window: Windows | None = None,
        along: str | None = None,
        longest: float | timedelta | None = None,
        fanout: Fanout = None,
        stateful: bool = False,
        dead_letters: bool = False,
    ) -> None:
        super().__init__()
        self._template = checked_template(template)
        self._intake = place_events.make_intake(self._template, columns, clip, self._keyed)
        if along is not None:
            time_axis(self._template.domain, along)
            if (named := self._intake.columns) is not None:
                untimed = dataclasses.replace(named, timestamp=None)
                self._intake = dataclasses.replace(self._intake, columns=untimed)
        elif longest is not None:
            raise SketchError("longest= says how long a window waits under along=: give both")
        self._windowing = None if window is None else windows.as_windowing(window)
        self._along, self._wait = along, _wait_micros(longest)
        self._fanout = checked_fanout(fanout)
        self._stateful, self._dead_letters = stateful, dead_letters

    def default_label(self) -> str:
        return type(self).__qualname__

    def display_data(self) -> dict[str, object]:
        shown = describe(self._template)
        if self._along is not None:
            shown |= {"along": self._along, "longest": str(timedelta(microseconds=self._wait))}
        shown |= {"clip": bool(self._intake.clip), "stateful": bool(self._stateful)}
        return shown | {"dead_letters": bool(self._dead_letters)}

    def expand(self, pcoll: beam.PCollection) -> Collections:
        pairs = place_events.takes_pairs(self._intake, self._keyed)
        place_events.check_events(self.default_label(), pcoll, pairs)
        key = graph.key_type(pcoll) if pairs else Any
        windowing = self._windowing or pcoll.windowing
        graph.check_runner(pcoll.pipeline, windowing, self._dead_letters)
        if self._stateful:
            check_foldable(windowing)
        intake = self._intake
        if self._keyed:
            intake = place_events.with_key_type(intake, key, pcoll.pipeline)
        options = self._fanout, self._stateful, self._dead_letters
        builder = Builder(self._template, intake, pairs, key, windowing, *options)
        merged, rejected = self._build(builder, pcoll)
        merged = self._unkey(origins.recorded(merged, place_events.key_coder(key, merged.pipeline)))
        sketches = graph.describe_output(
            merged, type(self._template), self._template, along=self._along
        )
        return Outputs(sketches, rejected) if self._dead_letters else sketches

    def _build(self, builder: Builder, pcoll: beam.PCollection) -> Outputs:
        timed = self._intake.columns is not None and self._intake.columns.timestamp is not None
        if not (timed or self._along or self._windowing):
            return builder.in_own_windows(pcoll)
        place_events.check_one_window_each(self.default_label(), pcoll)
        if self._along is not None:
            return builder.along(pcoll, self._along, self._wait)
        if timed:
            windows.refuse_element_reader(self.default_label(), builder.windowing)
        elif windows.reads_element(builder.windowing.windowfn):
            return builder.in_own_windows(pcoll | windows.window_into(builder.windowing))
        return builder.in_new_windows(pcoll, timed)

    def _unkey(self, merged: beam.PCollection) -> beam.PCollection:
        if self._keyed:
            return merged
        if not (merged.windowing.is_default() and merged.is_bounded):
            return merged | "Unkey" >> beam.Values().with_output_types(Sketch)
        # Only the one bounded window can be known to be empty, and so get an empty sketch.
        found = beam.Map(_found_or_empty, beam.pvalue.AsList(merged)).with_output_types(Sketch)
        return merged.pipeline | "Empty" >> beam.Create([self._template]) | "Unkey" >> found


class BuildSketch:
    """Turns a PCollection of events into sketches: use `Globally` or `PerKey`."""

    def __init__(self, *args: object, **options: object) -> None:
        raise SketchError("use BuildSketch.Globally(template) or BuildSketch.PerKey(template)")

    class Globally(_Build):
        """Builds one sketch for each window.

        An element is a `Box` or `Boxes`, or a record or table that is read through `columns`.

        Ends are rounded outward to whole cells, so events that only share a cell count as
        overlapping: with `TimeAxis`'s default step of a minute, three calls one after another
        within a minute have a peak of 3. Give the axis a step as fine as the times, such as
        `timedelta(seconds=1)`.

        Example:
            >>> template = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
            >>> with beam.Pipeline("BundleBasedDirectRunner") as pipeline:
            ...     calls = pipeline | beam.Create([bs.Box(60, 120), bs.Box(90, 100)])
            ...     sketches = calls | bs.BuildSketch.Globally(template)
            ...     _ = sketches | beam.Map(lambda sketch: print(sketch.point(95).value))
            2.0

        Args:
            template: An empty sketch of any kind, or its description as `from_dict` takes it.
                Every output has its domain, size and seed.
            columns: A `Columns`, or a dict of its keywords, for dicts, rows, Arrow batches and
                frames. Its `key` is not read.
            clip: Cut boxes to the domain rather than refuse those that reach outside.
            window: A WindowFn, or a `beam.WindowInto` with triggers, in place of the input's
                windows. Given here, sliding windows sketch each event once.
            along: The name of a time axis that is one window long, and is to follow the windows.
                Events are cut at windows' edges, whatever their timestamps, and each sketch's axis
                is its own window. The windows must be fixed, sliding or `LocalDays`.
            longest: With `along` in a stream, how long a window waits after its end for events
                that are reported when they finish: seconds or a timedelta. By default it does not
                wait. A piece of an event that comes later still is a bad event.
            fanout: Merge each window in this many shards first, to share the work.
            stateful: Add events up in keyed state, which stays within about two sketches for a key
                and window. For runners that would keep all of a window's inputs, as Flink does in
                a stream. It takes no sessions and no early firings.
            dead_letters: Set bad events aside rather than fail the job.

        Returns:
            A PCollection of sketches. With `dead_letters`, `(sketches, rejected)`, where a rejected
            event has the fields `reason`, `axis`, `row`, `key` and `event`.

        Raises:
            SketchError: While the graph is built, if the arguments or the input cannot work.
            InvalidEvent: On a worker, for a bad event without `dead_letters`.
        """

        _keyed = False

    class PerKey(_Build):
        """Builds one sketch for each key and window.

        An element is a `(key, event)` pair, or a record or table with a key column.

        Ends are rounded outward to whole cells, so events that only share a cell count as
        overlapping: with `TimeAxis`'s default step of a minute, three calls one after another
        within a minute have a peak of 3. Give the axis a step as fine as the times, such as
        `timedelta(seconds=1)`.

        Example:
            >>> template = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
            >>> columns = bs.Columns(lo="start", hi="end", key="desk")
            >>> with beam.Pipeline("BundleBasedDirectRunner") as pipeline:
            ...     calls = pipeline | beam.Create([{"desk": "sales", "start": 60, "end": 120}])
            ...     sketches = calls | bs.BuildSketch.PerKey(template, columns=columns)
            ...     _ = sketches | beam.MapTuple(lambda key, s: print(key, s.point(95).value))
            sales 1.0

        Args:
            template: An empty sketch of any kind, or its description as `from_dict` takes it.
                Every output has its domain, size and seed.
            columns: A `Columns`, or a dict of its keywords, for dicts, rows, Arrow batches and
                frames. With its `key`, elements are not pairs.
            clip: Cut boxes to the domain rather than refuse those that reach outside.
            window: A WindowFn, or a `beam.WindowInto` with triggers, in place of the input's
                windows. Given here, sliding windows sketch each event once.
            along: The name of a time axis that is one window long, and is to follow the windows.
                Events are cut at windows' edges, whatever their timestamps, and each sketch's axis
                is its own window. The windows must be fixed, sliding or `LocalDays`.
            longest: With `along` in a stream, how long a window waits after its end for events
                that are reported when they finish: seconds or a timedelta. By default it does not
                wait. A piece of an event that comes later still is a bad event.
            fanout: Merge each key in this many shards first, to share the work of a hot key. Or a
                function from a key to that number.
            stateful: Add events up in keyed state, which stays within about two sketches for a key
                and window. For runners that would keep all of a window's inputs, as Flink does in
                a stream. It takes no sessions and no early firings.
            dead_letters: Set bad events aside rather than fail the job.

        Returns:
            A PCollection of `(key, sketch)`. With `dead_letters`, `(sketches, rejected)`, where a
            rejected event has the fields `reason`, `axis`, `row`, `key` and `event`.

        Raises:
            SketchError: While the graph is built, if the arguments or the input cannot work.
            InvalidEvent: On a worker, for a bad event without `dead_letters`.
        """

        _keyed = True
