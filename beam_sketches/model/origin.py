"""A small record of where a sketch came from, so that a later sum can count each event once.

Two sketches can hold the same events: a window may be reported several times, each time with all
of its events so far, and sliding windows overlap. The record says when that is so. It is no part
of a sketch's contents, and docs/format.md describes its bytes.
"""

import enum
import hashlib
import struct
from typing import NamedTuple

from beam_sketches.errors import CorruptSketch

_LAYOUT = struct.Struct("<BBQQqqqq")
_HAS_WINDOW, _MERGES, _DRIFTS, _TILE = 1, 2, 4, 8

IRREGULAR = -1
"""The period of windows that overlap in no known pattern."""


class Holds(enum.IntEnum):
    """What a pane, which is one report of a window, holds. The numbers are stored."""

    PART = 0
    """Events that no other pane has. A window's only pane is one."""
    SO_FAR = 1
    """All of the window's events so far. Any such pane may turn out to be the last."""
    EARLY = 2
    """The same, where a final pane is sure to follow."""
    FINAL = 3
    """All of the window's events, after any early panes."""
    TOTAL = 4
    """A running total of the user's own, which stands for everything before it."""


class Origin(NamedTuple):
    """Which step made a sketch, and for which key, window and pane.

    Attributes:
        build: A digest of the step's label.
        run: A random number for each run of a pipeline whose panes accumulate, and else 0.
        key: A digest of the key. In a file it is the key itself, as a Python literal.
        window: Its start and end in microseconds, or None for all time.
        period: How far apart windows start if they overlap, or `IRREGULAR`. Otherwise 0.
        tile: Whether this is one of the overlapping windows that are chosen to lie end to end.
        merges: Whether the window can grow into a larger one, as a session does.
        drifts: Whether the window's panes can have different timestamps.
        pane: The pane's place among its window's.
        holds: What the pane holds.
    """

    build: int = 0
    run: int = 0
    key: bytes = b""
    window: tuple[int, int] | None = None
    period: int = 0
    tile: bool = False
    merges: bool = False
    drifts: bool = False
    pane: int = 0
    holds: Holds = Holds.PART

    @property
    def accumulates(self) -> bool:
        """Whether a later pane holds an earlier one's events again."""
        return self.holds is not Holds.PART

    @property
    def may_repeat(self) -> bool:
        """Whether another sketch of the same build and key can hold some of this one's events."""
        return self.holds is not Holds.PART or self.period != 0

    def encode(self) -> bytes:
        """The stored form."""
        flags = _HAS_WINDOW * (self.window is not None) | _TILE * self.tile
        flags |= _MERGES * self.merges | _DRIFTS * self.drifts
        numbers = self.build, self.run, *(self.window or (0, 0)), self.period, self.pane
        return _LAYOUT.pack(self.holds, flags, *numbers) + self.key

    @classmethod
    def decode(cls, data: bytes) -> "Origin":
        """Read `encode`'s bytes, which may come from anywhere."""
        try:
            holds, flags, build, run, start, end, period, pane = _LAYOUT.unpack_from(data)
            holds = Holds(holds)
        except (struct.error, ValueError):
            raise CorruptSketch("the record of the sketch's origin is not valid") from None
        window = (start, end) if flags & _HAS_WINDOW else None
        if flags >= 2 * _TILE or (period and (window is None or start >= end)):
            raise CorruptSketch("the record of the sketch's origin is not valid")
        switches = bool(flags & _TILE), bool(flags & _MERGES), bool(flags & _DRIFTS)
        return cls(build, run, bytes(data[_LAYOUT.size :]), window, period, *switches, pane, holds)


COMBINED = Origin(build=1)
"""Marks what a CombineFn gave, since it is told neither its window nor its pane."""

MIXED = Origin(build=2)
"""Marks a sum that a user made of sketches from several origins."""

PRESUMED = 3
"""The build of a record that was made up later, for a sketch that came without one."""


def digest(data: bytes) -> bytes:
    """Eight bytes that stand for a label or a key, and do not show it."""
    return hashlib.blake2b(data, digest_size=8).digest()


def origin_of_sum(ours: Origin | None, theirs: Origin) -> Origin:
    """The record of a plain sum or difference. A pane less a baseline is still that pane."""
    if ours is None or (ours == theirs and ours.may_repeat):
        return theirs
    if MIXED in (ours, theirs):
        return MIXED
    if ours.may_repeat != theirs.may_repeat:
        return ours if ours.may_repeat else theirs
    alike = ours._replace(build=theirs.build, key=theirs.key) == theirs
    return ours if alike and ours.period and not ours.accumulates else MIXED
