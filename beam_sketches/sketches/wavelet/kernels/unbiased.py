"""The unbiased estimate of a range sum, the spread of its noise, and the grid's bounds on it."""

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.jit import kernel
from beam_sketches.kernels.pointers import pointer_to, stack_room
from beam_sketches.sketches.wavelet.kernels.moments import CUMULANT, VARIANCE
from beam_sketches.sketches.wavelet.kernels.paths import Steps, trace
from beam_sketches.sketches.wavelet.kernels.tables import (
    MOST_AXES,
    TablePlan,
    median_of_three,
    read_rows,
    table_at,
)

INNER, COVERING, ITSELF = range(3)
"""The first index of `readings`: the whole blocks inside a box, those it meets, and the box."""

SUM, SUM_VARIANCE, SUM_CUMULANT, MAGNITUDE = range(4)
"""The second: the sum, its noise's variance and fourth cumulant, and its terms' total size."""


@kernel
def unbiased_sums(
    counters: Floats,
    plan: TablePlan,
    moments: Floats,
    lo: Ints,
    hi: Ints,
    hopeless: float,
    steps: Steps,
    readings: Floats,
) -> None:
    """Sum the whole blocks inside each box, the blocks that it meets, and the box itself.

    `lo` and `hi` are (boxes, axes). `readings` is (3, 4, boxes) zeros, to be filled.

    If depths may be negative, pass infinity as `hopeless`, and only the box itself is summed.
    Otherwise the first two sums bound the third. Once the third's variance exceeds `hopeless`
    times the square of their gap, it cannot improve on them, so it stops with infinite variance.
    """
    last, counts = len(plan.bits) - 1, stack_room(np.int64, MOST_AXES)
    variances, cumulants = pointer_to(moments, VARIANCE), pointer_to(moments, CUMULANT)
    for row in range(len(lo)):
        for which in range(INNER if hopeless < np.inf else ITSELF, ITSELF + 1):
            tuples, limit = 1, np.inf
            if which == ITSELF and hopeless < np.inf:
                gap = readings[COVERING, SUM, row] - readings[INNER, SUM, row]
                limit = hopeless * gap * gap
            for axis in range(last + 1):
                first, end, bits = lo[row, axis], hi[row, axis], plan.bits[axis]
                shift = bits - plan.grid_levels[axis]
                if which == INNER:
                    first, end = -(-first >> shift) << shift, end >> shift << shift
                elif which == COVERING and first < end:
                    first, end = first >> shift << shift, -(-end >> shift) << shift
                counts[axis] = trace(steps, plan, axis, first, end, bits) if first < end else 0
                tuples *= counts[axis] if axis < last else 1
            total = variance = cumulant = magnitude = 0.0
            for choice in range(tuples):
                base, position, word, weight = 0, 0, np.uint64(1), 1.0
                for axis in range(last):
                    step = steps[axis, choice % counts[axis]]
                    choice //= counts[axis]
                    base, position = base + step.table, position * step.positions + step.position
                    word, weight = word * step.word, weight * step.share
                for term in range(np.uint64(counts[last])):
                    step = steps[np.uint64(last), term]
                    table, share = base + step.table, weight * step.share
                    offset, width, rows = table_at(plan.tables, table)
                    if rows == 0:
                        spot = position * step.positions + step.position
                        reading = pointer_to(counters, offset)[spot]
                    else:
                        one, two, three = read_rows(counters, offset, width, rows, word * step.word)
                        reading, square = median_of_three(one, two, three), share * share
                        variance += square * variances[table]
                        cumulant += square * square * cumulants[table]
                    total += share * reading
                    magnitude += abs(share * reading)
                if variance > limit:
                    variance = np.inf
                    break
            readings[which, SUM, row], readings[which, SUM_VARIANCE, row] = total, variance
            readings[which, SUM_CUMULANT, row], readings[which, MAGNITUDE, row] = (
                cumulant,
                magnitude,
            )
