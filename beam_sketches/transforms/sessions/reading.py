"""The first step of TrackSessions: elements to parcels of records, by shard and stretch of time."""

import copy
from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.errors import InvalidEvent
from beam_sketches.intake.outcomes import Refusal, Rejected, count_rows, refuse, table_row_picker
from beam_sketches.model.columns import Columns, group_rows, is_table
from beam_sketches.model.time.periods import Ints
from beam_sketches.transforms import rejects
from beam_sketches.transforms.build import place_events
from beam_sketches.transforms.sessions import records
from beam_sketches.transforms.sessions.fields import Fields
from beam_sketches.transforms.sessions.pairing import Stretch
from beam_sketches.transforms.sessions.records import Records

MOST_WAITING_ROWS = 2**19
"""Rows are gathered up to this many, so that they are split into few and large pieces."""

_MOST_SINGLES = 16_384
_PLAIN = frozenset({str, int, float, datetime})

_UNMATCHED = Metrics.counter(rejects.NAMESPACE, "unmatched_session_ends")
_TIMED_OUT = Metrics.counter(rejects.NAMESPACE, "timed_out_sessions")


def count(stretch: Stretch) -> None:
    """Report a stretch's odd sessions to the runner."""
    _UNMATCHED.inc(stretch.unmatched_ends)
    _TIMED_OUT.inc(stretch.timed_out)


def dead_letter(refusal: Refusal, dead_letters: bool) -> Any:
    """The tagged output for a bad record. Without dead letters, this raises."""
    rejects.REJECTED.inc(refusal.events)
    if not dead_letters:
        raise refusal.error()
    letter = GlobalWindows.windowed_value(refusal.letter, Timestamp(micros=refusal.arrival[2]))
    return beam.pvalue.TaggedOutput(rejects.REJECTED_TAG, letter)


class ReadFn(beam.DoFn):
    """Checks records in batches, and gives `emit` the good ones of a bundle."""

    def __init__(self, fields: Fields, shards: int, dead_letters: bool) -> None:
        super().__init__()
        self._fields, self._shards, self._dead_letters = fields, shards, dead_letters
        self._time, self._columns = fields.time, Columns(fields.time)

    def emit(self, good: Records) -> Iterator[WindowedValue]:
        """The outputs for at least one good record."""
        raise NotImplementedError

    def split(
        self, good: Records, rows: Ints, stretches: Ints
    ) -> Iterator[tuple[int, int, Records]]:
        """Each shard's and stretch's records, where row `rows[i]` goes to `stretches[i]`."""
        shards = good.shards(self._shards)[rows]
        for group in group_rows(stretches, shards):
            yield int(shards[group[0]]), int(stretches[group[0]]), good.take(rows[group])

    def start_bundle(self) -> None:
        self._encode_key = place_events.key_coder(Any).encode
        self._singles: list[Any] = []
        self._stamps: list[int] = []
        self._good: list[Records] = []
        self._rows = 0

    def process(self, element: Any) -> Iterable[Any] | None:
        # Asking Beam for the timestamp would cost more than all the rest.
        return self.take(element, MIN_TIMESTAMP.micros)

    def take(self, element: Any, micros: int) -> Iterable[Any] | None:
        """Read a batch now, or keep a single record to read with others."""
        if type(element) is dict and type(element.get(self._time)) in _PLAIN:
            element = element.copy()  # A source may use it again.
        elif is_table(element, self._columns):
            return self._read_table(element, micros)
        elif not isinstance(element, tuple):
            element = copy.copy(element)
        self._singles.append(element)
        self._stamps.append(micros)
        return self._read_singles() if len(self._singles) >= _MOST_SINGLES else None

    def finish_bundle(self) -> Iterator[Any]:
        if self._singles:
            yield from self._read_singles()
        yield from self._flush()

    def _read_singles(self) -> Iterator[Any]:
        singles, stamps, self._singles, self._stamps = self._singles, self._stamps, [], []
        good, faults = self._fields.read_singles(singles, self._encode_key)
        for row, key, fault in faults:
            refusal = refuse(fault, (key, singles[row], stamps[row], None))
            yield dead_letter(refusal, self._dead_letters)
        yield from self._keep(good)

    def _read_table(self, table: Any, micros: int) -> Iterator[Any]:
        arrival = None, table, micros, None
        try:
            good, faults = self._fields.read_table(table, self._encode_key)
        except InvalidEvent as fault:
            yield dead_letter(refuse(fault, arrival, count_rows(table)), self._dead_letters)
            return
        if faults:
            pick = table_row_picker(table)
            for row, key, cause in faults:
                letter = Rejected(cause.reason, None, row, key, pick(row))
                yield dead_letter(Refusal(cause, letter, arrival), self._dead_letters)
        # A copy, since a source may fill its arrays again.
        yield from self._keep(records.joined([good]))

    def _keep(self, good: Records) -> Iterator[WindowedValue]:
        self._good.append(good)
        self._rows += len(good.micros)
        if self._rows >= MOST_WAITING_ROWS:
            yield from self._flush()

    def _flush(self) -> Iterator[WindowedValue]:
        waiting, rows, self._good, self._rows = self._good, self._rows, [], 0
        if rows:
            yield from self.emit(records.joined(waiting))


class Timed(ReadFn):
    """Keeps each element's timestamp, for its dead letter."""

    def process(
        self, element: Any, timestamp: Any = beam.DoFn.TimestampParam
    ) -> Iterable[Any] | None:
        return self.take(element, timestamp.micros)
