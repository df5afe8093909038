"""Loops for one axis, on a step function: increasing `cuts`, and a depth between each two.

A cut is *rounder* than another if a higher power of two divides it. The cuts form a binary tree,
with the roundest at the root, that is the same in every digest. Each cut has a *stretch*: the lump
that would replace it and all the cuts under it.
"""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.bits import top_bit
from beam_sketches.kernels.jit import inline, kernel
from beam_sketches.kernels.pointers import Pointer, pointer_to, stack_room
from beam_sketches.sketches.box_digest.kernels.rows import (
    CEILING,
    HI,
    LO,
    LOOSE,
    WEIGHT,
    bit_length,
    most_on_a_cell,
    real,
    signed,
    word_of,
)

Grades: TypeAlias = NDArray[np.uint16]

GRADES = 2**16
"""A cost is ranked by its *grade*: the leading bits of its float, about 32 to a doubling."""

BY_MASS, BY_DEPTH = 0, 1
"""A cut's two grades: the harm that its stretch would do to sums, and to the depths of cells."""

_GRADE_SHIFT = 47
_GOLDEN = 0x1E3779B97F4A7C15

_OLD = 1 / 4
"""What is lumped already cannot be regained, so it counts for this much towards a split."""

_NEARBY = 2
"""A run's lump is taken to reach so many cuts to each side of it."""

_NARROW = 4
"""A cap is this many times shorter than its lump. A longer one would hide cuts worth keeping."""

_FEW_CHANGES = 2
"""So many changes of depth take no more room than a lump."""

_SIDE_BITS = 4
"""A mostly empty lump's length keeps this many leading bits, which packs better."""

_SPARE_BITS = 20
"""A lump's floor and ceiling keep this many bits of the gap between them. With no floor, half."""

_COLUMNS = 5


@inline
def _find(cuts: Pointer, count: int, near: int, cell: int) -> int:
    """The index of a cell that is among the cuts. It is quickest a little after `near`."""
    low, high, step = 0, near, 1
    if cuts[near] <= cell:
        low = near
        while low + step < count and cuts[low + step] <= cell:
            low, step = low + step, 2 * step
        high = min(low + step, count)
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if cuts[middle] <= cell else (low, middle)
    return low


@kernel
def add_up(lo: Ints, hi: Ints, weight: Floats, cuts: Ints, sums: Floats) -> None:
    """Leave the depth after each cut in the second half of `sums`, which starts as zeros.

    A running sum of +weight and -weight would leave dust where fractions cancel. This adds each
    weight to the few nodes of a segment tree that tile its box, and never subtracts.
    """
    places, tree, count, near = pointer_to(cuts, 0), pointer_to(sums, 0), len(cuts), signed(0)
    for row in range(len(weight)):
        near = _find(places, count, near, lo[row])
        left, right = near + count, _find(places, count, near, hi[row]) + count
        while left < right:
            tree[left] += weight[row] * (left & 1)
            tree[right - 1] += weight[row] * (right & 1)
            left, right = (left + 1) >> 1, right >> 1
    for node in range(2, 2 * count):
        tree[node] += tree[node >> 1]


@inline
def _roundest(first: int, last: int) -> int:
    """The roundest number above `first`, up to `last`."""
    bit = top_bit(first ^ last)
    return last >> bit << bit


