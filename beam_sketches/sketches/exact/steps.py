"""The depths along one axis, as runs of even depth."""

from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.sketches.core.rounding import SHORT_SUM


class Steps(NamedTuple):
    """The cells from `cuts[i]` up to `cuts[i + 1]` have the depth `depths[i]`."""

    cuts: Ints
    depths: Floats

    def between(self, lo: int, hi: int) -> "Steps":
        """The part over [lo, hi), which is within the cuts and not empty."""
        first, end = self.cuts.searchsorted((lo + 1, hi)).tolist()
        cuts = self.cuts[first - 1 : end + 1].copy()
        cuts[0], cuts[-1] = lo, hi
        return Steps(cuts, self.depths[first - 1 : end])

    def beside(self, other: "Steps") -> tuple[Ints, Floats, Floats]:
        """The cuts of both, which span the same cells, and each one's depths between them."""
        cuts = np.sort(np.concatenate([self.cuts, other.cuts]), kind="stable")
        cuts = cuts[np.append(True, cuts[1:] != cuts[:-1])]
        ours, theirs = (
            depths[own.searchsorted(cuts[:-1], "right") - 1] for own, depths in (self, other)
        )
        return cuts, ours, theirs

    def moment(self, k: float) -> float:
        """The sum of |depth|^k over the cells whose depth is not zero."""
        covered = self.depths != 0
        with np.errstate(over="ignore"):
            return float((np.abs(self.depths[covered]) ** k * np.diff(self.cuts)[covered]).sum())


def sum_without_dust(ours: Floats, theirs: Floats) -> Floats:
    """The sums, with zero where fractions have cancelled but for their rounding."""
    sums = ours + theirs
    sums[(np.abs(sums) <= SHORT_SUM * np.abs(ours)) & (sums != np.floor(sums))] = 0
    return sums
