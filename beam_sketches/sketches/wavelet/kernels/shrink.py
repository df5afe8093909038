"""The value of a range sum, from readings that are trusted only as far as they stand out.

Each hashed coefficient is first guessed from the mass of the block that it splits and from the
coefficients above it. Its noisy reading is then *shrunk*: averaged with that guess, by how much
each can be trusted. Coefficients are visited coarsest first, so a block's mass is known in time.
"""

import math

import numpy as np
from numpy.typing import NDArray

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.bits import top_bit
from beam_sketches.kernels.jit import kernel, spliced
from beam_sketches.kernels.pointers import pointer_to, stack_room
from beam_sketches.sketches.wavelet.kernels.guesses import (
    activity,
    block_energy,
    margins,
    spline_slope,
    split_block,
)
from beam_sketches.sketches.wavelet.kernels.labels import REST
from beam_sketches.sketches.wavelet.kernels.moments import EMPTY, SQUARES, TYPICAL
from beam_sketches.sketches.wavelet.kernels.paths import Steps, trace
from beam_sketches.sketches.wavelet.kernels.tables import (
    MOST_AXES,
    TablePlan,
    median_of_three,
    read_rows,
    table_at,
)

# A coefficient is 1/4 of its parent on a straight slope, and 3/16 on a random walk.
_INHERITED = 0.2
# How far a block is taken to split on each axis independently of the others, as one box does.
_INDEPENDENT = 0.5
# Roughness is local, so the prior's variance is mostly the product of the deviation usual for
# a block of this mass and the size of the parent coefficient. A little of it needs no parent.
_PERSISTENT, _FRESH = 0.6, 0.03
# Two labels differ more than two halves of a block do.
_LABEL_VARIANCE = 2.0
# With less prior variance than this share of the noise, the readings would hardly count.
_NEGLIGIBLE = 0.01
# The share of a row's noise that is judged from its own distance to the consensus. Collisions
# are heavy-tailed, so a row that strays is more likely hit than informative.
_SUSPICION = 0.3
# Three rows that are all this many deviations from zero, on one side, are believed outright.
_OBVIOUS = 4
# So are two equal rows, in a table with this share of empty buckets.
_UNCROWDED = 0.3
# A reading within this many deviations of its prior is probably no collision.
_PLAUSIBLE = 2

_AXIS_SETS = 2**MOST_AXES

QUERY_DETAIL, GRID_DETAIL = 6, 5
"""On several axes, detail this many halvings finer than both the query and the grid is left out."""


@spliced
def _follow(steps: Steps, axis: int, count: int, grid: int, keeps: Floats) -> int:
    """Keep the grid's steps, and those where a label parts from others. Returns their number."""
    left = grid + 1
    for level in range(grid + 1, count):
        if keeps[level] != 1:
            steps[axis, left] = steps[axis, level]
            steps[axis, left].parent = left - 1
            left += 1
    share = keeps[REST]
    for at in range(left - 1, 0, -1):
        share /= 2
        steps[axis, at].share = share * steps[axis, at].side
    steps[axis, 0].share = share
    return left


@spliced
def _stands_out(one: float, two: float, three: float, variance: float, empty: float) -> bool:
    """Whether three rows agree so well that their median is believed, whatever was guessed."""
    nearest = max(min(one, min(two, three)), -max(one, max(two, three)))
    agreed = (one == two) | (one == three) | (two == three)
    return (nearest > _OBVIOUS * math.sqrt(variance)) | (agreed & (empty > _UNCROWDED))


@spliced
def _weigh(
    first: float, second: float, third: float, rows: np.uint64, variance: float, noise: float
) -> float:
    """The posterior mean of a coefficient of prior mean zero, given its readings."""
    consensus = median_of_three(first, second, third) * variance / (variance + noise)
    floor = (1 - _SUSPICION) * noise
    doubt = floor + _SUSPICION * (first - consensus) ** 2
    if rows == 1:
        return first * variance / (variance + doubt)
    trust = variance / doubt
    trust2 = variance / (floor + _SUSPICION * (second - consensus) ** 2)
    trust3 = variance / (floor + _SUSPICION * (third - consensus) ** 2)
    return (trust * first + trust2 * second + trust3 * third) / (1 + trust + trust2 + trust3)