@kernel
def sort_out(
    rows: Ints, end: int, ends: Ints, weights: Floats, lumps: Ints, homes: Ints, cuts: Ints
) -> tuple[int, int, int, int]:
    """Part some entries into their weights before the cell `end`, and their loose masses.

    Args:
        rows: The entries. What lies from `end` on of any weight is left in its first rows.
        end: See above.
        ends: (2, n) room for the boxes that have a weight.
        weights: Room for their weights.
        lumps: Room for the lumps, less their weights.
        homes: Room for each lump's *home*: the roundest cut inside it, whose stretch holds it all.
        cuts: Room for the boxes' ends and the homes before `end`, in no order.

    Returns:
        The number of weights, of lumps, of cuts, and of rows left.
    """
    boxes = lumped = count = left = 0
    starts, stops, places = pointer_to(ends, 0), pointer_to(ends, 1), pointer_to(cuts, 0)
    previous = -1
    for number in range(len(rows)):
        row = pointer_to(rows, number)
        lo, hi, weight = row[LO], row[HI], real(row[WEIGHT])
        if hi - lo == 1:
            weight += real(row[LOOSE])
        elif row[LOOSE]:
            lump, home = pointer_to(lumps, lumped), _roundest(lo, hi - 1)
            lump[WEIGHT], lump[LOOSE], lump[CEILING] = 0, row[LOOSE], row[CEILING]
            lump[LO], lump[HI], homes[lumped], places[count] = lo, hi, home, home
            lumped, count = lumped + 1, count + (home < end)
        if weight:
            starts[boxes], stops[boxes], weights[boxes] = lo, min(hi, end), weight
            places[count] = lo
            count += lo != previous
            places[count] = previous = min(hi, end)
            boxes, count = boxes + 1, count + 1
            if hi > end:
                row = pointer_to(rows, left)
                row[WEIGHT], row[LOOSE], row[CEILING] = word_of(weight), 0, 0
                row[LO], row[HI], left = end, hi, left + 1
    return boxes, lumped, count, left


@kernel
def peel(cuts: Ints, depths: Floats, by_mass: int, caps: Ints) -> int:
    """Move to `caps` each narrow run's excess over both its neighbours, if that is above a grade.

    Such a cap is usually one heavy event. It takes one entry to keep it whole over a lump, and
    several to cut it out. Returns the number of caps.
    """
    places, depth, last = pointer_to(cuts, 0), pointer_to(depths, 0), len(cuts) - 1
    count = first = 0
    for end in range(1, last):
        if depth[end] == depth[first]:
            continue
        base = max(depth[first - 1], depth[end]) if first else depth[first]
        excess = max(depth[first] - base, 0.0)
        cells = places[end] - places[first]
        nearby = places[min(end + _NEARBY, last)] - places[max(first - _NEARBY, 0)]
        cost = excess * cells * math.sqrt(nearby)
        if word_of(cost) >> _GRADE_SHIFT > by_mass and cells <= nearby // _NARROW:
            cap = pointer_to(caps, count)
            cap[WEIGHT], cap[LOOSE], cap[CEILING] = word_of(excess), 0, 0
            cap[LO], cap[HI], count = places[first], places[end], count + 1
            for at in range(first, end):
                depth[at] = base
        first = end
    return count


@kernel
def complete(cuts: Ints, depths: Floats, more_cuts: Ints, more_depths: Floats) -> int:
    """Copy a step function, adding the cuts that its tree needs as parents. Returns the count."""
    count = 0
    for at in range(len(cuts)):
        more_cuts[count], more_depths[count] = cuts[at], depths[at]
        count += 1
        if 0 < at < len(cuts) - 2:
            more_cuts[count], more_depths[count] = _roundest(cuts[at] - 1, cuts[at + 1]), depths[at]
            count += (cuts[at] < more_cuts[count]) & (more_cuts[count] < cuts[at + 1])
    return count


@kernel
def place_lumps(lumps: Ints, homes: Ints, cuts: Ints, stretches: Ints) -> None:
    """Add each lump to its home's row of `stretches`, which start as zeros."""
    places, at = pointer_to(cuts, 0), signed(0)
    for row in range(len(lumps)):
        at = _find(places, len(cuts), at, homes[row])
        own = pointer_to(stretches, at)
        own[LO] = min(own[LO], lumps[row, LO]) if own[LOOSE] else lumps[row, LO]
        own[HI] = max(own[HI], lumps[row, HI])
        own[LOOSE] = word_of(real(own[LOOSE]) + real(lumps[row, LOOSE]))
        own[CEILING] = word_of(real(own[CEILING]) + most_on_a_cell(lumps, row))
        homes[row] = at


