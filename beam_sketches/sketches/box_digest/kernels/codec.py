"""Packs entries into blocks of bits, and back. docs/format/box_digest.md describes the bits.

Neighbouring entries share most of their digits, so a block stores each column as its distance
from the column's least value, in as few bits as the largest needs. Nothing is lost.

On one axis, entries that follow one another can instead be packed as their changes of depth.
"""

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints, Words
from beam_sketches.kernels.jit import helper, inline, kernel, spliced
from beam_sketches.kernels.pointers import pointer_to, stack_room
from beam_sketches.sketches.box_digest.kernels.rows import (
    CEILING,
    HI,
    LO,
    LOOSE,
    WEIGHT,
    bit_length,
    copy_row,
    low_bit,
    real,
    signed,
    unsigned,
    word_of,
)
from beam_sketches.sketches.exact import packing

BLOCK = 64
"""The most entries in a block."""

RUNS = 2 * packing.BLOCK
"""The most runs of even depth in a block of changes."""

_CHANGES = signed(63)
"""Marks a block of changes. It stands where any other block has a shift that is never so large."""

_FIELD = signed(6)
"""The bits of a count, a width or a shift."""

_KINDS = 3
_LARGEST = signed(2**63 - 1)


def new_block(ndim: int) -> Ints:
    """Room for a block's rows, a column at a time, so that loops take several rows at once."""
    return np.empty((RUNS if ndim == 1 else BLOCK, LO + 2 * ndim), np.int64, order="F")


