"""The axis of times."""

import functools
import math
import numbers
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beam_sketches.errors import SketchError
from beam_sketches.model import coordinates
from beam_sketches.model.aliases import Time
from beam_sketches.model.axes import base
from beam_sketches.model.axes.base import Axis, Cells, Shares, Span
from beam_sketches.model.coordinates import TOO_FAR, Column, Reading
from beam_sketches.model.time.calendar import (
    MICROSECOND,
    OUT_OF_RANGE,
    all_time,
    micros_of,
    time_at,
)
from beam_sketches.model.time.lengths import NANOS_IN

_MOST_MICROS = 2**62


@dataclass(frozen=True, init=False, repr=False)
class TimeAxis(Axis):
    """[start, stop) cut into steps, with `stop` rounded up to a whole step.

    Times are datetimes, dates, datetime64s, Beam timestamps or ISO 8601 text. No zone means UTC.

    `TimeAxis()` has no bounds to choose: it covers the years 1 to 9999, with an edge at the start
    of 1970. That suits a `BoxDigest`, to which empty space costs nothing. For any other sketch of
    an endless stream, see `along` in `BuildSketch`.

    Args:
        start: The first moment.
        stop: The end.
        step: The length of a cell, in whole microseconds.
        epoch: Also take numbers, counted from 1970 in this unit: ns, us, ms, s, min, h or d.
        zone: The zone, such as "Europe/Paris" or "+01:00", in which the command reads and prints
            this axis's times, and plots label them. In Python, no zone still means UTC.
            Neither `epoch` nor `zone` changes a cell, so sketches merge whatever they say.

    Raises:
        SketchError: An end is not a time, they are out of order, the step is not positive, or
            the unit is unknown.
    """

    start: datetime
    stop: datetime
    step: timedelta
    cells: int = field(init=False)
    epoch: str | None = base.note()
    zone: str | None = base.note()

    def __init__(
        self,
        start: Time = None,
        stop: Time = None,
        step: timedelta = timedelta(minutes=1),
        *,
        epoch: str | None = None,
        zone: str | None = None,
    ) -> None:
        if epoch not in (None, *NANOS_IN):
            raise SketchError(f"epoch must be one of {', '.join(NANOS_IN)}, not {epoch!r}")
        # Not looked up: a stored sketch must open where the zone is unknown.
        if not isinstance(zone, str | None):
            raise SketchError(f"zone must be text such as 'Europe/Paris', not {zone!r}")
        self._set(epoch=epoch, zone=zone, step=(step := _timedelta(step)))
        if base.has_bounds(start, stop):
            start, stop = self._datetime("start", start), self._datetime("stop", stop)
        else:
            start, stop = map(time_at, all_time(step // MICROSECOND))
        base.check_order(start, stop)
        cells = -((start - stop) // step)
        try:
            self._set(start=start, stop=start + cells * step, cells=cells)
        except OverflowError:
            raise SketchError(f"steps of {step} from {start} end after the year 9999") from None

    def edges(self, cells: ArrayLike) -> Column:
        start, _, step = self._micros
        return np.asarray(np.asarray(cells, np.int64) * step + start).astype("datetime64[us]")

    def spec(self) -> dict[str, Any]:
        start, stop, step = self._micros
        return {"type": "time", "start": start, "stop": stop, "step": step, **self._notes()}

    @functools.cached_property
    def _micros(self) -> tuple[int, int, int]:
        return micros_of(self.start), micros_of(self.stop), self.step // MICROSECOND

    def _to_micros(self, value: Any) -> tuple[int, int]:
        """Like `coordinates.to_micros`, but numbers too if the axis knows their unit."""
        numeric = isinstance(value, numbers.Real | Decimal)
        if not numeric or isinstance(value, bool | np.timedelta64):
            return coordinates.to_micros(value)
        if self.epoch is None:
            raise ValueError("is not a time (for numbers since 1970, give the TimeAxis epoch=)")
        nanos, whole = NANOS_IN[self.epoch], isinstance(value, numbers.Integral)
        if not whole and not math.isfinite(value):
            raise ValueError("is not finite")
        if whole or value == int(value):
            found = divmod(int(value) * nanos, 1000)
        else:
            # A float of today's seconds is good to a quarter of a microsecond, and no more.
            found = round(Fraction(float(value)) * nanos / 1000), 0
        if abs(found[0]) > _MOST_MICROS:
            raise ValueError(TOO_FAR)
        return found

    def _read(self, column: Column, allow_infinite: bool) -> Reading:
        if column.dtype.kind == "M":
            return coordinates.read_times(column)
        if self.epoch is not None and _are_whole(column := coordinates.narrow(column)):
            return _read_counts(coordinates.read_integers(column).values, NANOS_IN[self.epoch])
        pairs, faults, _ = coordinates.read_each(column, self._to_micros, (np.int64, 2))
        return Reading(pairs[:, 0], faults, pairs[:, 1])

    def _span(self, lo: Reading, hi: Reading, inclusive: bool) -> tuple[Cells, Cells]:
        start, stop, step = self._micros
        first = base.offsets(lo.values, start, stop) // step
        end = base.offsets(hi.values, start, stop)
        if inclusive:
            return first, end // step + 1
        empty = (lo.values == hi.values) & (lo.nanos == hi.nanos)
        return first, np.where(empty, first, -(-(end + (hi.nanos > 0)) // step))

    def _one_span(self, lo: Any, hi: Any, inclusive: bool) -> Span | None:
        try:
            began, ended = self._to_micros(lo), self._to_micros(hi)
        except ValueError:
            return None
        start, _, step = self._micros
        first, end = (began[0] - start) // step, ended[0] - start
        if inclusive:
            return (first, end // step + 1) if began <= ended else None
        return (first, -(-(end + (ended[1] > 0)) // step)) if began < ended else None

    def _past_edge(self, reading: Reading) -> Shares:
        start, stop, step = self._micros
        micros = base.offsets(reading.values, start, stop) % step
        return np.asarray((micros + reading.nanos / 1000) / step)

    def _datetime(self, name: str, value: Any) -> datetime:
        try:
            micros, nanos = self._to_micros(value)
            if nanos:
                raise ValueError("is finer than a microsecond")
            return time_at(micros)
        except OverflowError:
            raise SketchError(f"{name} {value!r} {OUT_OF_RANGE}") from None
        except ValueError as fault:
            raise SketchError(f"{name} {value!r} {fault}") from None

    def __str__(self) -> str:
        return f"[{self.start.isoformat()}, {self.stop.isoformat()})"

    def __repr__(self) -> str:
        ends = f"{self.start.isoformat()!r}, {self.stop.isoformat()!r}"
        return f"TimeAxis({ends}, {self.step!r}{self._show_notes()})"


def moved_axis(axis: TimeAxis, start: Time) -> TimeAxis:
    """The same cells from another start."""
    first = axis._datetime("start", start)
    try:
        return TimeAxis(first, first + (axis.stop - axis.start), axis.step, **axis._notes())
    except OverflowError:
        raise SketchError(
            f"the axis would end after the year 9999 if it began at {first}"
        ) from None


def _are_whole(column: Column) -> bool:
    if column.dtype.kind == "f":
        return bool(np.isfinite(column).all() and (column == np.floor(column)).all())
    return column.dtype.kind in "iu"


def _read_counts(counts: Cells, nanos: int) -> Reading:
    """Times from whole numbers of a unit of `nanos`."""
    if nanos < 1000:
        far = np.abs(counts) == coordinates.INT_LIMIT
        return Reading(counts // 1000, [(far, TOO_FAR)], counts % 1000)
    most = _MOST_MICROS // (nanos // 1000)
    far = (counts > most) | (counts < -most)
    return Reading(np.where(far, 0, counts) * (nanos // 1000), [(far, TOO_FAR)])


def _timedelta(step: Any) -> timedelta:
    plain = step.astype("timedelta64[us]").item() if isinstance(step, np.timedelta64) else step
    if isinstance(plain, timedelta):
        whole = plain // MICROSECOND * MICROSECOND
        if whole >= MICROSECOND and whole == step:
            return whole
    raise SketchError(f"step must be a positive timedelta of whole microseconds, not {step!r}")
