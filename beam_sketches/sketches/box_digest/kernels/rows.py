"""An entry as a row of an int64 table, which is how every kernel sees it.

An entry is a box with two kinds of mass. Its *weight* lies on every cell, as an event's does. Its
*loose* mass lies somewhere inside, with at most its *ceiling* on one cell (0 if that is not
known). An entry with loose mass is a *lump*. The three amounts are held as float64 bits.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.bits import top_bit
from beam_sketches.kernels.jit import inline

WEIGHT, LOOSE, CEILING = 0, 1, 2
LO, HI = 3, 4
"""The columns of axis a are LO + 2a and HI + 2a."""


signed = cast(Callable[[int], int], np.int64)
"""For a constant that is passed on, since a callee is compiled again for each bare one."""

unsigned = cast(Callable[[int], int], np.uint64)
"""For an index, which then needs no check for being negative."""


def new_rows(count: int, ndim: int) -> Ints:
    """Room for `count` entries."""
    return np.empty((count, LO + 2 * ndim), np.int64)


def amounts(rows: Ints) -> Floats:
    """A view of the rows' (n, 3) amounts."""
    return rows.view(np.float64)[:, :LO]


def volumes_of(rows: Ints) -> Floats:
    """The cells in each row's box."""
    return np.asarray((rows[:, HI::2] - rows[:, LO::2]).prod(axis=1, dtype=np.float64))


def masses_of(rows: Ints) -> Floats:
    """The sum of the depths that each row adds."""
    return amounts(rows)[:, WEIGHT] * volumes_of(rows) + amounts(rows)[:, LOOSE]


@inline
def axes_of(rows: Ints) -> int:
    return int(rows.shape[1] - LO) >> 1


@inline
def real(word: int) -> float:
    """The amount that a column holds."""
    return np.int64(word).view(np.float64)


@inline
def word_of(amount: float) -> int:
    """An amount as a column holds it."""
    return np.float64(amount).view(np.int64)  # type: ignore[return-value]


@inline
def bit_length(value: int) -> int:
    return top_bit(value | 1) + (value != 0)


@inline
def low_bit(value: int) -> int:
    """The position of the lowest set bit, or 0 if there is none."""
    return top_bit((value & -value) | 1)


@inline
def volume(rows: Ints, row: int) -> float:
    cells = 1.0
    for axis in range(axes_of(rows)):
        cells *= rows[row, HI + 2 * axis] - rows[row, LO + 2 * axis]
    return cells


@inline
def mass(rows: Ints, row: int) -> float:
    return real(rows[row, WEIGHT]) * volume(rows, row) + real(rows[row, LOOSE])


@inline
def most_on_a_cell(rows: Ints, row: int) -> float:
    """The most of an entry's loose mass that one cell can have."""
    return real(rows[row, CEILING] if rows[row, CEILING] else rows[row, LOOSE])


@inline
def copy_row(source: Ints, row: int, target: Ints, slot: int) -> None:
    for column in range(source.shape[1]):
        target[slot, column] = source[row, column]


@inline
def swap_rows(rows: Ints, first: int, second: int) -> None:
    for column in range(rows.shape[1]):
        rows[first, column], rows[second, column] = rows[second, column], rows[first, column]


@inline
def same_box(rows: Ints, row: int, others: Ints, other: int) -> bool:
    differences = 0
    for column in range(LO, rows.shape[1]):
        differences |= rows[row, column] ^ others[other, column]
    return differences == 0
