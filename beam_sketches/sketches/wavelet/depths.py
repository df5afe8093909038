"""On one axis: the peak and the distribution of depths, from an outline and the buckets left.

The bounds rest on the buckets alone, so they hold for data of any shape and sign. The values also
guess how the depth wavers about the outline, since a peak is higher than any block's mean.
"""

import functools
import math

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.estimate import Estimate, jointly, normal_quantile
from beam_sketches.sketches.answers.depth_distribution import DepthCounts, DepthDistribution
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.wavelet.layout import WaveletLayout
from beam_sketches.sketches.wavelet.outline import (
    Level,
    Steps,
    largest_first,
    tent,
    trace_outline,
    typical_size,
)
from beam_sketches.sketches.wavelet.rounding_errors import are_whole

_BEAM = 2**16
"""How many stretches the search for the peak's upper bound follows from level to level."""
_MOST_TRIED = 2**10
"""How many of the highest steps are tried for the peak's lower bound."""
_RATES = np.geomspace(0.25, 64, 17)
_EXCURSIONS = 8
"""The chances at a new high that a wavering depth has, under a wavelet of its usual scale."""
_TAIL = np.r_[0, 2.0 ** np.arange(-32, -5), np.linspace(1 / 32, 1, 32)]
"""Shares of a run's cells, from the deepest, at which its guessed spread of depths is cut."""


