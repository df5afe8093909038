"""What a linear sketch holds while it is exact, and whether more will fit."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beam_sketches.model.boxes import CellBoxes, record_type
from beam_sketches.sketches.exact.changes import NO_CHANGES, Changes
from beam_sketches.sketches.exact.distinct import distinct_boxes
from beam_sketches.sketches.exact.ends import is_whole

# Packing rewrites every change, so between queries one box may stay loose for this many of them.
_CHANGES_A_LOOSE_BOX = 512


class Held(NamedTuple):
    """A stream as changes of depth plus boxes. It is never altered once made.

    A method that takes `room` gives None if its result would need more bytes than that.
    """

    changes: Changes
    """Only ever on one axis."""
    boxes: CellBoxes
    loose: bool = False
    """Whether some boxes are yet to be packed, or joined to their equals."""

    @property
    def nbytes(self) -> int:
        """The bytes of the changes, and of the boxes as records."""
        return self.changes.nbytes + 2 * self.boxes.lo.nbytes + self.boxes.weight.nbytes

    @property
    def signed(self) -> bool:
        """Whether a depth may be negative."""
        weight = self.boxes.weight
        return self.changes.least < 0 or bool(len(weight) and weight.min() < 0)

    def batches(self) -> Iterator[CellBoxes]:
        """Boxes that add up to the same depths. No batch is empty."""
        yield from self.changes.intervals()
        if len(self.boxes.weight):
            yield self.boxes

    def plus_boxes(self, events: CellBoxes, room: int, *, signed: bool) -> "Held | None":
        """Add events as boxes, joining equal ones. `signed` says whether any may cancel."""
        return _fitted(self.changes, self._boxes_with(events), room, signed)

    def plus_loose(self, events: CellBoxes, room: int) -> "Held | None":
        """Add events as they are, if they are very few beside the changes."""
        count = len(self.boxes.weight) + len(events.weight)
        if count > self.changes.count // _CHANGES_A_LOOSE_BOX:
            return None
        held = Held(self.changes, CellBoxes.joined([self.boxes, events]), loose=True)
        return held if held.nbytes <= room else None

    def plus_packed(self, events: CellBoxes, room: int, *, signed: bool) -> "Held | None":
        """Add intervals: those of whole weight as changes if they fit so, the rest as boxes."""
        boxes = self._boxes_with(events)
        if (changes := self.changes.plus_events(boxes, room)) is not None:
            return Held(changes, nothing_held(1).boxes)
        if (whole := is_whole(boxes.weight)).any() and not whole.all():
            changes = self.changes.plus_events(boxes.take(whole), room)
        packed = None if changes is None else _fitted(changes, boxes.take(~whole), room, signed)
        return packed or _fitted(self.changes, boxes, room, signed)

    def times(self, factor: float, room: int) -> "Held":
        """Scale a stream that fits in `room`. So does the result."""
        changes = self.changes.times(factor, room - self.nbytes + self.changes.nbytes)
        weight = self.boxes.weight * factor
        return Held(changes, self.boxes._replace(weight=weight).take(weight != 0), self.loose)

    def largest(self) -> float:
        """The greatest size of any weight, or of any depth that the changes make."""
        deepest = self.changes.unit * max(self.changes.most, -self.changes.least)
        return float(np.abs(self.boxes.weight).max(initial=deepest))

    def _boxes_with(self, events: CellBoxes) -> CellBoxes:
        return CellBoxes.joined([self.boxes, events]) if len(self.boxes.weight) else events


@functools.cache
def nothing_held(ndim: int) -> Held:
    """An empty stream."""
    return Held(NO_CHANGES, CellBoxes.unpack(b"", ndim))


def _fitted(changes: Changes, boxes: CellBoxes, room: int, signed: bool) -> Held | None:
    most = (room - changes.nbytes) // record_type(boxes.lo.shape[1]).itemsize
    if (distinct := distinct_boxes(boxes, most, signed=signed)) is boxes:
        distinct = CellBoxes._make(map(np.copy, boxes))  # They may be the caller's arrays.
    return None if distinct is None else Held(changes, distinct)
