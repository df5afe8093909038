"""The contents of a linear sketch: its events until they outweigh its counters, then those."""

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
from beam_sketches.sketches.exact.distinct import distinct_boxes

Counters = NDArray[np.float64]
Accumulate = Callable[[Counters, CellBoxes], None]

# Norms square the counters.
_MAX_COUNTER = 1e140

# Enough events to be worth a kernel's call.
_MOST_WAITING_BYTES = 2**15

# Queries settle waiting events, and may run on several threads.
_settling = threading.Lock()


class LinearContents(Contents):
    """Counters of `shape`, to which `accumulate` adds events on a domain of `cells`.

    New events wait as packed records, and are settled when enough have come or someone looks.
    Settling joins them to the held events if all the distinct boxes fit, and else to the counters.
    So for insertions alone, what is held depends only on the set of boxes.
    """

    is_linear = True

    def __init__(
        self, cells: tuple[int, ...], shape: tuple[int, ...], accumulate: Accumulate
    ) -> None:
        self._cells, self._shape, self._accumulate = cells, shape, accumulate
        self.nbytes = 8 * math.prod(shape)
        self._record_bytes = record_type(len(cells)).itemsize
        self._waiting = bytearray()
        self._held: CellBoxes | None = None
        self._counters: Counters | None = None

    def blank(self) -> Self:
        return type(self)(self._cells, self._shape, self._accumulate)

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
        self.forget()
        self._waiting += struct.pack(f"<{2 * len(lo)}qd", *lo, *hi, weight)
        if len(self._waiting) > self._patience():
            self._settle()

    def merge(self, other: Self) -> None:
        self.signed |= other.signed
        waiting = bytes(other._waiting)
        if other._counters is None and other._held is None:
            # Many tiny sketches meet in a pipeline, and joining their bytes is all that it takes.
            self._waiting += waiting
            self.forget()
            if len(self._waiting) > self._patience():
                self._settle()
        elif (events := other.exact_events()) is not None:
            if len(events.weight):
                self.add(events)
        else:
            if self._counters is None:
                self._become_full(other.counters().copy())
            else:
                self._counters += other.counters()
            self.forget()

    def scale_into(self, blank: Self, factor: float) -> None:
        with np.errstate(over="ignore"):
            if (events := self.exact_events()) is not None:
                values = events.weight * factor
                blank._held = events._replace(weight=values).take(values != 0)
            else:
                blank._counters = values = self.counters() * factor
        limit = _MAX_COUNTER if events is None else MAX_WEIGHT
        if abs(factor) > 1 and np.abs(values).max(initial=0) > limit:
            raise SketchError(f"scaling by {factor} would take the sketch past {limit:g}")
        blank.signed = self.signed or factor < 0

    def counters(self) -> Counters:
        """The counters, for queries to read and never write."""
        self._settle()
        if self._counters is not None:
            return self._counters
        return self.derived("counters", lambda: self._with_held(np.zeros(self._shape)))

    def exact_events(self) -> CellBoxes | None:
        if self._counters is None:
            self._settle()
        if self._counters is not None:
            return None
        return self._held or CellBoxes.unpack(b"", len(self._cells))

    def materialize(self) -> None:
        self._settle()
        if self._counters is None:
            self._become_full(np.zeros(self._shape))
            self.forget()

    def is_empty(self) -> bool:
        return not (self.held_bytes() and self.counters().any())

    def held_bytes(self) -> int:
        if self._counters is not None:
            return self.nbytes
        held = 0 if self._held is None else len(self._held.weight) * self._record_bytes
        return min(held + len(self._waiting), self.nbytes)

    def describe(self) -> str:
        if (events := self.exact_events()) is None:
            return f"{self.nbytes // 8:,} counters"
        return f"{len(events.weight):,} {'box' if len(events.weight) == 1 else 'boxes'}"

    def equals(self, other: Self) -> bool:
        return np.array_equal(self.counters(), other.counters())

    def payload(self) -> Payload:
        if (events := self.exact_events()) is not None:
            return Payload(events.pack(), False, self.signed)
        return Payload(self.counters().astype("<f8", copy=False).data.cast("B"), True, self.signed)

    def restore(self, payload: Payload) -> bool:
        self.signed = payload.signed
        if payload.holds_counters:
            counters = np.frombuffer(payload.words, "<f8").astype(np.float64, copy=False)
            self._counters = np.require(counters, requirements=["W", "A"]).reshape(self._shape)
            return bool(np.isfinite(counters).all())
        if len(payload.words) % self._record_bytes:
            return False
        self._waiting += payload.words
        # Kernels check no bounds, so stored events must be checked before they reach one.
        lo, hi, weight = CellBoxes.unpack(self._waiting, len(self._cells))
        inside = ((lo >= 0) & (lo < hi) & (hi <= self._cells)).all()
        if not weight.all():  # Earlier releases stored these after scaling by zero.
            self._waiting[:] = CellBoxes(lo, hi, weight).take(weight != 0).pack()
        return bool(inside and np.isfinite(weight).all() and (self.signed or (weight >= 0).all()))

    def _patience(self) -> int:
        """The bytes that may wait. Settling reads all held events, so it waits for a fair share."""
        if self._counters is None:
            return max(self.nbytes // 4, self._record_bytes)
        return min(self.nbytes, _MOST_WAITING_BYTES)

    def _settle(self) -> None:
        if self._waiting:
            with _settling:
                if self._waiting:
                    self._take_in()

    def _take_in(self, *batches: CellBoxes) -> None:
        """Settle the waiting events, and these with them."""
        if self._waiting:
            batches = (CellBoxes.unpack(self._waiting, len(self._cells)), *batches)
        if self._counters is None and self._held is not None:
            batches = (self._held, *batches)
        counters = self._counters
        if counters is None:
            events = CellBoxes.joined(batches)
            most = self.nbytes // self._record_bytes
            if (held := distinct_boxes(events, most, signed=self.signed)) is not None:
                self._held, self._waiting = held, bytearray()
                return
            counters, batches = np.zeros(self._shape), (events,)
        for events in batches:
            self._accumulate(counters, events)
        # In this order, another thread finds either waiting events or the finished counters.
        self._counters, self._held, self._waiting = counters, None, bytearray()

    def _with_held(self, counters: Counters) -> Counters:
        if self._held is not None and len(self._held.weight):
            self._accumulate(counters, self._held)
        return counters

    def _become_full(self, counters: Counters) -> None:
        self._counters, self._held = self._with_held(counters), None