@kernel
def shrunk_sums(
    counters: Floats,
    plan: TablePlan,
    bits: tuple[int, ...],
    moments: Floats,
    roughness: Floats,
    nonnegative: bool,
    lo: Ints,
    hi: Ints,
    wanted: NDArray[np.bool_],
    labels: Ints,
    keeps: Floats,
    steps: Steps,
    scratch: Floats,
    sums: Floats,
) -> None:
    """Write the sum of each `wanted` box. As `bits` is a tuple, loops over axes compile away.

    `roughness` is (tables,): a coefficient's variance over its block's squared mass. `lo`, `hi` and
    `labels` are (boxes, axes). Where a box's side is a label, `labels` gives its row in `keeps`,
    which `follow_labels` wrote, and elsewhere -1. `scratch` has two rows, with room for every
    tuple of steps.
    """
    ndim, grid = len(bits), pointer_to(plan.grid_levels, 0)
    masses, found = pointer_to(scratch, 0), pointer_to(scratch, 1)
    children, back = stack_room(np.float64, _AXIS_SETS), stack_room(np.int64, _AXIS_SETS)
    counts, chosen = stack_room(np.uint64, MOST_AXES), stack_room(np.uint64, MOST_AXES)
    strides, further = stack_room(np.int64, MOST_AXES), stack_room(np.int64, MOST_AXES)
    energies, typical = pointer_to(moments, SQUARES), pointer_to(moments, TYPICAL)
    empty, rough = pointer_to(moments, EMPTY), pointer_to(roughness, 0)
    back[0] = 0

    for row in range(len(lo)):
        if not wanted[row]:
            continue
        length, total, label_rows = 1, 0.0, pointer_to(labels, row)
        for axis in range(ndim):
            first, end, deepest = lo[row, axis], hi[row, axis], bits[axis]
            if ndim > 1:
                enough = deepest - top_bit(end - first) + QUERY_DETAIL
                deepest = min(deepest, max(enough, grid[axis] + GRID_DETAIL))
            count = trace(steps, plan, axis, first, end, deepest)
            if label_rows[axis] >= 0:
                count = _follow(steps, axis, count, grid[axis], keeps[label_rows[axis]])
            counts[axis], chosen[axis], strides[axis], length = count, 0, length, length * count
        for at in range(length):
            table, position, word, side, share = 0, 0, np.uint64(1), 1.0, 1.0
            # `finest` is an axis on which a label parts, or else the one furthest below the grid.
            active, excess, finest, furthest, label = 0, 0, 0, 0, -1
            for axis in range(ndim):
                step, here = steps[axis, chosen[axis]], np.int64(chosen[axis])
                table, position = table + step.table, position * step.positions + step.position
                word, side, share = word * step.word, side * step.side, share * step.share
                active |= (step.level > 0) << axis
                below = step.level - grid[axis]
                if below > 0:
                    excess += below
                    if label < 0 and (below > furthest or label_rows[axis] >= 0):
                        finest, furthest, label = axis, below, label_rows[axis]
                further[axis] = (here - steps[axis, np.uint64(step.parent)].parent) * strides[axis]
                for axes in range(1 << axis):
                    back[axes | 1 << axis] = back[axes] + (here - step.parent) * strides[axis]
            known, gain, least, most = split_block(masses, at, back, ndim, active, children)

            offset, width, rows = table_at(plan.tables, table)
            if rows == 0:
                coefficient = pointer_to(counters, offset)[position]
            else:
                one, two, three = read_rows(counters, offset, width, rows, word)
                coefficient = median_of_three(one, two, three)
                squares, noise = energies[table], typical[table]
                mass, along, across = margins(children, ndim, active, finest)
                lean = 2 * keeps[label, grid[finest] + furthest] - 1 if label >= 0 else 0.0
                if label >= 0 and gain == 2:
                    coefficient = side * lean * mass
                elif rows == 3 and _stands_out(one, two, three, squares / width, empty[table]):
                    pass
                elif noise == 0:
                    # In a nearly empty table, an empty bucket is very likely the truth. And an edge
                    # leaves at least as much in each coarser wavelet over it, so a reading far
                    # above one of those is a collision.
                    coefficient *= (one != 0) & (two != 0) & (three != 0)
                    for axis in range(ndim):
                        if steps[axis, chosen[axis]].level > grid[axis]:
                            above = activity(found, at, back[1 << axis], further[axis])
                            coefficient *= abs(coefficient) <= 3 * above
                else:
                    if nonnegative and gain > 2 and mass > 0:
                        lean = along / mass
                    mean = side * max(min(lean, 1.0), -1.0) * across
                    if label < 0 and excess == 1:
                        slope = spline_slope(counters, plan, steps, chosen, finest)
                        mean = _INDEPENDENT * mean + slope
                    elif label < 0:
                        parent = found[at - back[1 << finest]]
                        mean = _INDEPENDENT * mean + _INHERITED * parent
                    spread = np.sqrt(rough[table] * block_energy(masses, at, back, ndim, gain))
                    above = activity(found, at, back[1 << finest], further[finest])
                    variance = spread * (_FRESH * spread + _PERSISTENT * above)
                    variance *= _LABEL_VARIANCE if label >= 0 else 1.0
                    surprise = coefficient - mean
                    if width > 1 and surprise * surprise < _PLAUSIBLE * _PLAUSIBLE * variance:
                        # In a narrow table, the coefficient itself can be most of the noise.
                        others = (squares - coefficient * coefficient) / (width - 1)
                        noise = min(noise, max(others, 1e-12 * noise))
                    coefficient = mean
                    if variance > _NEGLIGIBLE * noise:
                        coefficient += _weigh(
                            one - mean, two - mean, three - mean, rows, variance, noise
                        )
                    if ndim > 2:
                        # Three splits of two axes can leave no room for a split of all three.
                        # Between these two, the least mass is negative, to be cut off later.
                        least, most = min(least, most), max(least, most)
                    if nonnegative and least <= most:
                        lowest, highest = known + gain * least, known + gain * most
                        coefficient = side * max(min(side * coefficient, highest), lowest)
            found[at], masses[at] = coefficient, (side * coefficient - known) * (1 / gain)
            total += share * coefficient

            for axis in range(ndim):
                chosen[axis] += np.uint64(1)
                if chosen[axis] < counts[axis]:
                    break
                chosen[axis] = 0
        sums[row] = total
