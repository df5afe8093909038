"""The boxes of a question, placed on a sketch's cells once.

The command takes inclusive ends, but a sketch's methods take only half-open boxes. Placing gives
those, and also shows where the box that is answered differs from the one that was asked.
"""

import copy
from collections.abc import Collection, Iterator
from datetime import timedelta, tzinfo
from typing import Any, Self

import numpy as np

from beam_sketches.cli.flags.arguments import UsageError
from beam_sketches.cli.output import Row
from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.axes import CategoryAxis, FloatAxis, TimeAxis
from beam_sketches.model.boxes import Boxes, stack_columns
from beam_sketches.model.coordinates import Column
from beam_sketches.model.corners import split_columns
from beam_sketches.model.domain import Domain
from beam_sketches.model.placement import Placement
from beam_sketches.model.time.periods import period_edges
from beam_sketches.sketches.answers.regions import MAX_PIXELS

NOTABLE_ROUNDING = 0.01
_LONGITUDES = ((-180, 180), (0, 360))


class AskedBoxes:
    """Checked boxes. `summed` names the axes of labels that the question leaves out.

    Raises:
        InvalidEvent: A box does not fit the axes.
    """

    def __init__(self, domain: Domain, boxes: Boxes, summed: Collection[str] = ()) -> None:
        self._domain, self._summed = domain, summed
        self._placement = Placement(domain, boxes, clip=True).checked()
        self._written = [
            dict(zip(domain, split_columns(ends, domain.names)[0], strict=True))
            for ends in (boxes.lo, boxes.hi)
        ]
        self._half_open = [dict(ends) for ends in self._written]
        inclusive = np.broadcast_to(boxes.inclusive, domain.ndim)
        for index, (name, axis) in enumerate(domain.items()):
            if inclusive[index] and not isinstance(axis, CategoryAxis):
                for ends, cells in zip(self._half_open, self._placement.boxes, strict=False):
                    ends[name] = axis.edges(cells[:, index])

    def __len__(self) -> int:
        return len(self._half_open[0][self._domain.names[0]])

    def corners(self, rows: int | slice | Ints) -> tuple[Any, Any]:
        """The `lo` and `hi` of one box or of several, as a query takes them."""
        lo, hi = (self._picked(ends, rows) for ends in self._half_open)
        return lo, hi

    def cells(self, rows: int | Ints) -> Any:
        """The lower corners as they were written, for a question about single cells."""
        return self._picked(self._written[0], rows)

    def by_period(self, name: str, every: timedelta, zone: tzinfo) -> tuple[Self, list[Row]]:
        """One box cut by the clock along a time axis, and the columns that name each piece."""
        axis, index = self._domain[name], self._domain.names.index(name)
        assert isinstance(axis, TimeAxis)
        first, end = (int(cells[0, index]) for cells in self._placement.boxes[:2])
        cuts = np.clip(clock_edges("--every", axis, first, end, every, zone), first, end)
        times, pieces = axis.edges(np.unique(cuts)), copy.copy(self)
        pieces._half_open = [
            {other: np.repeat(column, len(times) - 1) for other, column in ends.items()}
            | {name: at}
            for ends, at in zip(self._half_open, (times[:-1], times[1:]), strict=True)
        ]
        bounds = zip(times[:-1].tolist(), times[1:].tolist(), strict=True)
        return pieces, [{"period_start": start, "period_end": stop} for start, stop in bounds]

    def caveats(self, *, mean: bool = False) -> Iterator[str]:
        """Warnings for someone who asked for the sums of these boxes, or for their `mean`."""
        placed, given = self._placement.rounding()
        if given and placed / given - 1 > NOTABLE_ROUNDING:
            yield f"the answer is for whole cells, which cover {placed / given - 1:,.1%} more"
        if mean and self._placement.clipped.any():
            yield "the mean is of the part within the sketch's bounds, which `info` shows"
        for name, axis in self._domain.items():
            if isinstance(axis, FloatAxis) and (axis.start, axis.stop) in _LONGITUDES:
                lo, hi = (ends[name] for ends in self._written)
                if ((lo < axis.edges(0)) != (hi > axis.edges(axis.cells))).any():
                    yield (
                        f"queries do not wrap round: ask for each side of {name}'s seam, and add "
                        "them"
                    )

    def _picked(self, ends: dict[str, Column], rows: int | slice | Ints) -> Any:
        picked = {name: column[rows] for name, column in ends.items() if name not in self._summed}
        if self._summed:
            return picked
        if not isinstance(rows, int):
            return stack_columns(list(picked.values()))
        return tuple(picked.values()) if len(picked) > 1 else picked.popitem()[1]


def clock_edges(
    flag: str, axis: TimeAxis, first: int, end: int, period: timedelta, zone: tzinfo
) -> Ints:
    """The cells at which periods begin by a zone's clock. An error names the flag at fault."""
    try:
        return period_edges(axis, first, end, period, MAX_PIXELS, zone)
    except SketchError as error:
        raise UsageError(f"{flag}: {error}".replace("a step", "a --step")) from None
