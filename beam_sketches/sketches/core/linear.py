"""The contents of a linear sketch: its stream until that outweighs its counters, then those."""

import math
import struct
import threading
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import SketchError
from beam_sketches.model.boxes import CellBoxes, record_type
from beam_sketches.model.placement import MAX_WEIGHT
from beam_sketches.sketches.core.contents import Contents
from beam_sketches.sketches.core.envelope import Payload
from beam_sketches.sketches.exact.changes import Changes
from beam_sketches.sketches.exact.depths import ExactDepths
from beam_sketches.sketches.exact.held import Held, nothing_held

Counters = NDArray[np.float64]
Accumulate = Callable[[Counters, CellBoxes], None]

# Norms square the counters.
_MAX_COUNTER = 1e140

# Enough events to be worth a kernel's call.
_MOST_WAITING_BYTES = 2**15

# Merging two lists of changes rewrites both. One that is this many times shorter waits as events.
_FAR_SHORTER = 16

# Queries settle waiting events, and may run on several threads.
_settling = threading.Lock()


class LinearContents(Contents):
    """Counters of `shape`, to which `accumulate` adds events on a domain of `cells`.

    New events wait as records, and are settled when enough have come or someone looks. Settling
    adds them to the held stream if the result takes no more bytes than the counters would.
    Otherwise the whole stream goes to the counters, for good.

    On one axis the stream is held as changes of depth, which forget the boxes that made them. A
    kind that `counts_boxes` holds distinct boxes, as every kind does on several axes.
    """

    is_linear = True

    def __init__(
        self,
        cells: tuple[int, ...],
        shape: tuple[int, ...],
        accumulate: Accumulate,
        counts_boxes: bool = False,
    ) -> None:
        self._cells, self._shape, self._accumulate = cells, shape, accumulate
        self._packs = len(cells) == 1 and not counts_boxes
        self.nbytes = 8 * math.prod(shape)
        self._record_bytes = record_type(len(cells)).itemsize
        self._waiting = bytearray()
        self._held = self._nothing = nothing_held(len(cells))
        self._counters: Counters | None = None

    def blank(self) -> Self:
        return type(self)(self._cells, self._shape, self._accumulate, not self._packs)

    def add(self, events: CellBoxes) -> None:
        self.signed |= bool(events.weight.min() < 0)
        known = None if self._memo is None or self.signed else self._memo.peek("counters")
        self.forget()
        if len(self._waiting) + len(events.weight) * self._record_bytes <= self._patience():
            self._waiting += events.pack()
        else:
            self._take_in(events)
        # Otherwise queries between updates would each add up all the held events again.
        if known is not None and self._counters is None:
            self._accumulate(known, events)
            self.derived("counters", lambda: known)

    def add_one(self, lo: Sequence[int], hi: Sequence[int], weight: float) -> None:
        if self._memo is not None and self._memo.peek("counters") is not None:
            return super().add_one(lo, hi, weight)
        self.signed |= weight < 0
        self._wait(struct.pack(f"<{2 * len(lo)}qd", *lo, *hi, weight))

    def merge(self, other: Self) -> None:
        waiting = bytes(other._waiting)
        if other._held is other._nothing and other._counters is None:
            # Many tiny sketches meet in a pipeline, and joining their bytes is all that it takes.
            self.signed |= other.signed
            self._wait(waiting)
        elif (held := other._exact_stage(tidy=self._counters is not None)) is not None:
            if self._merge_changes(held.changes):
                held = held._replace(changes=self._nothing.changes)
            self.signed |= other.signed and not self._packs
            for events in held.batches():
                self.add(events)
        else:
            theirs = other.counters()
            self._exact_stage(tidy=True)
            if self._counters is None:
                self._become_full(theirs.copy())
            else:
                self._counters += theirs
            self.signed |= other.signed
            self.forget()

    def scale_into(self, blank: Self, factor: float) -> None:
        held = self._exact_stage()
        blank.signed = self.signed or factor < 0
        with np.errstate(over="ignore"):
            if held is not None:
                blank._hold(held.times(factor, self.nbytes))
                largest, limit = blank._held.largest(), MAX_WEIGHT
            else:
                blank._counters = self.counters() * factor
                largest, limit = np.abs(blank._counters).max(), _MAX_COUNTER
        if abs(factor) > 1 and largest > limit:
            raise SketchError(f"scaling by {factor} would take the sketch past {limit:g}")

    def counters(self) -> Counters:
        """The counters, for queries to read and never write."""
        self._settle()
        if self._counters is not None:
            return self._counters
        self._exact_stage(tidy=True)
        return self.derived("counters", lambda: self._with_held(np.zeros(self._shape)))

    def holds_stream(self) -> bool:
        return self._exact_stage() is not None

    def exact_depths(self, shape: tuple[int, ...]) -> ExactDepths | None:
        if (held := self._exact_stage()) is None:
            return None
        if not len(held.boxes.weight):  # There is nothing to remember.
            return ExactDepths(held.boxes, shape, held.changes)
        return self.derived("exact", lambda: ExactDepths(held.boxes, shape, held.changes))

    def exact_events(self) -> CellBoxes | None:
        if (held := self._exact_stage(tidy=True)) is None:
            return None
        return CellBoxes.joined([*held.changes.intervals(), held.boxes])

    def materialize(self) -> None:
        self._settle()
        if self._exact_stage(tidy=True) is not None:
            self._become_full(np.zeros(self._shape))
            self.forget()

    def is_empty(self) -> bool:
        if self._counters is None and not self.signed:
            return not self.held_bytes()
        if (held := self._exact_stage(tidy=True)) is not None and not len(held.boxes.weight):
            return not held.changes.count
        return not self.counters().any()

    def held_bytes(self) -> int:
        if self._counters is not None:
            return self.nbytes
        return min(self._held.nbytes + len(self._waiting), self.nbytes)

    def describe(self) -> str:
        if (held := self._exact_stage(tidy=True)) is None:
            return f"{self.nbytes // 8:,} counters"
        changes, boxes = held.changes.count, len(held.boxes.weight)
        parts = [f"{changes:,} changes of depth"] if changes else []
        if boxes or not changes:
            parts.append(f"{boxes:,} {'box' if boxes == 1 else 'boxes'}")
        return " and ".join(parts)

    def equals(self, other: Self) -> bool:
        return np.array_equal(self.counters(), other.counters())

    def payload(self) -> Payload:
        if (held := self._exact_stage(tidy=True)) is not None:
            records = held.boxes.pack() if len(held.boxes.weight) else b""
            return Payload(records, False, self.signed, held.changes.to_bytes())
        return Payload(self.counters().astype("<f8", copy=False).data.cast("B"), True, self.signed)

    def restore(self, payload: Payload) -> bool:
        self.signed = payload.signed
        if payload.holds_counters:
            counters = np.frombuffer(payload.words, "<f8").astype(np.float64, copy=False)
            self._counters = np.require(counters, requirements=["W", "A"]).reshape(self._shape)
            return bool(np.isfinite(counters).all())
        # Kernels check no bounds, so what was stored must be checked before it reaches one.
        if payload.changes:
            changes = Changes.from_bytes(payload.changes, self._cells[0]) if self._packs else None
            if changes is None or (changes.least < 0 and not self.signed):
                return False
            self._held = Held(changes, self._nothing.boxes)
        if len(payload.words) % self._record_bytes:
            return False
        if not payload.words:
            return True
        self._waiting += payload.words
        lo, hi, weight = CellBoxes.unpack(self._waiting, len(self._cells))
        inside = ((lo >= 0) & (lo < hi) & (hi <= self._cells)).all()
        if not weight.all():  # Earlier releases stored these after scaling by zero.
            self._waiting[:] = CellBoxes(lo, hi, weight).take(weight != 0).pack()
        return bool(inside and np.isfinite(weight).all() and (self.signed or (weight >= 0).all()))

    def _patience(self) -> int:
        """The bytes that may wait. Settling reads all that is held, so it waits for a share."""
        if self._counters is not None:
            return min(self.nbytes, _MOST_WAITING_BYTES)
        share = self.nbytes // 4
        if self._packs:
            # A record takes ten times the room of its changes, which adds up over many keys.
            held = self._held.nbytes
            share = min(share, 4096 + _FAR_SHORTER * held, max(self.nbytes - held, share // 4))
        return max(share, self._record_bytes)

    def _wait(self, records: bytes) -> None:
        self.forget()
        self._waiting += records
        if len(self._waiting) > self._patience():
            self._settle()

    def _settle(self) -> None:
        if self._waiting:
            with _settling:
                if self._waiting:
                    self._take_in()

    def _exact_stage(self, tidy: bool = False) -> Held | None:
        """The whole stream, unless it has gone to the counters. `tidy` leaves no box loose."""
        if self._counters is None:
            self._settle()
        if self._counters is not None:
            return None
        if tidy and self._held.loose:
            with _settling:
                packed = self._held.plus_packed(self._nothing.boxes, self.nbytes, signed=True)
                self._hold(packed or self._held)
        return self._held

    def _take_in(self, *batches: CellBoxes) -> None:
        """Settle the waiting events, and these with them."""
        if self._waiting:
            batches = (CellBoxes.unpack(self._waiting, len(self._cells)), *batches)
        if (counters := self._counters) is None:
            events = CellBoxes.joined(batches)
            if (held := self._held_with(events)) is not None:
                self._hold(held)
                self._waiting = bytearray()
                return
            counters, batches = self._with_held(np.zeros(self._shape)), (events,)
        for events in batches:
            self._accumulate(counters, events)
        # In this order, another thread finds either waiting events or the finished counters.
        self._counters, self._held, self._waiting = counters, self._nothing, bytearray()

    def _held_with(self, events: CellBoxes) -> Held | None:
        held, room = self._held, self.nbytes
        if not self._packs:
            return held.plus_boxes(events, room, signed=self.signed)
        return held.plus_loose(events, room) or held.plus_packed(events, room, signed=self.signed)

    def _hold(self, held: Held) -> None:
        """Keep all of the stream. Changes show whether deletions have left any depth negative."""
        self._held = held
        if self._packs:
            self.signed = held.signed

    def _merge_changes(self, changes: Changes) -> bool:
        """Add changes as they are, if that is worth it and they fit. Returns whether it did."""
        if changes.count * _FAR_SHORTER <= self._held.changes.count:
            return False
        if (held := self._exact_stage()) is None:
            return False
        room = self.nbytes - held.nbytes + held.changes.nbytes
        if (both := held.changes.plus(changes, room)) is None:
            return False
        self._hold(held._replace(changes=both))
        self.forget()
        return True

    def _with_held(self, counters: Counters) -> Counters:
        for events in self._held.batches():
            self._accumulate(counters, events)
        return counters

    def _become_full(self, counters: Counters) -> None:
        self._counters, self._held = self._with_held(counters), self._nothing
