"""Finds the heaviest regions of a tiling, and bounds those that it did not read."""

import math

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.estimate import Estimate
from beam_sketches.sketches.answers.regions import RangeSums, Tiling, volumes
from beam_sketches.sketches.wavelet.grid import BlockGrid
from beam_sketches.sketches.wavelet.kernels.tables import node_levels

# How many groups of regions are followed at first and at least. Each axis makes a sum far dearer.
_BEAMS = {1: (2**14, 256), 2: (2**11, 256), 3: (256, 128), 4: (128, 32)}
# Each halving makes a spot stand out more, so fewer groups need following.
_NARROWING = 0.7


def heaviest_regions(
    count: int, tiling: Tiling, grid: BlockGrid, sums: RangeSums, nonnegative: bool
) -> tuple[Ints, Estimate, float]:
    """The (n, d) numbers of the regions that seem heaviest, their sums, and a bound on all others.

    Regions are gathered into groups of about a grid block, whose sums the grid gives. The most
    promising groups are then halved, one axis at a time, until they are regions.
    """
    groups = 1 << node_levels((grid.sides - 1) // tiling.widths)
    cuts = tiling.cuts(groups)
    masses, covering = grid.even(cuts), grid.covering(cuts)
    detail = grid.detail(tiling.widths, tiling.widths | tiling.starts)
    beam, least = (max(4 * count, usual) for usual in _BEAMS[len(groups)])
    if (groups > 1).any():
        ceilings = covering * np.minimum(tiling.widths / grid.sides, 1).prod() + detail
    else:
        ceilings, beam = np.abs(masses) + detail, least if detail else count + 1
    ceilings = (np.minimum(ceilings, covering) if nonnegative else ceilings).ravel()
    numbers = np.indices(masses.shape).reshape(masses.ndim, -1).T * groups
    # The depth around each group, above which a spot stands out. A region has no inside to search.
    lo, hi = tiling.boxes(numbers, groups)
    around = _mean_of_neighbours(masses / volumes(lo, hi).reshape(masses.shape)).ravel()
    values, floor = masses.ravel(), 0.0
    while True:
        excess = values - (groups > 1).any() * around * volumes(lo, hi)
        kept = np.zeros(len(values), bool)
        for score in (np.abs(values), excess if nonnegative else np.abs(excess)):
            kept[np.argsort(-score, kind="stable")[:beam]] = True
        kept &= ceilings > 0
        floor = max(floor, ceilings[~kept].max(initial=0))
        numbers, ceilings, around = numbers[kept], ceilings[kept], around[kept]
        if groups[axis := int(groups.argmax())] > 1:
            groups[axis] //= 2
            numbers = np.vstack([numbers, numbers + (np.arange(len(groups)) == axis) * groups])
            inside = numbers[:, axis] < tiling.counts[axis]
            numbers = numbers[inside]
            ceilings, around = np.tile(ceilings, 2)[inside], np.tile(around, 2)[inside]
        found = sums(*(corners := tiling.boxes(numbers, groups)))
        if (groups == 1).all():
            break
        values, (lo, hi) = found.value, corners
        ceilings = np.minimum(ceilings, found.upper) if nonnegative else ceilings
        beam = max(math.floor(beam * _NARROWING), least)
    order = np.lexsort([*numbers.T[::-1], -np.abs(found.value)])
    ceilings = np.minimum(ceilings, np.maximum(-found.lower, found.upper))
    floor = max(floor, ceilings[order[count:]].max(initial=0))
    return numbers[order[:count]], found[order[:count]], float(floor)


def _mean_of_neighbours(depths: Floats) -> Floats:
    """The mean of the entries next to each, along the axes."""
    padded, total = np.pad(depths, 1, "edge"), np.zeros(depths.shape)
    for axis in range(depths.ndim):
        for way in (-1, 1):
            total += np.roll(padded, way, axis)[(slice(1, -1),) * depths.ndim]
    return total / (2 * depths.ndim)
