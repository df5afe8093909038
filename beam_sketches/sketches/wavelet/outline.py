"""On one axis: the step function that the counters show, and how far the truth can be from it.

The exact levels give each block's mean depth. Finer coefficients are hashed, and most are lost in
each other's noise. The large ones, from cliffs and spikes, are not: they lie beside a jump that
the coarser levels already show, or they stand out in every row. Level by level, these are fitted
to the buckets and subtracted. No coefficient that is left is much larger than the largest bucket
that is left, so a feature that was missed widens the bounds and does not break them.
"""

import math
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.wavelet.grid import invert
from beam_sketches.sketches.wavelet.kernels.tables import (
    SECOND_ROW,
    THIRD_ROW,
    bucket_of,
    node_words,
)
from beam_sketches.sketches.wavelet.layout import WaveletLayout
from beam_sketches.sketches.wavelet.rounding_errors import are_whole

_ROW_FACTORS = np.array([[1], [SECOND_ROW], [THIRD_ROW]], np.uint64)

_MOST_SCANNED = 2**17
"""How many wavelets of a level are tested for standing out."""
_FALSE_ALARM = 0.005
"""The chance that the n-th wavelet to be tested stands out by luck is this over n."""
_SIGNIFICANT = 2.5
"""A fitted coefficient is kept if it is this many standard errors from zero."""
_CAUTION = 1.5
"""In standard errors."""
_DOMINANT = 0.8
"""Of wavelets that share all their buckets, one is fitted if it has this share of their sizes."""
_BELIEVABLE = 4
"""How many times its expected size a coefficient may be, on the word of a single row."""
_FITS, _MOST_ITERATIONS = 3, 100
_MEDIAN_SIZE = 0.6745
"""Of a standard normal variable."""


class Level(NamedTuple):
    """One hashed level.

    Attributes:
        shift: A wavelet lies over 2^shift cells. Its position is any of those, shifted right.
        first_node: The number under which the wavelet at position zero is hashed.
        key: The hash's key.
        buckets: (rows, width) sums of coefficients.
    """

    shift: int
    first_node: int
    key: np.uint64
    buckets: Floats

    def places(self, positions: Ints) -> tuple[Ints, Floats]:
        """(rows, n): each wavelet's index into the flattened buckets, and its sign there."""
        rows, width = self.buckets.shape
        words = node_words(self.first_node + positions, self.key) * _ROW_FACTORS[:rows]
        columns = bucket_of.py_func(words, width).view(np.int64)  # type: ignore[attr-defined]
        return columns + width * np.arange(rows)[:, None], np.copysign(1.0, words.view(np.int64))

    def read(self, positions: Ints) -> Floats:
        """(rows, n): each row's reading of some coefficients."""
        indices, signs = self.places(positions)
        return np.asarray(self.buckets.take(indices) * signs)

    def without(self, positions: Ints, coefficients: Floats) -> "Level":
        """The level once these coefficients are subtracted."""
        indices, signs = self.places(positions)
        taken = np.bincount(indices.ravel(), (signs * coefficients).ravel(), self.buckets.size)
        return self._replace(buckets=self.buckets - taken.reshape(self.buckets.shape))


class Steps(NamedTuple):
    """A step function: `depths[i]` holds from `cuts[i]` up to `cuts[i + 1]`."""

    cuts: Ints
    depths: Floats

    def within(self, lo: int, hi: int) -> "Steps":
        """The part over the cells [lo, hi)."""
        first, end = np.searchsorted(self.cuts, lo, "right") - 1, np.searchsorted(self.cuts, hi)
        return Steps(np.clip(self.cuts[first : end + 1], lo, hi), self.depths[first:end])

    def at(self, cells: Ints) -> Floats:
        """The depths of some cells."""
        return np.asarray(self.depths[np.searchsorted(self.cuts, cells, "right") - 1])

    def plus(self, shift: int, positions: Ints, left: Floats, right: Floats) -> "Steps":
        """Add to the two halves of the stretches of 2^shift cells at some rising `positions`."""
        if not len(positions):
            return self
        # Coarser stretches came first, so no cut lies inside these but the end of the axis.
        edges = np.minimum(
            (positions[:, None] << shift) + (np.arange(3) << shift - 1), self.cuts[-1]
        )
        new = np.unique(edges[self.cuts[np.searchsorted(self.cuts, edges)] != edges])
        places = np.searchsorted(self.cuts, new)
        cuts, depths = (
            np.insert(self.cuts, places, new),
            np.insert(self.depths, places, self.at(new)),
        )
        for starts, added in ((edges[:, 0], left), (edges[:, 1], right)):
            inside = starts < cuts[-1]
            depths[np.searchsorted(cuts, starts[inside])] += added[inside]
        return Steps(cuts, depths)


