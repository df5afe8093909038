"""Decides whether an axis holds labels or sparse ids, and how crowded they are.

Below the grid, ordinary data is best guessed to spread evenly over a block. A label does the
opposite: all of it lies in one cell, and a query for that cell probably names a label that exists.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.kernels.arrays import Floats, Ints, Words
from beam_sketches.sketches.wavelet.grid import grid_coefficients, invert
from beam_sketches.sketches.wavelet.kernels.labels import (
    REST,
    SCRATCH_SHAPE,
    LabelModel,
    follow_labels,
)
from beam_sketches.sketches.wavelet.kernels.paths import new_steps
from beam_sketches.sketches.wavelet.kernels.tables import node_levels, node_words
from beam_sketches.sketches.wavelet.layout import WaveletLayout

# Events of one cell leave as much in the finest table as in one three levels up. Longer ones
# leave at most half as much.
_LEVELS_COMPARED, _SINGLE_CELLS_FROM = 3, 0.6
# A narrow table measures its energy only roughly, so a lesser crowd than this is not believed.
_CLEAR_CROWD = 1.5
# The odds that a query names no label that was seen.
_UNSEEN_LABEL, _UNSEEN_ID = 0.1, 1.0
# Ids can be told from their neighbours while each has this many counters in the axis's totals.
_COUNTERS_AN_ID, _HOPELESS_LOAD = 4, 10
# Integers that fill more of their axis than one cell in this many are not sparse.
_CELLS_AN_ID = 4
# A single cell is often asked about at random, as in a scan, so it is taken for an id only on
# evidence that leaves this little doubt. A side of one cell on a longer box is seldom an accident.
_SURE = 0.05
_FULL = 0.95
# Masses are never taken to be more alike than this relative variance, as it is measured roughly.
_LEAST_VARIATION, _MOST_VARIATION = 0.15, 100
_TINY = 1e-140

# Noise is a mixture of normals with these deviations, as shares of the largest bucket, and of none.
_NOISE_SIZES = 0.4 ** np.arange(7)
_MOST_BUCKETS, _FITTING_ROUNDS = 256, 12
_NEAR_LEVELS, _ALIKE_WIDTHS = 4, 1.4
# Each size of noise is given this part of a bucket, so that none is ruled out.
_PRIOR_BUCKETS = 0.05
_GRAIN_BLUR = 0.4


class LabelReader:
    """Works out what share of its block's mass each queried label has, from the counters.

    Args:
        layout: Where the coefficients are.
        counters: The counters.
        squares: By table: the sum of the squared coefficients.
        axes: The axes that may hold labels or ids, and for each whether they are hashed.
    """

    def __init__(
        self, layout: WaveletLayout, counters: Floats, squares: Floats, axes: dict[int, bool]
    ) -> None:
        self._layout, self._counters, self._squares, self._axes = layout, counters, squares, axes
        self._models: dict[int, LabelModel | None] = {}

    def follow(
        self, lo: Ints, hi: Ints, wanted: NDArray[np.bool_], nonnegative: bool
    ) -> tuple[Ints, Floats]:
        """For the `wanted` of (n, d) boxes: the `labels` and `keeps` that `shrunk_sums` takes."""
        layout, thin = self._layout, hi - lo == 1
        labels, keeps = np.full(lo.shape, -1), np.empty((0, max(layout.table_shape)))
        for axis, hashed in self._axes.items():
            rows = (thin[:, axis] & wanted).nonzero()[0]
            if len(rows) and axis not in self._models:
                self._models[axis] = _model(layout, self._counters, self._squares, axis, hashed)
            if not len(rows) or (model := self._models[axis]) is None:
                continue
            cells, which = np.unique(lo[rows, axis], return_inverse=True)
            shares, doubts = np.ones((len(cells), keeps.shape[1])), np.empty(len(cells))
            room = new_steps(axis + 1), np.empty(SCRATCH_SHAPE), shares, doubts
            follow_labels(self._counters, layout.plan, axis, model, nonnegative, cells, *room)
            # An integer that seems to be no id is read like any other cell.
            followed = hashed | (doubts[which] < np.where(thin[rows].all(axis=1), _SURE, 0.5))
            shares[doubts >= 0.5, REST] = 0
            labels[rows, axis] = np.where(followed, which + len(keeps), -1)
            keeps = np.vstack([keeps, shares])
        return labels, keeps


class _Census(NamedTuple):
    """How many labels an axis has, and how their masses vary."""

    labels: float
    crowd: Floats
    """By level: how many other labels share a label's block."""
    usual: float
    evenness: float


