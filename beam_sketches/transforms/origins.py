"""Gives sketches the record of their origin, and readies it for the step that adds them up.

A `PartialSum` decides what counts. But a CombineFn is told no window, so whatever depends on the
window that a sketch has arrived in is settled here first, in `Arrivals`.
"""

import contextlib
import functools
import re
import secrets
import time
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.window import GlobalWindow, SlidingWindows, TimestampCombiner, WindowFn
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming, WindowedValue

from beam_sketches.errors import SketchError
from beam_sketches.model.origin import COMBINED, IRREGULAR, MIXED, PRESUMED, Holds, Origin, digest
from beam_sketches.model.time.calendar import time_at
from beam_sketches.sketches.base import Sketch, origin_of, set_origin, with_origin
from beam_sketches.sketches.count_once import OVERLAP, can_tile
from beam_sketches.transforms import upstream
from beam_sketches.transforms.beam_internals import get_note, set_note, with_strategy
from beam_sketches.transforms.merge.joined import Joined
from beam_sketches.transforms.windowing import windows

_USE_DISCARDING = (
    "these sketches come from accumulating panes that cannot be told apart here, so adding them "
    "up would count events twice: build them with discarding panes, and accumulate in a "
    "WindowInto just before MergeSketches"
)
_COPIED = (
    "steps before this one repeat sketches, so adding them up would count events twice: apply "
    "MergeSketches straight after a WindowInto with sliding windows, and give a grouping of "
    "sketches discarding panes"
)
_UNTRACED = (None, COMBINED, MIXED)
_PANE_BITS = 24


def bounds_of(window: Any) -> tuple[int, int] | None:
    """A window's start and end in microseconds, or None for the global window."""
    if isinstance(window, GlobalWindow):
        return None
    return getattr(window, "start", MIN_TIMESTAMP).micros, window.end.micros


def period_of(windowfn: WindowFn) -> int:
    """An `Origin`'s period for these windows."""
    if not windows.share_events(windowfn):
        return 0
    return int(windowfn.period.micros) if isinstance(windowfn, SlidingWindows) else IRREGULAR


def window_origin(window: tuple[int, int] | None, period: int) -> Origin:
    """The record of a sketch that is all of its window, as a stored one is."""
    return Origin(window=window, period=period, tile=_is_tile(window, period))


def _is_tile(window: tuple[int, int] | None, period: int) -> bool:
    if window is None or period <= 0:
        return False
    start, size = window[0], window[1] - window[0]
    return not size % period and (start - start % period) % size == 0


