"""Compression on one axis, which follows the step function of the depths.

All that is known exactly is added up into one step function. Its changes are kept while they fit.
After that only the most useful cuts are kept, and what lies between two becomes a lump, whose
weight is its least depth and whose ceiling reaches its greatest. A vast event is only two changes,
so it costs what a short one does.

A heavy event may stay whole over a lump. An old lump is never split. If a cut inside it is kept,
it stays as it is over the new ones.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Ints, Words
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.box_digest.blocks import ROUNDING, Blocks, pack, pack_steps
from beam_sketches.sketches.box_digest.kernels import stretches
from beam_sketches.sketches.box_digest.kernels.rows import (
    HI,
    LO,
    LOOSE,
    WEIGHT,
    amounts,
    new_rows,
)
from beam_sketches.sketches.box_digest.kernels.stretches import BY_DEPTH, BY_MASS, GRADES
from beam_sketches.sketches.box_digest.partitioning import DISTRICT_ENTRIES, districts
from beam_sketches.sketches.box_digest.steps import Steps, cuts_at

_DEPTH_SHARE = 1 / 4
"""For each cut kept for the sake of sums, so many are kept where the depth varies most.

That ranking ignores lengths, so no vast stretch of the axis can take the whole budget.
"""

_USUAL_CUTS_A_WORD = 1.2
_MOST_ROUND_LENGTH = 32
_KEEP_NONE = GRADES - 1, GRADES - 1

_CLOSE = 1.03
"""The search ends when the most cuts that fit are known to within this ratio."""

_OPERATIONS_UP_THE_TREE = 16 * 64


class _District(NamedTuple):
    """One part of the axis: the sum of its entries' weights, and its lumps without theirs."""

    steps: Steps
    lumps: Ints
    homes: Ints
    pieces: int
    """How many entries went into it."""


