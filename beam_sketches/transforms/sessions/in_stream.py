"""Sessions of a stream, reported at the end of each stretch of time.

Records wait in a grouping, by shard and stretch, whose panes also say which of them are late. Each
shard's state then needs only the last record of each open session. A timer pairs those with the
new records, and the watermark is held at what has been reported, so no piece is late further on.

Copying each record to every stretch that it can reach, as bounded input does, would need no state.
But a timeout of two hours that is reported each minute would make 120 copies.
"""

# Beam finds a DoFn's state and timers in its parameters' defaults.
# ruff: noqa: B008

from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.metrics import Metrics
from apache_beam.transforms import trigger, userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import FixedWindows, GlobalWindows
from apache_beam.typehints import typehints
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import PaneInfoTiming, WindowedValue

from beam_sketches.errors import InvalidEvent
from beam_sketches.intake.outcomes import refuse
from beam_sketches.model.time.calendar import EARLIEST
from beam_sketches.model.time.periods import EvenPeriods
from beam_sketches.transforms import rejects
from beam_sketches.transforms.beam_internals import with_strategy
from beam_sketches.transforms.build import late_pieces
from beam_sketches.transforms.build.place_events import apply_with_rejects
from beam_sketches.transforms.sessions import pairing, reading, records
from beam_sketches.transforms.sessions.fields import Fields
from beam_sketches.transforms.sessions.records import Records
from beam_sketches.transforms.windowing import holds, windows
from beam_sketches.transforms.windowing.holds import MILLISECOND
from beam_sketches.transforms.windowing.lag import Lag

_JUST_AFTER = 2 * MILLISECOND
"""A hold lies this far into a stretch, so that every runner sees the one before as over."""

_BY_SHARD = typehints.Tuple[int, Any]
_LATE = Metrics.counter(rejects.NAMESPACE, "late_records")


