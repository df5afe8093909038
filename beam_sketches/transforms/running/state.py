"""The state and timer of RunningSketch, which apply a key's events and queries in order of time.

A job update compares the state's ids and coders.
"""

# Beam finds a DoFn's state and timers in its parameters' defaults.
# ruff: noqa: B008

import secrets
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
from apache_beam.transforms import userstate
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.typehints import typehints
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PANE_INFO_UNKNOWN, WindowedValue

from beam_sketches.model.boxes import CellBoxes, record_type
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import rows
from beam_sketches.transforms.combine import SketchCoder
from beam_sketches.transforms.query import query_ranges
from beam_sketches.transforms.query.query_ranges import Question

ITEM = typehints.Tuple[int, Any]
"""What reaches the state: a time, and packed events or a plain (id, lo, hi)."""

_ITEM_CODER = beam.coders.TupleCoder([beam.coders.VarIntCoder(), beam.coders.FastPrimitivesCoder()])

_SECOND = 10**6
_END_OF_TIME = GlobalWindow().max_timestamp().micros // 1000 * 1000
"""In whole milliseconds, which are all that a timer keeps."""

_FOLD_DELAY = 60 * _SECOND
"""How long events wait in state when no query needs them, so that writes stay rare."""

_MOST_TICKS = 64
"""Each tick costs a timer, so events far ahead of the watermark share them."""

_ENTRY_COST = 1024
"""What one more entry in the journal is worth in bytes, for the time that it takes to read."""

_MOST_LIVE_BYTES = 64 * 2**20
_LIVE_OVERHEAD = 4096


def timed_record(ndim: int) -> np.dtype[np.void]:
    """An event in cells with its time, as it is kept in state."""
    return np.dtype([("micros", "<i8"), *record_type(ndim).descr])


def packed(records: Any) -> tuple[int, bytes]:
    """The earliest time of some timed records, and their bytes."""
    return int(records["micros"].min()), records.tobytes()


def cell_boxes(records: Any) -> CellBoxes:
    """The events of timed records."""
    return CellBoxes(*(records[name].copy() for name in CellBoxes._fields))


class Replay:
    """Adds timed records to a sketch in place, and forgets it after a silence as long as `life`.

    Attributes:
        sketch: The sketch so far.
        last_event: The time of its latest event, or None if it has none.
        records: The records that are still to come.
        added: The records that have been added since it was last forgotten.
        expired: Whether it has been forgotten.
    """

    def __init__(self, sketch: Sketch, last_event: int | None, records: Any, life: int | None):
        self.sketch, self.last_event = sketch, last_event
        self.records = records[np.argsort(records["micros"], kind="stable")]
        self.added: list[Any] = []
        self.expired = False
        self._life = life
        self._times = self.records["micros"].copy()

    def advance(self, micros: int) -> None:
        """Bring the sketch up to and including this time."""
        if count := int(self._times.searchsorted(micros, "right")):
            due, self.records = self.records[:count], self.records[count:]
            times, self._times = self._times[:count], self._times[count:]
            if self.last_event is not None:
                # A silence among late events is not one: the key was heard from after them.
                times = np.maximum(times, self.last_event)
            self._expire(int(times[0]))
            if self._life is not None and len(gaps := np.flatnonzero(np.diff(times) >= self._life)):
                self._forget()
                due = due[gaps[-1] + 1 :]
            self.sketch.update(cell_boxes(due))
            self.added.append(due)
            self.last_event = int(times[-1])
        self._expire(micros)

    def expiry(self) -> int | None:
        """When the sketch will be forgotten if no event comes."""
        if self._life is None or self.last_event is None:
            return None
        return self.last_event + self._life

    def _expire(self, micros: int) -> None:
        if (expiry := self.expiry()) is not None and micros >= expiry:
            self._forget()

    def _forget(self) -> None:
        self.sketch, self.last_event = self.sketch.empty_copy(), None
        self.added, self.expired = [], True


class _Progress(NamedTuple):
    """A DoFn cannot read the watermark, so a timer ticks at each second that has an event."""

    passed: int = -(2**63)
    """A time that the watermark is known to have passed. A query before it is late."""
    ticks: tuple[int, ...] = ()
    token: int = 0
    """Names the sketch as it stands, so that a worker can tell whether its own copy is that."""
    unsaved: int = 0
    """The cost of the journal."""


