"""Turns a bundle's events into parts: a small sketch for each key and window, to be merged."""

from collections.abc import Iterator

from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.intake.outcomes import Placed
from beam_sketches.intake.placing import Intake
from beam_sketches.model.time.along import Along
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.build import place_events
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
        most_waiting = 1 if windows.counts_elements(windowing) else place_events.MOST_WAITING
        super().__init__(intake, pairs, dead_letters, most_waiting)
        self._template = template
        self._earliest = windows.wants_earliest(windowing)


class SketchEventsFn(PartsFn):
    """Emits (key, sketch), split by the windows `split_by`, which a later step assigns."""

    split_by = GlobalWindows()

    def emit(self, placed: Placed) -> Iterator[WindowedValue]:
        keys, old_windows = placed.keys, placed.windows
        labels = (label.codes for label in (keys, old_windows) if len(label.values) > 1)
        groups = windows.split_by_window(
            self.split_by, placed.micros, *labels, earliest=self._earliest
        )
        stamps = []
        for rows, timestamp in groups:
            if not len(rows):
                # A session's first time, which belongs to the group that follows.
                stamps.append(timestamp)
                continue
            key, window = keys.at(rows[0]), (old_windows.at(rows[0]) or GlobalWindow(),)
            if stamps:
                yield WindowedValue((key, self._template.empty_copy()), stamps.pop(), window)
            mine = placed.events if len(rows) == len(placed.micros) else placed.events.take(rows)
            yield WindowedValue((key, self._template.empty_copy().update(mine)), timestamp, window)


class SketchUntimedEventsFn(place_events.Untimed, SketchEventsFn):
    """The same, where no element's own time or window matters.

    So a run of batches with one key can share a part, which saves each its own counters.
    """

    def start_bundle(self) -> None:
        super().start_bundle()
        self._open: list[WindowedValue] = []

    def emit(self, placed: Placed) -> Iterator[WindowedValue]:
        columns, keys = self._intake.columns, placed.keys.values
        # Other keys, such as 1 and True, can be equal here and differ to a runner.
        one_key = len(keys) == 1 and isinstance(keys[0], str | None)
        if not one_key or (columns is not None and columns.timestamp is not None):
            yield from super().emit(placed)
        elif self._open and self._open[0].value[0] == keys[0]:
            self._open[0].value[1].update(placed.events)
        else:
            yield from self._open
            self._open = list(super().emit(placed))

    def finish_bundle(self) -> Iterator[WindowedValue]:
        yield from super().finish_bundle()
        yield from self._open
        self._open = []


class SketchPiecesFn(PartsFn):
    """Cuts events at windows' edges, and emits a `Stamped` (key, sketch) on each window's axis."""

    along: Along

    def emit(self, placed: Placed) -> Iterator[WindowedValue]:
        blank, blanks_start = self._template, None
        for start, end, pieces, rows in self.along.cut(placed.events, placed.keys.codes):
            if start != blanks_start:
                blank = self._template.empty_copy(self.along.domain_between(start, end))
                blanks_start = start
            part = placed.keys.at(rows[0]), blank.empty_copy().update(pieces)
            yield GlobalWindows.windowed_value(
                (start, end, end - 1, part), Timestamp(micros=end - 1)
            )


class SketchUntimedPiecesFn(place_events.Untimed, SketchPiecesFn):
    """The same, where there are no dead letters to keep an element's time for."""
