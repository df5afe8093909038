"""Event times that belong to a batch's rows rather than to the whole element."""

import numbers
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from beam_sketches.model import coordinates
from beam_sketches.model.boxes import Boxes
from beam_sketches.model.coordinates import Column, Mask, Reading
from beam_sketches.model.time.calendar import EARLIEST, LATEST

_FIRST_SECOND, _LAST_SECOND = EARLIEST // 10**6, LATEST // 10**6
_NOT_A_TIME = "is not within the years 1 to 9999 (a number counts seconds since 1970)"


@dataclass(frozen=True, eq=False)
class TimedBoxes(Boxes):
    """A batch that keeps each row's event time, so that it can be windowed again more finely.

    Its element is stamped with the first or the last of those times.
    """

    micros: NDArray[np.int64] = field(kw_only=True)

    def has_own_stamp(self, stamp: int) -> bool:
        """Whether `stamp` is still the batch's first or last time, to within a millisecond.

        If not, a later step has given the element a new time, which then holds for all its rows.
        """
        if not len(self.micros):
            return False
        return min(abs(stamp - int(end)) for end in (self.micros.min(), self.micros.max())) < 1000


# Beam's fallback coder writes this path into elements, so it stays as it was released.
TimedBoxes.__module__ = "beam_sketches.transforms.timed_boxes"


def read_event_times(column: Column) -> Reading:
    """Read microseconds since 1970. A column may mix times with numbers of seconds."""
    types = set(map(type, column)) if column.dtype == object else {column.dtype.type}
    numeric = {kind for kind in types if issubclass(kind, numbers.Real | Decimal)}
    if len(numeric) in (0, len(types)):
        return _read_alike(column, bool(numeric))
    are_numbers = np.fromiter((type(value) in numeric for value in column), bool, len(column))
    micros = np.empty(len(column), np.int64)
    faults: list[tuple[Mask, str]] = []
    for rows, seconds in ((are_numbers, True), (~are_numbers, False)):
        micros[rows], found, _ = _read_alike(column[rows], seconds)
        for bad, reason in found:
            faults.append((among_all := np.zeros(len(column), bool), reason))
            among_all[rows] = bad
    return Reading(micros, faults)


def _read_alike(column: Column, are_seconds: bool) -> Reading:
    if are_seconds:
        seconds, faults, _ = coordinates.read_floats(column)
        micros = np.rint(np.clip(seconds, _FIRST_SECOND, _LAST_SECOND) * 1e6).astype(np.int64)
    else:
        micros, faults, _ = coordinates.read_times(column)
        seconds = micros / 1e6
    outside = (seconds < _FIRST_SECOND) | (seconds > _LAST_SECOND)
    return Reading(micros, [*faults, (outside, _NOT_A_TIME)])
