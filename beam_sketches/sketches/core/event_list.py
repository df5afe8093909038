"""The contents of `ExactSketch`: every event, as it came."""

from typing import Self

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.model.boxes import CellBoxes, record_type
from beam_sketches.sketches.core.contents import Contents
from beam_sketches.sketches.core.envelope import Payload


class EventList(Contents):
    """Events on a domain of `cells`. `nbytes` limits only what can be stored."""

    def __init__(self, cells: tuple[int, ...], nbytes: int) -> None:
        self._cells, self.nbytes = cells, nbytes
        self._records = bytearray()

    def blank(self) -> Self:
        return type(self)(self._cells, self.nbytes)

    def add(self, events: CellBoxes) -> None:
        self.signed |= bool((events.weight < 0).any())
        self._records += events.pack()
        self.forget()

    def merge(self, other: Self) -> None:
        self.add(other.exact_events())

    def scale_into(self, blank: Self, factor: float) -> None:
        events = self.exact_events()
        weights = events.weight * factor
        blank.add(events._replace(weight=weights).take(weights != 0))

    def exact_events(self) -> CellBoxes:
        return self.derived("events", lambda: CellBoxes.unpack(self._records, len(self._cells)))

    def materialize(self) -> None:
        """There is no summary to give the events up for."""

    def is_empty(self) -> bool:
        return not self._records or (self.signed and not self._net_weights())

    def held_bytes(self) -> int:
        return len(self._records)

    def describe(self) -> str:
        return f"{len(self.exact_events().weight):,} events"

    def equals(self, other: Self) -> bool:
        return self._net_weights() == other._net_weights()

    def payload(self) -> Payload:
        if len(self._records) > self.nbytes:
            raise SketchError(
                f"an ExactSketch of {len(self._records):,} bytes cannot be stored or shuffled with "
                f"a size of {self.nbytes:,}: give it a larger one"
            )
        return Payload(bytes(self._records), False, self.signed)

    def restore(self, payload: Payload) -> bool:
        if payload.holds_counters or len(payload.words) % record_type(len(self._cells)).itemsize:
            return False
        lo, hi, weight = events = CellBoxes.unpack(bytes(payload.words), len(self._cells))
        self.add(events)
        inside = ((lo >= 0) & (lo < hi) & (hi <= self._cells)).all()
        return bool(inside and np.isfinite(weight).all() and not payload.changes)

    def _net_weights(self) -> dict[tuple[int, ...], float]:
        """The weight of each distinct box that has any."""
        lo, hi, weight = self.exact_events()
        totals: dict[tuple[int, ...], float] = {}
        for box, each in zip(np.hstack([lo, hi]).tolist(), weight.tolist(), strict=True):
            totals[tuple(box)] = totals.get(tuple(box), 0) + each
        return {box: total for box, total in totals.items() if total}
