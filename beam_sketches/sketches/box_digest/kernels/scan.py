"""Passes over events and blocks: putting new events in order, checking blocks, and unpacking."""

from beam_sketches.kernels.arrays import Floats, Ints, Words
from beam_sketches.kernels.jit import inline, kernel, spliced
from beam_sketches.sketches.box_digest.kernels.codec import read_block
from beam_sketches.sketches.box_digest.kernels.rows import (
    CEILING,
    HI,
    LO,
    LOOSE,
    WEIGHT,
    axes_of,
    bit_length,
    copy_row,
    low_bit,
    mass,
    real,
    same_box,
    signed,
    word_of,
)

ROW_BITS = 15
"""The low bits of a sort key, which number the event."""

_KEY_BITS = 48
_FRACTION_BITS, _LEAST_EXPONENT = 52, -1074

_ROUNDING = 2.0**-10
"""Far more than sums can stray by."""

MAX_MASS = 1e200
"""Far above what events can reach, and far enough below overflow for any sum of entries."""

OFFSET, COUNT = 0, 1
"""With LO and HI, the columns of a table of blocks: where each begins, its entries, its box."""


@kernel
def interleave(lo: Ints, spread: Ints, keys: Ints) -> None:
    """Add to (n,) `keys` the leading bits of the (n, d) corners, taking the axes in turn.

    `spread[byte]` is that byte with its bits d places apart.
    """
    count, ndim = lo.shape
    bits = _KEY_BITS // ndim
    for axis in range(ndim):
        least = most = lo[0, axis]
        for row in range(count):
            least, most = min(least, lo[row, axis]), max(most, lo[row, axis])
        width = bit_length(most - least)
        down, up = max(width + 1 - bits, 0), max(bits - width - 1, 0)
        # An origin that is a round number keeps the order close to that of compression.
        origin = least >> width << width
        for row in range(count):
            leading, key = (lo[row, axis] - origin) >> down << up, 0
            for shift in range(0, bits, 8):
                key |= spread[leading >> shift & 255] << shift * ndim
            keys[row] |= key << (ROW_BITS + ndim - 1 - axis)


@kernel
def events_in_order(lo: Ints, hi: Ints, weight: Floats, keys: Ints, rows: Ints) -> tuple[int, int]:
    """Write events as rows in the order of `keys`. Equal neighbours share a row.

    Returns:
        The number of rows, and the number of additions that had to round.
    """
    count, rounded = signed(0), 0
    for key in keys:
        event = key & ((1 << ROW_BITS) - 1)
        rows[count, WEIGHT], rows[count, LOOSE], rows[count, CEILING] = word_of(weight[event]), 0, 0
        for axis in range(lo.shape[1]):
            rows[count, LO + 2 * axis], rows[count, HI + 2 * axis] = (
                lo[event, axis],
                hi[event, axis],
            )
        if count and same_box(rows, count, rows, count - 1):
            before = real(rows[count - 1, WEIGHT])
            total = before + weight[event]
            rounded += total - before != weight[event] or total - weight[event] != before
            rows[count - 1, WEIGHT] = word_of(total)
        else:
            count += 1
    return count, rounded


@inline
def _last_place(word: int) -> int:
    """log2 of the largest power of two that divides an amount. Zero gives more than any other."""
    exponent = max(word >> _FRACTION_BITS, 1) - 1 + _LEAST_EXPONENT
    return exponent + low_bit(word | 1 << _FRACTION_BITS) if word else -_LEAST_EXPONENT


@spliced
def _bound_block(block: Ints, count: int, shape: Ints, bounds: Ints, cells: Floats) -> bool:
    """Whether the boxes are possible. Fills the row `bounds`, and each box's number of `cells`."""
    good = True
    for row in range(len(cells)):
        cells[row] = 1.0
    for axis in range(len(shape)):
        first, last, shortest = shape[axis], 0, 1
        for row in range(count):
            lo, hi = block[row, LO + 2 * axis], block[row, HI + 2 * axis]
            first, last = min(first, min(lo, hi)), max(last, hi)
            shortest = min(shortest, hi - lo)
            cells[row] *= hi - lo
        good &= (first >= 0) & (shortest > 0) & (last <= shape[axis])
        bounds[LO + 2 * axis], bounds[HI + 2 * axis] = first, last
    return good


@spliced
def _weigh_block(block: Ints, count: int, cells: Floats) -> tuple[bool, int, int]:
    """Turn each row's `cells` into its mass, with no branch, which would slow the loop.

    Returns:
        Whether the amounts are possible, their least `_last_place`, and 0 if there is no lump.
    """
    faults, place, lumps = 0, -_LEAST_EXPONENT, 0
    for row in range(count):
        weight, loose, ceiling = block[row, WEIGHT], block[row, LOOSE], block[row, CEILING]
        whole = real(weight) * cells[row] + real(loose)
        holds = real(loose) <= (1 + _ROUNDING) * real(ceiling) * cells[row]
        good = (weight | loose | ceiling >= 0) & (whole > 0) & (whole <= MAX_MASS)
        faults |= not (good & ((ceiling == 0) | (holds & (ceiling <= loose))))
        place = min(min(place, _last_place(ceiling)), min(_last_place(weight), _last_place(loose)))
        cells[row], lumps = whole, lumps | loose
    return not faults, place, lumps


