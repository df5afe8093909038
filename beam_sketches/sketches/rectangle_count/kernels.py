"""Loops of the rectangle count sketch.

On one axis, a row's hash is a list of seed words: the first gives the sign and each other one bit
of the bucket. A `code` holds both, the sign in bit 0. A cell's code is the XOR of its axes' codes.
A block of level j is an aligned run of 4^j cells.

Arguments that recur:
    seeds: (1 + log2 buckets,), one row's hash on one axis.
    starts: (boxes, depth + 1), where each box's blocks of each level start.
    block_codes: (blocks,), the code of each block's first cell.
    boxes, codes: (parts,). A part is a product of one box's blocks on the earlier axes: these are
        its box's number, and the XOR of those blocks' codes.
"""

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints, Words
from beam_sketches.kernels.bits import EVEN_BITS, parity
from beam_sketches.kernels.jit import jit
from beam_sketches.kernels.signs import CONSTANT, digit_mask

_FIRST_CELL, _LEVEL, _SUBTRACTED = range(3)  # What is kept of a block.


@jit
def _code(seeds: Ints, word: int) -> int:
    code = parity((word | (word >> 1)) & EVEN_BITS)
    for bit in range(len(seeds)):
        code ^= parity(seeds[bit] & (word | CONSTANT)) << bit
    return code


@jit
def hash_words(seeds: Ints, words: Ints) -> Ints:
    """The code of each scrambled coordinate."""
    codes = np.empty(len(words), np.int64)
    for index, word in enumerate(words):
        codes[index] = _code(seeds, word)
    return codes


@jit
def read_cells(counters: Floats, seeds: Ints, words: Ints) -> Floats:
    """Each row's estimate of each cell, as (rows, n).

    Args:
        counters: (rows, buckets).
        seeds: (rows, axes, 1 + log2 buckets).
        words: (n, axes).
    """
    readings = np.empty((len(counters), len(words)))
    for row in range(len(counters)):
        for cell in range(len(words)):
            code = 0
            for axis in range(words.shape[1]):
                code ^= _code(seeds[row, axis], words[cell, axis])
            readings[row, cell] = counters[row, code >> 1] * (1 - 2 * (code & 1))
    return readings


