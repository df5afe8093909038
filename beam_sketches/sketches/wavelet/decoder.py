"""Range sums with intervals, from one state of a WaveletSketch's counters."""

import functools
import math

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.estimate import Estimate, normal_quantile
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.wavelet.depths import DepthReader
from beam_sketches.sketches.wavelet.grid import BlockGrid
from beam_sketches.sketches.wavelet.kernels.conclude import USELESS_VARIANCE, Allowance, conclude
from beam_sketches.sketches.wavelet.kernels.moments import CLASSES, MOMENTS, SQUARES, measure_tables
from beam_sketches.sketches.wavelet.kernels.paths import new_steps
from beam_sketches.sketches.wavelet.kernels.shrink import shrunk_sums
from beam_sketches.sketches.wavelet.kernels.unbiased import (
    COVERING,
    INNER,
    ITSELF,
    SUM,
    SUM_VARIANCE,
    unbiased_sums,
)
from beam_sketches.sketches.wavelet.labels import LabelReader
from beam_sketches.sketches.wavelet.layout import WaveletLayout
from beam_sketches.sketches.wavelet.rounding_errors import SweptCounters

_BATCH = 2**15
"""How many boxes are decoded at once, which bounds the scratch space."""

# Fourth powers of counters are taken, so the largest square must be well within a float's range.
_SAFE_SQUARES = 1e-60, 1e100
# A block may be this share of all mass below zero and still pass for rounding.
_NEGLIGIBLE_MASS = 1e-6


class Decoder:
    """Everything that queries derive from the counters.

    Making one reads the counters once. Nothing is carried over from an earlier state, so equal
    counters give equal answers.

    Args:
        layout: Where the coefficients are.
        swept: The counters, less any dust.
        signed: Whether a negative weight or factor was ever seen.
        label_axes: The axes that may hold labels or ids, and for each whether they are hashed.
    """

    def __init__(
        self, layout: WaveletLayout, swept: SweptCounters, signed: bool, label_axes: dict[int, bool]
    ) -> None:
        self._layout, self._swept, self._signed = layout, swept, signed
        self._counters, self._unit = swept.counters, 1.0
        self._moments, whole = self._measure()
        if not _SAFE_SQUARES[0] < self._moments[SQUARES].max() < _SAFE_SQUARES[1]:
            # Scaling by a power of two is exact.
            self._unit = 2.0 ** (math.frexp(np.abs(self._counters).max())[1] - 1)
            self._counters = self._counters / self._unit
            self._moments = self._measure()[0]
        exact = whole * 2.0**53 / self._unit
        self._allowance = Allowance(
            rounding.LONG_SUM if signed else rounding.SHORT_SUM,
            swept.dust / self._unit,
            exact / 2.0 ** sum(layout.grid_levels),
            exact / 2.0 ** sum(layout.bits),
        )
        self._labels = LabelReader(layout, self._counters, self._moments[SQUARES], label_axes)

    def _measure(self) -> tuple[Floats, bool]:
        tables = self._layout.plan.tables
        moments = np.zeros((MOMENTS, len(tables)))
        return moments, measure_tables(self._counters, tables, np.zeros((CLASSES, 2)), moments)

    @functools.cached_property
    def grid(self) -> BlockGrid:
        """The exact masses of the grid's blocks."""
        return BlockGrid(self._layout, self._swept.counters)

    @functools.cached_property
    def dust(self) -> float:
        """The size up to which the sum of a region may be nothing but rounding."""
        heaviest = float(np.abs(self.grid.masses).max())
        rounded = heaviest >= self._allowance.exact_bounds * self._unit
        return self._swept.dust + rounded * rounding.FEW_OPERATIONS * heaviest

    @functools.cached_property
    def depths(self) -> DepthReader:
        """The peak and the distribution of depths, if there is one axis."""
        allowances = self._swept.dust, self._dust_in_a_block
        return DepthReader(self._layout, self._counters, self._unit, *allowances)

    def cell_depths(self, lo: Ints, hi: Ints) -> Floats:
        """The depths in one (d,) box, if there is a counter for every cell."""
        depths = self.grid.masses[tuple(map(slice, lo, hi))]
        return np.asarray(depths * (np.abs(depths) > self._dust_in_a_block))

    @functools.cached_property
    def _dust_in_a_block(self) -> float:
        """Coarse coefficients are long sums, whose rounding reaches even the empty blocks."""
        return self.dust and self.dust + rounding.LONG_SUM * float(np.abs(self.grid.masses).max())

    @functools.cached_property
    def _shows_negative_mass(self) -> bool:
        if not self._signed:
            return False
        masses = self.grid.masses
        return bool(
            masses.min() < -_NEGLIGIBLE_MASS * abs(self._swept.counters[0]) - self._swept.dust
        )

    @functools.cached_property
    def _roughness(self) -> Floats:
        """By table: a coefficient's variance over its block's squared mass."""
        energies = self._moments[SQUARES] / self._layout.supports
        # The energy of all coarser tables is that of the block masses that a table splits.
        coarser = energies.reshape(self._layout.table_shape)
        for axis in range(coarser.ndim):
            coarser = coarser.cumsum(axis)
        # Where everything coarser cancels, a table's energy is all there is to go by.
        least = energies * rounding.SHORT_SUM + 1e-300
        return np.asarray(energies / np.maximum(coarser.take(self._layout.parents), least))

    def check_nonnegative(self) -> None:
        """Refuse a caller's word that no depth is negative, if the grid shows otherwise."""
        if self._shows_negative_mass:
            raise SketchError("nonnegative=True, but the sketch shows a region of negative depth")

    def range_sums(self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool) -> Estimate:
        """The sums of (n, d) boxes of cells, as arrays."""
        if nonnegative:
            self.check_nonnegative()
        answers = np.empty((3, len(lo)))
        for start in range(0, len(lo), _BATCH):
            rows = slice(start, start + _BATCH)
            answers[:, rows] = self._decode(lo[rows], hi[rows], confidence, nonnegative)
        value, lower, upper = answers if self._unit == 1 else answers * self._unit
        return Estimate(value, lower, upper, confidence)

    def _decode(self, lo: Ints, hi: Ints, confidence: float, bounded: bool) -> Floats:
        layout, plan, deviations = self._layout, self._layout.plan, normal_quantile(confidence)
        lo = np.array(lo, np.int64, order="C")
        hi = np.ascontiguousarray(layout.with_padding(lo, hi))
        steps = new_steps(len(plan.bits))
        readings, answers = np.zeros((3, 4, len(lo))), np.zeros((3, len(lo)))
        hopeless = max(USELESS_VARIANCE, 1 / max(deviations**2, 1e-30)) if bounded else np.inf
        unbiased_sums(self._counters, plan, self._moments, lo, hi, hopeless, steps, readings)
        wanted = readings[ITSELF, SUM_VARIANCE] > 0
        if bounded:
            wanted &= readings[INNER, SUM] < readings[COVERING, SUM]
        if wanted.any():
            # Deletions that only undo insertions are common, so the value goes by how the grid
            # looks. The interval takes no such chance.
            nonnegative = bounded or bool(self._counters[0] > 0 and not self._shows_negative_mass)
            room = math.prod(2 * levels for levels in layout.table_shape)
            shrunk_sums(
                self._counters,
                plan,
                layout.bits,
                self._moments,
                self._roughness,
                nonnegative,
                lo,
                hi,
                wanted,
                *self._labels.follow(lo, hi, wanted, nonnegative),
                steps,
                np.empty((2, room)),
                answers[0],
            )
        conclude(readings, bounded, deviations, 1 / (1 - confidence), self._allowance, answers)
        return answers