class Outline(NamedTuple):
    """What one state of the counters says about the depths.

    Attributes:
        blocks: The exact mean depth of each block.
        steps: The blocks, with the fitted detail added.
        cautious: The same, drawn back towards the blocks by the error of fitting. The highest of
            many fitted steps is likely to be one that noise helped.
        rest: The hashed levels of the truth less `steps`, coarsest first.
        hashed: The same levels with nothing fitted.
    """

    blocks: Steps
    steps: Steps
    cautious: Steps
    rest: list[Level]
    hashed: list[Level]


def trace_outline(layout: WaveletLayout, counters: Floats, dust: float, empty: float) -> Outline:
    """Decode a sketch with one axis. A bucket up to `dust` is zero, as is a block up to `empty`."""
    (cells,), (bits,) = layout.shape, layout.bits
    tables = layout.plan.tables.tolist()
    exact = next((number for number, table in enumerate(tables) if table[2]), bits + 1)
    heap = np.zeros(1 << exact - 1)
    for number, (offset, width, _) in enumerate(tables[:exact]):
        heap[1 << number >> 1 :][:width] = counters[offset : offset + width]
    cuts = np.append(np.arange(0, cells, 1 << bits - exact + 1), cells)
    masses = invert(heap, 0)[: len(cuts) - 1]
    steps = blocks = Steps(cuts, masses * (np.abs(masses) > empty) / np.diff(cuts))

    variances = Steps(cuts, np.zeros(len(masses)))
    whole, rest, hashed = are_whole(counters), [], []
    for number, (offset, width, rows) in enumerate(tables[exact:], exact):
        buckets = counters[offset : offset + rows * width].reshape(rows, width)
        level = Level(bits - number + 1, 1 << number - 1, layout.plan.keys[0], buckets)
        # The last block's mean stops at the end of the axis, which is a cliff to the wavelets.
        cliff = blocks.depths[-1:] * tent(cuts[-1:], level.shift)
        hashed.append(level := level.without(cuts[-1:] >> level.shift, cliff))
        positions, coefficients = _large_coefficients(level, steps, blocks)
        if whole:
            last = cliff * (positions == cells >> level.shift)
            coefficients = np.rint(coefficients + last) - last
        moves = coefficients / 2.0**level.shift
        steps = steps.plus(level.shift, positions, moves, -moves)
        left = level.without(positions, coefficients).buckets
        # Fitting hides some of the noise in the buckets, and adds as much to the coefficients.
        used = len(positions) / left.size
        crumbs = dust + (not whole) * rounding.LONG_SUM * np.abs(buckets).max()
        left = left * (np.abs(left) > crumbs) * math.sqrt((1 + used) / (1 - used))
        rest.append(level._replace(buckets=left))
        doubts = np.full(len(positions), np.mean((left / 2.0**level.shift) ** 2) / rows)
        variances = variances.plus(level.shift, positions, doubts, doubts)
    margins = _CAUTION * np.sqrt(variances.depths)
    cautious = blocks.at(steps.cuts[:-1]).clip(steps.depths - margins, steps.depths + margins)
    if blocks.depths.min() >= 0 < blocks.depths.max():
        # Most likely no depth is negative, and so an empty block is empty all through.
        cautious = np.maximum(cautious, 0) * (blocks.at(steps.cuts[:-1]) > 0)
    return Outline(blocks, steps, Steps(steps.cuts, cautious), rest, hashed)


def tent(edges: Ints, shift: int) -> Ints:
    """How far each edge lies inside its wavelet of 2^shift cells, from the nearer end."""
    inside = edges & (1 << shift) - 1
    return np.asarray(np.minimum(inside, (1 << shift) - inside))


def typical_size(numbers: Floats) -> float:
    """The standard deviation of numbers about zero, if they are normal but for a few large ones."""
    return float(np.median(np.abs(numbers))) / _MEDIAN_SIZE


def _large_coefficients(level: Level, steps: Steps, blocks: Steps) -> tuple[Ints, Floats]:
    """The rising positions, and the values, of the coefficients that can be told from noise."""
    rows, width = level.buckets.shape
    # Most buckets must stay free to show the noise. One row cannot check itself, so takes fewer.
    room, noise = width * rows * rows // 9, typical_size(level.buckets)
    positions, sizes = _beside_jumps(steps, level.shift, room)
    left, values, crumbs = level, np.empty(0), rounding.LONG_SUM * np.abs(level.buckets).max()
    for attempt in range(_FITS):
        if attempt == 1 and rows > 1 and np.abs(left.buckets).max() > crumbs:
            found, readings = _standing_out(left, _under_roughest(blocks, level.shift))
            positions, sizes = _largest(np.r_[positions, found], np.r_[sizes, readings], room)
        fitted, values = _fit(level, positions, sizes, noise)
        left = level.without(fitted, values)
        noise = typical_size(left.buckets) / math.sqrt(1 - len(fitted) / left.buckets.size)
        kept = np.abs(values) > _SIGNIFICANT * noise / math.sqrt(rows)
        fitted, values = fitted[kept], values[kept]
        if attempt:
            positions, sizes = fitted, np.abs(values)
    return fitted, values


