"""The point value of a range sum: each hashed coefficient shrunk towards what its block suggests.

A box's coefficients lie on the paths from the root to its corner cells. Walking the tuples of
levels over one corner, coarsest first, gives the mass of every dyadic block around that corner
before the coefficient that splits it is needed. That mass sets the coefficient's prior.
"""

from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.haar import MAX_TERMS, interval_terms, support
from beam_sketches.kernels.jit import jit
from beam_sketches.kernels.wavelet_tables import (
    SECOND_ROW,
    THIRD_ROW,
    Floats,
    Ints,
    Plan,
    Words,
    inline,
    median_of_three,
    node_word,
    read_row,
)

# A coefficient is 1/4 of its parent's on a straight slope, and 3/16 on a random walk.
_INHERITED = 0.2
# The share of a row's noise that is judged from its own distance to the consensus. Collisions
# are heavy-tailed, so a row that strays is more likely hit than informative.
_SUSPICION = 0.3
# On several axes, detail this many times finer than the query and the grid is left out.
_QUERY_DETAIL_BITS = 8
_GRID_DETAIL_BITS = 5


class Prior(NamedTuple):
    """What a sketch's counters say about its coefficients as a whole."""

    grid_levels: Ints
    tables: Floats
    """By table: a coefficient's variance over its block's squared mass, a typical bucket's
    square, and the size above which three rows in agreement are believed outright."""
    slopes: Floats
    """By axis: the coefficients one level below the grid, as interpolation predicts them."""
    nonnegative: bool


class _Paths(NamedTuple):
    """By axis, end (lo or hi) and level: the wavelet over that end of the query."""

    node: Ints
    word: Words
    side: Floats
    """The wavelet's sign at the end's cell."""
    share: Floats
    """The coefficient's weight in the answer."""
    deepest: Ints


@inline
def _trace(
    paths: _Paths, axis: int, lo: int, hi: int, plan: Plan, limit: int, terms: Ints, values: Floats
) -> None:
    bits = plan.bits[axis]
    for end in range(2):
        cell = hi - 1 if end else lo
        paths.deepest[axis, end] = -1
        for level in range(limit + 1):
            node = ((1 << bits) + cell) >> (bits - level + 1)
            paths.node[axis, end, level] = node
            paths.word[axis, end, level] = node_word(node, plan.keys[axis])
            paths.side[axis, end, level] = 1 - 2 * ((cell >> (bits - level)) & 1)
            paths.share[axis, end, level] = 0.0
    for term in range(interval_terms(lo, hi, bits, terms[0], terms[1], values)):
        level = terms[0, term]
        if level <= limit:
            end = int(terms[1, term] != paths.node[axis, 0, level])
            paths.share[axis, end, level] = values[term] / support(level, bits)
            paths.deepest[axis, end] = level


@jit
def _read_sparse(first: float, second: float, third: float) -> float:
    """A coefficient of a nearly empty table, where an empty bucket is very likely the truth."""
    agreed = first == second or first == third or second == third
    if not agreed and min(abs(first), abs(second), abs(third)) == 0:
        return 0.0
    return median_of_three(first, second, third)


@jit
def _weigh(
    first: float, second: float, third: float, rows: int, variance: float, noise: float
) -> float:
    """The posterior mean of a coefficient of prior mean zero, given its readings."""
    middle = median_of_three(first, second, third)
    consensus, floor = middle * variance / (variance + noise), (1 - _SUSPICION) * noise
    trust = variance / (floor + _SUSPICION * (first - consensus) ** 2)
    if rows == 1:
        return trust * first / (1 + trust)
    trust2 = variance / (floor + _SUSPICION * (second - consensus) ** 2)
    trust3 = variance / (floor + _SUSPICION * (third - consensus) ** 2)
    return (trust * first + trust2 * second + trust3 * third) / (1 + trust + trust2 + trust3)


