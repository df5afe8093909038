"""A stream on one axis, as the packed list of the cells where its depth changes.

However many intervals there are, the list is no longer than the axis, and a change packs into a
byte or two. Lists add up, so deletions and merges are exact, and their order does not matter.
"""

import math
import struct
from collections.abc import Iterator

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints, Words
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.core.byte_planes import Bytes
from beam_sketches.sketches.core.memo import Memo
from beam_sketches.sketches.exact import ends, packing
from beam_sketches.sketches.exact.packing import BIT, BLOCK, CELL, DEPTH, PAST_THE_END
from beam_sketches.sketches.exact.steps import Steps

# The number of changes, and their unit.
_HEAD = struct.Struct("<Qd")

# Up to this many blocks are unpacked at once, which bounds the memory that it takes.
_BLOCKS_AT_ONCE = 2**11

# Reading this many changes is quicker than looking them up in the index.
_FEW_CHANGES = 2**10

_FEWEST_SORTED = 2**16


class Changes:
    """Never altered once made, so that sketches and threads can share one.

    A method that takes `room` gives None if its result would need more bytes than that, or would
    have a depth of over 2^53 units.

    Attributes:
        count: The number of changes.
        unit: Every depth is a whole number of these. It is 1 unless the stream was scaled.
        least, most: The least and the greatest depth, in units. Zero lies between them.
        nbytes: The bytes of `to_bytes`.
    """

    __slots__ = ("_bits", "_memo", "_words", "count", "least", "most", "nbytes", "unit")

    def __init__(
        self, words: Words, bits: int, count: int, least: int, most: int, unit: float = 1.0
    ) -> None:
        self._words, self._bits, self._memo = words, bits, Memo()
        self.count, self.least, self.most, self.unit = count, least, most, unit
        self.nbytes = _HEAD.size + (bits + 7) // 8 if count else 0

    def plus_events(self, events: CellBoxes, room: int) -> "Changes | None":
        """Add intervals. None also if a weight is not whole, or the unit is not 1."""
        # In parts, so that little is sorted in vain where a large batch cannot fit.
        most_sorted = max(room // 16, _FEWEST_SORTED)
        if self.unit != 1 or (parts := ends.changes_in_parts(events, most_sorted)) is None:
            return None
        total = self
        for cells, sizes in parts:
            if (grown := total._plus(cells, sizes, room, 1.0)) is None:
                return None
            total = grown
        return total

    def plus(self, other: "Changes", room: int) -> "Changes | None":
        """Add another list. None also if the units differ."""
        small, large = (self, other) if self.count < other.count else (other, self)
        if not small.count:
            return large if large.nbytes <= room else None
        if self.unit != other.unit:
            return None
        cells, sizes = small._unpack()
        return large._plus(cells[1:], sizes[1:], room, self.unit)

    def times(self, factor: float, room: int) -> "Changes":
        """Scale a list that fits in `room`. So does the result."""
        if not (unit := self.unit * abs(factor)) or not self.count:
            return NO_CHANGES
        sign = 1 if factor > 0 else -1
        # Only a list whose unit is 1 can take further events.
        is_whole = unit.is_integer() and unit * max(self.most, -self.least) <= packing.MOST_DEPTH
        if is_whole and (whole := self._multiplied(sign * int(unit), room, 1.0)) is not None:
            return whole
        scaled = self._multiplied(sign, room, unit)
        assert scaled is not None  # A sign changes no width.
        return scaled

    def steps(self, lo: int, hi: int) -> Steps:
        """The depths over [lo, hi), which is not empty."""
        if self.count <= _FEW_CHANGES:
            cells, sizes = self._unpack()
        else:
            first, end = self._index()[0][CELL].searchsorted((lo + 1, hi)).tolist()
            cells, sizes = self._unpack(first - 1, end)
        return Steps(cells, sizes.cumsum() * self.unit).between(lo, hi)

    def range_sums(self, lo: Ints, hi: Ints) -> Floats:
        """The sum of the depths in each of (m, 1) intervals. There must be some change."""
        sums = np.empty(len(lo))
        packing.add_up(self._words, self.count, *self._index(), lo.flatten(), hi.flatten(), sums)
        return sums if self.unit == 1 else sums * self.unit

    def intervals(self) -> Iterator[CellBoxes]:
        """Batches of intervals that add up to these depths. None of them is empty."""
        for first in range(0, -(-self.count // BLOCK), _BLOCKS_AT_ONCE):
            cells, sizes = self._unpack(first, first + _BLOCKS_AT_ONCE)
            # What is still open closes here, and opens again in the next batch.
            sizes[-2] -= sizes.sum()
            if len((batch := ends.intervals_of(cells, sizes, self.unit)).weight):
                yield batch

    def to_bytes(self) -> bytes:
        """The stored form. Equal lists have equal bytes, and an empty one has none."""
        if not self.count:
            return b""
        packed = self._words.astype("<u8", copy=False).tobytes()[: self.nbytes - _HEAD.size]
        return _HEAD.pack(self.count, self.unit) + packed

    @classmethod
    def from_bytes(cls, data: Bytes, cells: int) -> "Changes | None":
        """Read untrusted bytes of changes on an axis of `cells`. None if they are impossible."""
        if (length := len(data) - _HEAD.size) <= 0:
            return None
        count, unit = _HEAD.unpack_from(data)
        if not 0 < count <= 8 * length or not unit > 0:
            return None
        padded = bytearray(8 * (length // 8 + 2))
        padded[:length] = data[_HEAD.size :]
        words = np.frombuffer(padded, "<u8").astype(np.uint64, copy=False)
        index, _, least, most = _survey(words, 8 * length, count)
        bits, last, depth = index[:, -1].tolist()
        if most < 0 or depth or last > cells or (bits + 7) // 8 != length:
            return None
        finite = math.isfinite(unit * max(most, -least))
        return cls(words, bits, count, least, most, unit) if finite else None

    def _plus(self, cells: Ints, sizes: Ints, room: int, unit: float) -> "Changes | None":
        """Add a plain list, as from `net_changes`."""
        most_bits = min(8 * (room - _HEAD.size), 128 * (self.count + len(cells)))
        out = np.empty(max(most_bits, 0) // 64 + packing.MOST_BLOCK_WORDS, np.uint64)
        bits, count, least, most = packing.merge(
            self._words, self.count, cells, sizes, out, most_bits
        )
        if bits <= 0:
            return None if bits else NO_CHANGES
        return Changes(out[: bits // 64 + 2].copy(), bits, count, least, most, unit)

    def _multiplied(self, whole: int, room: int, unit: float) -> "Changes | None":
        if whole == 1:
            return Changes(self._words, self._bits, self.count, self.least, self.most, unit)
        cells, sizes = self._unpack()
        return NO_CHANGES._plus(cells[1:], whole * sizes[1:], room, unit)

    def _unpack(self, first: int = 0, end: int | None = None) -> tuple[Ints, Ints]:
        """The cells and sizes of the changes in the blocks [first, end).

        One more change comes before them, to the depth that they start from. One of nothing follows
        them, at PAST_THE_END.
        """
        stop = self.count if end is None else min(BLOCK * end, self.count)
        cells, sizes = np.empty((2, max(stop - BLOCK * first, 0) + 2), np.int64)
        bit, cells[0], sizes[0] = 0, -1, 0
        if first:
            bit, cells[0], sizes[0] = self._index()[0][[BIT, CELL, DEPTH], first].tolist()
        cells[-1], sizes[-1] = PAST_THE_END, 0
        packing.unpack(self._words, bit, cells, sizes)
        return cells, sizes

    def _index(self) -> tuple[Ints, Floats]:
        """The index for queries. It is large, so only the sketches queried last keep theirs."""
        return self._memo.get("index", lambda: _survey(self._words, self._bits, self.count)[:2])


def _survey(words: Words, bits: int, count: int) -> tuple[Ints, Floats, int, int]:
    blocks = -(-count // BLOCK)
    index, areas = np.empty((3, blocks + 1), np.int64), np.empty(2 * blocks)
    return index, areas, *packing.survey(words, bits, count, index, areas)


NO_CHANGES = Changes(np.zeros(1, np.uint64), 0, 0, 0, 0)
