"""Finds what is wrong with one event, for a function that is given one at a time."""

from typing import Any

from beam_sketches.errors import IncompatibleSketches
from beam_sketches.intake.outcomes import Refusal, Rejected, Singles
from beam_sketches.intake.placing import Intake
from beam_sketches.model.boxes import Box
from beam_sketches.model.columns import Columns, RecordReader
from beam_sketches.model.placement import MAX_WEIGHT, place_one
from beam_sketches.sketches.base import Sketch


class EventCheck:
    """Tells whether `Intake` would accept one event, quickly for ordinary good ones."""

    def __init__(self, template: Sketch, columns: Columns | None, clip: bool) -> None:
        self._template, self._clip = template, clip
        self._intake = Intake.of(template, columns, clip)
        self._least_weight = -MAX_WEIGHT if template.takes_deletions else 0
        self._records = None if columns is None else RecordReader(columns)

    def fault(self, event: Any) -> Rejected | None:
        """Why the event is bad, or None. For a batch, it is the first bad row's fault."""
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
        """A quick test that most good events pass, and no bad one. Others need the full check."""
        inclusive = False
        if type(event) is dict and self._records is not None:
            # A box that fits with all its ends covered also fits with only some.
            event, inclusive = self._records.box(event), self._records.inclusive
        if type(event) is not Box:
            return False
        lo, hi, weight = event
        if type(weight) not in (int, float) or not self._least_weight <= weight <= MAX_WEIGHT:
            return False
        domain = self._template.domain
        return place_one(domain, lo, hi, clip=self._clip, inclusive=inclusive) is not None
