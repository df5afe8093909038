"""Places a pipeline's elements on a domain, many at a time, and sets bad ones aside."""

import contextlib
import copy
import dataclasses
import functools
import numbers
import reprlib
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from itertools import chain
from operator import itemgetter
from types import NoneType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import InvalidEvent, SketchError, with_article
from beam_sketches.intake.event_times import TimedBoxes, read_event_times
from beam_sketches.intake.outcomes import (
    Arrival,
    Placed,
    Refusal,
    Rejected,
    Singles,
    count_rows,
    lone_event,
    no_events,
    refuse,
    row_picker,
)
from beam_sketches.intake.session_boxes import SessionBoxes
from beam_sketches.model.aliases import Key
from beam_sketches.model.axes import CategoryAxis
from beam_sketches.model.batches import join_boxes
from beam_sketches.model.boxes import Box, Boxes, CellBoxes
from beam_sketches.model.columns import (
    Columns,
    RecordReader,
    is_table,
    read_column,
    read_keys,
    records_to_table,
)
from beam_sketches.model.coordinates import Column
from beam_sketches.model.corners import split_columns
from beam_sketches.model.domain import Domain
from beam_sketches.model.groups import Labels
from beam_sketches.model.keys import plain_key
from beam_sketches.model.placement import MAX_WEIGHT, Placement, place_one
from beam_sketches.model.time.along import Along
from beam_sketches.sketches.base import Sketch

_IMMUTABLE = frozenset({int, float, str, tuple, datetime, NoneType, np.int64, np.float64})
_NO_PRORATING = "counts whole boxes, so it takes no prorate"
_UNHASHABLE = "cannot be used: a key must be hashable"
_NO_CODER = "cannot be encoded by Beam: use text, a number, or a tuple of them"


