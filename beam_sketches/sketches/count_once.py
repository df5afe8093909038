"""Adds sketches up so that each event counts once, going by the record that each one carries.

- A sketch with no record is added, and so is a pane that holds only new events.
- Of a window's accumulating panes, only the latest counts.
- If one key's windows overlap, only the tiles count: those that lie end to end.

Two sketches with the very same record are copies that somebody made, and both count.
"""

import bisect
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from beam_sketches.errors import SketchError
from beam_sketches.model.origin import IRREGULAR, PRESUMED, Holds, Origin
from beam_sketches.model.time.along import time_axis, time_spans
from beam_sketches.sketches.base import Sketch, origin_of, set_origin

_Span: TypeAlias = tuple[int, int]
_Source: TypeAlias = tuple[int, int, bytes]
"""A build, its run and a key."""

_Sums: TypeAlias = dict[Any, Sketch]
"""One sum, or one for each stretch of time."""

OVERLAP = (
    "these sketches' windows overlap, and none lie end to end across the window that they are "
    "added in, so their sum would count events twice: build them in fixed windows, and assign "
    "sliding ones just before MergeSketches"
)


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


def can_tile(origin: Origin) -> bool:
    """Whether some of the windows of this one's series lie end to end."""
    start, end = origin.window or (0, 0)
    return origin.period != IRREGULAR and not (end - start) % origin.period


@dataclass
class _Latest:
    """The latest pane of one window: its record, its sum, and how many copies of it have come."""

    origin: Origin
    sums: _Sums = field(default_factory=dict)
    copies: int = 0
    first_panes: int = 0


@dataclass
class _Series:
    """What has come of one build's overlapping windows.

    The spares are the windows that are no tiles. They count for as long as no two windows of one
    key overlap, since a step of the user's must then have picked them.
    """

    can_tile: bool
    has_tile: bool = False
    overlaps: bool = False
    windows: dict[bytes, list[_Span]] = field(default_factory=dict)
    spares: _Sums = field(default_factory=dict)

    def note(self, key: bytes, window: _Span) -> None:
        if self.overlaps:
            return
        seen = self.windows.setdefault(key, [])
        at = bisect.bisect_left(seen, window)
        if window in seen[at : at + 1]:
            return
        if (at and seen[at - 1][1] > window[0]) or (at < len(seen) and seen[at][0] < window[1]):
            self.drop_spares()
        else:
            seen.insert(at, window)

    def drop_spares(self) -> None:
        self.overlaps, self.windows, self.spares = True, {}, {}


def _rank(origin: Origin) -> tuple[bool, int]:
    return (True, 0) if origin.holds is Holds.FINAL else (False, origin.pane)


def _inside(inner: _Span | None, outer: _Span | None) -> bool:
    if inner is None or outer is None or inner == outer:
        return False
    return outer[0] <= inner[0] and inner[1] <= outer[1]


