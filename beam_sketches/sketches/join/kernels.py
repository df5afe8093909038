"""Haar tables of the ends and the bodies of boxes, whose inner products count overlaps.

Each cell is cut in two, and [lo, hi) runs from the half 2 lo to the half 2 hi - 1. So one
interval's first half is never another's last. Its *ends* are 1 on those two halves; its *body* is
1 on them and 2 between. Then ends(a) . body(b) + body(a) . ends(b) is 4 if a and b share a cell
and 0 if not, whichever ends coincide. Boxes multiply this over their axes.

Ends and body have coefficients on the same wavelets, at most two a level. So a box's 2^d products
of ends and bodies lie side by side in one slot, found with one hash. The first axis is the highest
bit of a product's number, and a set bit means the body.
"""

import math
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints, Words
from beam_sketches.kernels.hashing import mix64
from beam_sketches.kernels.jit import helper, jit_with, kernel

EXTRA_LEVELS = 2
"""An axis of 2^bits cells has the constant, `bits` levels over cells and one over halves."""

_ENDS, _BODY = range(2)  # The two products of one axis.
COUNT, VARIANCE, MAGNITUDE, LARGEST = range(4)
"""The columns of an answer: the sum of its terms, its variance, the sum of its terms' sizes, and
the size of its largest hashed term."""


class _BoxTerms(NamedTuple):
    """Wavelets on one axis or on several, with a box's coefficients."""

    tables: Ints  # (terms,) On one axis, the level.
    positions: Ints  # (terms,) The wavelet's number within its table.
    hashes: Words  # (terms,)
    values: Floats  # (products, terms)


class BoxRoom(NamedTuple):
    """Scratch space for one box: its terms on the last axis, and `heads`, those of the rest."""

    heads: _BoxTerms
    terms: _BoxTerms
    slots: Words  # Of one head with each term,
    signs: Floats  # and their signs.


class JoinTables(NamedTuple):
    """One table for each tuple of levels, in row-major order."""

    bits: tuple[int, ...]  # A tuple, so that each number of axes gets its own unrolled code.
    keys: Words  # (axes,)
    starts: Ints  # Each table's first slot, then the number of slots.
    widths: Ints  # Each hashed table's slots, and zero for an exact one.
    scales: Floats  # The power of two that makes a product of counters count pairs.


def workspace(bits: tuple[int, ...]) -> BoxRoom:
    """Allocate what the loops need, so that they can run without reference counts."""

    def room(count: int, products: int) -> _BoxTerms:
        tables, positions = np.empty((2, count), np.int64)
        return _BoxTerms(tables, positions, np.empty(count, np.uint64), np.empty((products, count)))

    most = [2 * (axis + EXTRA_LEVELS) for axis in bits]
    heads, terms = room(math.prod(most[:-1]), 1 << (len(bits) - 1)), room(max(most), 2)
    return BoxRoom(heads, terms, np.empty(most[-1], np.uint64), np.empty(most[-1]))


@helper
def _axis_terms(lo: int, hi: int, bits: int, key: np.uint64, terms: _BoxTerms) -> int:
    """Write one interval's non-zero coefficients and return their number."""
    levels, positions, hashes, values = terms
    first, last = 2 * lo, 2 * (hi - 1) + 1
    levels[0], positions[0], values[_ENDS, 0], values[_BODY, 0] = 0, 0, 2.0, 2.0 * (last - first)
    count = 1
    for level in range(1, bits + EXTRA_LEVELS):
        shift = bits + EXTRA_LEVELS - level
        inside = ~(-1 << shift)
        # All ones in a wavelet's right half, where it is -1 and its tent falls.
        first_side, last_side = -((first >> (shift - 1)) & 1), -((last >> (shift - 1)) & 1)
        ends, body = first_side | 1, -2 * ((first ^ first_side) & inside) - 1
        last_ends, last_body = last_side | 1, 2 * ((last ^ last_side) & inside) + 1
        at = np.uint64(count)
        levels[at], positions[at] = level, first >> shift
        if first >> shift == last >> shift:
            values[_ENDS, at], values[_BODY, at] = ends + last_ends, body + last_body
            count += (ends + last_ends) | (body + last_body) != 0
        else:
            values[_ENDS, at], values[_BODY, at] = ends, body
            at = np.uint64(count + 1)
            levels[at], positions[at] = level, last >> shift
            values[_ENDS, at], values[_BODY, at] = last_ends, last_body
            count += 2
    for term in range(count):
        node = 1 << (levels[term] - 1) | positions[term] if levels[term] else 0
        hashes[term] = mix64(key + np.uint64(node)) | np.uint64(1)
    return count


@helper
def _extend(
    heads: _BoxTerms, count: int, terms: _BoxTerms, added: int, levels: int, axis: int
) -> int:
    """Multiply the terms of the axes before `axis` by its own, in place from the back."""
    for head in range(count - 1, -1, -1):
        for term in range(added - 1, -1, -1):
            at, level = head * added + term, terms.tables[term]
            heads.tables[at] = heads.tables[head] * levels + level
            heads.positions[at] = heads.positions[head] << max(level - 1, 0) | terms.positions[term]
            heads.hashes[at] = heads.hashes[head] * terms.hashes[term]
            for product in range((1 << axis) - 1, -1, -1):
                value = heads.values[product, head]
                heads.values[2 * product, at] = value * terms.values[_ENDS, term]
                heads.values[2 * product + 1, at] = value * terms.values[_BODY, term]
    return count * added