@inline
def _doubt(loose: float, ceiling: float, cells: int) -> float:
    """The mass that could be misplaced: none if a lump is empty, or full to its ceiling."""
    return max(loose * (1 - loose / (ceiling * cells)), 0.0) if loose else 0.0


@inline
def _half(
    rows: Pointer, child: int, cut: int, depth: float
) -> tuple[int, int, float, float, float]:
    """A child's box, floor, loose mass and ceiling. With no child, an empty box at `cut`."""
    if not child:
        return cut, cut, depth, 0.0, 0.0
    at = _COLUMNS * child
    floor, loose, ceiling = (
        real(rows[at + WEIGHT]),
        real(rows[at + LOOSE]),
        real(rows[at + CEILING]),
    )
    return rows[at + LO], rows[at + HI], floor, loose, ceiling


@kernel
def grade(cuts: Ints, depths: Floats, stretches: Ints, grades: Grades, counts: Ints) -> None:
    """Work out every inner cut's stretch and its two grades, children first.

    Args:
        cuts: From `complete`.
        depths: Likewise.
        stretches: A row a cut. It holds the lumps at home there, and is left holding the stretch.
        grades: (2, n) zeros, to fill. No cut has a lower grade than one under it.
        counts: (2, GRADES) how many cuts have each grade, to add to.
    """
    places, depth, rows = pointer_to(cuts, 0), pointer_to(depths, 0), pointer_to(stretches, 0)
    for_mass, for_depth = pointer_to(grades, BY_MASS), pointer_to(grades, BY_DEPTH)
    last, height = len(cuts) - 1, signed(0)
    # The cuts whose right sides are still open, ever less round, and their left children.
    open_cuts, left_children = stack_room(np.int64, 64), stack_room(np.int64, 64)
    for end in range(1, last + 1):
        right, roundness = signed(0), places[end] & -places[end]
        while height:
            node, left = open_cuts[height - 1], left_children[height - 1]
            cut, own = places[node], _COLUMNS * node
            reach = cut & -cut
            if reach > roundness and end < last:
                break
            height -= 1
            before, after = depth[open_cuts[height - 1] if height else 0], depth[end - 1]
            lo1, hi1, floor1, loose1, ceiling1 = _half(rows, left, cut, before)
            lo2, hi2, floor2, loose2, ceiling2 = _half(rows, right, cut, after)
            # Empty ends are left out of the box.
            lo = max(cut - reach, places[0]) if before else lo1
            hi = min(cut + reach, places[last]) if after else hi2
            old_loose, old_ceiling = real(rows[own + LOOSE]), real(rows[own + CEILING])
            if old_loose:
                lo, hi = min(lo, rows[own + LO]), max(hi, rows[own + HI])
            floor = min(floor1, floor2)
            loose = loose1 + (floor1 - floor) * (hi1 - lo1) + (before - floor) * (lo1 - lo)
            loose += loose2 + (floor2 - floor) * (hi2 - lo2) + (after - floor) * (hi - hi2)
            loose += (depth[node - 1] - floor) * (cut - hi1) + (depth[node] - floor) * (lo2 - cut)
            ceiling = max(floor1 - floor + ceiling1, floor2 - floor + ceiling2)
            rows[own + LO], rows[own + HI], rows[own + WEIGHT] = lo, hi, word_of(floor)
            rows[own + LOOSE] = word_of(loose + old_loose)
            rows[own + CEILING] = word_of(ceiling + old_ceiling)

            doubt = _doubt(loose, ceiling, hi - lo) + _OLD * _doubt(old_loose, old_ceiling, hi - lo)
            by_mass = by_depth = 0
            if doubt:
                # A little noise breaks the ties of regular data, so that a budget can be filled.
                noise = (cut >> top_bit(reach)) * _GOLDEN >> 59 & 15
                by_mass = (word_of(doubt * math.sqrt(hi - lo)) >> _GRADE_SHIFT) + noise
                by_depth = word_of(ceiling + _OLD * old_ceiling) >> _GRADE_SHIFT
            for_mass[node] = by_mass = max(by_mass, signed(max(for_mass[left], for_mass[right])))
            by_depth = max(by_depth, signed(max(for_depth[left], for_depth[right])))
            for_depth[node] = by_depth
            counts[BY_MASS, by_mass] += 1
            counts[BY_DEPTH, by_depth] += 1
            right = node
        open_cuts[height], left_children[height] = end, right
        height += 1


