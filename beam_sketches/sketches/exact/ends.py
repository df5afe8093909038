"""Turns intervals of whole weight into changes of depth, and changes back into intervals.

An interval adds its weight to the depth at its lower end, and takes it away at its upper end.
"""

from collections.abc import Iterable

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.bits import top_bit
from beam_sketches.kernels.jit import kernel, kernel_with
from beam_sketches.kernels.pointers import pointer_to, stack_room
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.exact.packing import MOST_DEPTH, PAST_THE_END

# Any sum of the weights, and twice that, then fits in an int64.
_MOST_TOTAL_WEIGHT = 2.0**61

# Up to this many cells for each interval, a table of all the cells is quicker than sorting.
_CELLS_AN_INTERVAL = 8

_MOST_DIGIT_BITS = 11
_MOST_DIGITS = 2**_MOST_DIGIT_BITS


def is_whole(weight: Floats) -> np.ndarray:
    """Which weights can be held as changes."""
    return np.asarray((weight == np.floor(weight)) & (np.abs(weight) <= MOST_DEPTH))


def net_changes(events: CellBoxes) -> tuple[Ints, Ints] | None:
    """The cells at which some intervals change the depth, in order, and by how much.

    A last change of nothing, at PAST_THE_END, closes the list. The result is None if a weight is
    not whole, or the weights are too large to add up exactly.
    """
    parts = changes_in_parts(events, max(len(events.weight), 1))
    return None if parts is None else next(iter(parts))


def changes_in_parts(events: CellBoxes, most_sorted: int) -> Iterable[tuple[Ints, Ints]] | None:
    """Lists like that of `net_changes`, which add up to it.

    Each sorts at most `most_sorted` intervals, and only when it is asked for.
    """
    lo, hi, weight = events.lo.ravel(), events.hi.ravel(), events.weight.ravel()
    first, last, total = _extent(lo, hi, weight)
    if not total <= _MOST_TOTAL_WEIGHT:
        return None
    if (span := last - first + 1) <= _CELLS_AN_INTERVAL * len(weight):
        cells, sizes = np.empty(min(span, 2 * len(lo)) + 1, np.int64), np.zeros(span + 1, np.int64)
        return [_closed(cells, sizes, _by_table(lo, hi, weight, first, cells, sizes))]

    def sort(start: int) -> tuple[Ints, Ints]:
        rows = slice(start, start + most_sorted)
        room = np.empty((4, 2 * min(len(lo) - start, most_sorted) + 1), np.int64)
        count = _by_sorting(lo[rows], hi[rows], weight[rows], first, span, room)
        return _closed(room[0], room[1], count)

    return map(sort, range(0, max(len(lo), 1), most_sorted))


def _closed(cells: Ints, sizes: Ints, count: int) -> tuple[Ints, Ints]:
    cells[count], sizes[count] = PAST_THE_END, 0
    return cells[: count + 1], sizes[: count + 1]


@kernel_with(fastmath={"reassoc"})
def _extent(lo: Ints, hi: Ints, weight: Floats) -> tuple[int, int, float]:
    """The outermost ends, and the sum of absolute weights: infinite unless all are whole."""
    starts, ends, weights = pointer_to(lo, 0), pointer_to(hi, 0), pointer_to(weight, 0)
    first, last, total, fractions = PAST_THE_END, 0, 0.0, 0
    for row in range(len(weight)):
        first, last, size = min(first, starts[row]), max(last, ends[row]), abs(weights[row])
        total, fractions = total + size, fractions + ((size != np.floor(size)) | (size > 2.0**53))
    return min(first, last), last, np.inf if fractions else total


@kernel
def _by_table(lo: Ints, hi: Ints, weight: Floats, first: int, cells: Ints, sizes: Ints) -> int:
    """Add up the changes in `sizes`, a zero for each cell from `first` on, then close the gaps."""
    starts, ends, weights = pointer_to(lo, 0), pointer_to(hi, 0), pointer_to(weight, 0)
    table, found, count = pointer_to(sizes, 0), pointer_to(cells, 0), 0
    for row in range(len(weight)):
        size = np.int64(weights[row])
        table[starts[row] - first] += size
        table[ends[row] - first] -= size
    for place in range(len(sizes) - 1):
        size = table[place]
        found[count], table[count] = first + place, size
        count += size != 0
    return count


@kernel
def _by_sorting(lo: Ints, hi: Ints, weight: Floats, first: int, span: int, room: Ints) -> int:
    """Sort the ends a digit at a time. Leaves the cells in `room[0]` and sizes in `room[1]`."""
    starts, ends, weights = pointer_to(lo, 0), pointer_to(hi, 0), pointer_to(weight, 0)
    cells, sizes = pointer_to(room, 0), pointer_to(room, 1)
    next_cells, next_sizes = pointer_to(room, 2), pointer_to(room, 3)
    length, places = 2 * len(weight), stack_room(np.int64, _MOST_DIGITS)
    for row in range(len(weight)):
        cells[2 * row], sizes[2 * row] = starts[row] - first, np.int64(weights[row])
        cells[2 * row + 1], sizes[2 * row + 1] = ends[row] - first, -np.int64(weights[row])
    passes = top_bit(span) // min(top_bit(length | 8) + 1, _MOST_DIGIT_BITS) + 1
    width = top_bit(span) // passes + 1
    mask = (1 << width) - 1
    for shift in range(0, top_bit(span) + 1, width):
        for digit in range(mask + 1):
            places[digit] = 0
        for row in range(length):
            places[cells[row] >> shift & mask] += 1
        place = 0
        for digit in range(mask + 1):
            places[digit], place = place, place + places[digit]
        for row in range(length):
            digit = cells[row] >> shift & mask
            place = places[digit]
            next_cells[place], next_sizes[place], places[digit] = cells[row], sizes[row], place + 1
        cells, sizes, next_cells, next_sizes = next_cells, next_sizes, cells, sizes
    found, totals, count, size = pointer_to(room, 0), pointer_to(room, 1), 0, 0
    cells[length] = -1
    for row in range(length):
        size += sizes[row]
        if cells[row] != cells[row + 1]:
            found[count], totals[count] = first + cells[row], size
            count, size = count + (size != 0), 0
    return count


def intervals_of(cells: Ints, sizes: Ints, unit: float) -> CellBoxes:
    """Intervals that make these changes, which add up to zero, times `unit`. Overwrites both.

    Each fall closes the latest rise. That gives about half as many intervals as there are runs of
    even depth, and no negative weight unless a depth is negative.
    """
    ends, weight = np.empty((2, len(cells)), np.int64), np.empty(len(cells))
    count = _pair_up(cells, sizes, unit, ends, weight)
    return CellBoxes(ends[0, :count, None], ends[1, :count, None], weight[:count])


@kernel
def _pair_up(cells: Ints, sizes: Ints, unit: float, ends: Ints, weight: Floats) -> int:
    """The changes that are still open are a stack, at the start of `cells` and `sizes`."""
    at, left, weights = pointer_to(cells, 0), pointer_to(sizes, 0), pointer_to(weight, 0)
    lo, hi, top, count = pointer_to(ends, 0), pointer_to(ends, 1), -1, 0
    for row in range(len(cells)):
        cell, size = at[row], left[row]
        while size and top >= 0 and (left[top] < 0) != (size < 0):
            closed = left[top] if abs(left[top]) <= abs(size) else -size
            lo[count], hi[count], weights[count] = at[top], cell, closed * unit
            left[top] -= closed
            size, count, top = size + closed, count + 1, top - (left[top] == 0)
        if size:
            top += 1
            at[top], left[top] = cell, size
    return count