@helper
def _expand(lo: Ints, hi: Ints, tables: JoinTables, work: BoxRoom) -> tuple[int, int]:
    """Write a box's heads and terms, and return how many there are of each."""
    bits, heads = tables.bits, work.heads
    heads.tables[0], heads.positions[0], heads.hashes[0], heads.values[0, 0] = 0, 0, 1, 1.0
    count, added = 1, 0
    for axis in range(len(bits)):
        added = _axis_terms(lo[axis], hi[axis], bits[axis], tables.keys[axis], work.terms)
        if axis < len(bits) - 1:
            count = _extend(heads, count, work.terms, added, bits[axis] + EXTRA_LEVELS, axis)
    return count, added


@helper
def _place(head: int, added: int, tables: JoinTables, work: BoxRoom) -> None:
    """Write the slot and the sign of one head's product with each term of the last axis."""
    heads, terms, slots, signs = work
    first_table = heads.tables[head] * (tables.bits[-1] + EXTRA_LEVELS)
    position, head_hash = heads.positions[head], heads.hashes[head]
    exact = 0  # JoinTables grow with the level, so the exact ones come first.
    while exact < added and tables.widths[first_table + terms.tables[exact]] == 0:
        level = terms.tables[exact]
        inside = position << max(level - 1, 0) | terms.positions[exact]
        slots[exact], signs[exact] = tables.starts[first_table + level] + inside, 1.0
        exact += 1
    if exact < added:
        level = terms.tables[exact]
        width = tables.widths[first_table + level]
        origin = tables.starts[first_table + level] - level * width
        for term in range(np.uint64(exact), np.uint64(added)):
            word = head_hash * terms.hashes[term]
            inside = np.int64(((word >> np.uint64(32)) * np.uint32(width)) >> np.uint64(32))
            slots[term] = origin + terms.tables[term] * width + inside
            signs[term] = -1.0 if word & np.uint64(1 << 31) else 1.0


@kernel
def add_boxes(
    counters: Floats, lo: Ints, hi: Ints, weight: Floats, tables: JoinTables, work: BoxRoom
) -> None:
    """Add non-empty boxes.

    Args:
        counters: (slots * products,), flat.
        lo, hi: (boxes, axes).
        weight: (boxes,).
    """
    heads, terms, slots, signs = work
    half = 1 << (len(tables.bits) - 1)
    for row in range(len(weight)):
        count, added = _expand(lo[row], hi[row], tables, work)
        for head in range(count):
            _place(head, added, tables, work)
            for product in range(half):
                value = weight[row] * heads.values[product, head]
                for term in range(added):
                    at = slots[term] * np.uint64(2 * half) + np.uint64(2 * product)
                    signed = value * signs[term]
                    counters[at] += signed * terms.values[_ENDS, term]
                    counters[at + np.uint64(1)] += signed * terms.values[_BODY, term]


@kernel
def count_overlaps(
    counters: Floats,
    moments: Floats,
    lo: Ints,
    hi: Ints,
    tables: JoinTables,
    work: BoxRoom,
    probe: Floats,
    answers: Floats,
) -> None:
    """Fill each non-empty box's row of `answers`.

    Args:
        counters: (slots, products).
        moments: (tables, products, products), from `table_moments`.
        lo, hi: (boxes, axes).
        probe: (products,), as room to work in.
        answers: (boxes, 4) of zeros, with the columns COUNT to LARGEST.
    """
    heads, terms, slots, signs = work
    products = 1 << len(tables.bits)
    for row in range(len(lo)):
        count, added = _expand(lo[row], hi[row], tables, work)
        for head in range(count):
            _place(head, added, tables, work)
            for term in range(added):
                table = heads.tables[head] * (tables.bits[-1] + EXTRA_LEVELS) + terms.tables[term]
                found = 0.0
                for product in range(products):
                    opposite = products - 1 - product
                    value = heads.values[opposite >> 1, head] * terms.values[opposite & 1, term]
                    probe[product] = signs[term] * tables.scales[table] * value
                    found += probe[product] * counters[slots[term], product]
                answers[row, COUNT] += found
                answers[row, MAGNITUDE] += abs(found)
                if tables.widths[table]:
                    # What the table's slots would have answered is what this one may hide.
                    squares = 0.0
                    for i in range(products):
                        for j in range(products):
                            squares += probe[i] * moments[table, i, j] * probe[j]
                    answers[row, VARIANCE] += max(squares, 0.0) / tables.widths[table]
                    answers[row, LARGEST] = max(answers[row, LARGEST], abs(found))


@jit_with(fastmath={"reassoc"})
def table_moments(left: Floats, right: Floats, starts: Ints, bits: tuple[int, ...]) -> Floats:
    """For each table, the sum over its slots of the outer product of two (slots, products)."""
    products = 1 << len(bits)  # Known while compiling, so the sums vectorise.
    moments = np.empty((len(starts) - 1, products, products))
    for table in range(len(moments)):
        first, end = starts[table], starts[table + 1]
        ours, theirs = left[first:end].ravel(), right[first:end].ravel()
        for i in range(0, products, 2):
            for j in range(0, products, 2):
                ends = mixed = crossed = bodies = 0.0
                for slot in range(end - first):
                    our, their = np.uint64(slot * products + i), np.uint64(slot * products + j)
                    our_ends, our_body = ours[our], ours[our + np.uint64(1)]
                    their_ends, their_body = theirs[their], theirs[their + np.uint64(1)]
                    ends, mixed = ends + our_ends * their_ends, mixed + our_ends * their_body
                    crossed, bodies = (
                        crossed + our_body * their_ends,
                        bodies + our_body * their_body,
                    )
                moments[table, i, j], moments[table, i, j + 1] = ends, mixed
                moments[table, i + 1, j], moments[table, i + 1, j + 1] = crossed, bodies
    return moments