@inline
def _tidy(lump: Pointer, first: int, end: int) -> None:
    """Round a lump outwards, inside the cells from `first` to `end`, so that it packs better."""
    floor, loose, ceiling = real(lump[WEIGHT]), real(lump[LOOSE]), real(lump[CEILING])
    cells = lump[HI] - lump[LO]
    spare_bits = _SPARE_BITS if floor else _SPARE_BITS // 2
    grain = real(max((word_of(ceiling) >> 52) - spare_bits, 1) << 52)
    if floor < grain * 2.0**52:
        rest = floor - np.floor(floor / grain) * grain
        floor, loose, ceiling = floor - rest, loose + rest * cells, ceiling + rest
    ceiling = np.ceil(ceiling / grain) * grain
    if not floor and 2 * loose < ceiling * cells:
        digits = (1 << max(bit_length(cells - 1) - _SIDE_BITS, 0)) - 1
        lump[LO], lump[HI] = max(lump[LO] & ~digits, first), min((lump[HI] + digits) & ~digits, end)
    lump[WEIGHT], lump[LOOSE] = word_of(floor), word_of(loose)
    lump[CEILING] = word_of(ceiling) if ceiling < loose else 0


@kernel
def thin(
    cuts: Ints,
    depths: Floats,
    stretches: Ints,
    kept: Ints,
    is_home: Ints,
    lumps: Ints,
    fewer_cuts: Ints,
    fewer_depths: Floats,
) -> tuple[int, int]:
    """Replace what lies between each two `kept` cuts by its stretch.

    The stretches go to `lumps`. What is left of the step function, which is zero under them, goes
    to `fewer_cuts` and `fewer_depths`. Returns the number of lumps, and of cuts.
    """
    made = count = 0
    for number in range(len(kept) - 1):
        first, end = kept[number], kept[number + 1]
        root, changes, has_lumps = first + 1, 0, False
        for at in range(first + 1, end):
            root = at if cuts[at] & -cuts[at] > cuts[root] & -cuts[root] else root
            changes += depths[at] != depths[at - 1]
            has_lumps |= is_home[at] != 0
        if not (has_lumps or (changes > _FEW_CHANGES and stretches[root, LOOSE])):
            for at in range(first, end):
                fewer_cuts[count], fewer_depths[count] = cuts[at], depths[at]
                count += 1
            continue
        lump, stretch = pointer_to(lumps, made), pointer_to(stretches, root)
        for column in range(_COLUMNS):
            lump[column] = stretch[column]
        made += 1
        fewer_cuts[count], fewer_depths[count] = cuts[first], depths[first]
        count += cuts[first] < lump[LO]
        fewer_cuts[count], fewer_depths[count] = lump[LO], 0.0
        fewer_cuts[count + 1], fewer_depths[count + 1] = lump[HI], depths[end - 1]
        count += 1 + (lump[HI] < cuts[end])
        _tidy(lump, cuts[0], cuts[len(cuts) - 1])
    fewer_cuts[count], fewer_depths[count] = cuts[len(cuts) - 1], 0.0
    return made, count + 1