@jit
def peel_cells(counters: Floats, codes: Ints, passes: int) -> Floats:
    """Subtract each cell's median reading in turn. Returns the (n,) totals that were subtracted.

    `counters` is (rows, buckets), and `codes` is (rows, n).
    """
    rows, cells = codes.shape
    taken, readings = np.zeros(cells), np.empty(rows)
    for _ in range(passes):
        for cell in range(cells):
            for row in range(rows):
                code, place = codes[row, cell], row
                reading = counters[row, code >> 1] * (1 - 2 * (code & 1))
                while place and readings[place - 1] > reading:
                    readings[place] = readings[place - 1]
                    place -= 1
                readings[place] = reading
            median = (readings[rows // 2] + readings[(rows - 1) // 2]) / 2
            taken[cell] += median
            for row in range(rows):
                counters[row, codes[row, cell] >> 1] -= median * (1 - 2 * (codes[row, cell] & 1))
    return taken


@jit
def add_cells(
    counters: Floats, seeds: Ints, keys: Words, lo: Ints, hi: Ints, weight: Floats
) -> None:
    """Add small boxes cell by cell.

    Args:
        counters: (rows, buckets).
        seeds: (rows, axes, 1 + log2 buckets).
        keys: (axes,), of the scramble.
        lo, hi: (boxes, axes).
        weight: (boxes,).
    """
    longest = most = 1
    for box in range(len(weight)):
        cells = 1
        for axis in range(len(keys)):
            cells *= hi[box, axis] - lo[box, axis]
            longest = max(longest, hi[box, axis] - lo[box, axis])
        most = max(most, cells)
    words = np.empty((len(keys), longest), np.int64)
    side_codes, codes = np.empty(longest, np.int64), np.empty(most, np.int64)
    for box in range(len(weight)):
        for axis in range(len(keys)):
            for cell in range(lo[box, axis], hi[box, axis]):
                words[axis, cell - lo[box, axis]] = cell ^ digit_mask(keys[axis], cell)
        for row in range(len(counters)):
            codes[0], count = 0, 1
            for axis in range(len(keys)):
                side = hi[box, axis] - lo[box, axis]
                for step in range(side):
                    side_codes[step] = _code(seeds[row, axis], words[axis, step])
                for part in range(count - 1, -1, -1):
                    code = codes[part]
                    for step in range(side):
                        codes[part * side + step] = code ^ side_codes[step]
                count *= side
            for cell in range(count):
                counters[row, codes[cell] >> 1] += weight[box] * (1 - 2 * (codes[cell] & 1))


@jit
def split_blocks(lo: Ints, hi: Ints, depth: int, room: int) -> tuple[Ints, Ints]:
    """Write each interval as a signed sum of blocks of the levels below `depth`.

    Each end is rounded to the nearest block of the next level, which takes one block on average.
    `lo` and `hi` are (boxes,), and `room` bounds the blocks. Returns `starts`, and (3, blocks) of
    each block's first cell, its level, and 1 if it is subtracted.
    """
    starts = np.empty((len(lo), depth + 1), np.int64)
    blocks = np.empty((3, room), np.int64)
    count = 0
    for row in range(len(lo)):
        first, end = lo[row], hi[row]
        for level in range(depth):
            starts[row, level] = count
            if level == depth - 1 or end - first < 4:
                inner_first = inner_end = end
            else:
                inner_first, inner_end = (first + 2) & ~3, (end + 1) & ~3
            for start, stop in ((first, inner_first), (inner_end, end)):
                for block in range(min(start, stop), max(start, stop)):
                    blocks[_FIRST_CELL, count], blocks[_LEVEL, count] = block << (2 * level), level
                    blocks[_SUBTRACTED, count] = stop < start
                    count += 1
            first, end = inner_first >> 2, inner_end >> 2
        starts[row, depth] = count
    return starts, blocks[:, :count]


@jit
def cross_blocks(
    boxes: Ints, codes: Ints, starts: Ints, block_codes: Ints, level: int
) -> tuple[Ints, Ints]:
    """Extend each part of a box by each of the box's blocks of one level on a further axis."""
    total = 0
    for box in boxes:
        total += starts[box, level + 1] - starts[box, level]
    new_boxes, new_codes = np.empty(total, np.int64), np.empty(total, np.int64)
    count = 0
    for part, box in enumerate(boxes):
        for block in range(starts[box, level], starts[box, level + 1]):
            new_boxes[count], new_codes[count] = box, codes[part] ^ block_codes[block]
            count += 1
    return new_boxes, new_codes


@jit
def scatter_blocks(
    tables: Floats, boxes: Ints, codes: Ints, weight: Floats, starts: Ints, block_codes: Ints
) -> None:
    """Add each part of a box, times each of its blocks on the last axis, at its first cell.

    `tables` is (depth * buckets,), a table for each level, and `weight` is (boxes,).
    """
    # Looking the sign up avoids a branch that no processor could predict.
    signed = np.empty(2)
    for part, box in enumerate(boxes):
        code, signed[0], signed[1] = codes[part], weight[box], -weight[box]
        for block in range(starts[box, 0], starts[box, -1]):
            both = np.uint64(code ^ block_codes[np.uint64(block)])
            tables[both >> np.uint64(1)] += signed[both & np.uint64(1)]


@jit
def quarter_blocks(coarse: Floats, fine: Floats, seeds: Ints, level: int) -> None:
    """Split each block of the level above into four, and add those to the table of `level`."""
    origin, unit = _code(seeds, 0), 1 << (2 * level)
    one, two = _code(seeds, unit) ^ origin, _code(seeds, 2 * unit) ^ origin
    three = one ^ two ^ 1
    signs = 1.0 - 2 * (one & 1), 1.0 - 2 * (two & 1), 1.0 - 2 * (three & 1)
    moves = np.uint64(one >> 1), np.uint64(two >> 1), np.uint64(three >> 1)
    for index in range(len(fine)):
        at = np.uint64(index)
        near = coarse[at] + signs[0] * coarse[at ^ moves[0]]
        fine[at] += near + (signs[1] * coarse[at ^ moves[1]] + signs[2] * coarse[at ^ moves[2]])


@jit
def walsh_hadamard(values: Floats) -> None:
    """The unnormalised transform, in place."""
    half = 1
    while half < len(values):
        for start in range(0, len(values), 2 * half):
            for index in range(start, start + half):
                left, right = np.uint64(index), np.uint64(index + half)
                first, second = values[left], values[right]
                values[left], values[right] = first + second, first - second
        half *= 2
