"""Joins equal boxes into one, and drops those whose weights cancel."""

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.jit import jit
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.core.rounding import FEW_OPERATIONS

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_EMPTY = -1


def distinct_boxes(events: CellBoxes, most: int, *, signed: bool) -> CellBoxes | None:
    """Each box once, in order of first appearance. None if there are more than `most`."""
    count = len(events.weight)
    if count <= 1:
        return events if count <= most else None
    # Two sketches that are each nearly full may still cancel.
    room = min(count, 2 * most if signed else most)
    # Most large batches are plainly too varied, and a table of bits shows that far sooner.
    if count > room and _count_hashes(events.lo, events.hi, _bit_table(room), room) > room:
        return None
    slots = np.full(1 << (2 * room).bit_length(), _EMPTY)
    rows, (totals, largest) = np.empty(room, np.int64), np.zeros((2, room))
    found = _add_up(*events, slots, rows, totals, largest)
    if found < 0:
        return None
    rows, totals = rows[:found], totals[:found]
    if signed:
        # 0.1 + 0.2 - 0.3 is not quite zero, but whole numbers add exactly.
        dust = (np.abs(totals) <= FEW_OPERATIONS * largest[:found]) & (totals % 1 != 0)
        kept = (totals != 0) & ~dust
        rows, totals = rows[kept], totals[kept]
    if len(rows) > most:
        return None
    return events if len(rows) == count else CellBoxes(events.lo[rows], events.hi[rows], totals)


def _bit_table(room: int) -> Ints:
    """Over eight bits for each box, so that few boxes share one."""
    return np.zeros(1 << (room // 8).bit_length(), np.int64)


@jit
def _hash(lo: Ints, hi: Ints, row: int) -> np.int64:
    """31 bits from one row of (n, d) corners."""
    word = np.uint64(0)
    for axis in range(lo.shape[1]):
        word = (word ^ (word >> np.uint64(29)) ^ np.uint64(lo[row, axis])) * _MULTIPLIER
        word = (word ^ (word >> np.uint64(29)) ^ np.uint64(hi[row, axis])) * _MULTIPLIER
    return np.int64(word >> np.uint64(33))


@jit
def _count_hashes(lo: Ints, hi: Ints, bits: Ints, enough: int) -> int:
    """A lower bound on the number of distinct boxes, counted until it passes `enough`."""
    found = 0
    for row in range(len(lo)):
        bit = _hash(lo, hi, row)
        word = (bit >> 6) & (len(bits) - 1)
        found += 1 - (bits[word] >> (bit & 63) & 1)
        bits[word] |= 1 << (bit & 63)
        if found > enough:
            break
    return found


@jit
def _add_up(
    lo: Ints, hi: Ints, weight: Floats, slots: Ints, rows: Ints, totals: Floats, largest: Floats
) -> int:
    """Return the number of distinct boxes, or -1 as soon as there are more than `rows` holds.

    Args:
        lo, hi, weight: (n, d), (n, d) and (n,) events.
        slots: An empty hash table, whose length is a power of two above len(rows).
        rows, totals, largest: Receive each distinct box's first row, the sum of its weights, and
            the largest size that the sum had on the way.
    """
    found, mask = 0, len(slots) - 1
    for row in range(len(weight)):
        slot = _hash(lo, hi, row) & mask
        while slots[slot] != _EMPTY:
            earlier, same = rows[slots[slot]], True
            for axis in range(lo.shape[1]):
                same &= (lo[row, axis] == lo[earlier, axis]) & (hi[row, axis] == hi[earlier, axis])
            if same:
                break
            slot = (slot + 1) & mask
        if slots[slot] == _EMPTY:
            if found == len(rows):
                return -1
            slots[slot], rows[found] = found, row
            found += 1
        box = slots[slot]
        totals[box] += weight[row]
        largest[box] = max(largest[box], abs(totals[box]))
    return found