@kernel
def survey(
    words: Words,
    stop: int,
    shape: Ints,
    blocks: Ints,
    masses: Floats,
    sample: Ints,
    block: Ints,
    each: Floats,
) -> tuple[int, int, int, int, bool]:
    """Check every entry, and describe as many blocks as `blocks` and `masses` have room for.

    Args:
        words: Packed blocks, which may be damaged.
        stop: No block that begins at this word or later is read.
        shape: (d,) the domain's cells.
        blocks: A table of blocks, to fill.
        masses: Each block's mass, to fill.
        sample: Rows to fill with evenly spaced entries. Their number is even.
        block: Room for one block.
        each: Room for a number for each of its rows.

    Returns:
        The number of blocks, or -1 if any is impossible; the word at which they end; the number of
        rows sampled; log2 of the largest power of two that divides every amount; and whether there
        is any lump.
    """
    offset, found, sampled, stride, due = signed(0), 0, signed(0), 1, signed(0)
    place, lumps = -_LEAST_EXPONENT, 0
    while offset < stop:
        count, end = read_block(words, offset, block)
        slot = min(found, len(blocks) - 1)
        good = _bound_block(block, count, shape, blocks[slot], each)
        possible, least, loose = _weigh_block(block, count, each)
        if end > len(words) or not (good and possible):
            return -1, 0, 0, 0, False
        total = 0.0
        for row in range(count):
            total += each[row]
        blocks[slot, OFFSET], blocks[slot, COUNT], masses[slot] = offset, count, total
        while due < count:
            if sampled == len(sample):
                sampled, stride = sampled // 2, 2 * stride
                for kept in range(sampled):
                    copy_row(sample, 2 * kept, sample, kept)
            copy_row(block, due, sample, sampled)
            sampled, due = sampled + 1, due + stride
        offset, found, due = end, found + 1, due - count
        place, lumps = min(place, least), lumps | loose
    return found, offset, sampled, place, lumps != 0


@inline
def _compare(rows: Ints, row: int, region: Ints) -> tuple[bool, bool, bool]:
    """Whether a row's box meets a region, begins no earlier, and ends no later."""
    meets, begins, ends = True, True, True
    for axis in range(axes_of(rows)):
        lo, hi = LO + 2 * axis, HI + 2 * axis
        meets &= (rows[row, lo] < region[hi]) & (rows[row, hi] > region[lo])
        begins &= rows[row, lo] >= region[lo]
        ends &= rows[row, hi] <= region[hi]
    return meets, begins, ends


@spliced
def _cut_to(rows: Ints, row: int, region: Ints) -> bool:
    """Cut a row's box to a region that it meets. Returns whether it then covers the region."""
    covers = True
    for lo in range(LO, rows.shape[1], 2):
        covers &= (rows[row, lo] <= region[lo]) & (rows[row, lo + 1] >= region[lo + 1])
        rows[row, lo] = max(rows[row, lo], region[lo])
        rows[row, lo + 1] = min(rows[row, lo + 1], region[lo + 1])
    return covers


@kernel
def gather(
    words: Words, blocks: Ints, region: Ints, light: float, rows: Ints, block: Ints
) -> tuple[int, int]:
    """Unpack a region's share of some blocks. Regions that tile the domain share out everything.

    An event with a mass up to `light` is cut to the region, and the pieces that cover all of it
    are joined. Any other entry belongs, whole, to the region of its lower corner.

    Args:
        words: Packed blocks.
        blocks: A table of those to read.
        region: One row, whose box is the region.
        light: See above.
        rows: Room for the result.
        block: Room for one block.

    Returns:
        The number of rows, and of pieces that were added to another. If `rows` is too short, it
        holds only the first of them.
    """
    found, joined, cover = signed(0), 0, -1
    for number in range(len(blocks)):
        meets, begins, ends = _compare(blocks, number, region)
        if not meets:
            continue
        all_inside = begins and ends
        for row in range(read_block(words, blocks[number, OFFSET], block)[0]):
            if not all_inside:
                meets, begins, ends = _compare(block, row, region)
                if not meets:
                    continue
                if not (begins and ends) and not block[row, LOOSE] and mass(block, row) <= light:
                    if _cut_to(block, row, region):
                        if 0 <= cover < len(rows):
                            depth = real(rows[cover, WEIGHT]) + real(block[row, WEIGHT])
                            rows[cover, WEIGHT] = word_of(depth)
                        if cover >= 0:
                            joined += 1
                            continue
                        cover = found
                elif not begins:
                    continue
            if found < len(rows):
                copy_row(block, row, rows, found)
            found += 1
    return found, joined