def _gather(blocks: Blocks, region: Ints, room: Ints, first: int) -> tuple[Ints, int, int]:
    """Unpack a region's entries after the `first` rows of `room`, or of a larger copy.

    Returns:
        The room, the number of its rows in use, and of pieces that were added to another.
    """
    while True:
        count, joined = blocks.gather(region, math.inf, room[first:])
        if (count := count + first) <= len(room):
            return room, count, joined
        room = np.vstack([room[:first], new_rows(count + count // 4, 1)])


def exact_steps(
    blocks: Blocks, most_districts: int, most: float, factor: float = 1.0
) -> Words | None:
    """The changes of depth times `factor`, if they are whole, exact and fit in `most` words."""
    if not blocks.are_whole_ranges:
        return None
    parts, room = [], _first_room(blocks)
    for region in districts(blocks, np.ones(1), most_districts, math.inf):
        room, count, _ = _gather(blocks, region, room, 0)
        if not (rows := room[:count]).size:
            continue
        runs = CellBoxes(rows[:, LO, None], rows[:, HI, None], amounts(rows)[:, WEIGHT])
        if (steps := Steps.of_whole_events(runs)) is None:
            return None
        parts.append(pack_steps(steps, factor))
        if (most := most - len(parts[-1])) < 0:
            return None
    return np.concatenate(parts)


def _first_room(blocks: Blocks) -> Ints:
    return new_rows(min(blocks.entries, DISTRICT_ENTRIES), 1)


def _unpack(blocks: Blocks, regions: list[Ints]) -> Iterator[_District]:
    """Each region in turn, from the lowest.

    A lump comes whole with the region in which it begins, and its weight is carried on from there.
    """
    room, carried = _first_room(blocks), 0
    for region in regions:
        room, count, joined = _gather(blocks, region, room, carried)
        ends, weights, lumps = np.empty((2, count), np.int64), np.empty(count), new_rows(count, 1)
        homes, cuts = np.empty(count, np.int64), np.empty(3 * count, np.int64)
        boxes, lumped, found, carried = stretches.sort_out(
            room[:count], region[HI], ends, weights, lumps, homes, cuts
        )
        lo, hi = ends[:, :boxes]
        steps = Steps.of_boxes(lo, hi, weights[:boxes], cuts_at(region[LO:], cuts[:found]))
        yield _District(steps, lumps[:lumped], homes[:lumped], count + joined)


def _thin_district(
    district: _District, by_mass: int, by_depth: int, counts: Ints
) -> tuple[Steps, Ints, Ints]:
    """Keep the cuts that are above either grade, and add every cut's grades to `counts`.

    Returns:
        What is left of the steps; the new lumps and caps; and which old lumps no new one took in.
    """
    room = 2 * len(district.steps.cuts)
    caps = new_rows(room // 2, 1)
    peeled = stretches.peel(*district.steps, by_mass, caps)
    cuts, depths = np.empty(room, np.int64), np.empty(room)
    count = stretches.complete(*district.steps, cuts, depths)
    cuts, depths = cuts[:count], depths[:count]

    inside = district.lumps[:, HI] <= cuts[-1]
    old, homes = district.lumps.compress(inside, axis=0), district.homes[inside]
    rows, grades = np.zeros((count, HI + 1), np.int64), np.zeros((2, count), np.uint16)
    stretches.place_lumps(old, homes, cuts, rows)
    is_home = rows[:, LOOSE].copy()
    stretches.grade(cuts, depths, rows, grades, counts)

    keep = (grades[BY_MASS] > by_mass) | (grades[BY_DEPTH] > by_depth)
    keep[0] = keep[-1] = True
    kept = np.flatnonzero(keep)
    lumps, rest = new_rows(len(kept), 1), (np.empty(2 * count, np.int64), np.empty(2 * count))
    made, count = stretches.thin(cuts, depths, rows, kept, is_home, lumps, *rest)
    is_left = ~inside
    is_left[inside] = keep[homes]
    return (
        Steps(rest[0][:count], rest[1][:count]),
        np.vstack([lumps[:made], caps[:peeled]]),
        np.flatnonzero(is_left),
    )


def _round_and_other(rows: Ints) -> tuple[Ints, Ints]:
    """Part the lumps with round ends from the rest, one of which would widen a whole block."""
    ends = rows[:, LO] | rows[:, HI]
    is_round = (rows[:, HI] - rows[:, LO]) // _MOST_ROUND_LENGTH <= ends & -ends
    is_round &= rows[:, LOOSE] != 0
    return rows.compress(is_round, axis=0), rows.compress(~is_round, axis=0)


def _joined_by_home(lumps: Ints, homes: Ints) -> Ints:
    """One lump for all that share a home, so that they cannot pile up. None has a weight."""
    joined = np.zeros((len(cuts := np.unique(homes)), HI + 1), np.int64)
    stretches.place_lumps(lumps, homes, cuts, joined)
    _, loose, ceiling = amounts(joined).T
    ceiling[ceiling >= loose] = 0
    return joined


class _Thinned(NamedTuple):
    words: Words
    is_lumped: bool
    at_least: Ints
    """(2, GRADES - 1) how many cuts have at least each grade, from the highest down to 1."""
    operations: int
    """The most arithmetic that went into one amount."""

    def cuts_above(self, grade: int) -> int:
        return int(self.at_least[BY_MASS, GRADES - 2 - grade]) if grade < GRADES - 1 else 0

    def grades_for(self, cuts: float) -> tuple[int, int]:
        """The grades above which at most so many cuts are kept for sums, and a share for depths."""
        by_mass = self.at_least[BY_MASS].searchsorted(int(cuts), "right")
        by_depth = self.at_least[BY_DEPTH].searchsorted(int(cuts * _DEPTH_SHARE), "right")
        return GRADES - 1 - int(by_mass), GRADES - 1 - int(by_depth)


def _thin(blocks: Blocks, regions: list[Ints], by_mass: int, by_depth: int) -> _Thinned:
    """One pass, which keeps the cuts that are above either grade."""
    counts = np.zeros((2, GRADES), np.int64)
    parts, old, homes, made, operations = [], [], [], 0, 0
    for district in _unpack(blocks, regions):
        steps, lumps, left = _thin_district(district, by_mass, by_depth, counts)
        parts += [*map(pack, _round_and_other(lumps)), pack_steps(steps)]
        old.append(district.lumps[left])
        homes.append(district.homes[left])
        made += int(np.count_nonzero(lumps[:, LOOSE])) + len(left)
        operations = max(operations, 2 * district.pieces)
    words = np.concatenate([*parts, pack(_joined_by_home(np.vstack(old), np.concatenate(homes)))])
    operations += sum(map(len, old)) + _OPERATIONS_UP_THE_TREE
    return _Thinned(words, made > 0, counts[:, :0:-1].cumsum(axis=1), operations)


def thin_to_fit(
    blocks: Blocks, most_districts: int, least: float, aim: float, most: float, hint: float
) -> tuple[Words, float, float]:
    """Compress blocks to between `least` and `most` words, or fewer if that cannot be helped.

    `hint` is the two grades to try first, as one number. They change slowly as a digest grows.

    Returns:
        The blocks; the next hint, or 0 if they hold no lump; and the share by which arithmetic may
        have moved an amount.
    """
    regions = districts(blocks, np.ones(1), most_districts, math.inf)
    grades = divmod(int(hint), GRADES) if GRADES <= hint < GRADES**2 else _KEEP_NONE
    tried = _thin(blocks, regions, *grades)
    best, cuts, every = None, tried.cuts_above(grades[0]), tried.cuts_above(0)
    # Up to `few` cuts are known to fit, and from `many` on they do not. A hint proves neither.
    few, many, before = -1, math.inf, None
    while True:
        size = len(tried.words)
        if size <= most or grades == _KEEP_NONE:
            best, few = (tried, cuts), cuts if before else few
        elif before:
            many = cuts
        if best and (len(best[0].words) >= least or few >= every or many <= _CLOSE * few + 1):
            break
        wanted = _next_try(before, cuts, size, aim)
        if few >= 0 and many < math.inf:
            wanted = min(max(wanted, (7 * few + many) / 8), (few + 7 * many) / 8)
        before, cuts = (cuts, size), int(min(max(wanted, few + 1), many - 1, every))
        grades = tried.grades_for(cuts) if cuts else _KEEP_NONE
        tried = _thin(blocks, regions, *grades)
    tried, cuts = best
    # The next compression will have more entries, so its first try leans low.
    by_mass, by_depth = tried.grades_for(_next_try(None, cuts, len(tried.words), (least + aim) / 2))
    hint = float(max(by_mass, 1) * GRADES + by_depth) if tried.is_lumped else 0.0
    return tried.words, hint, 0.0 if blocks.adds_exactly else ROUNDING * tried.operations


def _next_try(before: tuple[int, int] | None, cuts: int, size: int, aim: float) -> float:
    """The cuts that should take `aim` words, given that `cuts` took `size`, and an earlier try."""
    if before and (cuts - before[0]) * (size - before[1]) > 0:
        return cuts + (aim - size) * (cuts - before[0]) / (size - before[1])
    if before or aim / 4 < size < 4 * aim:
        # Words grow faster than cuts, since a new cut leaves an old lump over two new ones.
        return float((cuts + 1) * (aim / size) ** (1.5 if before else 0.6))
    return _USUAL_CUTS_A_WORD * aim
