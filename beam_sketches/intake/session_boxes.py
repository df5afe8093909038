"""Pieces of sessions, which count once in a cell however many of them meet in it."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.boxes import Boxes
from beam_sketches.model.domain import Domain
from beam_sketches.model.time.calendar import MICROSECOND, micros_of


@dataclass(frozen=True, eq=False)
class SessionBoxes(Boxes):
    """What `TrackSessions` gives: ranges of time, as `datetime64[us]`. Elements name this path.

    A range covers every cell that it touches, so two pieces of one session would both cover the
    cell in which they meet. That cell is left to the later piece.
    """

    continues: NDArray[np.bool_] = field(kw_only=True)
    """Whether another piece of the same session begins at this one's end."""

    def on(self, domain: Domain) -> Boxes:
        """The pieces that cover any cell of this domain, with their ends on its cells' edges."""
        if domain.ndim != 1 or not isinstance(axis := domain.axes[0], TimeAxis):
            return self
        origin, step = micros_of(axis.start), axis.step // MICROSECOND
        lo, hi = self.lo.view(np.int64), self.hi.view(np.int64)
        lo = lo - (lo - origin) % step
        hi = hi + np.where(self.continues, -((hi - origin) % step), (origin - hi) % step)
        kept, times = lo < hi, self.lo.dtype
        return Boxes(lo[kept].view(times), hi[kept].view(times), np.asarray(self.weight)[kept])
