"""Finds a WaveletSketch's largest coefficients: the exact ones, and with search tables the rest."""

import functools
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.hashing import expand_seed
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.estimate import jointly
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.wavelet.kernels import search as kernel
from beam_sketches.sketches.wavelet.kernels.search import MEASURING_ROWS, NAMING_ROWS, SearchTables
from beam_sketches.sketches.wavelet.kernels.tables import node_levels
from beam_sketches.sketches.wavelet.layout import WaveletLayout

_LEAST_BUCKETS = 8
_PEELING_ROUNDS = 6
_SIGNIFICANT_DEVIATIONS = 5


class FoundCoefficients(NamedTuple):
    """Orthonormal Haar coefficients: (n, d) nodes, values and intervals' half-widths."""

    nodes: Ints
    values: Floats
    errors: Floats

    def largest(self, count: int) -> "FoundCoefficients":
        """The `count` largest non-zero ones, largest first."""
        order = np.argsort(-np.abs(self.values), kind="stable")[:count]
        order = order[self.values[order] != 0]
        return FoundCoefficients(self.nodes[order], self.values[order], self.errors[order])

    def join(self, other: "FoundCoefficients") -> "FoundCoefficients":
        """Both sets together."""
        return FoundCoefficients(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


def exact_coefficients(
    layout: WaveletLayout, counters: Floats, count: int
) -> tuple[FoundCoefficients, float]:
    """The largest coefficients of the exact tables, and the energy of the others there."""
    offsets, widths, rows = layout.columns
    scales = np.repeat((rows == 0) / np.sqrt(layout.supports), widths * np.maximum(rows, 1))
    values = counters[: len(scales)] * scales
    order = np.argpartition(-np.abs(values), min(count, len(values) - 1))
    chosen = np.sort(order[:count])
    chosen = chosen[values[chosen] != 0]
    tables = np.searchsorted(offsets, chosen, side="right") - 1
    position, nodes = chosen - offsets[tables], np.empty((len(chosen), len(layout.bits)), np.int64)
    for axis, levels in reversed(list(enumerate(np.unravel_index(tables, layout.table_shape)))):
        position, spot = np.divmod(position, layout.plan.positions[axis, levels])
        nodes[:, axis] = (1 << levels >> 1) + spot
    found = FoundCoefficients(nodes, values[chosen], np.zeros(len(chosen)))
    return found, float(np.square(values[order[count:]]).sum())


def step_coefficients(
    cuts: Ints, depths: Floats, bits: int, count: int
) -> tuple[FoundCoefficients, float]:
    """The largest coefficients of one axis's `depths` between `cuts`, and the others' energy."""
    lo, hi, depths = cuts[:-1][depths != 0], cuts[1:][depths != 0], depths[depths != 0]
    found, rest = FoundCoefficients(np.empty((0, 1), np.int64), np.empty(0), np.empty(0)), 0.0
    for level in range(bits + 1 if len(depths) else 0):
        width = 1 << (bits - max(level - 1, 0))
        first, last = lo // width, (hi - 1) // width
        left, right = (np.minimum(ends % width, -ends % width) for ends in (lo, hi))
        left, right = (-left, right) if level else (-lo, hi)
        # Ends under one wavelet are joined as integers, which loses no digits.
        terms = np.where(first == last, [left + right, 0 * right], [left, right]) * depths
        spots, terms = np.stack([first, last], axis=1).ravel(), terms.T.ravel()
        starts = np.flatnonzero(np.diff(spots, prepend=-1))
        sums, sizes = np.add.reduceat(terms, starts), np.add.reduceat(np.abs(terms), starts)
        real = np.abs(sums) > rounding.FEW_OPERATIONS * sizes
        nodes, values = spots[starts][real, None] + (1 << level >> 1), sums[real] / np.sqrt(width)
        found = found.join(FoundCoefficients(nodes, values, np.zeros(len(values))))
        rest += float(np.square(np.sort(np.abs(found.values))[:-count]).sum())
        found = found.largest(count)
    return found, rest


def largest_hashed_bucket(layout: WaveletLayout, counters: Floats) -> float:
    """About the most that a hashed coefficient can be, since it would show in its buckets."""
    offsets, _, rows = layout.columns
    peaks = np.maximum.reduceat(np.abs(counters[: layout.length]), offsets)
    return float(((rows > 0) * peaks / np.sqrt(layout.supports)).max())


def smallest_search_length(bits: tuple[int, ...]) -> int:
    """The fewest counters that search tables work in."""
    return -(-_LEAST_BUCKETS * NAMING_ROWS * (1 + sum(bits)) * 4 // 3)


class CoefficientSearch:
    """The search tables, which take `length` counters after the layout's own."""

    def __init__(self, layout: WaveletLayout, length: int, seed: int) -> None:
        self._layout, self._length = layout, length
        self._keys = expand_seed(seed, "wavelet search", NAMING_ROWS + MEASURING_ROWS)

    def _tables(self, counters: Floats) -> SearchTables:
        ours, depth = counters[self._layout.length :], 1 + sum(self._layout.bits)
        naming = self._length * 3 // 4 // (NAMING_ROWS * depth) * NAMING_ROWS * depth
        measuring = (self._length - naming) // MEASURING_ROWS * MEASURING_ROWS
        return SearchTables(
            ours[:naming].reshape(NAMING_ROWS, -1, depth),
            ours[naming : naming + measuring].reshape(MEASURING_ROWS, -1),
            self._keys,
        )

    @functools.cached_property
    def _boosts(self) -> Floats:
        """By table: a power of two that normalises within sqrt(2), keeping whole numbers whole."""
        halvings = sum(self._layout.bits) - (np.frexp(self._layout.supports)[1] - 1)
        return np.where(self._layout.columns.rows > 0, 2.0 ** (halvings // 2), 0.0)

    def accumulate(self, counters: Floats, events: CellBoxes) -> None:
        """Add events' hashed coefficients."""
        kernel.add_boxes(self._tables(counters), self._layout.plan, self._boosts, *events)

    def _hashes(self, tables: SearchTables, nodes: Ints) -> tuple[Ints, Floats]:
        widths = [tables.naming.shape[1]] * NAMING_ROWS
        widths += [tables.measuring.shape[1]] * MEASURING_ROWS
        return kernel.hash_nodes(self._keys, np.array(widths), np.ascontiguousarray(nodes))

    def _table_of(self, nodes: Ints) -> Ints:
        levels = tuple(node_levels(nodes).T)
        return np.asarray(np.ravel_multi_index(levels, self._layout.table_shape))

    def _spell(self, tables: SearchTables) -> Ints:
        """The nodes that buckets spell, where those are hashed coefficients of that bucket."""
        totals, ones = tables.naming[..., :1], tables.naming[..., 1:]
        rows, buckets = np.nonzero(totals[..., 0])
        spelling = (np.abs(ones) > np.abs(totals - ones))[rows, buckets]
        by_axis = np.split(spelling, np.cumsum(self._layout.bits)[:-1], axis=1)
        nodes = np.stack([part @ (1 << np.arange(part.shape[1])) for part in by_axis], axis=1)
        levels = node_levels(nodes)
        spots = self._layout.plan.positions[np.arange(nodes.shape[1]), levels]
        real = (nodes - (1 << levels >> 1) < spots).all(axis=1)
        real &= self._hashes(tables, nodes)[0][np.arange(len(rows)), rows] == buckets
        return np.asarray(nodes[real & (self._boosts[self._table_of(nodes)] > 0)])

    def _measure(self, tables: SearchTables, nodes: Ints) -> Floats:
        buckets, signs = (part[:, NAMING_ROWS:] for part in self._hashes(tables, nodes))
        readings = tables.measuring[np.arange(MEASURING_ROWS), buckets] * signs
        return np.asarray(np.median(readings, axis=1))

    def find(self, counters: Floats, confidence: float) -> tuple[FoundCoefficients, float]:
        """The hashed coefficients that stand out, and the size below which one may be missed."""
        tables, bits = self._tables(counters.copy()), self._layout.plan.bits
        nodes, values = np.empty((0, len(bits)), np.int64), np.empty(0)
        # Taking out what is found uncovers what shared its buckets. Taking out too much would
        # also flatten the buckets that show the noise.
        room, candidates = max(tables.measuring.shape[1] // 16, 1), 0
        for _ in range(_PEELING_ROUNDS):
            known = set(map(tuple, nodes.tolist()))
            named = sorted(set(map(tuple, self._spell(tables).tolist())) - known)
            fresh = np.array(named, np.int64).reshape(-1, len(bits))
            candidates = max(candidates, len(known) + len(named))
            sizes = np.abs(self._measure(tables, fresh))
            order = np.argsort(-sizes, kind="stable")[: room - len(nodes)]
            fresh = fresh[order[sizes[order] > _noise_quantile(tables.measuring, 0.95)]]
            nodes, values = np.vstack([nodes, fresh]), np.append(values, np.zeros(len(fresh)))
            steps = self._measure(tables, nodes)
            kernel.add_coefficients(tables, bits, nodes, -steps)
            values += steps
            if not steps.any():
                break
        table = self._table_of(nodes)
        scales = 1 / (self._boosts[table] * np.sqrt(self._layout.supports[table]))
        # Those that were measured too large are the likeliest to be listed, so every interval of
        # every candidate has to hold at once.
        errors = _noise_quantile(tables.measuring, jointly(confidence, candidates)) * scales
        # What the boosts leave undone is at most a factor of sqrt(2).
        worst_scale = 2.0 ** ((1 - sum(self._layout.bits)) / 2)
        naming_noise = float(np.sqrt(np.square(tables.naming[..., 0]).mean()))
        floor = _SIGNIFICANT_DEVIATIONS * naming_noise * worst_scale
        return FoundCoefficients(nodes, values * scales, errors), floor


def _noise_quantile(rows: Floats, confidence: float) -> float:
    """What the median of three buckets, drawn at random, stays within with this probability."""
    # The median exceeds a level that one draw exceeds with chance u with chance 3u^2 - 2u^3. Two
    # thirds of the allowed misses are spent, as the rows are only a sample of the noise.
    miss = (1 - confidence) / 2 * 2 / 3
    one_sided = 0.5 - np.sin(np.arcsin(1 - 2 * miss) / 3)
    return float(np.quantile(np.abs(rows), 1 - 2 * one_sided, method="higher"))
