"""Where a Haar coefficient lives in a WaveletSketch, and the update loop.

Each tuple of levels has one table: `tables[t]` is its (offset, width, rows), with tuples numbered
in row-major order. A table of no rows is exact and holds a counter for every coefficient.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.kernels.haar import MAX_TERMS, interval_terms
from beam_sketches.kernels.hashing import mix64
from beam_sketches.kernels.jit import jit, jit_with

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Words = NDArray[np.uint64]

inline = jit_with(inline="always")

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
SECOND_ROW = np.uint64(0xD1342543DE82EF95)
THIRD_ROW = np.uint64(0xDA942042E4DD58B5)
_SIGN_BIT = np.uint64(1 << 63)


class Plan(NamedTuple):
    """A layout as kernels read it."""

    bits: Ints
    keys: Words
    positions: Ints
    """How many wavelets meet the domain, by axis and level."""
    tables: NDArray[np.uint32]


class Terms(NamedTuple):
    """Coefficients of a box, on one axis or multiplied out over several."""

    table: Ints
    position: Ints
    word: Words
    value: Floats


@jit
def node_word(node: int, key: np.uint64) -> np.uint64:
    """One axis's share of a coefficient's hash. The shares multiply, so they are odd."""
    return mix64(np.uint64(node) * _GOLDEN + key) | np.uint64(1)


@jit
def bucket_of(word: np.uint64, width: np.uint64) -> np.uint64:
    """Bits 31 to 62 of the word, scaled to the width."""
    return ((word << np.uint64(1) >> np.uint64(32)) * np.uint64(width)) >> np.uint64(32)


@jit
def signed(value: float, word: np.uint64) -> float:
    """Negate if the word's top bit is set, with no branch to mispredict."""
    flipped = np.float64(value).view(np.uint64) ^ (word & _SIGN_BIT)
    return float(np.uint64(flipped).view(np.float64))


@jit
def read_row(counters: Floats, offset: np.uint64, width: np.uint64, word: np.uint64) -> float:
    """One row's reading of a coefficient."""
    return signed(counters[offset + bucket_of(word, width)], word)


@jit
def median_of_three(first: float, second: float, third: float) -> float:
    return max(min(first, second), min(max(first, second), third))


@jit
def new_terms(room: int) -> Terms:
    return Terms(
        np.empty(room, np.int64),
        np.empty(room, np.int64),
        np.empty(room, np.uint64),
        np.empty(room),
    )


@jit
def new_leading_terms(bits: Ints) -> Terms:
    """Room for the product of every axis but the last."""
    room = 1
    for axis in range(len(bits) - 1):
        room *= 2 * bits[axis] + 1
    return new_terms(room)


@inline
def expand_box(
    lo: Ints, hi: Ints, row: int, weight: float, plan: Plan, leading: Terms, last: Terms
) -> tuple[int, int]:
    """Write a box's coefficients as `leading` times `last`, and return their lengths."""
    ndim = len(plan.bits)
    leading.table[0], leading.position[0], leading.word[0], leading.value[0] = 0, 0, 1, weight
    count, length = 1, 0
    for axis in range(ndim):
        bits, key = plan.bits[axis], plan.keys[axis]
        length = interval_terms(
            lo[row, axis], hi[row, axis], bits, last.table, last.position, last.value
        )
        for term in range(np.uint64(length)):
            last.word[term] = node_word(last.position[term], key)
            last.position[term] -= (1 << last.table[term]) >> 1
        if axis == ndim - 1:
            break
        levels_after = plan.bits[axis + 1] + 1
        # Back to front, so that no entry is overwritten before it is read.
        for entry in range(count - 1, -1, -1):
            for term in range(length - 1, -1, -1):
                level, to = last.table[term], np.uint64(entry * length + term)
                spots = plan.positions[axis, level]
                leading.table[to] = (leading.table[entry] + level) * levels_after
                leading.position[to] = leading.position[entry] * spots + last.position[term]
                leading.word[to] = leading.word[entry] * last.word[term]
                leading.value[to] = leading.value[entry] * last.value[term]
        count *= length
    return count, length


@jit
def add_boxes(counters: Floats, plan: Plan, lo: Ints, hi: Ints, weight: Floats) -> None:
    """Add every Haar coefficient of every box to its table."""
    leading, last = new_leading_terms(plan.bits), new_terms(MAX_TERMS)
    tables, spots = plan.tables, plan.positions[-1]
    for row in range(len(weight)):
        count, length = expand_box(lo, hi, row, weight[row], plan, leading, last)
        for entry in range(np.uint64(count)):
            first_table, position = leading.table[entry], leading.position[entry]
            lead_word, lead_value = leading.word[entry], leading.value[entry]
            for term in range(np.uint64(length)):
                level = np.uint64(last.table[term])
                table = np.uint64(first_table) + level
                offset, width = np.uint64(tables[table, 0]), np.uint64(tables[table, 1])
                rows, value = tables[table, 2], lead_value * last.value[term]
                if rows == 0:
                    spot = np.uint64(position * spots[level] + last.position[term])
                    counters[offset + spot] += value
                    continue
                word = lead_word * last.word[term]
                counters[offset + bucket_of(word, width)] += signed(value, word)
                if rows == 3:
                    second, third = word * SECOND_ROW, word * THIRD_ROW
                    offset += width
                    counters[offset + bucket_of(second, width)] += signed(value, second)
                    counters[offset + width + bucket_of(third, width)] += signed(value, third)