@jit
def shrunk_sums(
    counters: Floats, plan: Plan, prior: Prior, bits: Ints, lo: Ints, hi: Ints
) -> Floats:
    """Each non-empty box's sum. Passing `bits` as a tuple compiles the loops over axes away."""
    ndim = len(bits)
    corners = 1 << ndim
    strides = np.ones(ndim + 1, np.int64)
    for axis in range(ndim - 1, -1, -1):
        strides[axis] = strides[axis + 1] * (bits[axis] + 1)
    # For each set of axes: how far back the table one level coarser on all of them lies.
    back, parity = np.zeros(corners, np.int64), np.ones(corners)
    for subset in range(corners):
        for axis in range(ndim):
            if subset >> axis & 1:
                back[subset] += strides[axis + 1]
                parity[subset] = -parity[subset]
    shape = (ndim, 2, 64)
    paths = _Paths(
        np.empty(shape, np.int64),
        np.empty(shape, np.uint64),
        np.empty(shape),
        np.empty(shape),
        np.empty((ndim, 2), np.int64),
    )
    terms, values = np.empty((2, MAX_TERMS), np.int64), np.empty(MAX_TERMS)
    masses, found = np.empty(strides[0]), np.empty(strides[0])
    children, levels = np.empty(corners), np.zeros(ndim, np.int64)
    tables, grid = plan.tables, prior.grid_levels
    sums = np.zeros(len(lo))

    for row in range(len(lo)):
        for axis in range(ndim):
            limit = bits[axis]
            if ndim > 1:
                side_bits = int(np.log2(hi[row, axis] - lo[row, axis]))
                wanted = max(limit - side_bits + _QUERY_DETAIL_BITS, grid[axis] + _GRID_DETAIL_BITS)
                limit = min(limit, wanted)
            _trace(paths, axis, lo[row, axis], hi[row, axis], plan, limit, terms, values)
        for corner in range(corners):
            walking = True
            for axis in range(ndim):
                walking &= paths.deepest[axis, corner >> axis & 1] >= 0
            while walking:
                table, position, active, word, side, share = 0, 0, 0, np.uint64(1), 1.0, 1.0
                for axis in range(ndim):
                    at = np.uint64(axis), np.uint64(corner >> axis & 1), np.uint64(levels[axis])
                    level = levels[axis]
                    table += level * strides[axis + 1]
                    position *= plan.positions[axis, at[2]]
                    position += paths.node[at] - ((1 << level) >> 1)
                    active |= (level > 0) << axis
                    word *= paths.word[at]
                    side *= paths.side[at]
                    share *= paths.share[at]

                # The block's children, were the one at the corner empty. Filling that one by u
                # adds u to or takes u from each of the others, and adds `gain * u` to `known`.
                for subset in range(corners):
                    inside = subset != 0 and subset & active == subset
                    children[subset] = masses[np.uint64(table - back[subset])] if inside else 0.0
                gain = 1.0
                for axis in range(ndim):
                    if active >> axis & 1:
                        gain *= 2
                        for subset in range(corners):
                            if subset >> axis & 1 and subset & active == subset:
                                children[subset] -= children[subset ^ (1 << axis)]
                known, least, most = 0.0, 0.0, np.inf
                for subset in range(corners):
                    if subset & active == subset:
                        known += parity[subset] * children[subset]
                        if parity[subset] > 0:
                            least = max(least, -children[subset])
                        else:
                            most = min(most, children[subset])

                index = np.uint64(table)
                offset, width = np.uint64(tables[index, 0]), np.uint64(tables[index, 1])
                rows = tables[index, 2]
                if rows == 0:
                    coefficient = counters[offset + np.uint64(position)]
                else:
                    first = second = third = read_row(counters, offset, width, word)
                    if rows == 3:
                        second = read_row(counters, offset + width, width, word * SECOND_ROW)
                        third = read_row(counters, offset + width + width, width, word * THIRD_ROW)
                    obvious = prior.tables[index, 2]
                    if min(first, second, third) > obvious or max(first, second, third) < -obvious:
                        coefficient = median_of_three(first, second, third)
                    elif prior.tables[index, 1] == 0:
                        coefficient = _read_sparse(first, second, third)
                    else:
                        parent = table - back[active]
                        mass = masses[np.uint64(parent)]
                        energy, finest, excess, beyond, spot = mass * mass, 0, 0, 0, 0
                        for axis in range(ndim):
                            past = levels[axis] - grid[axis]
                            if active >> axis & 1 and gain > 2:
                                half = masses[np.uint64(parent + strides[axis + 1])]
                                energy += (2 * half - mass) ** 2
                            if past > excess:
                                finest, excess = axis, past
                            beyond += max(past, 0)
                            node = paths.node[axis, corner >> axis & 1, levels[axis]]
                            spot = (spot << grid[axis]) + (node & ((1 << grid[axis]) - 1))
                        if beyond == 1:
                            mean = prior.slopes[finest, spot]
                        else:
                            mean = _INHERITED * found[np.uint64(table - strides[finest + 1])]
                        variance, noise = prior.tables[index, 0] * energy, prior.tables[index, 1]
                        coefficient = mean + _weigh(
                            first - mean, second - mean, third - mean, rows, variance, noise
                        )
                        if prior.nonnegative and least <= most:
                            fill = max(min((side * coefficient - known) / gain, most), least)
                            coefficient = side * (known + gain * fill)
                found[index], masses[index] = coefficient, (side * coefficient - known) / gain
                sums[row] += share * coefficient

                walking = False
                for axis in range(ndim - 1, -1, -1):
                    if levels[axis] < paths.deepest[axis, corner >> axis & 1]:
                        levels[axis] += 1
                        walking = True
                        break
                    levels[axis] = 0
    return sums