class DepthReader:
    """Answers about single cells from one state of a one-axis sketch's counters.

    Args:
        layout: Where the coefficients are.
        counters: The counters, in multiples of `unit`.
        unit: A power of two that keeps the counters' squares within a float's range.
        dust: What cancelled weights may have left in a sum of counters.
        empty: The mass up to which a block may hold nothing but rounding.
    """

    def __init__(
        self, layout: WaveletLayout, counters: Floats, unit: float, dust: float, empty: float
    ) -> None:
        self._unit, self._empty = unit, empty / unit
        self._outline = trace_outline(layout, counters, dust / unit, self._empty)
        self._whole = unit == 1 and are_whole(counters)
        cuts = self._outline.blocks.cuts
        # How far rounding can have moved a depth.
        self._dust = dust / unit + self._empty / np.diff(cuts).min()
        self._dust += bool(empty) * rounding.SAME_VALUE * np.abs(self._outline.steps.depths).max()
        self._last_peak: tuple[object, tuple[Estimate, int]] | None = None
        # A coefficient moves each depth under it by its value over its support.
        self._moves = [np.abs(level.buckets) / 2.0**level.shift for level in self._outline.rest]

    def peak(self, lo: int, hi: int, confidence: float, nonnegative: bool) -> tuple[Estimate, int]:
        """The greatest depth of the cells [lo, hi), and the cell that seems to have it."""
        # The distribution needs the peak too, and questions about one box often come together.
        asked, last = (lo, hi, confidence, nonnegative), self._last_peak
        if last is None or last[0] != asked:
            self._last_peak = last = asked, self._find_peak(*asked)
        return last[1]

    def _find_peak(
        self, lo: int, hi: int, confidence: float, nonnegative: bool
    ) -> tuple[Estimate, int]:
        steps, each = self._outline.steps.within(lo, hi), jointly(confidence, 2)
        lower, upper = (
            self._peak_at_least(steps, each),
            self._peak_at_most(steps, each, nonnegative),
        )
        steps = self._outline.cautious.within(lo, hi)
        best = int(steps.depths.argmax())
        value, cell = steps.depths[best], int(steps.cuts[best])
        if self._wavering[0]:
            guess = self._likely(steps).at_ranks(np.array([self._wavering[1]]))[0]
            value, cell = max(value, guess), (cell + int(steps.cuts[best + 1])) // 2
        lower = max(lower, 0.0) if nonnegative else lower
        upper = max(upper, lower)
        return Estimate(min(max(value, lower), upper), lower, upper, confidence) * self._unit, cell

    def distribution(
        self, lo: int, hi: int, confidence: float, nonnegative: bool
    ) -> DepthDistribution:
        """How many of the cells [lo, hi) have each depth."""
        steps, each = self._outline.steps.within(lo, hi), jointly(confidence, 2)
        cells = np.diff(steps.cuts).astype(np.float64)
        masses = self._masses_over(steps) if nonnegative else np.full(len(cells), np.inf)
        unsure = DepthCounts(steps.depths, cells * (masses > 0)).deepest_first()
        reach, energy = self._reaches(each).sum() + self._dust, self._energy(each)
        deep = _deepest_near(unsure, reach, energy, self._mass(lo, hi) if nonnegative else np.inf)
        mirrored = _deepest_near(DepthCounts(-unsure.depths, unsure.cells), reach, energy, np.inf)
        shallow = DepthCounts(
            np.maximum(-mirrored.depths, 0 if nonnegative else -np.inf), mirrored.cells
        )
        empty = cells[masses == 0].sum()
        guess = self._likely(self._outline.cautious.within(lo, hi))
        likely, shallow, deep = (
            DepthCounts(np.append(counted.depths * self._unit, 0), np.append(counted.cells, zeros))
            for counted, zeros in ((guess, 0), (shallow, empty), (deep, empty))
        )
        peak = self.peak(lo, hi, confidence, nonnegative)[0]
        return DepthDistribution(likely, shallow, deep, confidence).with_peak(peak)

    def _reaches(self, confidence: float) -> Floats:
        """By level: the most that any coefficient that is left can move a depth."""
        deviations = normal_quantile(confidence)
        return np.array([m.max() + deviations * math.sqrt(np.mean(m * m)) for m in self._moves])

    def _energy(self, confidence: float) -> float:
        """The most that the squared distances from the outline to the truth can add up to."""
        energies = _energies(self._outline.rest)
        if not (total := energies.sum()):
            return 0.0
        errors = energies / total * np.sqrt([2 / moves.size for moves in self._moves])
        return float(total * math.exp(normal_quantile(confidence) * math.hypot(*errors)))

    def _masses_over(self, steps: Steps) -> Floats:
        """The mass of the block that each step lies in."""
        cuts, means = self._outline.blocks
        blocks = steps.cuts[:-1] // cuts[1]
        return np.asarray(np.maximum(means[blocks] * (cuts[blocks + 1] - cuts[blocks]), 0))

    def _mass(self, lo: int, hi: int) -> float:
        """The mass of the blocks that the cells [lo, hi) meet."""
        masses = self._masses_over(self._outline.blocks.within(lo, hi))
        return float(masses.sum() + len(masses) * self._empty)

    def _peak_at_least(self, steps: Steps, confidence: float) -> float:
        """Some cell of a stretch has its mean, which only the wavelets over its ends can move."""
        top = largest_first(steps.depths, _MOST_TRIED)
        starts, ends, means = steps.cuts[top], steps.cuts[top + 1], steps.depths[top]
        for level, reach in zip(self._outline.rest, self._reaches(confidence), strict=True):
            inside = tent(starts, level.shift) + tent(ends, level.shift)
            means = means - reach * np.minimum(inside / (ends - starts), 1)
        cuts, exact = self._outline.blocks
        whole = exact[(cuts[:-1] >= steps.cuts[0]) & (cuts[1:] <= steps.cuts[-1])]
        best = float(whole.max(initial=means.max()))
        return float(best - self._dust)

    def _peak_at_most(self, steps: Steps, confidence: float, nonnegative: bool) -> float:
        """The highest unbiased reading of any cell, plus the noise in one reading.

        The true peak's cell does not depend on the hashes, so only its own noise must be allowed
        for. The highest stretches are halved level by level. Any other is taken to meet the
        largest buckets of all the levels below it.
        """
        starts, ends, depths = steps.cuts[:-1], steps.cuts[1:], steps.depths
        ceiling = math.inf
        if nonnegative:
            masses = self._masses_over(steps)
            if not (ceiling := masses.max()):
                return 0.0
            starts, ends, depths = starts[masses > 0], ends[masses > 0], depths[masses > 0]
        largest = [np.median(moves.max(axis=1)) for moves in self._moves]
        bound = -math.inf
        for level, below in zip(self._outline.rest, np.cumsum(largest[::-1])[::-1], strict=True):
            least = np.partition(depths, -_BEAM)[-_BEAM] if len(depths) > _BEAM else -np.inf
            kept = depths > max(least, depths.max() - below)
            bound = max(bound, depths[~kept].max(initial=-np.inf) + below)
            starts, ends, depths = _halves(level, starts[kept], ends[kept], depths[kept])
            if not len(depths):
                break
        rates, log_moments = self._noise_moments
        noise = ((log_moments - math.log(1 - confidence)) / rates).min(initial=sum(largest))
        return float(min(depths.max(initial=bound) + noise, ceiling + self._empty) + self._dust)

    @functools.cached_property
    def _noise_moments(self) -> tuple[Floats, Floats]:
        """Some rates r, and log E exp(r * noise) of a cell's reading, for Chernoff's bound.

        A reading's noise is a bucket drawn at random, or the median of three, so the buckets give
        its distribution, however heavy its tails are.
        """
        largest = max((moves.max() for moves in self._moves), default=0.0)
        rates = _RATES / largest if largest else _RATES[:0]
        log_moments = np.zeros(len(rates))
        for moves in self._moves:
            beyond = np.linspace(1, 0, moves.size + 1)
            chances = -np.diff(beyond if len(moves) == 1 else beyond**2 * (3 - beyond) / 2)
            log_moments += np.log(np.cosh(np.outer(rates, np.sort(moves, axis=None))) @ chances)
        return rates, log_moments

    @functools.cached_property
    def _floor(self) -> float:
        return float(self._outline.blocks.depths.min(initial=0))

    @functools.cached_property
    def _wavering(self) -> tuple[float, float]:
        """A depth's variance about the outline over its height, and the cells in one excursion.

        The variance grows with the depth, as that of a count does. Only energy that is spread over
        the whole axis counts: the exact blocks show what share that is, and cliffs are the rest.
        """
        blocks, rest, hashed = self._outline.blocks, self._outline.rest, self._outline.hashed
        heights = blocks.depths - self._floor
        pairs = heights[:-1] + heights[1:]
        jumps = np.diff(heights)[pairs > 0] / np.sqrt(pairs[pairs > 0])
        if not jumps.any():
            return 0.0, 1.0
        spread = min(typical_size(jumps) ** 2 * pairs.sum() / (np.diff(heights) ** 2).sum(), 1)
        energies = np.minimum(_energies(rest), spread * _energies(hashed))
        if not energies.any():
            return 0.0, 1.0
        # A random walk's energy doubles with the support. More is a slope, and peaks are level.
        supports = 2.0 ** np.array([level.shift for level in rest])
        rates = np.where(energies > 0, energies / supports, np.inf)
        energies = np.minimum(energies, supports * np.minimum.accumulate(rates[::-1])[::-1])
        scale = 2 ** np.average(np.log2(supports), weights=energies)
        return energies.sum() / (heights @ np.diff(blocks.cuts)), max(scale / _EXCURSIONS, 1)

    def _likely(self, steps: Steps) -> DepthCounts:
        """The steps' cells by depth, each depth spread out as a gamma distribution about it."""
        from scipy.special import gammainccinv

        depths = steps.depths
        counted = DepthCounts(depths, np.diff(steps.cuts).astype(np.float64)).deepest_first()
        if dispersion := self._wavering[0]:
            level = DepthCounts(*(part[counted.depths <= self._floor] for part in counted))
            heights, cells = _coarsened(
                DepthCounts(*(p[counted.depths > self._floor] for p in counted))
            )
            shapes = (heights - self._floor)[:, None] / dispersion
            spread = self._floor + dispersion * gammainccinv(shapes, (_TAIL[:-1] + _TAIL[1:]) / 2)
            counts = np.outer(cells, np.diff(_TAIL))
            counted = DepthCounts(np.append(level.depths, spread), np.append(level.cells, counts))
        return counted._replace(depths=np.rint(counted.depths)) if self._whole else counted


