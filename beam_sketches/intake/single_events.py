"""Finds what is wrong with one event, for a function that cannot wait for more to come."""

from typing import Any

from beam_sketches.errors import IncompatibleSketches
from beam_sketches.intake.outcomes import Refusal, Rejected, Singles
from beam_sketches.intake.placing import Intake
from beam_sketches.model.boxes import Box
from beam_sketches.model.columns import Columns
from beam_sketches.model.placement import MAX_WEIGHT, place_one
from beam_sketches.sketches.base import Sketch


class EventCheck:
    """`Intake`'s verdict on one event. Most good events are spared its arrays."""

    def __init__(self, template: Sketch, columns: Columns | None, clip: bool) -> None:
        self._template, self._clip = template, clip
        self._intake = Intake.of(template, columns, clip)
        self._least_weight = -MAX_WEIGHT if template.takes_deletions else 0
        self._lows: list[str] = []
        if columns is not None:
            self._lows = [columns.lo] if isinstance(columns.lo, str) else list(columns.lo)
            highs = [columns.hi] if isinstance(columns.hi, str) else columns.hi or self._lows
            self._highs = [hi or lo for lo, hi in zip(self._lows, highs, strict=True)]
            self._weight = columns.weight
            # A box that fits with all its ends covered also fits with only some.
            points = any(map(str.__eq__, self._lows, self._highs))
            self._inclusive = points or columns.inclusive is not False

    def fault(self, event: Any) -> Rejected | None:
        """Why the event is bad, or None. A batch is as bad as its first bad row."""
        if self.is_plainly_good(event):
            return None
        if isinstance(event, Sketch):
            try:
                self._template.check_compatible(event)
            except IncompatibleSketches as error:
                return Rejected(str(error), None, None, None, event)
            return None
        if (single := self._intake.snapshot(event)) is None:
            outcomes = self._intake.place_batch((None, event, 0, None))
        else:
            (alone := Singles()).events.append(single)
            outcomes = self._intake.place_singles(alone)
        return next((each.letter for each in outcomes if isinstance(each, Refusal)), None)

    def is_plainly_good(self, event: Any) -> bool:
        """True only for an event that `Intake` accepts. False says nothing."""
        weight: Any
        if type(event) is Box:
            (lo, hi, weight), inclusive = event, False
        elif type(event) is dict and self._lows:
            lo, hi = list(map(event.get, self._lows)), list(map(event.get, self._highs))
            if any(end is None for end in hi):
                return False
            if len(lo) == 1:
                (lo,), (hi,) = lo, hi
            weight = 1 if self._weight is None else event.get(self._weight)
            inclusive = self._inclusive
        else:
            return False
        if type(weight) not in (int, float) or not self._least_weight <= weight <= MAX_WEIGHT:
            return False
        domain = self._template.domain
        return place_one(domain, lo, hi, clip=self._clip, inclusive=inclusive) is not None
