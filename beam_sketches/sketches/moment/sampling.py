"""The two-pass estimator: draw cells in proportion to their depth, then count each one's depth.

The mean of depth^(k - 1) over such cells, times the sum of all depths, is the k-th moment.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.estimate import Estimate, normal_quantile
from beam_sketches.sketches.answers.intervals import within
from beam_sketches.sketches.moment.estimator import finite_moment
from beam_sketches.sketches.moment.kernels.depths import exact_depths


def _masses(events: CellBoxes) -> Floats:
    return np.asarray(events.weight * (events.hi - events.lo).prod(axis=1, dtype=np.float64))


def _random(digest: bytes) -> np.random.Generator:
    return np.random.default_rng(int.from_bytes(digest, "little"))


class Sample(NamedTuple):
    """Independent draws of a cell from some events.

    Workers share no random state, so every draw is seeded by a `digest` of all that led to it.
    """

    cells: Ints
    mass: float
    digest: bytes

    @classmethod
    def draw(cls, events: CellBoxes, count: int, seed: int) -> "Sample":
        """Draw from at least one box, all of positive weight."""
        digest = hashlib.sha256(seed.to_bytes(8, "little") + events.pack()).digest()
        random, masses = _random(digest), _masses(events)
        boxes = random.choice(len(masses), count, p=masses / masses.sum())
        return cls(random.integers(events.lo[boxes], events.hi[boxes]), masses.sum(), digest)

    def merge(self, other: "Sample") -> "Sample":
        """Draws from the events of both."""
        digest, mass = hashlib.sha256(self.digest + other.digest).digest(), self.mass + other.mass
        ours = _random(digest).random((len(self.cells), 1)) < self.mass / mass
        return Sample(np.where(ours, self.cells, other.cells), mass, digest)

    def sorted_cells(self) -> Ints:
        """The cells, in the order that `Tally.over` needs."""
        return self.cells[np.argsort(self.cells[:, 0], kind="stable")]


class Tally(NamedTuple):
    """What some events add to the drawn cells' depths, and to the sum of all depths."""

    depths: Floats
    mass: float

    @classmethod
    def over(cls, events: CellBoxes, cells: Ints) -> "Tally":
        """Count what events add to each of the cells from `Sample.sorted_cells`."""
        return cls(exact_depths(cells, *events), _masses(events).sum())

    def merge(self, other: "Tally") -> "Tally":
        """The tally of both sets of events."""
        return Tally(self.depths + other.depths, self.mass + other.mass)

    def moment(self, k: float, confidence: float, cells: float = math.inf) -> Estimate:
        """The k-th moment on a domain of so many `cells`, once every event has been tallied."""
        if not self.depths.all():
            raise SketchError("the events changed between the two passes")
        with np.errstate(over="ignore"):
            terms = self.depths ** (k - 1)
            scale = finite_moment(self.mass * terms.max(), k)
        terms = terms / (terms.max() or 1)
        margin = normal_quantile(confidence) * terms.std(ddof=1) / math.sqrt(len(terms))
        # A share of the mass this large may have been missed. Allow it terms like the largest seen.
        margin += -math.log(1 - confidence) / len(terms) if k != 1 else 0
        mean = terms.mean()
        bounds = max(mean - margin, 0) * scale, (mean + margin) * scale
        found = Estimate(mean * scale, *bounds, confidence)
        return found if k else within(found, 0, cells)