def _energies(levels: list[Level]) -> Floats:
    """By level: the sum over cells of the squares of what its wavelets add to the depth."""
    return np.array([(each.buckets**2).sum(axis=1).mean() / 2.0**each.shift for each in levels])


def _halves(level: Level, starts: Ints, ends: Ints, depths: Floats) -> tuple[Ints, Ints, Floats]:
    """Cut each stretch at the middle of the wavelet over it, and add the median reading of that."""
    positions = starts >> level.shift
    median, *others = level.read(positions)
    if others:
        median = np.maximum(np.minimum(*others), np.minimum(np.maximum(*others), median))
    moves, middles = median / 2.0**level.shift, (2 * positions + 1) << level.shift - 1
    starts, ends = (
        np.r_[starts, np.maximum(starts, middles)],
        np.r_[np.minimum(ends, middles), ends],
    )
    real = starts < ends
    return starts[real], ends[real], np.r_[depths + moves, depths - moves][real]


def _ranks(cells: float) -> Floats:
    """Some hundreds of whole numbers from 0 to `cells`, closest together at both ends."""
    near = np.geomspace(1, cells, 192)
    return np.unique(np.rint(np.r_[near, cells - near, np.linspace(0, cells, 501)])).clip(0, cells)


def _coarsened(counted: DepthCounts) -> DepthCounts:
    """Counts in falling order, with neighbouring depths joined at their mean."""
    if not len(counted.cells):
        return counted
    groups = np.searchsorted(_ranks(counted.cells.sum()), np.cumsum(counted.cells))
    cells, masses = (np.bincount(groups, counted.cells * part) for part in (1, counted.depths))
    return DepthCounts(masses[cells > 0] / cells[cells > 0], cells[cells > 0].astype(np.float64))


def _deepest_near(counted: DepthCounts, reach: float, energy: float, mass: float) -> DepthCounts:
    """A bound on each rank's depth, among all the counts that could be the true ones.

    No cell moves by more than `reach`. The squared moves add up to at most `energy`, so fewer than
    n cells move by more than the root of `energy / n`. If the depths are not negative and add up
    to `mass`, the k-th deepest is at most `mass / k`.
    """
    if not energy or not len(counted.cells):
        return counted
    ranks = _ranks(counted.cells.sum())
    firsts = ranks[:-1, None] + 1
    moved = np.ceil(firsts * np.r_[2.0 ** -np.arange(0, 16, 0.5), 1 - 2.0 ** -np.arange(2, 12)])
    bounds = counted.at_ranks(firsts - moved + 1) + np.minimum(np.sqrt(energy / moved), reach)
    return DepthCounts(np.minimum(bounds.min(axis=1), mass / firsts[:, 0]), np.diff(ranks))