def most_words(count: int, ndim: int) -> int:
    """Room enough for `pack` to write any `count` entries."""
    return count * (4 + 2 * ndim) + (count // BLOCK + _KINDS) * (6 + 5 * ndim)


@inline
def _write(words: Words, at: int, width: int, value: int) -> int:
    """Append `width` bits at bit `at`, clearing the word after. Returns the next bit."""
    bits, shift = unsigned(value), unsigned(at & 63)
    words[unsigned(at >> 6)] |= bits << shift
    words[unsigned((at >> 6) + 1)] = (bits >> unsigned(1)) >> (unsigned(63) - shift)
    return at + width


@inline
def _read(words: Words, at: int, width: int) -> int:
    """Never reads past the end, whatever a damaged block claims."""
    last, shift = len(words) - 1, unsigned(at & 63)
    low, high = words[unsigned(min(at >> 6, last))], words[unsigned(min((at >> 6) + 1, last))]
    bits = (low >> shift) | ((high << unsigned(1)) << (unsigned(63) - shift))
    return signed(bits) & ((1 << width) - 1)


@inline
def _write_number(words: Words, at: int, value: int) -> int:
    width = bit_length(value)
    return _write(words, _write(words, at, _FIELD, width), width, value)


@inline
def _read_number(words: Words, at: int) -> tuple[int, int]:
    width = _read(words, at, _FIELD)
    return _read(words, at + _FIELD, width), at + _FIELD + width


@spliced
def _write_column(words: Words, at: int, block: Ints, count: int, column: int) -> int:
    least, most, union, has_zero = _LARGEST, 0, signed(0), 0
    for row in range(count):
        value = block[row, column]
        least, most = min(least, value if value else _LARGEST), max(most, value)
        union |= value
        has_zero |= value == 0
    shift = low_bit(union)
    least, has_zero = (least >> shift, has_zero) if most else (0, 0)
    width = bit_length((most >> shift) - least + has_zero)
    at = _write(words, at, 2 * _FIELD + 1, shift | width << _FIELD | has_zero << 2 * _FIELD)
    at = _write_number(words, at, least)
    for row in range(count if width else 0):
        at = _write(words, at, width, max((block[row, column] >> shift) - least + has_zero, 0))
    return at


@spliced
def _read_column(words: Words, at: int, block: Ints, count: int, column: int) -> int:
    fields = _read(words, at, 2 * _FIELD + 1)
    shift, width, has_zero = fields & 63, fields >> _FIELD & 63, fields >> 2 * _FIELD
    least, at = _read_number(words, at + 2 * _FIELD + 1)
    if not width:
        for row in range(BLOCK):
            block[row, column] = 0 if has_zero else least << shift
        return at
    for row in range(count):
        code = _read(words, at + row * width, width)
        block[row, column] = (least + code - has_zero) << shift if code >= has_zero else 0
    return at + count * width


@spliced
def _take_starts(block: Ints, count: int, lo: int, starts: Ints) -> tuple[int, int]:
    """Leave each box's scale and side in place of its ends. Returns the least and most start."""
    first, last = _LARGEST, 0
    for row in range(count):
        start, end = block[row, lo], block[row, lo + 1]
        starts[row], first, last = start, min(first, start), max(last, start)
        # A lump's ends are round numbers. An event's are so only by chance.
        scale = low_bit(start | end) if block[row, LOOSE] else 0
        block[row, lo], block[row, lo + 1] = scale, (end - start) >> scale
    return first, last


@spliced
def _write_block(words: Words, offset: int, block: Ints, count: int, starts: Ints) -> int:
    words[offset] = 0
    first = last = signed(0)
    at = _write(words, 64 * offset, _FIELD, count - 1)
    for column in range(block.shape[1]):
        if column >= LO and column % 2 == LO % 2:
            first, last = _take_starts(block, count, column, starts)
            at = _write_number(words, _write_number(words, at, first), last - first)
        at = _write_column(words, at, block, count, column)
        if column >= HI and column % 2 == HI % 2:
            for row in range(count):
                scale = block[row, column - 1]
                width = bit_length((last >> scale) - (first >> scale))
                at = _write(words, at, width, (starts[row] >> scale) - (first >> scale))
    return (at + 63) >> 6


@spliced
def _read_changes(words: Words, at: int, count: int, block: Ints) -> tuple[int, int]:
    """Unpack a block of changes from after its mark, as a row for each run that has a depth."""
    count += packing.BLOCK * _read(words, at, signed(1))
    shift = _read(words, at + 1, _FIELD)
    cell, at = _read_number(words, at + 1 + _FIELD)
    depth, at = _read_number(words, at)
    is_scaled, found = _read(words, at, signed(1)), 0
    factor = real(_read(words, at + 1, signed(63))) if is_scaled else 1.0
    at += 1 + 63 * is_scaled
    cells, sizes = stack_room(np.int64, 64), stack_room(np.int64, 64)
    copy = stack_room(np.uint64, 132)
    for done in range(0, count, packing.BLOCK):
        length = min(count - done, packing.BLOCK)
        # That reader checks no bounds, so it gets a copy of all that the widths can make it read.
        bits = length * (_read(words, at, _FIELD) + _read(words, at + _FIELD, _FIELD))
        for word in range(bits // 64 + 4):
            copy[word] = words[unsigned(min((at >> 6) + word, len(words) - 1))]
        at += packing.read_block(copy, at & 63, length, cell, cells, sizes) - (at & 63)
        for index in range(length):
            row = unsigned(found)
            block[row, WEIGHT], block[row, LOOSE], block[row, CEILING] = (
                word_of(depth * factor),
                0,
                0,
            )
            block[row, LO], block[row, HI] = cell << shift, cells[index] << shift
            found, cell, depth = found + (depth != 0), cells[index], depth + sizes[index]
    # A block with no entry is damaged, which is how one that runs past the end is judged.
    return found, (at + 63) >> 6 if found else len(words) + 1


@kernel
def pack_changes(cuts: Ints, depths: Floats, factor: float, words: Words) -> int:
    """Write a step function into `words`, and return how many words that took.

    Each depth is whole and differs from the one before, and the last is zero.
    """
    offset = first = signed(0)
    cells, sizes = stack_room(np.int64, 65), stack_room(np.int64, 64)
    while True:
        first += first < len(cuts) and depths[first] == 0
        count, union = min(len(cuts) - 1 - first, RUNS), signed(0)
        if count <= 0:
            return offset
        for index in range(first, first + count + 1):
            union |= cuts[unsigned(index)]
        shift, words[offset] = low_bit(union), 0
        fields = (count - 1) & 63 | _CHANGES << 6 | (count - 1) >> 6 << 12 | shift << 13
        at = _write(words, 64 * offset, 3 * _FIELD + 1, fields)
        at = _write_number(
            words, _write_number(words, at, cuts[first] >> shift), int(depths[first])
        )
        at = _write(words, at, signed(1), signed(factor != 1))
        if factor != 1:
            at = _write(words, at, signed(63), word_of(factor))
        for done in range(first, first + count, packing.BLOCK):
            length, cells[0] = min(first + count - done, packing.BLOCK), cuts[done] >> shift
            for index in range(length):
                cut = unsigned(done + index + 1)
                cells[index + 1] = cuts[cut] >> shift
                sizes[index] = int(depths[cut] - depths[cut - unsigned(1)])
            at = packing.write_block(pointer_to(words, 0), at, length, cells, sizes)
        offset, first = (at + 63) >> 6, first + count


@helper
def read_block(words: Words, offset: int, block: Ints) -> tuple[int, int]:
    """Unpack the block at word `offset` into `new_block`'s rows. Returns its entries and end."""
    count, at = _read(words, 64 * offset, _FIELD) + 1, 64 * offset + _FIELD
    if block.shape[1] == HI + 1 and _read(words, at, _FIELD) == _CHANGES:
        return _read_changes(words, at + _FIELD, count, block)
    first = last = 0
    for column in range(block.shape[1]):
        if column >= LO and column % 2 == LO % 2:
            first, at = _read_number(words, at)
            reach, at = _read_number(words, at)
            last = (first + reach) & _LARGEST
        at = _read_column(words, at, block, count, column)
        if column >= HI and column % 2 == HI % 2:
            lo, hi = unsigned(column - 1), unsigned(column)
            for row in range(count):
                scale = block[row, lo] & 63
                width = bit_length(((last >> scale) - (first >> scale)) & _LARGEST)
                start = (first >> scale) + _read(words, at, width)
                block[row, lo], block[row, hi] = start << scale, (start + block[row, hi]) << scale
                at += width
    return count, (at + 63) >> 6


@kernel
def pack(rows: Ints, words: Words, block: Ints, starts: Ints) -> int:
    """Write the rows that have any mass into `words`, and return how many words that took.

    Events, lumps and entries that are both get blocks of their own, in which the columns that
    they do not use cost nothing. `block` and `starts` are room for BLOCK rows and numbers.
    """
    offset = signed(0)
    for kind in range(1, _KINDS + 1):
        count = signed(0)
        for row in range(len(rows) + 1):
            if row < len(rows) and (rows[row, WEIGHT] != 0) + 2 * (rows[row, LOOSE] != 0) == kind:
                copy_row(rows, row, block, count)
                count += 1
            if count == BLOCK or (count and row == len(rows)):
                offset, count = _write_block(words, offset, block, count, starts), 0
    return offset
