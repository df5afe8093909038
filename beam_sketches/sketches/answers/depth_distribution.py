"""How many cells have each depth. `depth_quantiles` and `volume_above` are read from that.

A summary does not know the true counts, so it gives three sets: its best guess, one that is too
shallow and one that is too deep. They hold no places, so those of two boxes can simply be joined.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.aliases import Numbers
from beam_sketches.model.estimate import Estimate, LabelledEstimate
from beam_sketches.sketches.answers.result_rows import SHARES, Row
from beam_sketches.sketches.core import rounding

_RANK_GROUPS = 12


class DepthCounts(NamedTuple):
    """Depths, in any order and with repeats, and the number of cells that have each."""

    depths: Floats
    cells: Floats

    def cells_above(self, depth: float) -> float:
        """How many cells are deeper. A sum of fractions, such as 0.1 + 0.2, is not above 0.3."""
        slack = rounding.SAME_VALUE * np.abs(self.depths) * (self.depths != np.rint(self.depths))
        return float(self.cells[self.depths - slack > depth].sum())

    def quantiles(self, shares: Floats) -> Floats:
        """The least depth that each share of the cells does not exceed, or zero with no cells."""
        depths, cells = self.deepest_first()
        if not len(depths):
            return np.zeros_like(shares)
        # Counted from the top, where a vast empty axis cannot swamp the few cells that matter.
        reached = np.cumsum(cells)
        may_exceed = (1 - shares + np.finfo(float).eps * (shares < 1)) * reached[-1]
        return np.asarray(depths.take(np.searchsorted(reached, may_exceed, "right"), mode="clip"))

    def at_ranks(self, ranks: Floats) -> Floats:
        """The depth of the cell of each rank, where the deepest has rank 1."""
        depths, cells = self.deepest_first()
        return np.asarray(depths.take(np.searchsorted(np.cumsum(cells), ranks), mode="clip"))

    def with_peak(self, peak: float) -> "DepthCounts":
        """The counts in which the deepest cell has this depth, and no other has more."""
        depths, cells = self.deepest_first()
        taken = np.diff(np.minimum(np.cumsum(cells), 1), prepend=0)
        return DepthCounts(np.append(peak, np.minimum(depths, peak)), np.append(1, cells - taken))

    def deepest_first(self) -> "DepthCounts":
        """The same counts in falling order, with each depth once."""
        depths, groups = np.unique(self.depths[self.cells > 0], return_inverse=True)
        cells = np.bincount(groups, self.cells[self.cells > 0]).astype(np.float64)
        return DepthCounts(depths[::-1], cells[::-1])


class DepthDistribution(NamedTuple):
    """Three counts of the same cells by depth.

    With probability `confidence`, the number of cells above a depth is at least that in `shallow`
    and at most that in `deep`.
    """

    likely: DepthCounts
    shallow: DepthCounts
    deep: DepthCounts
    confidence: float

    @classmethod
    def exact(cls, cells: Floats | Ints, depths: Floats, confidence: float) -> "DepthDistribution":
        """From groups of so many `cells` whose depths are known."""
        counted = DepthCounts(depths, np.asarray(cells, np.float64)).deepest_first()
        return cls(counted, counted, counted, confidence)

    @classmethod
    def of_runs(cls, cells: Floats | Ints, depths: Estimate) -> "DepthDistribution":
        """From groups of so many `cells`, each of whose depths lies in its group's interval."""
        counts = np.asarray(cells, np.float64)
        parts = (DepthCounts(part, counts) for part in (depths.value, depths.lower, depths.upper))
        likely, shallow, deep = parts
        return cls(likely, shallow, deep, depths.confidence)

    @classmethod
    def of_means(cls, cells: Floats | Ints, depths: Estimate) -> "DepthDistribution":
        """As `of_runs`, but tighter, for values that are known to be their groups' mean depths."""
        counts, (mean, lower, upper) = np.asarray(cells, np.float64), _parts(depths)
        mirrored = _deepest_with_mean(counts, -mean, -upper, -lower)
        shallow = DepthCounts(-mirrored.depths, mirrored.cells)
        deep = _deepest_with_mean(counts, mean, lower, upper)
        return cls(DepthCounts(mean, counts), shallow, deep, depths.confidence)

    @classmethod
    def joined(cls, parts: Sequence["DepthDistribution"], confidence: float) -> "DepthDistribution":
        """The distribution of several boxes that share no cell."""
        likely, shallow, deep = (
            DepthCounts(*map(np.concatenate, zip(*same, strict=True)))
            for same in zip(*(part[:3] for part in parts), strict=True)
        )
        return cls(likely, shallow, deep, confidence)

    def with_peak(self, peak: Estimate) -> "DepthDistribution":
        """Tightened by what is known of the greatest depth, which the share 1 then gives."""
        likely, shallow, deep = map(DepthCounts.with_peak, self[:3], _parts(peak))
        return DepthDistribution(likely, shallow, deep, self.confidence)

    def cells_above(self, depth: float) -> Estimate:
        """How many cells are deeper than `depth`."""
        return self._estimate(*(np.rint(counted.cells_above(depth)) for counted in self[:3]))

    def quantiles(self, shares: Floats) -> "DepthQuantiles":
        """The least depth that each share of the cells does not exceed."""
        found = self._estimate(*(counted.quantiles(shares) for counted in self[:3]))
        return DepthQuantiles(*_parts(found), found.confidence, shares.tolist())

    def _estimate(self, value: Numbers, lower: Numbers, upper: Numbers) -> Estimate:
        lower, upper = np.minimum(lower, upper), np.maximum(lower, upper)
        return Estimate(np.clip(value, lower, upper), lower, upper, self.confidence)


@dataclass(frozen=True, eq=False, repr=False)
class DepthQuantiles(LabelledEstimate):
    """An Estimate that remembers which shares were asked, for its rows."""

    shares: Numbers = ()

    def _rows(self) -> Iterable[Row]:
        return SHARES.rows(self)

    def __eq__(self, other: object) -> bool:
        return Estimate(*_parts(self), self.confidence).__eq__(other)


def _parts(estimate: Estimate) -> tuple[Numbers, Numbers, Numbers]:
    return estimate.value, estimate.lower, estimate.upper


def _deepest_with_mean(cells: Floats, mean: Floats, lower: Floats, upper: Floats) -> DepthCounts:
    """Markov's inequality: a group's k-th deepest cell has at most 1/k of its mass over `lower`."""
    known = (lower < upper) & np.isfinite(lower)
    rest = DepthCounts(upper[~known], cells[~known])
    cells, mean, lower, upper = (part[known, None] for part in (cells, mean, lower, upper))
    excess = cells * (mean - lower + rounding.LONG_SUM * (np.abs(mean) + np.abs(lower)))
    at_upper = np.clip(excess / (upper - lower), 1, cells)
    ranks = np.floor(at_upper * (cells / at_upper) ** np.linspace(0, 1, _RANK_GROUPS)[:-1])
    ranks = np.hstack([0 * cells, ranks, cells])
    depths = np.minimum(lower + excess / (ranks[:, :-1] + 1), upper)
    return DepthCounts(np.append(rest.depths, depths), np.append(rest.cells, np.diff(ranks)))
