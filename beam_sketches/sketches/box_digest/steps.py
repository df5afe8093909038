"""The depths along one axis, as a step function."""

from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.box_digest.kernels.stretches import add_up
from beam_sketches.sketches.exact.ends import net_changes

_MOST_WHOLE = 2**52


class Steps(NamedTuple):
    """Increasing cells, and the depth from each up to the next. The last depth is zero."""

    cuts: Ints
    depths: Floats

    @classmethod
    def of_boxes(cls, lo: Ints, hi: Ints, weight: Floats, cuts: Ints) -> "Steps":
        """The depths of (n,) ranges, all of whose ends are among the `cuts`."""
        sums = np.zeros(2 * len(cuts))
        add_up(lo, hi, weight, cuts, sums)
        return cls(cuts, sums[len(cuts) :])

    @classmethod
    def of_whole_events(cls, events: CellBoxes) -> "Steps | None":
        """The depths of some events, or None unless their weights are whole and add up exactly."""
        if (changes := net_changes(events)) is None:
            return None
        cells, sizes = changes
        depths = sizes[:-1].cumsum()
        return cls(cells[:-1], depths.astype(np.float64)) if depths.max() < _MOST_WHOLE else None

    def without_repeats(self) -> "Steps":
        """The same depths, less the cuts at which nothing changes."""
        changes = np.append(True, self.depths[1:] != self.depths[:-1])
        return self if changes.all() else Steps(*(part.compress(changes) for part in self))

    @property
    def is_whole(self) -> bool:
        """Whether the depths are whole numbers, and small enough that no sum was rounded."""
        depths = self.depths
        return bool(depths.max() < _MOST_WHOLE and (depths == np.rint(depths)).all())


def cuts_at(*cells: Ints) -> Ints:
    """The distinct cells, in order. Several times as quick as `np.unique`, which hashes them."""
    cuts = np.sort(np.concatenate(cells))
    return cuts.compress(np.append(True, cuts[1:] != cuts[:-1]))
