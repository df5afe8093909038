"""Tells which pieces of a stream's events come too late for their windows.

A runner drops late data in silence, and no DoFn can read the watermark. But a pane says whether
it is late. So pieces are first grouped in a window that ends at their deadline, fires at once, and
allows almost any lateness. Those in a late pane become dead letters.
"""

import itertools
import random
from collections.abc import Iterable, Iterator, Mapping
from operator import attrgetter
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner, WindowFn
from apache_beam.typehints import typehints
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import PaneInfoTiming, WindowedValue

from beam_sketches.errors import InvalidEvent
from beam_sketches.intake.outcomes import Placed, refuse
from beam_sketches.model.boxes import Box, CellBoxes
from beam_sketches.model.domain import Domain
from beam_sketches.model.time.along import Along, Pieces
from beam_sketches.model.time.calendar import DAY
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import rejects
from beam_sketches.transforms.build.partial_sketches import PartsFn
from beam_sketches.transforms.windowing import windows

Packed = tuple[str, bytes, bytes]
"""Pieces: the type of their corners' cells, those cells, and their weights or one for them all."""

Parcel = tuple[int, list[tuple[Any, Packed, dict[int, dict[int, Any]]]]]
"""A window's end, and for each key: the key, its pieces, and their categories by cell."""

_WORKER = random.SystemRandom().getrandbits(31)
"""The key that parcels are grouped by. Any would do, and this one shares the work evenly."""

_HORIZON = 290 * 365 * DAY
"""How late a pane may be. Prism allows 292 years."""

_LONG_PAST = -120 * 365 * DAY
"""An earlier deadline is taken for this one, in 1850, so that it stays within the horizon."""


def deadline(micros: int) -> int:
    """The end for a window of `allowing_any_lateness`, in which nothing is dropped."""
    return max(micros, _LONG_PAST)


def allowing_any_lateness(windowfn: WindowFn, firing: trigger.TriggerFn) -> Windowing:
    """A strategy that gives late elements a late pane. The runner remembers each of its windows."""
    return Windowing(
        windowfn,
        firing,
        trigger.AccumulationMode.DISCARDING,
        TimestampCombiner.OUTPUT_AT_EARLIEST,
        Duration(micros=_HORIZON),
    )


class PackPiecesFn(PartsFn):
    """Cuts events at windows' edges, and emits a `Stamped` parcel for each window."""

    along: Along
    patience: int
    """Microseconds from a window's end to its deadline."""

    def emit(self, placed: Placed) -> Iterator[WindowedValue]:
        cut = self.along.cut(placed.events, placed.keys.codes)
        for (start, end), group in itertools.groupby(cut, attrgetter("start", "end")):
            parcel = end, [_describe(placed, pieces) for pieces in group]
            stamped = start, deadline(end + self.patience), end - 1, (_WORKER, parcel)
            yield GlobalWindows.windowed_value(stamped, Timestamp(micros=end - 1))


def _describe(placed: Placed, pieces: Pieces) -> tuple[Any, Packed, dict[int, dict[int, Any]]]:
    categories = {
        axis: dict(
            zip(pieces.events.lo[:, axis].tolist(), labels[pieces.rows].tolist(), strict=True)
        )
        for axis, labels in (placed.categories or {}).items()
    }
    return placed.keys.at(pieces.rows[0]), _pack(pieces.events), categories


def _pack(pieces: CellBoxes) -> Packed:
    """Pack pieces for the shuffle, into about a sixth of their usual bytes."""
    lo, hi, weight = pieces
    cells = np.min_scalar_type(hi.max()).newbyteorder("<")
    weights = weight[:1] if (weight == weight[0]).all() else weight
    corners = np.array([lo, hi], cells)
    return cells.str, corners.tobytes(), weights.astype("<f8").tobytes()


def _unpack(packed: Packed, ndim: int) -> CellBoxes:
    cells, corners, weights = packed
    lo, hi = np.frombuffer(corners, cells).reshape(2, -1, ndim).astype(np.int64)
    return CellBoxes(lo, hi, np.full(len(lo), np.frombuffer(weights, "<f8"), np.float64))


def group_at_deadlines(parcels: beam.PCollection, along: Along, final: Windowing) -> Any:
    """Group `PackPiecesFn`'s outputs, so that each pane says whether its parcels are late."""
    at_once = allowing_any_lateness(final.windowfn, trigger.Repeatedly(trigger.AfterCount(1)))
    timed = windows.into_windows(parcels, "Deadlines", at_once, typehints.Tuple[int, Any])
    return timed | "Gate" >> beam.GroupByKey()


class AdmitFn(beam.DoFn):
    """Emits a `Stamped` (key, sketch) for the pieces in time, in a window `wait` longer."""

    def __init__(self, template: Sketch, along: Along, wait: int, dead_letters: bool) -> None:
        super().__init__()
        self._template, self._along = template, along
        self._wait, self._dead_letters = wait, dead_letters

    def process(
        self, group: Any, window: Any = beam.DoFn.WindowParam, pane: Any = beam.DoFn.PaneInfoParam
    ) -> Iterator[Any]:
        start, blank = window.start.micros, None
        parcels: Iterable[Parcel] = group[1]
        for end, contents in parcels:
            if blank is None:
                blank = self._template.empty_copy(self._along.domain_between(start, end))
            for key, packed, categories in contents:
                pieces = _unpack(packed, blank.domain.ndim)
                if pane.timing == PaneInfoTiming.LATE:
                    yield from self._refuse(key, pieces, categories, blank.domain)
                else:
                    yield start, end + self._wait, end - 1, (key, blank.empty_copy().update(pieces))

    def _refuse(
        self, key: Any, pieces: CellBoxes, categories: Mapping[int, Any], domain: Domain
    ) -> Iterator[Any]:
        name = self._along.name
        cause = InvalidEvent(
            f"this piece of an event came too late: the window {domain[name]} had closed "
            "(longest= says how long a window waits)",
            axis=name,
        )
        for lo, hi, weight in zip(*pieces.take(pieces.weight != 0), strict=True):
            first, end = (_corner(domain, at, lo, categories) for at in (lo, hi))
            refusal = refuse(cause, (key, Box(first, end, float(weight)), 0, None))
            rejects.LATE.inc()
            rejects.REJECTED.inc()
            if not self._dead_letters:
                raise refusal.error()
            yield beam.pvalue.TaggedOutput(rejects.REJECTED_TAG, refusal.letter)


def _corner(domain: Domain, cells: Any, lo: Any, categories: Mapping[int, Any]) -> Any:
    corner = tuple(
        categories[index][lo[index]] if index in categories else axis.edges(cells[index]).item()
        for index, axis in enumerate(domain.axes)
    )
    return corner if len(corner) > 1 else corner[0]