def _names_window(key: Any, window: tuple[int, int]) -> bool:
    """Whether a key holds a window's start or end: as a time, or in seconds or finer units."""
    text = str(key)
    numbers = {round(float(each)) for each in re.findall(r"(?<![\w.])-?\d{1,19}(?:\.\d+)?", text)}
    if numbers & {bound // unit for bound in window for unit in (1, 10**3, 10**6)}:
        return True
    with contextlib.suppress(OverflowError):
        times = (f"{time_at(bound):%Y-%m-%d.%H:%M}" for bound in window)
        return any(re.search(each, text) for each in times)
    return False


def ends_on_time(grouped: beam.PCollection) -> bool:
    """Whether each window of a grouping's output has an on-time pane, and none after it."""
    windowing = grouped.windowing
    by_watermark = isinstance(windowing.triggerfn, trigger.AfterWatermark | trigger.DefaultTrigger)
    endless = isinstance(windowing.windowfn, beam.window.GlobalWindows)
    late = windowing.allowed_lateness.micros > 0
    return by_watermark and bool(grouped.is_bounded or not (endless or late))


def _run_of(pipeline: beam.Pipeline) -> int:
    if get_note(pipeline, "run") is None:
        set_note(pipeline, "run", 1 + secrets.randbits(63))
    return int(get_note(pipeline, "run"))


class _Recorder:
    """Makes the records of one grouping's output."""

    def __init__(self, grouped: beam.PCollection, build: int) -> None:
        windowing = grouped.windowing
        self.windowfn, self.period = windowing.windowfn, period_of(windowing.windowfn)
        self.repeats, self._ends = windows.repeats_events(windowing), ends_on_time(grouped)
        self._build, self._run = build, _run_of(grouped.pipeline) if self.repeats else 0
        self._merges = bool(self.windowfn.is_merging())
        self.drifts = (
            self._merges or windowing.timestamp_combiner != TimestampCombiner.OUTPUT_AT_EOW
        )

    def is_like(self, other: "_Recorder") -> bool:
        ours, theirs = ((each.repeats, each._ends, each.drifts) for each in (self, other))
        return ours == theirs and windows.same_windows(self.windowfn, other.windowfn)

    def origin(self, key: bytes, window: tuple[int, int] | None, pane: PaneInfo) -> Origin:
        holds = Holds.PART
        if self.repeats and self._ends and pane.timing != PaneInfoTiming.UNKNOWN:
            final = pane.timing == PaneInfoTiming.ON_TIME and pane.nonspeculative_index <= 0
            holds = Holds.FINAL if final else Holds.EARLY
        elif self.repeats:
            holds = Holds.SO_FAR
        place = window, self.period, _is_tile(window, self.period), self._merges, self.drifts
        return Origin(self._build, self._run, digest(key), *place, max(pane.index, 0), holds)


class _RecordFn(beam.DoFn):
    def __init__(self, recorder: _Recorder, key_coder: beam.coders.Coder) -> None:
        super().__init__()
        self._recorder, self._key_coder = recorder, key_coder

    def process(
        self, pair: Any, window: Any = beam.DoFn.WindowParam, pane: Any = beam.DoFn.PaneInfoParam
    ) -> Iterator[Any]:
        bounds = bounds_of(window)
        origin = self._recorder.origin(self._key_coder.encode(pair[0]), bounds, pane)
        yield _with_record(origin, bounds, pair)


def _with_record(origin: Origin, window: tuple[int, int] | None, pair: Any) -> Any:
    key, made = pair
    if isinstance(made, Sketch):
        return key, set_origin(made, origin)
    return key, Joined([set_origin(each, origin) for each in made.sketches], made.along, window)


def recorded(merged: beam.PCollection, key_coder: beam.coders.Coder) -> beam.PCollection:
    """Give a record to each of a grouping's new (key, sketch) pairs."""
    # The label stays when a job is updated, and differs between the builds of one pipeline.
    build = int.from_bytes(digest(merged.producer.full_label.encode(errors="surrogatepass")))
    if merged.is_bounded and merged.windowing.is_default():
        # Nothing can repeat here, and to ask Beam for each window would cost more than the rest.
        record = beam.Map(functools.partial(_with_record, Origin(build), None))
    else:
        record = beam.ParDo(_RecordFn(_Recorder(merged, build), key_coder))
    return merged | "Origin" >> record.with_output_types(merged.element_type)


class _RewindowFn(beam.DoFn):
    def __init__(self, windowfn: WindowFn) -> None:
        super().__init__()
        self._windowfn = windowfn

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[WindowedValue]:
        for new in self._windowfn.assign(WindowFn.AssignContext(timestamp, element, window)):
            yield WindowedValue(element, timestamp, (new,), pane)


def keeping_panes(sketches: beam.PCollection, label: str = "KeepPanes") -> beam.PCollection:
    """The same sketches, where possible with the panes of a user's own accumulating grouping.

    No record says which of those panes is the latest, and Beam's WindowInto forgets it.
    """
    if not upstream.groupings(sketches).loses_panes:
        return sketches
    transform, parents = upstream.transform_before(sketches), upstream.parents(sketches)
    if not isinstance(transform, beam.WindowInto | beam.Flatten | beam.Reshuffle):
        return sketches
    kept = [keeping_panes(parent, f"{label}.{number}") for number, parent in enumerate(parents)]
    if isinstance(transform, beam.WindowInto):
        rewindow = beam.ParDo(_RewindowFn(sketches.windowing.windowfn))
        again = kept[0] | label >> rewindow.with_output_types(sketches.element_type)
        set_note(again, "rewindowed", True)
    else:
        again = kept | label >> beam.Flatten()
    return with_strategy(again, sketches.windowing)


class Presumption:
    """Makes up a record, from the last grouping, for a sketch that a user's own step has made."""

    def __init__(self, found: upstream.Groupings) -> None:
        recorders = [_Recorder(each, PRESUMED) for each in found.foreign or found.ours]
        risky = any(each.repeats or each.period for each in recorders)
        alike = all(each.is_like(recorders[0]) for each in recorders)
        self.recorder = recorders[0] if risky and alike else None
        self._unclear = risky and not alike and bool(found.foreign)
        self._ungrouped, self._rewindowed = found.ungrouped, found.rewindowed
        self._stateful = found.stateful

    def origin(
        self, sketch: Sketch, key: Any, window: Any, timestamp: Timestamp, pane: PaneInfo
    ) -> Origin | None:
        """The record, or None if the sketch shares no events. Raises if there is no telling."""
        recorder, unknown = self.recorder, pane.timing == PaneInfoTiming.UNKNOWN
        never_grouped = unknown and self._ungrouped and origin_of(sketch) != COMBINED
        if never_grouped or (recorder is None and not self._unclear):
            return None
        if recorder is None or (unknown and recorder.repeats):
            raise SketchError(_USE_DISCARDING)
        if self._rewindowed:
            window = self._window_ending_at(recorder, timestamp)
        if window is None and recorder.period:
            raise SketchError(OVERLAP)
        named = repr(key).encode(errors="surrogatepass")
        origin = recorder.origin(named, window and bounds_of(window), pane)
        if window is None and origin.holds is Holds.SO_FAR:
            raise SketchError(_USE_DISCARDING)
        return origin

    def _window_ending_at(self, recorder: _Recorder, timestamp: Timestamp) -> Any:
        if recorder.drifts or self._stateful or windows.reads_element(recorder.windowfn):
            return None
        assigned = recorder.windowfn.assign(WindowFn.AssignContext(timestamp))
        # A runner may keep only the milliseconds of a timestamp.
        ending = (each for each in assigned if each.end.micros - timestamp.micros <= 1000)
        return next(ending, GlobalWindow() if GlobalWindow() in assigned else None)


class Arrivals:
    """Readies each sketch of a PCollection for the sum of the window that it has arrived in.

    Args:
        sketches: The PCollection, as `keeping_panes` gives it.
        forgets: Whether the sum discards what it has each time that it fires, and can fire again.
            It cannot compare one sketch with another then.
        running_totals: Whether a sketch that the user's own state made, or that came from no
            grouping, stands for all that came before it.

    Raises:
        SketchError: The graph shows that some sketch would be refused.
    """

    def __init__(
        self, sketches: beam.PCollection, *, forgets: bool = False, running_totals: bool = False
    ) -> None:
        found = upstream.groupings(sketches)
        if found.copies:
            raise SketchError(_COPIED)
        self._run, self._forgets = _run_of(sketches.pipeline), forgets
        self._merging = bool(sketches.windowing.windowfn.is_merging())
        self._presumption = Presumption(found)
        self._regrouping = None if found.ours else self._presumption.recorder
        self.running_totals = running_totals and (found.stateful or not found.windowings)
        if found.loses_panes and not self.running_totals:
            raise SketchError(_USE_DISCARDING)
        for source in filter(upstream.is_ours, upstream.sources(sketches)):
            self._try(_Recorder(source, PRESUMED), sketches.windowing.windowfn)

    def admit(
        self, sketch: Sketch, key: Any, window: Any, timestamp: Timestamp, pane: PaneInfo
    ) -> Sketch | None:
        """The sketch with the record that a sum needs, or None if it cannot count here."""
        if isinstance(sketch, Joined):
            raise SketchError(Joined.REFUSAL)
        origin = origin_of(sketch)
        if self.running_totals and origin in (None, MIXED):
            return with_origin(sketch, Origin(pane=time.time_ns(), holds=Holds.TOTAL))
        if origin is None or origin in _UNTRACED or (self._regrouping and not origin.may_repeat):
            origin = self._presumption.origin(sketch, key, window, timestamp, pane)
        elif self._regrouping and (origin := self._regrouped(origin, key, pane)) is None:
            return None
        if origin is None or not origin.may_repeat:
            return sketch
        placed = self._placed(origin, bounds_of(window), key)
        return None if placed is None else with_origin(sketch, placed)

    def _regrouped(self, origin: Origin, key: Any, pane: PaneInfo) -> Origin | None:
        """A user's accumulating grouping gives a sketch again in each pane. The last one counts."""
        assert self._regrouping is not None
        if pane.timing == PaneInfoTiming.UNKNOWN:
            return origin
        again = self._regrouping.origin(repr(key).encode(errors="surrogatepass"), None, pane)
        if again.holds is not Holds.SO_FAR:
            return None if again.holds is Holds.EARLY else origin
        if again.merges:
            raise SketchError(_USE_DISCARDING)
        part = 0 if origin.accumulates else origin.pane
        run = digest(f"{0 if origin.run == self._run else origin.run} {part} ".encode() + again.key)
        rank = (origin.pane << _PANE_BITS) + again.pane
        return origin._replace(run=int.from_bytes(run), pane=rank, holds=Holds.SO_FAR)

    def _placed(self, origin: Origin, target: tuple[int, int] | None, key: Any) -> Origin | None:
        if origin.run == self._run:
            # A job gets a new number when it is updated, and its state must still match.
            origin = origin._replace(run=0)
        if origin.period and target == origin.window:
            origin = origin._replace(period=0, tile=False)
        elif origin.period and origin.window is not None:
            start, end = origin.window
            fits = can_tile(origin) if target is None else self._fits(origin, target)
            if target is not None:
                origin = origin._replace(tile=fits and (start - target[0]) % (end - start) == 0)
            # Any other window is left for the sum, which sees whether it overlaps its fellows.
            outside = target is not None and (not fits or any(start < at < end for at in target))
            unusable = outside or (self._forgets and not origin.tile)
            if unusable and not _names_window(key, (start, end)):
                if not fits:
                    raise SketchError(OVERLAP)
                return None
        if origin.accumulates and (self._forgets or self._may_part(origin, target)):
            if origin.holds is Holds.SO_FAR:
                raise SketchError(_USE_DISCARDING)
            return origin if origin.holds is Holds.FINAL else None
        return origin

    def _fits(self, origin: Origin, target: tuple[int, int]) -> bool:
        """Whether some windows of this one's series make up the target exactly."""
        window, period = origin.window or target, origin.period
        size, length = window[1] - window[0], target[1] - target[0]
        if period == IRREGULAR or self._merging or (window[0] - target[0]) % period:
            return False
        return length == size or not (length % size or size % period)

    def _may_part(self, origin: Origin, target: tuple[int, int] | None) -> bool:
        """Whether a pane and the one that replaces it may have arrived in different windows."""
        if origin.window is None:
            return origin.drifts and (target is not None or origin.build == PRESUMED)
        if not origin.drifts or target in (None, origin.window):
            return False
        assert target is not None
        return origin.merges or not target[0] <= origin.window[0] <= origin.window[1] <= target[1]

    def _try(self, recorder: _Recorder, windowfn: WindowFn) -> None:
        """Raise now what an early pane of this build would raise on a worker."""
        if recorder.windowfn is windowfn and not self._forgets:
            return
        if windows.reads_element(recorder.windowfn) or windows.reads_element(windowfn):
            return
        pane = PaneInfo(True, False, PaneInfoTiming.EARLY, 0, -1)
        for window in recorder.windowfn.assign(WindowFn.AssignContext(1_700_000_000)):
            origin = recorder.origin(b"", bounds_of(window), pane)
            context = WindowFn.AssignContext(window.max_timestamp())
            for target in [window] if recorder.windowfn is windowfn else windowfn.assign(context):
                if origin.period and isinstance(target, GlobalWindow) and not can_tile(origin):
                    raise SketchError(OVERLAP)
                self._placed(origin, bounds_of(target), None)
