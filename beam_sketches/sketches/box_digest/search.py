"""Finds the heaviest regions and the deepest cell."""

import math

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.estimate import Estimate
from beam_sketches.sketches.answers.peaks import estimate_peak
from beam_sketches.sketches.answers.regions import Tiling
from beam_sketches.sketches.box_digest.index import CERTAIN, Index
from beam_sketches.sketches.core.rounding import SAME_VALUE
from beam_sketches.sketches.exact.depths import ExactDepths

_NARROW_BEAM, _WIDE_BEAM = 2**8, 2**15
_LUMPS_TRIED = 64


def heaviest_regions(index: Index, tiling: Tiling, k: int) -> tuple[Ints, Ints, float, bool]:
    """Up to `k` regions with mass, heaviest first.

    No mass is negative, so no region outweighs a group of regions that holds it. A narrow search
    finds some heavy regions, and a wide one then halves every group that is as heavy.

    Returns:
        Their (n, d) corners; a bound on the mass of any other region; and whether the search
        followed every group whose estimate is above the last region's.
    """
    least = _kth(_descend(index, tiling, k, max(_NARROW_BEAM, k), 0.0)[1], k)
    numbers, values, floor, missed = _descend(index, tiling, k, _WIDE_BEAM, least)
    return *tiling.boxes(numbers), floor, missed <= _kth(values, k)


def _descend(
    index: Index, tiling: Tiling, k: int, beam: int, least: float
) -> tuple[Ints, Floats, float, float]:
    """The best regions' numbers and estimates, and the highest bound and estimate of the rest."""
    lo, hi = index.extent()
    first, last = ((corner[None] - tiling.starts) // tiling.widths for corner in (lo, hi - 1))
    sides, floor, missed = last - first + 1, 0.0, 0.0
    while True:
        sums, last_round = index.range_sums(*tiling.boxes(first, sides)), (sides == 1).all()
        heavy = int(((sums.value > 0) & (sums.value >= least * (1 - SAME_VALUE))).sum())
        order = np.argsort(-sums.value, kind="stable")
        kept, rest = np.split(order, [min(heavy, k if last_round else beam)])
        floor = max(floor, float(sums.upper[rest].max(initial=0)))
        missed = max(missed, float(sums.value[rest].max(initial=0)))
        first, sides = first[kept], sides[kept]
        if last_round:
            return first, sums.value[kept], floor, missed
        longest = np.arange(len(lo)) == sides.argmax(axis=1)[:, None]
        lower, halved = sides - longest * (sides // 2), (sides > 1).any(axis=1)
        first = np.vstack([first, (first + longest * lower)[halved]])
        sides = np.vstack([lower, (sides - longest * lower)[halved]])


def _kth(values: Floats, k: int) -> float:
    return float(values[k - 1]) if len(values) >= k else 0.0


def deepest(index: Index, lo: Ints, hi: Ints, shape: tuple[int, ...]) -> tuple[Estimate, Ints]:
    """The greatest depth in one (d,) box, and its cell.

    The estimate spreads each lump evenly. The upper bound gives every cell of a lump its ceiling.
    """
    entries = index.entries_in(lo, hi)

    def search(depths: Floats) -> tuple[float, Ints] | None:
        if len(shape) > 1:
            return ExactDepths(CellBoxes(entries.lo, entries.hi, depths), shape).deepest(lo, hi)
        cuts, sums = entries.steps(depths)
        return float(sums.max()), cuts[sums.argmax(), None]

    likely = search(entries.even)
    most = search(entries.top) if entries.is_lump.any() else likely
    if likely is None or most is None:
        # Many boxes overlap on three axes or more, where no exact search is quick.
        return _deepest_by_sums(index, lo, hi)
    cell = likely[1]
    # Some cell of a box has at least the box's mean depth, which is best known for a lump's box.
    lumps = np.flatnonzero(entries.is_lump)
    around = ((entries.lo[lumps] <= cell) & (cell < entries.hi[lumps])).all(axis=1)
    tried = np.append(lumps[around], lumps[np.argsort(-entries.even[lumps])[:_LUMPS_TRIED]])
    first, end = np.vstack([cell, entries.lo[tried]]), np.vstack([cell + 1, entries.hi[tried]])
    sums = index.range_sums(first, end)
    means = sums.lower / (end - first).prod(axis=1, dtype=np.float64)
    lower, upper = index.widened_depths(means.max(), most[0])
    there, upper = sums[0], min(upper, index.widened(0.0, most[0])[1])
    lower = max(float(lower), there.lower)
    upper = max(float(upper), lower)
    value = math.ceil(there.value) if index.has_whole_depths else there.value
    return Estimate(min(max(float(value), lower), upper), lower, upper, CERTAIN), cell


def _deepest_by_sums(index: Index, lo: Ints, hi: Ints) -> tuple[Estimate, Ints]:
    def sums(lo: Ints, hi: Ints, confidence: float) -> Estimate:
        return index.range_sums(lo, hi)

    found, cell = estimate_peak(sums, lo, hi, 0.5, nonnegative=True, ceiling=lambda _: math.inf)
    lower, upper = index.widened_depths(found.lower, found.upper)
    return Estimate(max(found.value, lower), lower, upper, CERTAIN), cell