def _beside_jumps(steps: Steps, shift: int, count: int) -> tuple[Ints, Floats]:
    """The wavelets on either side of the largest jumps, and the coefficient that each may have."""
    jumps = np.abs(np.diff(steps.depths))
    top = np.flatnonzero(jumps > rounding.LONG_SUM * np.abs(steps.depths[1:]))
    top = top[largest_first(jumps[top], count)]
    cuts, sizes = steps.cuts[1:-1][top], jumps[top] * 2.0 ** (shift - 1)
    return _largest(np.r_[cuts - 1, cuts] >> shift, np.r_[sizes, sizes], count)


def _under_roughest(blocks: Steps, shift: int) -> Ints:
    """The wavelets under the blocks that differ most from their neighbours, those first."""
    each = -(-int(blocks.cuts[1]) >> shift)
    bends = np.abs(np.diff(np.pad(blocks.depths, 1, "edge"), 2))
    firsts = blocks.cuts[largest_first(bends, _MOST_SCANNED // each)] >> shift
    positions = (firsts[:, None] + np.arange(each if len(firsts) else 0)).ravel()
    return np.asarray(positions[positions <= blocks.cuts[-1] - 1 >> shift])


def _standing_out(level: Level, positions: Ints) -> tuple[Ints, Floats]:
    """Those wavelets whose rows agree on a size that chance collisions would seldom give."""
    readings = level.read(positions)
    agreed = np.maximum(readings.min(axis=0), -readings.max(axis=0))
    ranks = np.flatnonzero(agreed > _SIGNIFICANT * typical_size(level.buckets))
    chance = np.full(len(ranks), 2.0)
    for row in np.sort(np.abs(level.buckets)):
        chance *= (1 - np.searchsorted(row, agreed[ranks]) / len(row)) / 2
    ranks = ranks[chance * (ranks + 1) < _FALSE_ALARM]
    return positions[ranks], agreed[ranks]


def _fit(level: Level, positions: Ints, sizes: Floats, noise: float) -> tuple[Ints, Floats]:
    """Least squares, with each coefficient drawn towards zero as far as `noise` exceeds its size.

    Wavelets that are expected to be lost in the noise, or that share all their buckets with
    another of about their size, are left out.
    """
    positions, sizes = positions[sizes > noise], sizes[sizes > noise]
    indices, signs = level.places(positions)
    keys = level.buckets.size ** np.arange(len(indices)) @ indices
    twins = np.unique(keys, return_inverse=True)[1]
    alone = sizes > _DOMINANT * np.bincount(twins, sizes)[twins]
    indices, signs, pull = indices[:, alone], signs[:, alone], (noise / sizes[alone]) ** 2

    def read(buckets: np.ndarray) -> Floats:
        return np.asarray((buckets.take(indices) * signs).sum(axis=0))

    # Conjugate gradients. SciPy's cannot stop at an absolute error in every supported version.
    values, gap = np.zeros(len(pull)), read(level.buckets)
    direction, error = gap, gap @ gap
    enough = max(len(gap) * (noise / 10) ** 2, float(error) * rounding.FEW_OPERATIONS**2)
    for _ in range(_MOST_ITERATIONS):
        if error <= enough:
            break
        effect = read(np.bincount(indices.ravel(), (signs * direction).ravel())) + pull * direction
        step = error / (direction @ effect)
        values, gap = values + step * direction, gap - step * effect
        direction, error = gap + gap @ gap / error * direction, gap @ gap
    # One row has nothing to refute a collision with, but that the value is too large to be true.
    believed = (len(indices) > 1) | (np.abs(values) < _BELIEVABLE * (sizes[alone] + noise))
    return positions[alone][believed], values[believed]


def largest_first(sizes: Floats, count: int) -> Ints:
    """The indices of the `count` largest, largest first."""
    some = np.argpartition(-sizes, count)[:count] if count < len(sizes) else np.arange(len(sizes))
    return np.asarray(some[np.argsort(-sizes[some], kind="stable")])


def _largest(positions: Ints, sizes: Floats, count: int) -> tuple[Ints, Floats]:
    """The `count` distinct positions of the largest sizes, in rising order."""
    order = np.argsort(-sizes, kind="stable")
    positions, firsts = np.unique(positions[order], return_index=True)
    kept = np.sort(np.argsort(firsts)[:count])
    return positions[kept], sizes[order][firsts[kept]]