@dataclasses.dataclass(frozen=True)
class Intake:
    """The rules by which elements become events. It holds no events itself.

    Whether a row is good, and where it is placed, depends neither on the other rows nor on the
    kind of element that it came in.

    Attributes:
        domain: Where events are placed. Under `along`, its endless domain.
        columns: How to read records and tables.
        clip: Cut boxes to the domain rather than refuse them.
        deletions: Whether a weight may be negative.
        prorating: Whether a batch may be prorated.
        encode_key: Raises for a key that could not cross a shuffle.
        along: Refuses the events that it could not cut.
    """

    domain: Domain
    columns: Columns | None
    clip: bool
    deletions: bool = True
    prorating: bool = True
    encode_key: Callable[[Key], object] | None = None
    along: Along | None = None

    @classmethod
    def of(cls, template: Sketch, columns: Columns | None, clip: bool) -> "Intake":
        """The intake that lets through only what sketches like `template` can take."""
        if columns is not None and columns.prorate and not template.takes_prorating:
            raise SketchError(f"{with_article(type(template))} {_NO_PRORATING}")
        return cls(
            template.domain, columns, clip, template.takes_deletions, template.takes_prorating
        )

    @functools.cached_property
    def _first_column(self) -> str | None:
        return None if self.columns is None else self.columns.names[0]

    @functools.cached_property
    def _records(self) -> RecordReader | None:
        return None if self.columns is None else RecordReader(self.columns)

    def snapshot(self, event: Any) -> Any:
        """A single event in a form that is safe to keep for later, or None for a batch."""
        if isinstance(event, Box):
            if type(event[0]) in _IMMUTABLE and type(event[1]) in _IMMUTABLE:
                return event
            return Box(*map(_kept, event))
        if type(event) is dict and type(event.get(self._first_column)) in _IMMUTABLE:
            return event.copy() if self.columns else None
        if (
            self.columns is None
            or isinstance(event, Boxes | Sketch)
            or is_table(event, self.columns)
        ):
            return None
        return event if isinstance(event, tuple) else _kept(event)

    def checked_key(self, key: Key) -> Key:
        """A key in its plain form. Raises InvalidEvent if it cannot be used."""
        if (fault := self._key_fault(key := plain_key(key))) is not None:
            raise InvalidEvent(f"the key {reprlib.repr(key)} {fault}", value=key)
        return key

    def place_singles(self, singles: Singles) -> Iterator[Placed | Refusal]:
        """Place single events together, which costs far less than one by one."""
        if len(singles.events) == 1 and (placed := self._place_lone(*singles.arrival(0))):
            return iter((placed,))
        are_boxes = {issubclass(kind, Box) for kind in set(map(type, singles.events))}
        if True not in are_boxes:
            return self._place_alike(singles) if are_boxes else iter(())
        if False not in are_boxes:
            ends = set(map(type, map(itemgetter(1), singles.events)))
            if len(ends) == 1 or NoneType not in ends:
                return self._place_alike(singles)
        forms: dict[bool | None, list[int]] = {}
        for row, event in enumerate(singles.events):
            forms.setdefault(event.hi is None if isinstance(event, Box) else None, []).append(row)
        return chain.from_iterable(self._place_alike(singles.take(rows)) for rows in forms.values())

    def place_batch(self, arrival: Arrival) -> Iterator[Placed | Refusal]:
        """Place an element that `snapshot` did not take."""
        key, data, micros, window = arrival
        if isinstance(data, SessionBoxes):
            data = data.on(self.domain)
        try:
            if isinstance(data, Boxes) or self.columns is None:
                batch, table = self._own_events(data), None
            else:
                batch, table = self.columns.boxes(data), data
            placement = self._place(batch)
            same = np.zeros(len(placement.rejected), np.intp)
            keys = self._keys(table, placement) or Labels([self.checked_key(key)], same)
            timed = isinstance(data, TimedBoxes) and data.has_own_stamp(micros)
            stamps = data.micros.copy() if timed else np.broadcast_to(np.int64(micros), len(same))
            times = self._times(table, placement, stamps)
        except MemoryError:
            raise
        except Exception as error:
            yield refuse(_as_fault(error), arrival, count_rows(data))
            return
        if placement.rejected.any():
            pick = row_picker(data, self.domain)
            for row in np.flatnonzero(placement.rejected).tolist():
                fault = placement.error(row)
                letter = Rejected(fault.reason, fault.axis, row, keys.at(row), pick(row))
                yield Refusal(fault, letter, arrival)
        if len(same):
            yield self._good_rows(batch, placement, keys, Labels([window], same), times)
        elif not self._splits() and self.along is None:
            yield no_events(self.domain, keys.values[0], micros, window)

    def place_together(
        self, arrivals: Sequence[Arrival], own_times: bool
    ) -> Iterator[Placed | Refusal]:
        """Place `Boxes` of one `joinable_form` as one batch, with the results of `place_batch`.

        `own_times` says that they are all `TimedBoxes` that have their own stamps.
        """
        if len(arrivals) == 1:
            yield from self.place_batch(arrivals[0])
            return
        keys, batches, stamps, windows = zip(*arrivals, strict=True)
        owners = np.repeat(np.arange(len(batches)), [len(batch.lo) for batch in batches])
        labels, alone = Labels.of(keys), np.ones(len(batches), bool)
        with contextlib.suppress(Exception):  # Placed alone, each batch shows its own fault.
            placement = self._place(batch := self._own_events(join_boxes(batches)))
            if len(placement.rejected) == len(owners):
                alone = np.array(self._key_faults(labels.values), bool)[labels.codes]
                alone[owners[placement.rejected]] = True
        for number in np.flatnonzero(alone).tolist():
            yield from self.place_batch(arrivals[number])
        if not alone.all():
            placement.reject(alone[owners], None, "its batch was placed alone")
            if own_times:
                micros = np.concatenate([each.micros for each in batches])
            else:
                micros = np.array(stamps, np.int64)[owners]
            rows = labels.take(owners), Labels.of(windows).take(owners)
            yield self._good_rows(batch, placement, *rows, micros)

    def _place_lone(self, key: Key, event: Any, micros: int, window: Any) -> Placed | None:
        """Place one ordinary, good event without arrays, which is quicker. Otherwise None."""
        columns, records, inclusive = self.columns, self._records, False
        if type(event) is dict and columns and records and columns.timestamp is None:
            if columns.key is not None and type(key := event.get(columns.key)) not in (str, int):
                return None
            event, inclusive = records.box(event) if records.is_exact else None, records.inclusive
        elif self._splits():
            return None
        if type(event) is not Box or self.along is not None:
            return None
        lo, hi, weight = event
        if type(weight) not in (int, float) or not 0 < weight <= MAX_WEIGHT:
            return None
        cells = place_one(self.domain, lo, hi, clip=False, inclusive=inclusive)
        if cells is None or self._key_fault(key := plain_key(key)):
            return None
        return lone_event(CellBoxes.of_one(*cells, weight), key, micros, window, accepted=1)

    def _place_alike(self, singles: Singles) -> Iterator[Placed | Refusal]:
        """Place all records, all boxes or all points."""
        events, count = singles.events, len(singles.events)
        try:
            if self.columns is None or isinstance(events[0], Box):
                batch, table = self._own_events(_join(events)), None
            else:
                table = records_to_table(events, self.columns.names)
                batch = self.columns.boxes(table)
            placement = self._place(batch)
            if len(placement.rejected) != count:
                raise InvalidEvent("a Box holds one event: use Boxes for several")
            keys = self._keys(table, placement) or _labels(singles.keys, count)
            if singles.keys:
                self._reject_keys(keys, placement)
            stamps = np.array(singles.micros or np.zeros(count), np.int64)
            times = self._times(table, placement, stamps)
        except MemoryError:
            raise
        except Exception as error:
            if count == 1:
                yield refuse(_as_fault(error), singles.arrival(0))
            else:
                yield from self._place_alike(singles.take(range(count // 2)))
                yield from self._place_alike(singles.take(range(count // 2, count)))
            return
        for row in np.flatnonzero(placement.rejected).tolist():
            if count == 1 or table is not None:
                yield refuse(placement.error(row), (keys.at(row), *singles.arrival(row)[1:]))
            else:
                # Its corners may only be written differently from its neighbours'.
                yield from self._place_alike(singles.take([row]))
        yield self._good_rows(batch, placement, keys, _labels(singles.windows, count), times)

    def _place(self, batch: Boxes) -> Placement:
        if batch.prorate and not self.prorating:
            raise InvalidEvent(f"this kind of sketch {_NO_PRORATING}")
        placement = Placement(self.domain, batch, clip=self.clip, deletions=self.deletions)
        if self.along is not None:
            self.along.reject_misfits(placement)
        return placement

    def _good_rows(
        self, batch: Boxes, placement: Placement, keys: Labels, windows: Labels, micros: Column
    ) -> Placed:
        # An empty box is kept with no weight, so that its key and window still get a sketch.
        events, rows = placement.pieces()
        good = ~placement.rejected
        accepted, clipped = (
            int(np.count_nonzero(each)) for each in (good, placement.clipped & good)
        )
        if accepted < len(good) or batch.prorate:
            keys, windows, micros = keys.take(rows), windows.take(rows), micros[rows]
        categories = None
        if self.along is not None:
            categories = {
                index: split_columns(batch.lo, self.domain.names)[0][index][rows]
                for index, axis in enumerate(self.domain.axes)
                if isinstance(axis, CategoryAxis)
            }
        return Placed(events, keys, windows, micros, accepted, clipped, categories)

    def _splits(self) -> bool:
        return self.columns is not None and bool(self.columns.key or self.columns.timestamp)

    def _own_events(self, data: Any) -> Boxes:
        if not isinstance(data, Boxes):
            pair = isinstance(data, tuple) and len(data) == 2 and isinstance(data[1], Box | Boxes)
            advice = "name its fields in columns="
            if pair:
                advice = "use BuildSketch.PerKey for pairs"
            elif type(data) in (tuple, list) or isinstance(data, numbers.Number):
                advice = "make each event an element of its own, as Box(lo, hi, weight)"
            raise InvalidEvent(f"expected a Box or Boxes, not {type(data).__name__}: {advice}")
        if self._splits():
            raise InvalidEvent("a Box or Boxes has no key or timestamp column for columns= to name")
        return data

    def _keys(self, table: Any, placement: Placement) -> Labels | None:
        if self.columns is None or self.columns.key is None:
            return None
        keys = read_keys(table, self.columns.key)
        if len(keys.codes) != (count := len(placement.rejected)):
            raise InvalidEvent(f"there are {count} events but {len(keys.codes)} keys")
        self._reject_keys(keys, placement)
        return keys

    def _reject_keys(self, keys: Labels, placement: Placement) -> None:
        faults = self._key_faults(keys.values)
        for reason in set(filter(None, faults)):
            rows = np.array([fault == reason for fault in faults])[keys.codes]
            column = np.fromiter(keys.values, object, len(keys.values))[keys.codes]
            placement.reject(rows, None, f"the key {{}} {reason}", column)

    def _key_faults(self, keys: list[Key]) -> list[str | None]:
        """Each key's fault. Texts are first tried joined, and integers by their extremes."""
        kinds = set(map(type, keys))
        if kinds in ({str}, {int}):
            hardest = ["".join(keys)] if str in kinds else [min(keys), max(keys)]
            if not any(map(self._key_fault, hardest)):
                return [None] * len(keys)
        return list(map(self._key_fault, keys))

    def _key_fault(self, key: Key) -> str | None:
        try:
            hash(key)
        except TypeError:
            return _UNHASHABLE
        try:
            if self.encode_key is not None:
                self.encode_key(key)
        except Exception:  # A coder may raise anything.
            return _NO_CODER
        return None

    def _times(self, table: Any, placement: Placement, stamps: NDArray[np.int64]) -> Column:
        if self.columns is None or self.columns.timestamp is None:
            return stamps
        column = read_column(table, self.columns.timestamp)
        if len(column) != len(stamps):
            raise InvalidEvent(f"there are {len(stamps)} events but {len(column)} event times")
        reading = read_event_times(column)
        for rows, reason in reading.faults:
            placement.reject(rows, None, f"the event time {{}} {reason}", column)
        return reading.values


def _labels(values: Sequence[Any], count: int) -> Labels:
    return Labels.of(values) if values else Labels([None], np.zeros(count, np.intp))


def _join(boxes: Sequence[Box]) -> Boxes:
    if len(boxes) == 1:
        return Boxes(*boxes[0])
    lo, hi, weight = (list(map(itemgetter(field), boxes)) for field in range(3))
    return Boxes(lo, None if hi[0] is None else hi, weight)


def _kept(value: Any) -> Any:
    """A copy, since a source may reuse its buffers. A value that cannot be copied is kept."""
    try:
        return copy.copy(value)
    except TypeError:
        return value


def _as_fault(error: Exception) -> InvalidEvent:
    """Any error from reading an element, as an InvalidEvent. A user's class may raise anything."""
    if isinstance(error, InvalidEvent):
        return error
    return InvalidEvent(f"the element cannot be read ({type(error).__name__}: {error})")