class PartialSum:
    """A sum in the making. It never changes or keeps a sketch that it is given.

    Args:
        along: A time axis on which sketches are moved onto the earliest.
        apart: Keep a sum for each stretch of time instead.
    """

    def __init__(self, along: str | None = None, apart: bool = False) -> None:
        self._along, self._apart = along, apart
        self._sure: _Sums = {}
        self._latest: dict[_Source, dict[_Span | None, _Latest]] = {}
        self._series: dict[int, _Series] = {}
        self._total: tuple[int, Sketch] | None = None

    def add(self, sketch: Sketch) -> None:
        """Take one more sketch in."""
        origin, sums = origin_of(sketch), self._sure
        if origin is None or not origin.may_repeat:
            return self._add_to(sums, sketch)
        if origin.holds is Holds.TOTAL:
            return self._keep_total(origin.pane, sketch)
        if origin.period and origin.window is not None:
            series = self._series.setdefault(origin.build, _Series(can_tile(origin)))
            series.note(origin.key, origin.window)
            series.has_tile |= origin.tile
            if series.overlaps and not origin.tile:
                return None
            sums = sums if origin.tile else series.spares
        if origin.accumulates:
            latest = self._keep_latest(_Latest(origin, {}, 1, int(origin.pane == 0)))
            if latest is None:
                return None
            # Nothing replaces a final pane, so it need not be kept apart.
            if origin.holds is not Holds.FINAL:
                sums = latest.sums
        return self._add_to(sums, sketch)

    def merge(self, other: "PartialSum") -> None:
        """Take in all that another sum has, and leave that one as it is."""
        self._add_to(self._sure, *other._sure.values())
        if other._total is not None:
            self._keep_total(*other._total)
        for build, theirs in other._series.items():
            series = self._series.setdefault(build, _Series(theirs.can_tile))
            series.has_tile |= theirs.has_tile
            if theirs.overlaps:
                series.drop_spares()
            for key, windows in theirs.windows.items():
                for window in windows:
                    series.note(key, window)
            if not series.overlaps:
                self._add_to(series.spares, *theirs.spares.values())
        for pane in other._panes():
            if (latest := self._keep_latest(pane)) is not None:
                self._add_to(latest.sums, *pane.sums.values())

    def sums(self, *, complete: bool = True) -> list[Sketch]:
        """New sketches with no record: at most one, or one for each stretch of time.

        Args:
            complete: Whether all the sketches have come. If not, a tile may still be on its way.
        """
        found: _Sums = {}
        if self._total is not None:
            self._add_to(found, self._total[1])
            return list(found.values())
        self._add_to(found, *self._sure.values())
        for series in self._series.values():
            if series.overlaps and not series.has_tile and (complete or not series.can_tile):
                raise SketchError(OVERLAP)
            self._add_to(found, *series.spares.values())
        for pane in self._panes():
            origin = pane.origin
            if origin.build == PRESUMED and pane.copies < pane.first_panes:
                raise SketchError(
                    "a step gave accumulating panes one key, so there is no telling which "
                    "replaces which: make them with BuildSketch, or with discarding panes"
                )
            if not origin.period or origin.tile or not self._series[origin.build].overlaps:
                self._add_to(found, *pane.sums.values())
        return list(found.values())

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickled, (self.state(lambda sketch: sketch),)

    @property
    def is_blank(self) -> bool:
        """Whether it has been given nothing."""
        return not (self._sure or self._latest or self._series or self._total)

    def plain_sum(self) -> Sketch | None:
        """The one sketch that is all there is to this sum, if so. It must not be changed."""
        plain = not (self._latest or self._series or self._total) and len(self._sure) == 1
        return next(iter(self._sure.values())) if plain else None

    @property
    def held_bytes(self) -> int:
        """The bytes that its sketches occupy now."""
        sums = [self._sure, *(pane.sums for pane in self._panes())]
        sums += (series.spares for series in self._series.values())
        held = sum(sketch.held_bytes for each in sums for sketch in each.values())
        return held + (0 if self._total is None else self._total[1].held_bytes)

    def state(self, pack: Callable[[Sketch], Any]) -> tuple[Any, ...]:
        """Plain data for `from_state`. A running job stores it, so its layout must stay."""

        def packed(sums: _Sums) -> list[Any]:
            return [pack(sketch) for sketch in sums.values()]

        panes = [
            (pane.origin.encode(), packed(pane.sums), pane.copies, pane.first_panes)
            for pane in self._panes()
        ]
        series = [
            (build, each.can_tile, each.has_tile, each.overlaps, each.windows, packed(each.spares))
            for build, each in self._series.items()
        ]
        total = self._total and (self._total[0], pack(self._total[1]))
        return self._along, self._apart, packed(self._sure), panes, series, total

    @classmethod
    def from_state(cls, state: tuple[Any, ...], unpack: Callable[[Any], Sketch]) -> "PartialSum":
        """Undo `state`."""
        along, apart, sure, panes, series, total = state
        partial = cls(along, apart)

        def unpacked(sums: list[Any]) -> _Sums:
            return {partial._stretch(sketch): sketch for sketch in map(unpack, sums)}

        partial._sure, partial._total = unpacked(sure), total and (total[0], unpack(total[1]))
        for record, sums, *counts in panes:
            origin = Origin.decode(record)
            windows = partial._latest.setdefault((origin.build, origin.run, origin.key), {})
            windows[origin.window] = _Latest(origin, unpacked(sums), *counts)
        for build, tiles, has_tile, overlaps, seen, spares in series:
            partial._series[build] = _Series(tiles, has_tile, overlaps, seen, unpacked(spares))
        return partial

    def _panes(self) -> Iterator[_Latest]:
        return (pane for windows in self._latest.values() for pane in windows.values())

    def _stretch(self, sketch: Sketch) -> Any:
        return tuple(time_spans(sketch.domain).values()) if self._apart else None

    def _add_to(self, sums: _Sums, *sketches: Sketch) -> None:
        for sketch in sketches:
            stretch = self._stretch(sketch)
            sums[stretch] = set_origin(added(sums.get(stretch), sketch, self._along), None)

    def _keep_total(self, pane: int, sketch: Sketch) -> None:
        if self._total is None or pane >= self._total[0]:
            self._total = pane, sketch.copy()

    def _keep_latest(self, pane: _Latest) -> _Latest | None:
        """Make room for a pane's sketches, or give None if a later pane has replaced it."""
        origin = pane.origin
        windows = self._latest.setdefault((origin.build, origin.run, origin.key), {})
        if origin.merges and origin.window not in windows:
            if any(_inside(origin.window, other) for other in windows):
                return None
            for other in [other for other in windows if _inside(other, origin.window)]:
                del windows[other]
        latest = windows.setdefault(origin.window, _Latest(origin))
        latest.first_panes += pane.first_panes
        if _rank(origin) < _rank(latest.origin):
            return None
        if _rank(origin) > _rank(latest.origin):
            latest.origin, latest.sums, latest.copies = origin, {}, 0
        latest.copies += pane.copies
        return latest


def _unpickled(state: tuple[Any, ...]) -> PartialSum:
    """A running job's pickles name this function: never move it."""
    return PartialSum.from_state(state, lambda sketch: sketch)


def count_once(sketches: Iterable[Sketch]) -> list[Sketch]:
    """A new sum for each stretch of time that these sketches' time axes cover.

    Raises:
        SketchError: Windows overlap, and those that lie end to end are not among them.
        IncompatibleSketches: Two sketches of one stretch do not merge.
    """
    partial = PartialSum(apart=True)
    for sketch in sketches:
        partial.add(sketch)
    return partial.sums()
