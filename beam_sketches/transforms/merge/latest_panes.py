"""Adds up sketches of which some replace others, or lie on different stretches of time."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming

from beam_sketches.errors import SketchError
from beam_sketches.model.time.along import time_axis
from beam_sketches.sketches.base import Sketch

FIRST = 0
"""The version of a window's first early pane, and of any sketch that nothing replaces."""

_TIMING = 2**48
"""A version is a pane's timing times this, plus its rank among its window's panes."""

_ON_TIME_RANK = 2**40


def version_of(pane: PaneInfo, punctual: bool) -> int:
    """A pane's timing and rank.

    Where no event can be late (`punctual`), all on-time panes rank alike, however many early ones
    came. Otherwise only the index will do, since Prism calls some late panes early or on time.
    """
    rank = max(pane.index, 0)
    if punctual and pane.timing in (PaneInfoTiming.ON_TIME, PaneInfoTiming.LATE):
        rank = _ON_TIME_RANK + max(pane.nonspeculative_index, 0)
    return int(pane.timing * _TIMING + rank)


def added(total: Sketch | None, sketch: Sketch, along: str | None) -> Sketch:
    """Add a sketch into `total`. With `along`, the later is first moved onto the earlier."""
    if total is None:
        return sketch.copy()
    if along is not None:
        ours, theirs = time_axis(total.domain, along).start, time_axis(sketch.domain, along).start
        if ours > theirs:
            total = total.moved(**{along: theirs})
        elif ours < theirs:
            sketch = sketch.moved(**{along: ours})
    return total.merge(sketch)


Tally: TypeAlias = dict[int, tuple[int, Sketch, int, Counter[int]]]
"""For each origin: its latest rank, the sum and the number of that rank's sketches, and how many
panes came with each timing, and as their window's first."""

_FIRSTS = -1


class TallyFn(beam.CombineFn):
    """Adds up each origin's latest version, from (origin, version, sketch). Nothing gives None."""

    def __init__(self, along: str | None) -> None:
        super().__init__()
        self._along = along

    def create_accumulator(self) -> Tally:
        return {}

    def add_input(self, accumulator: Tally, element: Any) -> Tally:
        origin, version, sketch = element
        timing, rank = divmod(version, _TIMING)
        seen = Counter({timing: 1, _FIRSTS: int(rank == 0)})
        return self.merge_accumulators([accumulator, {origin: (rank, sketch, 1, seen)}])

    def merge_accumulators(self, accumulators: Iterable[Tally]) -> Tally:
        others = iter(accumulators)
        tally = next(others, {})
        for other in others:
            for origin, (rank, sketch, more, also) in other.items():
                latest, total, count, seen = tally.get(origin, (rank, None, 0, Counter()))
                if total is None or rank > latest:
                    latest, total, count = rank, sketch.copy(), more
                elif rank == latest:
                    total, count = added(total, sketch, self._along), count + more
                tally[origin] = latest, total, count, seen + also
        return tally

    def extract_output(self, accumulator: Tally) -> Sketch | None:
        total = None
        for _, (_, sketch, count, seen) in sorted(accumulator.items()):
            if count < _keys_among(seen) or seen[PaneInfoTiming.UNKNOWN] > 1:
                raise SketchError(
                    "a step gave accumulating panes one key or dropped their numbers, so there is "
                    "no telling which replaces which: use MergeSketches to join keys, or build "
                    "with discarding panes"
                )
            total = added(total, sketch, self._along)
        return total


def _keys_among(seen: Counter[int]) -> int:
    """Keys that a step joined after they fired share an origin, but each had its own first pane.

    If a step also left the early panes out, each still has its own on-time pane.
    """
    on_time = 0 if seen[PaneInfoTiming.EARLY] else seen[PaneInfoTiming.ON_TIME]
    return max(seen[_FIRSTS], on_time)
