"""Turns a bundle's events into parts, one for each key and window, for a later step to merge.

A part has a fixed cost, and a batch may have only a row or two for each of its keys. So events stay
in columns until the bundle ends or they fill a budget of memory, and only then are split up.
"""

from collections.abc import Iterator
from typing import Any

from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindow, GlobalWindows, WindowFn
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.intake.outcomes import Placed
from beam_sketches.intake.placing import Intake
from beam_sketches.model.batches import MOST_HELD_BYTES
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.time.along import Along
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.build import place_events
from beam_sketches.transforms.build.packed_events import NO_SPAN, Packers, Span
from beam_sketches.transforms.build.window_groups import split_by_window
from beam_sketches.transforms.windowing import windows


class PartsFn(place_events.PlaceEventsFn):
    """The base of the steps that gather events for a merge with the strategy `windowing`."""

    def __init__(
        self,
        template: Sketch,
        intake: Intake,
        pairs: bool,
        dead_letters: bool,
        windowing: Windowing,
    ) -> None:
        super().__init__(intake, pairs, dead_letters, waits=not windows.counts_elements(windowing))
        self._template = template
        self._earliest = windows.wants_earliest(windowing)


class HoldingFn(PartsFn):
    """Holds placed events in columns, and leaves it to `split` to make their parts."""

    packs = False
    """Whether parts are those of `packed_events`, rather than sketches."""

    def split(self, placed: Placed) -> Iterator[WindowedValue]:
        """A part for each key and window of some events."""
        raise NotImplementedError

    def setup(self) -> None:
        self._packers = Packers(self._template, self._intake.along)

    def start_bundle(self) -> None:
        super().start_bundle()
        self._held: list[Placed] = []
        self._held_bytes = 0

    def emit(self, placed: Placed) -> Iterator[WindowedValue]:
        self._held.append(placed)
        self._held_bytes += placed.nbytes
        if self._held_bytes >= MOST_HELD_BYTES or not self._waits:
            yield from self._release()

    def finish_bundle(self) -> Iterator[Any]:
        yield from super().finish_bundle()
        yield from self._release()

    def _release(self) -> Iterator[WindowedValue]:
        if self._held:
            placed, self._held, self._held_bytes = Placed.joined(self._held), [], 0
            yield from self.split(placed)

    def _part(self, events: CellBoxes, span: Span = NO_SPAN) -> Any:
        packer = self._packers[span]
        return packer.pack(events) if self.packs else packer.sketch(events)


class SketchEventsFn(HoldingFn):
    """Emits (key, part), split by the windows `split_by`, which a later step assigns."""

    split_by: WindowFn = GlobalWindows()

    def split(self, placed: Placed) -> Iterator[WindowedValue]:
        events, keys, old_windows = placed.events, placed.keys, placed.windows
        labels = (label.codes for label in (keys, old_windows) if len(label.values) > 1)
        groups = split_by_window(self.split_by, placed.micros, *labels, earliest=self._earliest)
        only_window = (GlobalWindow(),) if old_windows.values == [None] else None
        for rows, timestamp, session_start in groups:
            key = keys.at(first := rows[0])
            window = only_window or (old_windows.at(first),)
            if session_start is not None:
                yield WindowedValue((key, self._part(events.take(rows[:0]))), session_start, window)
            mine = events if len(rows) == len(placed.micros) else events.take(rows)
            yield WindowedValue((key, self._part(mine)), timestamp, window)


class SketchUntimedEventsFn(place_events.Untimed, SketchEventsFn):
    """The same, where no element's own time or window matters.

    Large batches of one key gain nothing by being held, so a run of them goes into one sketch.
    """

    def start_bundle(self) -> None:
        super().start_bundle()
        self._run: tuple[Any, Sketch] | None = None

    def emit(self, placed: Placed) -> Iterator[WindowedValue]:
        columns, keys = self._intake.columns, placed.keys.values
        timed = columns is not None and columns.timestamp is not None
        if timed or len(keys) > 1 or len(placed.micros) < place_events.LARGE_BATCH:
            yield from super().emit(placed)
        elif self._run is not None and self._run[0] == keys[0]:
            self._run[1].update(placed.events)
        else:
            yield from self._end_run()
            self._run = keys[0], self._packers[NO_SPAN].sketch(placed.events)

    def finish_bundle(self) -> Iterator[Any]:
        yield from super().finish_bundle()
        yield from self._end_run()

    def _end_run(self) -> Iterator[WindowedValue]:
        if self._run is not None:
            (key, sketch), self._run = self._run, None
            part = self._packers[NO_SPAN].wrap(sketch) if self.packs else sketch
            yield GlobalWindows.windowed_value((key, part), Timestamp(0))


class SketchPiecesFn(HoldingFn):
    """Cuts events at windows' edges, and makes each part on its own window's axis.

    It emits ((key, span), part) if it `packs`, and otherwise a `Stamped` (key, sketch).
    """

    along: Along

    def split(self, placed: Placed) -> Iterator[WindowedValue]:
        untimed = GlobalWindows.windowed_value(None)
        for start, end, pieces, rows in self.along.cut(placed.events, placed.keys.codes):
            key, part = placed.keys.at(rows[0]), self._part(pieces, span := (start, end))
            if self.packs:
                yield untimed.with_value(((key, span), part))
            else:
                stamped = start, end, end - 1, (key, part)
                yield GlobalWindows.windowed_value(stamped, Timestamp(micros=end - 1))


class SketchUntimedPiecesFn(place_events.Untimed, SketchPiecesFn):
    """The same, where there are no dead letters to keep an element's time for."""
