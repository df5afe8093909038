"""How many cells have each depth, with certain bounds: what the queries on depths are read from."""

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.estimate import Estimate
from beam_sketches.sketches.answers.depth_distribution import DepthCounts, DepthDistribution
from beam_sketches.sketches.box_digest.index import CERTAIN, Entries, Index
from beam_sketches.sketches.exact.depths import ExactDepths


def distribution_of(
    index: Index, lo: Ints, hi: Ints, shape: tuple[int, ...]
) -> DepthDistribution | None:
    """The distribution of one (d,) box, or None if entries on several axes overlap too much."""
    entries = index.entries_in(lo, hi)
    if len(shape) == 1:
        return _along_one_axis(index, entries)

    def counted(depths: Floats) -> DepthCounts | None:
        boxes = CellBoxes(entries.lo, entries.hi, depths).take(depths > 0)
        runs = ExactDepths(boxes, shape).runs(lo, hi)
        return runs and DepthCounts(runs[1], runs[0].astype(np.float64))

    if (likely := counted(entries.even)) is None:
        return None
    if not entries.is_lump.any():
        return _made_certain(index, DepthDistribution(likely, likely, likely, CERTAIN))
    if (shallow := counted(entries.floor)) is None or (deep := counted(entries.top)) is None:
        return None
    return _made_certain(index, DepthDistribution(likely, shallow, deep, CERTAIN))


def _along_one_axis(index: Index, entries: Entries) -> DepthDistribution:
    """Between two ends of entries, the depths have a floor, a top, and bounds on their mean."""
    cuts, floor = entries.steps(entries.floor)
    floor, cells = floor[:-1], np.diff(cuts).astype(np.float64)
    if not entries.is_lump.any():
        return _made_certain(index, DepthDistribution.exact(cells, floor, CERTAIN))
    top = entries.steps(entries.top).depths[:-1]
    lumped = top > floor
    known = DepthDistribution.exact(cells[~lumped], floor[~lumped], CERTAIN)
    sums = index.range_sums(cuts[:-1][lumped, None], cuts[1:][lumped, None])
    cells, floor, top = cells[lumped], floor[lumped], top[lumped]
    least, likely, most = (
        np.clip(mass / cells, floor, top) for mass in (sums.lower, sums.value, sums.upper)
    )
    unknown = DepthDistribution(
        DepthCounts(likely, cells),
        DepthDistribution.of_means(cells, Estimate(least, floor, top, CERTAIN)).shallow,
        DepthDistribution.of_means(cells, Estimate(most, floor, top, CERTAIN)).deep,
        CERTAIN,
    )
    return _made_certain(index, DepthDistribution.joined([known, unknown], CERTAIN))


def _made_certain(index: Index, distribution: DepthDistribution) -> DepthDistribution:
    """Allow for rounding, and for depths being whole numbers if the weights were."""
    likely, shallow, deep, _ = distribution
    lower, upper = index.widened_depths(shallow.depths, deep.depths)
    if index.has_whole_depths:
        # A mean depth of 0.1 stands for a tenth of the cells at 1, and the rest at 0.
        below = np.floor(likely.depths)
        raised = np.rint(likely.cells * (likely.depths - below))
        likely = DepthCounts(np.append(below, below + 1), np.append(likely.cells - raised, raised))
    return DepthDistribution(
        likely, DepthCounts(lower, shallow.cells), DepthCounts(upper, deep.cells), CERTAIN
    )
