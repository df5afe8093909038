"""The number of overlapping pairs between two streams of boxes."""

import functools
import math
from collections import Counter
from collections.abc import Iterable
from typing import NoReturn

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.hashing import expand_seed
from beam_sketches.model.aliases import Corners, Numbers
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.domain import Domain, axis_bits
from beam_sketches.model.estimate import Estimate, exactly, normal_quantile
from beam_sketches.model.histogram import Buckets
from beam_sketches.model.parameters import MAX_SIZE
from beam_sketches.model.placement import place_queries
from beam_sketches.sketches.answers import intervals
from beam_sketches.sketches.answers.queries import COUNT_OVERLAPPING, QueryKind, Takes
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.core.linear import Counters, LinearContents
from beam_sketches.sketches.join import kernels
from beam_sketches.sketches.join.kernels import EXTRA_LEVELS

_MIN_WIDTH = 4
"""The fewest slots from which a hashed table can tell its own noise."""


class JoinSketch(Sketch):
    """Counts the boxes that meet a query box, or the boxes of another stream.

    Two boxes meet when they share a cell. Unlike the other sketches this one tells a box from its
    pieces, so a deletion must repeat the very box that was added. The problem is the spatial join
    of Rusu and Dobra, "Pseudo-Random Number Generation for Sketch-Based Estimations". This sketch
    keeps hashed Haar coefficients in place of their sums of signs.

    `join_size` and `count_overlapping` are unbiased, except that without deletions they are kept
    between zero and the count of everything. Their intervals are approximate. For n and m boxes the
    noise grows as sqrt(n m / size), and does not shrink with the answer. At the default size the
    median error of a join was 0.007% for flights and their timetable, 2 to 6% for counties and
    rivers, and 54% for two sets of genome features that seldom meet.

    Example:
        >>> calls = bs.JoinSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
        >>> calls.update([60, 90, 300], [120, 100, 360]).count_overlapping(95, 200).value
        2.0

    Args:
        domain: The cells that events and queries lie on, on 1 to 4 axes.
        size: The most bytes of counters: by default 1 MiB, or the least that the domain needs.
        seed: Picks the hashes. Only sketches with the same seed merge.

    Raises:
        SketchError: There are over 4 axes, or the size is too small for the domain.
    """

    kind = "join"
    takes_prorating = False
    _queries = (
        COUNT_OVERLAPPING,
        QueryKind("join_size", Takes.SKETCH, "the pairs that meet, with another sketch's boxes"),
    )

    def join_size(self, other: "JoinSketch", *, confidence: float = 0.95) -> Estimate:
        """Estimate how many pairs, one box from each sketch, meet.

        A pair counts as the product of its weights. Joined with itself, a sketch counts each box
        with itself and every other pair twice.

        Args:
            other: A sketch with the same domain, size and seed.
            confidence: The probability that the interval holds the truth.

        Returns:
            The pairs and their interval.

        Raises:
            IncompatibleSketches: The sketches differ. The message says in what.
        """
        self.check_compatible(other)
        left, right = self._exact(), other._exact()
        if left and right and (known := left.join_size(right)) is not None:
            return exactly(known, confidence)
        _, _, starts, widths, scales = self._tables()
        ours = self._slots() * np.repeat(scales, np.diff(starts))[:, None]
        theirs = other._slots()[:, ::-1].copy()  # Ends meet bodies, on every axis.
        found = (ours * theirs).sum(axis=1)
        # Two wavelets that share a slot add a false product. Those in different slots show how
        # large such products are.
        mixed = kernels.table_moments(ours, theirs, starts, self._bits)
        own = kernels.table_moments(ours, ours, starts, self._bits)
        squares = own * other._moments()[:, ::-1, ::-1] + mixed * mixed.swapaxes(1, 2)
        apart = squares.sum(axis=(1, 2)) - 2 * np.add.reduceat(found * found, starts[:-1])
        hashed = widths > 0
        variance = (np.maximum(apart[hashed], 0) / (widths[hashed] - 1)).sum()
        sizes = np.abs(found)
        largest = np.maximum.reduceat(sizes, starts[:-1])[hashed].max(initial=0)
        stray = sum(
            one._dust() * float(np.abs(two._slots()[:, 0]).sum())
            for one, two in ((self, other), (other, self))
            if one._signed
        )
        pairs = _estimate((found.sum(), variance, sizes.sum(), largest), confidence)
        return _possible(pairs, stray, self, other)

    def count_overlapping(
        self, lo: Corners, hi: Corners = None, *, confidence: float = 0.95
    ) -> Estimate:
        """Estimate the total weight of the boxes that meet each box [lo, hi).

        Args:
            lo: One lower corner or many. Boxes are cut to the domain.
            hi: The upper corners. Without them, each `lo` is a single cell.
            confidence: The probability that the interval holds the truth.

        Returns:
            One number with its interval, or arrays of them for many boxes.

        Raises:
            InvalidEvent: A box is reversed or cannot be read.
        """
        queries = place_queries(self.domain, lo, hi)
        if (exact := self._exact()) is not None:
            known = exact.overlaps(queries.lo, queries.hi)
            return exactly(known[0] if queries.single else known, confidence)
        rows = queries.nonempty()
        found, answers = np.zeros((rows.sum(), 4)), np.zeros((len(rows), 4))
        kernels.count_overlaps(
            self._slots(),
            self._moments(),
            queries.lo[rows],
            queries.hi[rows],
            self._tables(),
            kernels.workspace(self._bits),
            np.empty(2**self.domain.ndim),
            found,
        )
        answers[rows] = found
        # Every box meets the whole domain.
        whole = (queries.hi - queries.lo == self.domain.shape).all(axis=1)
        answers[whole] = self._weight(), 0, abs(self._weight()), 0
        counts = _estimate(answers[0] if queries.single else answers.T, confidence)
        return _possible(counts, self._dust(), self)

    def residual(self, histogram: Buckets) -> NoReturn:
        """Refuse to subtract a histogram, whose buckets are not the boxes that were added.

        Args:
            histogram: Any histogram.

        Raises:
            SketchError: Always. The message names the sketches that can.
        """
        raise SketchError(
            "a JoinSketch counts boxes, not depths, so a histogram cannot be subtracted from it: "
            "use a WaveletSketch for the L2 error or a CauchySketch for the L1 error"
        )

    def _size_for(self, domain: Domain) -> int:
        """1 MiB, or on many fine axes the least that works."""
        return min(max(2**20, _bytes(tuple(axis_bits(domain).tolist()), _MIN_WIDTH)), MAX_SIZE)

    def _new_contents(self) -> LinearContents:
        shape, accumulate = self._plan(), self._twin()._accumulate
        return LinearContents(self.domain.shape, shape, accumulate, counts_boxes=True)

    def _counts_every_cell(self) -> bool:
        return not _layout(self._bits, self._width)[1].any()

    def _plan(self) -> tuple[int, ...]:
        self._bits = tuple(axis_bits(self.domain).tolist())
        self._require_size(_bytes(self._bits, _MIN_WIDTH))
        self._width, too_wide = _MIN_WIDTH, self.size + 1
        while self._width + 1 < too_wide:
            middle = (self._width + too_wide) // 2
            if _bytes(self._bits, middle) <= self.size:
                self._width = middle
            else:
                too_wide = middle
        self._keys = expand_seed(self.seed, "join", self.domain.ndim)
        return (_bytes(self._bits, self._width) // 8,)

    def _accumulate(self, counters: Counters, events: CellBoxes) -> None:
        kernels.add_boxes(counters, *events, self._tables(), kernels.workspace(self._bits))

    def _tables(self) -> kernels.JoinTables:
        return kernels.JoinTables(self._bits, self._keys, *_layout(self._bits, self._width))

    def _weight(self) -> float:
        """The sum of the weights. Every box adds its weight to the first counter 2^d times."""
        return float(self._state()[0]) / 2.0**self.domain.ndim

    def _dust(self) -> float:
        """How far a count may be off for weights that have cancelled inexactly."""
        if not self._signed:
            return 0.0
        # The products of ends alone are on the scale of the weights.
        size = self._derived("dust", lambda: rounding.dust_size(self._slots()[:, 0]))
        return float(size * math.prod(2 * (bits + EXTRA_LEVELS) for bits in self._bits))

    def _slots(self) -> Floats:
        return self._state().reshape(-1, 2**self.domain.ndim)

    def _moments(self) -> Floats:
        slots, starts = self._slots(), self._tables().starts
        return self._derived(
            "moments", lambda: kernels.table_moments(slots, slots, starts, self._bits)
        )


def _estimate(sums: Iterable[Numbers], confidence: float) -> Estimate:
    """Make an estimate from a count, its variance, and its terms' total and largest sizes."""
    value, variance, magnitude, largest = sums
    # With few boxes the error is a few rare collisions, so allow for Laplace's longer tails.
    quantile = max(normal_quantile(confidence), -math.log1p(-confidence) / math.sqrt(2))
    # With fewer still it is the largest term alone, unless Chebyshev's inequality rules that out.
    deviation = np.sqrt(variance)
    collision = np.minimum(np.hypot(largest, deviation), deviation / math.sqrt(1 - confidence))
    reach = np.maximum(quantile * deviation, collision) + rounding.SHORT_SUM * magnitude
    return Estimate(value, value - reach, value + reach, confidence)


def _possible(count: Estimate, stray: float, *sketches: JoinSketch) -> Estimate:
    """Keep a count of boxes or pairs between zero and the most that the weights allow.

    After deletions there are no such limits. The count may then be off by `stray`, the rounding
    error that cancelled weights leave in the counters.
    """
    if not any(sketch._signed for sketch in sketches):
        most = math.prod(sketch._weight() for sketch in sketches)
        return intervals.within(count, 0, most * (1 + rounding.SHORT_SUM * bool(most % 1)))
    slack = np.add(stray, rounding.SAME_VALUE * np.abs(count.value))
    value = np.where(np.abs(count.value) > stray, count.value, 0)
    return Estimate(value, count.lower - slack, count.upper + slack, count.confidence)


def _position_bits(bits: int) -> list[int]:
    """For each level of an axis, the log2 of its number of wavelets."""
    return [max(level - 1, 0) for level in range(bits + EXTRA_LEVELS)]


@functools.lru_cache(maxsize=16)
def _table_counts(bits: tuple[int, ...]) -> Counter[int]:
    """How many tables have 2^k wavelets, by k."""
    counts = Counter({0: 1})
    for axis in bits:
        before, counts = counts, Counter()
        for more in _position_bits(axis):
            counts.update({k + more: tables for k, tables in before.items()})
    return counts


def _bytes(bits: tuple[int, ...], width: int) -> int:
    slots = sum(tables * min(1 << k, width) for k, tables in _table_counts(bits).items())
    return slots * 8 << len(bits)


@functools.lru_cache(maxsize=16)
def _layout(bits: tuple[int, ...], width: int) -> tuple[Ints, Ints, Floats]:
    """The tables' starts, widths and scales."""
    position_bits = functools.reduce(np.add.outer, [np.array(_position_bits(b)) for b in bits])
    wavelets = np.ldexp(1.0, position_bits.ravel())
    starts = np.r_[0, np.cumsum(np.minimum(wavelets, width).astype(np.int64))]
    # On each axis a wavelet's squared norm is its halves of cells, and a pair that meets counts 4.
    scales = wavelets / math.prod(4.0 * 2.0 ** (b + 1) for b in bits)
    return starts, np.where(wavelets > width, width, 0).astype(np.int64), scales