def _model(
    layout: WaveletLayout, counters: Floats, squares: Floats, axis: int, hashed: bool
) -> LabelModel | None:
    """Describe an axis of `hashed` labels, or one of integers. None if those are not sparse ids."""

    def by_level(column: NDArray[Any]) -> NDArray[Any]:
        tables = np.moveaxis(column.reshape(layout.table_shape), axis, 0)
        return tables.reshape(len(tables), -1)

    grid, cells = layout.grid_levels[axis], layout.shape[axis]
    if layout.bits[axis] - grid < (1 if hashed else _LEVELS_COMPARED):
        return None
    if not hashed and not _single_cells(by_level(squares), by_level(layout.columns.widths)):
        return None
    # These are the tables of the totals over the other axes.
    totals, offsets, widths, rows = (by_level(each)[:, 0] for each in (squares, *layout.columns))
    lengths = widths * np.maximum(rows, 1)
    tables = [counters[offset:][:length] for offset, length in zip(offsets, lengths, strict=True)]
    census = _count_labels(tables, totals, rows, cells, hashed)

    unseen = _UNSEEN_LABEL
    if not hashed:
        load = census.labels * _COUNTERS_AN_ID / lengths.sum()
        if load > _HOPELESS_LOAD or census.labels * _CELLS_AN_ID > cells:
            return None
        unseen = _UNSEEN_ID + load**4
    # A cell with no label lies in an occupied block less and less often, level by level.
    crowd = np.append(census.crowd[0], census.crowd)
    occupied = 1 - 1 / (1 + crowd)
    leaves = -unseen * np.diff(occupied) / (1 + unseen * occupied[:-1])
    shape = census.evenness
    pair_odds = shape**shape * math.gamma(shape) / math.gamma(2 * shape) if shape else 1.0
    profiles, others, words = _profiles(layout, counters, axis)
    # Tables of labels have the same energy at every level, and the grid's is known exactly.
    energies = squares[others + grid * math.prod(layout.table_shape[axis + 1 :])]
    noise = _fit_noise(tables, widths, rows > 0)
    return LabelModel(
        crowd / 2, leaves, *noise, census.usual, shape, pair_odds, profiles, others, words, energies
    )


