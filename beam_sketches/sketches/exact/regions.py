"""Finds the heaviest regions of a grid of any size, by branch and bound.

A block is a box of regions. It is split at the edges of the events in it until every region in
it has the same sum, and dropped once no region in it can beat those found.
"""

import heapq

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.jit import jit
from beam_sketches.sketches.core.rounding import SHORT_SUM

# The regions at which an event begins, begins to cover whole ones, stops doing so, and ends.
_MARKS = 4

# The entries of a block's tally. The first two are for events that are even over the block.
_EVEN, _EVEN_SIZE, _MOST_ADDED, _MOST_TAKEN = range(4)


def event_marks(lo: Ints, hi: Ints, widths: Ints) -> Ints:
    """(n, d, 4) marks for (n, d) corners that count from the edge of a region."""
    return np.stack([lo // widths, -(-lo // widths), hi // widths, -(-hi // widths)], axis=-1)


@jit
def _narrow(
    block: Ints,
    rows: Ints,
    tally: Floats,
    lo: Ints,
    hi: Ints,
    weight: Floats,
    marks: Ints,
    widths: Ints,
) -> tuple[Ints, Floats]:
    """Of a parent's uneven events, those that are uneven in the (2, d) block too, and its tally."""
    kept, count, found = np.empty(len(rows), np.int64), 0, np.zeros(4)
    found[_EVEN], found[_EVEN_SIZE] = tally[_EVEN], tally[_EVEN_SIZE]
    for row in rows:
        most, even = weight[row], True
        for axis in range(len(widths)):
            first, end, width = block[0, axis], block[1, axis], widths[axis]
            shared = min(hi[row, axis], end * width) - max(lo[row, axis], first * width)
            most *= max(min(shared, width), 0)
            for mark in range(_MARKS):
                even &= not first < marks[row, axis, mark] < end
        if even:
            found[_EVEN] += most
            found[_EVEN_SIZE] += abs(most)
        elif most:
            found[_MOST_ADDED if most > 0 else _MOST_TAKEN] += most
            kept[count] = row
            count += 1
    return kept[:count], found


@jit
def _choose_cut(block: Ints, rows: Ints, marks: Ints) -> tuple[int, int]:
    """The axis with the most marks inside the block, and the mark nearest to their middle."""
    best_axis, best_count, middle = 0, 0, 0
    for axis in range(block.shape[1]):
        count, least, most = 0, block[1, axis], block[0, axis]
        for row in rows:
            for mark in range(_MARKS):
                at = marks[row, axis, mark]
                if block[0, axis] < at < block[1, axis]:
                    count, least, most = count + 1, min(least, at), max(most, at)
        if count > best_count:
            best_axis, best_count, middle = axis, count, least + (most - least) // 2
    cut = -1
    for row in rows:
        for mark in range(_MARKS):
            at = marks[row, best_axis, mark]
            inside = block[0, best_axis] < at < block[1, best_axis]
            if inside and (cut < 0 or abs(at - middle) < abs(cut - middle)):
                cut = at
    return best_axis, cut


@jit
def _bound(tally: Floats) -> float:
    return float(max(tally[_EVEN] + tally[_MOST_ADDED], -tally[_EVEN] - tally[_MOST_TAKEN]))


@jit
def heavy_blocks(
    whole: Ints,
    lo: Ints,
    hi: Ints,
    weight: Floats,
    marks: Ints,
    widths: Ints,
    wanted: int,
    floor: float,
    budget: int,
) -> tuple[list[Ints], list[float], bool]:
    """Search for the `wanted` regions of the largest absolute sums above `floor`.

    Args:
        whole: (2, d), the first region and the one past the last on each axis.
        lo, hi, weight, marks: The events.
        widths: (d,), a region's sides.
        wanted: How many. With zero, all above `floor`.
        floor: Sums no larger are of no interest.
        budget: The most visits to events.

    Returns:
        Even blocks that hold those regions and some others, the sum of each block's regions, and
        whether the search ended within its budget.
    """
    blocks, sums, best = [whole][:0], [0.0][:0], [0.0][:0]
    everything = np.arange(len(weight))
    waiting = [(whole, *_narrow(whole, everything, np.zeros(4), lo, hi, weight, marks, widths))]
    while waiting and budget > 0:
        block, rows, tally = waiting.pop()
        bound = _bound(tally)
        if bound <= floor:
            continue
        if len(rows):
            budget -= len(rows) + 16
            axis, cut = _choose_cut(block, rows, marks)
            for side in range(2):
                half = block.copy()
                half[side, axis] = cut
                waiting.append((half, *_narrow(half, rows, tally, lo, hi, weight, marks, widths)))
            if _bound(waiting[-2][2]) > _bound(waiting[-1][2]):
                waiting[-2], waiting[-1] = waiting[-1], waiting[-2]
        elif bound > SHORT_SUM * tally[_EVEN_SIZE] or bound == np.floor(bound):
            blocks.append(block)
            sums.append(tally[_EVEN])
            regions = 1.0
            for axis in range(len(widths)):
                regions *= block[1, axis] - block[0, axis]
            for _ in range(int(min(regions, wanted))):
                heapq.heappush(best, bound)
                if len(best) > wanted:
                    heapq.heappop(best)
            if wanted and len(best) == wanted:
                floor = best[0]
    return blocks, sums, len(waiting) == 0