class _LiveSketches:
    """The sketches that this worker used last, ready to update and query with no decoding."""

    def __init__(self) -> None:
        self._sketches: dict[int, tuple[Sketch, int]] = {}
        self._bytes = 0

    def take(self, token: int) -> Sketch | None:
        """Remove it, since a bundle that changes it and then fails leaves the old token behind."""
        sketch, size = self._sketches.pop(token, (None, 0))
        self._bytes -= size
        return sketch

    def put(self, token: int, sketch: Sketch) -> None:
        self._sketches[token] = sketch, (size := sketch.held_bytes + _LIVE_OVERHEAD)
        self._bytes += size
        while self._bytes > _MOST_LIVE_BYTES and len(self._sketches) > 1:
            self.take(next(iter(self._sketches)))


class RunFn(beam.DoFn):
    """Holds events and queries until the watermark passes them, then replays them in order.

    A key's sketch is SKETCH plus the events in JOURNAL, so that a small step encodes little.
    DUE is when the next replay is needed.
    """

    SKETCH = userstate.ReadModifyWriteStateSpec("sketch", SketchCoder())
    JOURNAL = userstate.BagStateSpec("journal", beam.coders.BytesCoder())
    LAST_EVENT = userstate.ReadModifyWriteStateSpec("last_event", beam.coders.VarIntCoder())
    WAITING = userstate.BagStateSpec("waiting", _ITEM_CODER)
    DUE = userstate.ReadModifyWriteStateSpec("due", beam.coders.VarIntCoder())
    PROGRESS = userstate.ReadModifyWriteStateSpec("progress", beam.coders.FastPrimitivesCoder())
    TIMER = userstate.TimerSpec("timer", TimeDomain.WATERMARK)

    def __init__(
        self,
        template: Sketch,
        life: int | None,
        bounded: bool,
        options: Mapping[bool, Mapping[str, Any]],
    ) -> None:
        """`options` has the keywords of point queries under True, and of ranges under False."""
        super().__init__()
        self._template, self._life, self._bounded = template, life, bounded
        self._options = options
        self._record = timed_record(template.domain.ndim)
        self._live = _LiveSketches()

    def process(
        self,
        element: Any,
        waiting: Any = beam.DoFn.StateParam(WAITING),
        due: Any = beam.DoFn.StateParam(DUE),
        progress: Any = beam.DoFn.StateParam(PROGRESS),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> None:
        micros, content = item = element[1]
        waiting.add(item)
        current = due.read()
        if self._bounded:
            # One replay of everything costs far less than one for each query.
            if current is None:
                _schedule(_END_OF_TIME, (), due, timer)
            return
        known = _Progress(*progress.read() or ())
        ticks = known.ticks
        if isinstance(content, bytes):
            micros = _whole_second(micros + _FOLD_DELAY)
            ticks = _with_ticks(known, np.frombuffer(content, self._record)["micros"])
            if ticks != known.ticks:
                progress.write(tuple(known._replace(ticks=ticks)))
        if current is None or micros < current:
            _schedule(micros, ticks, due, timer)
        elif ticks[:1] != known.ticks[:1]:
            timer.set(_just_after(min(current, ticks[0])))

    @userstate.on_timer(TIMER)
    def replay(
        self,
        key: Any = beam.DoFn.KeyParam,
        fired: Any = beam.DoFn.TimestampParam,
        sketch: Any = beam.DoFn.StateParam(SKETCH),
        journal: Any = beam.DoFn.StateParam(JOURNAL),
        last_event: Any = beam.DoFn.StateParam(LAST_EVENT),
        waiting: Any = beam.DoFn.StateParam(WAITING),
        due: Any = beam.DoFn.StateParam(DUE),
        progress: Any = beam.DoFn.StateParam(PROGRESS),
        timer: Any = beam.DoFn.TimerParam(TIMER),
    ) -> Iterator[WindowedValue]:
        before = _Progress(*progress.read() or ())
        now = max(fired.micros - 1 if fired.micros < _END_OF_TIME else _END_OF_TIME, before.passed)
        known = before._replace(passed=now, ticks=tuple(at for at in before.ticks if at > now))
        if (current := due.read()) is not None and current > now:
            progress.write(tuple(known))
            timer.set(_just_after(min((current, *known.ticks[:1]))))
            return

        items = list(waiting.read())
        records = b"".join(content for _, content in items if isinstance(content, bytes))
        queries = sorted((item for item in items if not isinstance(item[1], bytes)), key=_time)
        start = self._live.take(known.token) or self._restored(sketch, journal)
        replay = Replay(start, last_event.read(), np.frombuffer(records, self._record), self._life)
        for micros, asked in groupby((item for item in queries if item[0] <= now), _time):
            replay.advance(max(micros, before.passed))
            yield from self._answer(key, replay.sketch, micros, [Question(*q) for _, q in asked])
        replay.advance(now)

        alive = replay.last_event is not None and not self._bounded
        if alive:
            known = self._saved(replay, known, sketch, journal, last_event)
        else:
            known = known._replace(token=0, unsaved=0)
            for state in (sketch, journal, last_event):
                state.clear()
        later = [item for item in queries if item[0] > now]
        wake = [_time(item) for item in later[:1]]
        if alive and (expiry := replay.expiry()) is not None:
            wake.append(expiry)
        if len(replay.records):
            later.append(packed(replay.records))
            wake.append(_whole_second(int(replay.records["micros"][-1]) + _FOLD_DELAY))
        waiting.clear()
        for item in later:
            waiting.add(item)
        if alive or later:
            progress.write(tuple(known))
        else:
            progress.clear()
        if wake and now < _END_OF_TIME:
            _schedule(min(wake), known.ticks, due, timer)
        else:
            due.clear()

    def _restored(self, sketch: Any, journal: Any) -> Sketch:
        stored = sketch.read()
        restored: Sketch = self._template.empty_copy() if stored is None else stored.copy()
        return restored.update(cell_boxes(np.frombuffer(b"".join(journal.read()), self._record)))

    def _saved(
        self, replay: Replay, known: _Progress, sketch: Any, journal: Any, last_event: Any
    ) -> _Progress:
        if replay.added:
            entry = b"".join(records.tobytes() for records in replay.added)
            unsaved = known.unsaved + len(entry) + _ENTRY_COST
            if replay.expired or unsaved > replay.sketch.held_bytes // 4:
                # A copy, since Beam keeps the object that it is given.
                sketch.write(replay.sketch.copy())
                journal.clear()
                unsaved = 0
            else:
                journal.add(entry)
            last_event.write(replay.last_event)
            known = known._replace(token=0, unsaved=unsaved)
        known = known._replace(token=known.token or secrets.randbits(62) + 1)
        self._live.put(known.token, replay.sketch)
        return known

    def _answer(
        self, key: Any, sketch: Sketch, micros: int, questions: Iterable[Question]
    ) -> Iterator[WindowedValue]:
        place, time = rows.place(key, GlobalWindow(), PANE_INFO_UNKNOWN), Timestamp(micros=micros)
        for cells, alike in groupby(sorted(questions, key=_is_point), _is_point):
            asked, method = list(alike), query_ranges.box_method(sketch, cells=cells)
            found = query_ranges.estimates(method, asked, self._options[cells])
            for question, fields in zip(asked, found, strict=True):
                # Stamped like the timer, since anything earlier could be late downstream.
                row = beam.Row(**place, query_id=question.id, **fields, time=time)
                yield GlobalWindows.windowed_value(row, _just_after(micros))


def _time(item: tuple[int, Any]) -> int:
    return item[0]


def _is_point(question: Question) -> bool:
    return question.hi is None


def _whole_second(micros: Any) -> Any:
    return -(-micros // _SECOND) * _SECOND


def _with_ticks(known: _Progress, micros: Any) -> tuple[int, ...]:
    if len(micros) > _MOST_TICKS:
        micros = np.unique(_whole_second(micros))
    new = {_whole_second(at) for at in micros.tolist() if at > known.passed}
    if new.issubset(known.ticks):
        return known.ticks
    ticks = sorted(new.union(known.ticks))
    if len(ticks) > _MOST_TICKS:
        ticks = [ticks[n * (len(ticks) - 1) // (_MOST_TICKS - 1)] for n in range(_MOST_TICKS)]
    return tuple(ticks)


def _just_after(micros: int) -> Timestamp:
    """The next millisecond. Some runners fire a timer while events of its time may still come."""
    return Timestamp(micros=min(micros // 1000 * 1000 + 1000, _END_OF_TIME))


def _schedule(micros: int, ticks: tuple[int, ...], due: Any, timer: Any) -> None:
    due.write(min(micros, _END_OF_TIME))
    timer.set(_just_after(min((micros, *ticks[:1]))))