def _count_labels(
    tables: list[Floats], squares: Floats, rows: Ints, cells: int, hashed: bool
) -> _Census:
    """Take a census from each level's table of totals, its sum of `squares` and its `rows`."""
    bits, levels = len(tables) - 1, np.arange(len(tables))
    exact = int(np.append(rows, 1).nonzero()[0][0]) - 1
    # The sums of the squared masses of the labels, and by level of the blocks.
    alone = float(squares[-max((bits - exact) // (2 if hashed else 4), 1) :].mean())
    together = np.cumsum(squares * 2.0 ** np.maximum(levels - 1, 0)) / 2.0**levels
    if together[-1] > (1 + _CLEAR_CROWD) * alone:
        alone = float(together[-1])  # Neighbouring ids cancel in the finest coefficients.
    # Labels are counted by the share of the last exact table that they fill, if that is not all.
    used = np.count_nonzero(tables[exact]) / (len(tables[exact]) + 1)
    count = max(-len(tables[exact]) * math.log1p(-used), 1.0)

    # Ids need not be spread evenly, so the crowd is also measured by energy.
    blocks = np.ceil(cells / 2.0 ** (bits - levels))
    measured = together / alone - 1 if alone else np.zeros(bits + 1)
    clear = exact if hashed else max(exact, *np.flatnonzero(measured > _CLEAR_CROWD), 0)
    measured[clear:] = measured[clear] / 2.0 ** levels[: bits + 1 - clear]
    counted = used < _FULL and measured[exact] < 2 * count / blocks[exact] + _CLEAR_CROWD
    crowd = count / blocks if counted else np.maximum(count / blocks, measured)

    total, evenness = abs(float(tables[0][0])), 0.0
    count = count if counted or not alone else max(count, total**2 / alone)
    usual = max(total / count, _TINY)
    energy = max(together[exact] - total**2 / blocks[exact], 0.0) if counted else alone
    if energy > _MOST_VARIATION * count * usual**2:
        usual = math.sqrt(energy / count)  # The totals cancel, or one label dwarfs the others.
    elif counted:
        evenness = 1 / (max(energy / count / usual**2 - 1, 0) + _LEAST_VARIATION)
    return _Census(count, np.minimum.accumulate(crowd), float(usual), float(evenness))


def _profiles(layout: WaveletLayout, counters: Floats, axis: int) -> tuple[Floats, Ints, Words]:
    """Each block's coefficients on the other axes, with those nodes' tables and hashes."""
    profiles = np.moveaxis(invert(grid_coefficients(layout, counters), axis), axis, 0)
    others = [other for other in range(len(layout.bits)) if other != axis]
    tables, words = np.zeros(1, np.int64), np.ones(1, np.uint64)
    for other, count in zip(others, profiles.shape[1:], strict=True):
        nodes, stride = np.arange(count), math.prod(layout.table_shape[other + 1 :])
        tables = np.add.outer(tables, node_levels(nodes) * stride).ravel()
        words = np.outer(words, node_words(nodes, layout.plan.keys[other])).ravel()
    return np.ascontiguousarray(profiles.reshape(len(profiles), -1)), tables, words


def _single_cells(squares: Floats, widths: Ints) -> bool:
    """Whether events are one cell long on an axis, from its (levels, other tables) energies."""
    finest, coarser = squares[-1], squares[-1 - _LEVELS_COMPARED]
    trust = np.minimum(widths[-1], widths[-1 - _LEVELS_COMPARED]) / (finest + coarser + 1e-300)
    return bool(trust @ finest > _SINGLE_CELLS_FROM * (trust @ coarser))


def _fit_noise(
    tables: list[Floats], widths: Ints, hashed: NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """Fit each level's buckets as a mixture of normals, by expectation-maximisation.

    A narrow table has too few buckets for that, so it borrows those of similar tables near it.
    """
    samples = [table[:_MOST_BUCKETS] for table in tables]
    level = np.repeat(np.arange(len(tables)), [len(sample) for sample in samples])
    buckets = np.abs(np.concatenate(samples)) * hashed[level]
    largest = max(buckets.max(), _TINY)
    # Buckets are classed by size, at two classes to each size of noise. The last holds the rest.
    edges = np.sqrt(_NOISE_SIZES[1]) ** np.arange(1, 2 * len(_NOISE_SIZES) + 2)
    counts = np.zeros((len(tables), len(edges) + 1))
    np.add.at(counts, (level, np.digitize(buckets / largest, edges)), hashed[level])
    near = np.abs(np.arange(len(tables))[:, None] - np.arange(len(tables))) <= _NEAR_LEVELS
    alike = np.maximum.outer(widths, widths) < _ALIKE_WIDTHS * np.minimum.outer(widths, widths)
    counts = (near & alike) @ counts
    sizes = np.append(_NOISE_SIZES / 1.5, 1e-9)
    inside = np.vectorize(math.erf)(edges / sizes[:, None] / math.sqrt(2))
    chances = -np.diff(inside, prepend=1, append=0)
    shares = np.ones((len(tables), len(sizes)))
    for _ in range(_FITTING_ROUNDS):
        shares = shares * ((counts / (shares @ chances)) @ chances.T) + _PRIOR_BUCKETS
    shares[~hashed] = sizes == sizes[-1]
    # Equal labels make whole-numbered noise, in which no collision is as likely as a small one.
    grain = buckets[buckets > 0].min(initial=largest)
    return np.hypot(sizes * largest, _GRAIN_BLUR * grain), shares / shares.sum(
        axis=1, keepdims=True
    )