class _SplitFn(reading.Timed):
    """Emits a `Stamped` (shard, parcel) for each stretch."""

    every: int

    def emit(self, good: Records) -> Iterator[WindowedValue]:
        rows = np.arange(len(good.micros))
        for shard, number, some in self.split(good, rows, good.micros // self.every):
            start = number * self.every
            end = late_pieces.deadline(start + self.every)
            first = max(int(some.micros.min()), start + _JUST_AFTER)
            # If the watermark has passed the first record, the empty parcel still holds it.
            for micros, parcel in ((first, some.pack()), (end - 1, None)):
                stamped = start, end, micros, (shard, parcel)
                yield GlobalWindows.windowed_value(stamped, Timestamp(micros=micros))


def _with_timing(
    group: Any,
    timestamp: Any = beam.DoFn.TimestampParam,
    window: Any = beam.DoFn.WindowParam,
    pane: Any = beam.DoFn.PaneInfoParam,
) -> WindowedValue:
    shard, packed = group
    late = pane.timing == PaneInfoTiming.LATE or not pane.is_first
    arrival = window.end.micros, late, [parcel for parcel in packed if parcel is not None]
    return GlobalWindows.windowed_value((shard, arrival), timestamp)


class _Progress(NamedTuple):
    """A shard's place in time. It is stored as a plain tuple."""

    hold: holds.Hold = holds.NO_HOLD
    reported: int = EARLIEST
    received: int = EARLIEST
    """The end of the latest stretch that has arrived."""
    due: int | None = None
    """When the next report is, if one is."""


class _TrackFn(beam.DoFn):
    """Emits marks for `holds.holding`, whose outputs are (key, SessionBoxes)."""

    RECORDS = userstate.BagStateSpec("records", beam.coders.FastPrimitivesCoder())
    PROGRESS = userstate.ReadModifyWriteStateSpec("progress", beam.coders.FastPrimitivesCoder())
    NEXT = userstate.TimerSpec("next", TimeDomain.WATERMARK)
    EXPIRY = userstate.TimerSpec("expiry", TimeDomain.WATERMARK)
    """For when every open session has timed out. It spares a jump of the watermark many steps."""

    def __init__(self, fields: Fields, timeout: int, every: int, dead_letters: bool) -> None:
        super().__init__()
        self._fields, self._timeout, self._every = fields, timeout, every
        self._dead_letters = dead_letters

    def process(
        self,
        element: tuple[int, Any],
        timestamp: Any = beam.DoFn.TimestampParam,
        kept: Any = beam.DoFn.StateParam(RECORDS),
        progress: Any = beam.DoFn.StateParam(PROGRESS),
        next_report: Any = beam.DoFn.TimerParam(NEXT),
    ) -> Iterator[Any]:
        shard, (end, late, packed) = element
        if not packed:
            return
        hold, reported, received, due = _Progress(*progress.read() or ())
        if late or end <= reported:
            yield from self._refuse(records.unpack(packed), timestamp.micros)
            return
        kept.add(records.unpack(packed).pack() if len(packed) > 1 else packed[0])
        if hold[1] is None or timestamp.micros < hold[1]:
            hold, marks = holds.moved(shard, hold, timestamp.micros)
            yield from marks
        if due is None or end < due:
            next_report.set(Timestamp(micros=(due := end)))
        progress.write((hold, reported, max(received, end), due))

    @userstate.on_timer(NEXT)
    def on_next(
        self,
        shard: Any = beam.DoFn.KeyParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        kept: Any = beam.DoFn.StateParam(RECORDS),
        progress: Any = beam.DoFn.StateParam(PROGRESS),
        next_report: Any = beam.DoFn.TimerParam(NEXT),
        expiry: Any = beam.DoFn.TimerParam(EXPIRY),
    ) -> Iterator[Any]:
        return self._report(shard, timestamp.micros, kept, progress, next_report, expiry)

    @userstate.on_timer(EXPIRY)
    def on_expiry(
        self,
        shard: Any = beam.DoFn.KeyParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        kept: Any = beam.DoFn.StateParam(RECORDS),
        progress: Any = beam.DoFn.StateParam(PROGRESS),
        next_report: Any = beam.DoFn.TimerParam(NEXT),
        expiry: Any = beam.DoFn.TimerParam(EXPIRY),
    ) -> Iterator[Any]:
        return self._report(shard, timestamp.micros, kept, progress, next_report, expiry)

    def _report(
        self, shard: int, stop: int, kept: Any, progress: Any, next_report: Any, expiry: Any
    ) -> Iterator[Any]:
        """Report all that lies before `stop`, whose records the watermark says have all come."""
        hold, reported, received, due = _Progress(*progress.read())
        if stop <= reported or due is None:
            return
        known = records.unpack(kept.read())
        ripe, rest = np.flatnonzero(known.micros < stop), np.flatnonzero(known.micros >= stop)
        pairs = []
        if len(ripe):
            stretch = pairing.pair(known.take(ripe), reported, stop, self._timeout)
            reading.count(stretch)
            pairs = list(pairing.by_key([stretch.ranges]))
            rest = np.append(rest, ripe[stretch.still_open])
        kept.clear()
        due = None
        if len(rest):
            kept.add(known.take(rest).pack())
            next_report.set(Timestamp(micros=(due := max(stop + self._every, received))))
            last = (int(known.micros[rest].max()) + self._timeout) // self._every
            expiry.set(Timestamp(micros=(last + 1) * self._every))
        hold, marks = holds.moved(shard, hold, stop + _JUST_AFTER if len(rest) else None, pairs)
        yield from marks
        progress.write((hold, stop, received, due))

    def _refuse(self, late: Records, micros: int) -> Iterator[Any]:
        cause = InvalidEvent(
            "this record came too late: its time had been reported (delay= says how long to wait)"
        )
        for row in range(len(late.micros)):
            _LATE.inc()
            arrival = late.keys.at(row), self._fields.as_dict(late, row), micros, None
            yield reading.dead_letter(refuse(cause, arrival), self._dead_letters)


def _delayed(timed: beam.PCollection, every: int, delay: int) -> beam.PCollection:
    """Keep the watermark `delay` behind, rounded down to just after a stretch's start."""

    def tick(_: Any, window: Any = beam.DoFn.WindowParam) -> windows.Stamped:
        end = window.end.micros + delay
        return window.start.micros, end, end - 1, (0, 0)

    ticks = timed | "Tick" >> beam.Map(tick).with_output_types(Any)
    longer = Windowing(timed.windowing.windowfn)
    due = windows.into_windows(ticks, "Longer", longer, typehints.Tuple[int, int])
    due |= "Due" >> beam.CombinePerKey(max)
    # Lag holds at the last millisecond of the period after the one that has closed.
    offset = _JUST_AFTER + MILLISECOND
    return (timed, due) | "Delay" >> Lag(EvenPeriods(every, every, offset), delay + every - offset)


def track(
    pcoll: beam.PCollection,
    fields: Fields,
    timeout: int,
    shards: int,
    dead_letters: bool,
    every: int,
    delay: int,
) -> rejects.Outputs:
    """(key, SessionBoxes) pairs in the global window, and dead letters."""
    split = _SplitFn(fields, shards, dead_letters)
    split.every = every
    stamped, rejected = apply_with_rejects(pcoll, "Split", split, Any, dead_letters)
    stretches = late_pieces.allowing_any_lateness(
        FixedWindows(Duration(micros=every)), trigger.AfterWatermark(late=trigger.AfterCount(1))
    )
    timed = windows.into_windows(stamped, "Stretches", stretches, _BY_SHARD)
    groups = (_delayed(timed, every, delay) if delay else timed) | "Group" >> beam.GroupByKey()
    arrivals = groups | "Timing" >> beam.Map(_with_timing).with_output_types(Any)
    with_strategy(arrivals, Windowing(GlobalWindows())).element_type = _BY_SHARD
    step = _TrackFn(fields, timeout, every, dead_letters)
    marks, late = apply_with_rejects(arrivals, "Track", step, Any, dead_letters)
    if dead_letters:
        rejected = (rejected, late) | "Rejected" >> beam.Flatten()
    return rejects.Outputs(holds.holding(marks), rejected)
