"""The exact grid's loops: from boxes to the masses of blocks, and from coefficients to the same."""

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.jit import kernel
from beam_sketches.kernels.pointers import pointer_to, stack_room
from beam_sketches.sketches.wavelet.kernels.tables import MOST_AXES

_MOST_STEPS = 4**MOST_AXES


@kernel
def add_steps(steps: Floats, shape: Ints, shifts: Ints, lo: Ints, hi: Ints, weight: Floats) -> bool:
    """Add each box as changes of mass from block to block, whose running sums are the masses.

    `steps` is a flat array of `shape`, which is one longer than the grid on each axis. Returns
    whether every sum of the steps is exact. If not, rounding would leak into empty blocks.
    """
    spots, amounts = stack_room(np.int64, _MOST_STEPS), stack_room(np.float64, _MOST_STEPS)
    sums, sides, below = pointer_to(steps, 0), pointer_to(shape, 0), pointer_to(shifts, 0)
    total, most = 0.0, 2.0**53 / (1 << 2 * len(shape))
    for row in range(len(weight)):
        starts, ends, mass = pointer_to(lo, row), pointer_to(hi, row), pointer_to(weight, row)[0]
        if mass != np.floor(mass):
            return False
        spots[0], amounts[0], count = 0, mass, 1
        for axis in range(len(shape)):
            start, end, shift = starts[axis], ends[axis], below[axis]
            first, last = start >> shift, (end - 1) >> shift
            head = ((first + 1) << shift if first < last else end) - start
            tail = end - (last << shift if first < last else start)
            # No step exceeds the box itself, however large a block is.
            middle = 1 << shift if last > first + 1 else head
            # A side within one block needs only a step up and a step down.
            for entry in range(count):
                base, amount = spots[entry] * sides[axis], amounts[entry]
                spots[entry], amounts[entry] = base + first, amount * head
                to = entry + count
                spots[to], amounts[to] = base + last + 1, -amount * tail
                if first < last:
                    to += count
                    spots[to], amounts[to] = base + first + 1, amount * (middle - head)
                    to += count
                    spots[to], amounts[to] = base + last, amount * (tail - middle)
            count, mass = count * (4 if first < last else 2), mass * (end - start)
        total += abs(mass)
        if total > most:
            return False
        for entry in range(count):
            sums[spots[entry]] += amounts[entry]
    return True


@kernel
def invert_rows(coefficients: Floats, masses: Floats) -> None:
    """Fill `masses` from `coefficients` in heap order. Both are (rows, a power of two)."""
    length = coefficients.shape[1]
    for row in range(len(coefficients)):
        details, sums = pointer_to(coefficients, row), pointer_to(masses, row)
        # Each level ends where the row does, so a block is read before its halves overwrite it.
        sums[length - 1], count = details[0], 1
        while count < length:
            for block in range(count):
                mass, detail = sums[length - count + block], details[count + block]
                left = length - 2 * (count - block)
                sums[left], sums[left + 1] = (mass + detail) * 0.5, (mass - detail) * 0.5
            count *= 2
