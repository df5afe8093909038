"""Loops that write and read packed changes of depth. docs/format.md describes the bits.

Changes are kept in the order of their cells, in blocks of 64. A block gives two widths, then the
gap before each change, then each change's size, in as few bits as the block's largest needs.
Every array of words ends in a spare one, since a field is read from two.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints, Words
from beam_sketches.kernels.bits import top_bit
from beam_sketches.kernels.jit import helper, inline, kernel
from beam_sketches.kernels.pointers import Pointer, pointer_to, stack_room

BLOCK = 64
MOST_BLOCK_WORDS = 2 * BLOCK
MOST_DEPTH = 2**53
"""A float holds every whole number up to this."""
PAST_THE_END = 2**63 - 1

# The rows of an index. For each block: its first bit, and the cell and depth of the change before.
BIT, CELL, DEPTH = range(3)

_WIDTH_BITS = 6
_MOST_GAP_BITS, _MOST_SIZE_BITS = 62, 55

# Also wraps constants, for each of which numba would compile a helper anew.
_int = cast(Callable[[Any], int], np.int64)


@inline
def _read(words: Pointer, bit: int, width: int) -> int:
    shift = np.uint64(bit & 63)
    low, high = words[bit >> 6], words[(bit >> 6) + 1] << np.uint64(1)
    return _int(low >> shift | high << np.uint64(63) - shift) & (1 << width) - 1


@helper
def _write(words: Pointer, bit: int, values: Pointer, count: int, width: int) -> int:
    """Append `count` values of `width` bits at `bit`, and return the next bit."""
    word, used = bit >> 6, bit & 63
    pending = words[word] if used else np.uint64(0)
    for index in range(count):
        value = np.uint64(values[index])
        pending |= value << np.uint64(used)
        used += width
        if used >= 64:
            words[word] = pending
            word, used = word + 1, used - 64
            pending = value >> np.uint64(width - used)
    words[word] = pending
    return 64 * word + used


@helper
def write_block(words: Pointer, bit: int, count: int, cells: Pointer, sizes: Pointer) -> int:
    """Append changes whose cells are `cells[1:]`, after one at `cells[0]`. Returns the next bit."""
    gaps, codes = stack_room(np.int64, BLOCK), stack_room(np.int64, BLOCK)
    any_gap, any_code = 0, 1
    for index in range(count):
        gaps[index] = cells[index + 1] - cells[index] - 1
        codes[index] = 2 * (abs(sizes[index]) - 1) + (sizes[index] < 0)
        any_gap, any_code = any_gap | gaps[index], any_code | codes[index]
    gap_bits, size_bits = top_bit(2 * any_gap + 1), top_bit(any_code) + 1
    widths = stack_room(np.int64, 2)
    widths[0], widths[1] = gap_bits, size_bits
    bit = _write(words, bit, widths, _int(2), _int(_WIDTH_BITS))
    return _write(words, _write(words, bit, gaps, count, gap_bits), codes, count, size_bits)


@inline
def _widths(words: Pointer, bit: int) -> tuple[int, int]:
    both = _read(words, bit, _int(2 * _WIDTH_BITS))
    return both & 63, both >> _WIDTH_BITS


@helper
def read_block(
    words: Pointer, bit: int, count: int, before: int, cells: Pointer, sizes: Pointer
) -> int:
    """Read the block at `bit`, which follows a change at the cell `before`. Returns its end."""
    gap_bits, size_bits = _widths(words, bit)
    bit, cell = bit + 2 * _WIDTH_BITS, np.uint64(before)
    for index in range(count):
        cell += np.uint64(_read(words, bit + index * gap_bits, gap_bits) + 1)
        cells[index] = _int(cell)
    bit += count * gap_bits
    for index in range(count):
        code = _read(words, bit + index * size_bits, size_bits)
        sizes[index] = ((code >> 1) + 1 ^ -(code & 1)) + (code & 1)
    return bit + count * size_bits


@kernel
def merge(
    words: Words, count: int, cells: Ints, sizes: Ints, out: Words, most_bits: int
) -> tuple[int, int, int, int]:
    """Pack the sum of `count` packed changes and some plain ones.

    Args:
        words, count: The packed changes.
        cells, sizes: The plain ones, each cell once and in order. The last cell is PAST_THE_END.
        out: Room for `most_bits` and one more block.
        most_bits: When to give up.

    Returns:
        The bits written, or -1 if they are too many or a depth is too large; the number of changes;
        and the least and the greatest depth.
    """
    source, target = pointer_to(words, 0), pointer_to(out, 0)
    plain_cells, plain_sizes = pointer_to(cells, 0), pointer_to(sizes, 0)
    old_cells, old_sizes = stack_room(np.int64, BLOCK), stack_room(np.int64, BLOCK)
    new_cells, new_sizes = stack_room(np.int64, 65), stack_room(np.int64, 65)
    read_bit = bit = old = old_count = plain = new = total = depth = least = most = _int(0)
    new_cells[0] = before = _int(-1)
    while True:
        if old == old_count:
            old, old_count = 0, min(count, BLOCK)
            if count:
                read_bit = read_block(source, read_bit, old_count, before, old_cells, old_sizes)
                count, before = count - old_count, old_cells[old_count - 1]
            else:
                old_cells[0], old_count = PAST_THE_END, 1
        ended, wanted = min(old_cells[old], plain_cells[plain]) == PAST_THE_END, BLOCK - new
        # Where the lists do not interleave, as when events come in order, changes are copied.
        if plain + wanted < len(cells) and plain_cells[plain + wanted] <= old_cells[old]:
            for row in range(wanted):
                new_cells[new + row + 1] = plain_cells[plain + row]
                new_sizes[new + row] = plain_sizes[plain + row]
            plain, new = plain + wanted, BLOCK
        elif old_cells[old_count - 1] < plain_cells[plain]:
            taken = min(wanted, old_count - old)
            for row in range(taken):
                new_cells[new + row + 1] = old_cells[old + row]
                new_sizes[new + row] = old_sizes[old + row]
            old, new = old + taken, new + taken
        elif not ended:
            for _ in range(min(wanted, old_count - old)):
                cell = min(old_cells[old], plain_cells[plain])
                # Arithmetic stands in for branches that no processor could predict.
                is_old, is_plain = old_cells[old] == cell, plain_cells[plain] == cell
                size = old_sizes[old] * is_old + plain_sizes[plain] * is_plain
                new_cells[new + 1], new_sizes[new] = cell, size
                old, plain, new = old + is_old, plain + is_plain, new + (size != 0)
        if new == BLOCK or (ended and new):
            for row in range(new):
                depth += new_sizes[row]
                least, most = min(least, depth), max(most, depth)
            if max(most, -least) > MOST_DEPTH:
                return -1, 0, 0, 0
            bit = write_block(target, bit, new, new_cells, new_sizes)
            if bit > most_bits:
                return -1, 0, 0, 0
            new_cells[0], total, new = new_cells[new], total + new, 0
        if ended:
            return bit, total, least, most


@kernel
def unpack(words: Words, bit: int, cells: Ints, sizes: Ints) -> None:
    """Fill all but the ends of `cells` and `sizes` from the blocks at `bit`, after `cells[0]`."""
    for first in range(1, len(cells) - 1, BLOCK):
        count, before = min(len(cells) - 1 - first, BLOCK), cells[first - 1]
        into_cells, into_sizes = pointer_to(cells, first), pointer_to(sizes, first)
        bit = read_block(pointer_to(words, 0), bit, count, before, into_cells, into_sizes)


@kernel
def survey(words: Words, bits: int, count: int, index: Ints, areas: Floats) -> tuple[int, int]:
    """Index untrusted changes, reading no further than `bits`.

    Args:
        words, bits, count: The packed changes.
        index: (3, blocks + 1), to be filled. Its last column describes the end.
        areas: (2 * blocks,), to be filled as a tree in heap order. A leaf is the sum of the depths
            from the change before a block to the block's last.

    Returns:
        The least and the greatest depth. The greatest is -1 if the changes are impossible.
    """
    source, blocks, sums = pointer_to(words, 0), len(areas) // 2, pointer_to(areas, 0)
    cells, sizes = stack_room(np.int64, BLOCK), stack_room(np.int64, BLOCK)
    bit = depth = least = most = _int(0)
    cell = _int(-1)
    for block in range(blocks + 1):
        pointer_to(index, BIT)[block], pointer_to(index, CELL)[block] = bit, cell
        pointer_to(index, DEPTH)[block] = depth
        if block == blocks:
            break
        length, area = min(count - BLOCK * block, BLOCK), 0.0
        gap_bits, size_bits = _widths(source, bit) if bit < bits else (0, 0)
        end = bit + 2 * _WIDTH_BITS + length * (gap_bits + size_bits)
        if end > bits or gap_bits > _MOST_GAP_BITS or not 0 < size_bits <= _MOST_SIZE_BITS:
            return 0, -1
        bit = read_block(source, bit, length, cell, cells, sizes)
        for row in range(length):
            if cells[row] <= cell:  # The gaps have overflowed.
                return 0, -1
            area += float(depth) * (cells[row] - cell)
            cell, depth = cells[row], depth + sizes[row]
            least, most = min(least, depth), max(most, depth)
        if max(most, -least) > MOST_DEPTH:
            return 0, -1
        sums[blocks + block] = area
    for node in range(blocks - 1, 0, -1):
        sums[node] = sums[2 * node] + sums[2 * node + 1]
    return least, most


@kernel
def add_up(
    words: Words, count: int, index: Ints, areas: Floats, lo: Ints, hi: Ints, sums: Floats
) -> None:
    """Write the sum of the depths in each [lo, hi), given what `survey` found.

    Whole blocks come from the tree. Running sums would let a heavy stretch round away a light one.
    """
    source, blocks, starts = pointer_to(words, 0), len(areas) // 2, pointer_to(index, CELL)
    cells, sizes = stack_room(np.int64, BLOCK), stack_room(np.int64, BLOCK)
    end_blocks, tree, unpacked = stack_room(np.int64, 2), pointer_to(areas, 0), -1
    for query in range(len(sums)):
        first, end, total = pointer_to(lo, query)[0], pointer_to(hi, query)[0], 0.0
        for side in range(2):
            block, above = 0, blocks
            while above - block > 1:
                middle = (block + above) // 2
                if starts[middle] <= (end - 1 if side else first):
                    block = middle
                else:
                    above = middle
            end_blocks[side] = block
            if side and block == end_blocks[0]:
                break
            length, cell = min(count - BLOCK * block, BLOCK), starts[block]
            if block != unpacked:
                read_block(source, pointer_to(index, BIT)[block], length, cell, cells, sizes)
            depth, unpacked = pointer_to(index, DEPTH)[block], block
            for row in range(length):
                total += float(depth) * max(min(cells[row], end) - max(cell, first), 0)
                cell, depth = cells[row], depth + sizes[row]
        left, right = blocks + end_blocks[0] + 1, blocks + end_blocks[1]
        while left < right:
            total += (tree[left] if left & 1 else 0.0) + (tree[right - 1] if right & 1 else 0.0)
            left, right = (left + 1) >> 1, right >> 1
        pointer_to(sums, query)[0] = total
