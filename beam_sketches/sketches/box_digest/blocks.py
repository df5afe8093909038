"""Packs events and entries into blocks, and checks and describes packed blocks."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Floats, Ints, Words
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.box_digest.kernels import codec, scan
from beam_sketches.sketches.box_digest.kernels.rows import HI, LO, WEIGHT, amounts, new_rows
from beam_sketches.sketches.box_digest.steps import Steps

NO_WORDS = np.empty(0, np.uint64)

ROUNDING = 2.0**-52
"""The most that one operation changes an amount, as a share of it, with room to spare."""

_RUN = 2**14
"""How many events are sorted and packed together. At most 2^ROW_BITS."""

_FEWEST_AS_CHANGES, _RUN_OF_CHANGES = 2**8, 2**17
"""On one axis, a batch of at least so many events is packed as changes, up to so many at once."""

_MOSTLY_APART, _TRIED = 2 / 3, 2**10
"""If under this share of the runs have a depth, so many are packed both ways to see."""

_SAMPLE = 2**12
_USUAL_BLOCK_WORDS = 16


def adds_exactly(total: float, unit: float) -> bool:
    """Whether every sum of multiples of `unit` up to `total` is a float64."""
    return total < 2.0**52 * unit


def pack(rows: Ints) -> Words:
    """The rows that have any mass, as blocks."""
    ndim = (rows.shape[1] - LO) // 2
    words = np.empty(codec.most_words(len(rows), ndim), np.uint64)
    used = codec.pack(rows, words, codec.new_block(ndim), np.empty(codec.BLOCK, np.int64))
    return words[:used].copy()


def pack_steps(steps: Steps, factor: float = 1.0) -> Words:
    """A step function times `factor`, as blocks: of its changes, or of its runs as boxes."""
    cuts, depths = steps = steps.without_repeats()
    if not steps.is_whole:
        return _pack_runs(steps, factor)
    if np.count_nonzero(depths) > _MOSTLY_APART * len(depths):
        return _pack_changes(steps, factor)
    # Ranges that seldom touch may take less room as boxes, so both ways are tried on some.
    some = Steps(cuts[:_TRIED], np.append(depths[:_TRIED][:-1], 0.0)).without_repeats()
    tries = [(packer(some, factor), packer) for packer in (_pack_changes, _pack_runs)]
    words, packer = min(tries, key=lambda each: len(each[0]))
    return words if len(cuts) <= _TRIED else packer(steps, factor)


def _pack_changes(steps: Steps, factor: float) -> Words:
    words = np.empty(2 * len(steps.cuts) + 8 * (len(steps.cuts) // codec.RUNS + 1), np.uint64)
    return words[: codec.pack_changes(*steps, factor, words)].copy()


def _pack_runs(steps: Steps, factor: float) -> Words:
    runs = np.flatnonzero(steps.depths)
    rows = np.zeros((len(runs), HI + 1), np.int64)
    rows[:, LO], rows[:, HI] = steps.cuts[runs], steps.cuts[runs + 1]
    amounts(rows)[:, WEIGHT] = steps.depths[runs] * factor
    return pack(rows)


@functools.cache
def _spread_bytes(ndim: int) -> Ints:
    bits = np.arange(8)
    return np.asarray(((np.arange(256)[:, None] >> bits & 1) << bits * ndim).sum(axis=1))


def pack_events(events: CellBoxes) -> Iterator[tuple[Words, float]]:
    """Sort and pack events, some thousands at a time. Yields blocks and their relative rounding."""
    if events.lo.shape[1] > 1 or len(events.weight) < _FEWEST_AS_CHANGES:
        yield from _pack_boxes(events)
        return
    for start in range(0, len(events.weight), _RUN_OF_CHANGES):
        run = events.take(slice(start, start + _RUN_OF_CHANGES))
        if (steps := Steps.of_whole_events(run)) is not None:
            yield pack_steps(steps), 0.0
        else:
            yield from _pack_boxes(run)


def _pack_boxes(events: CellBoxes) -> Iterator[tuple[Words, float]]:
    ndim = events.lo.shape[1]
    for start in range(0, len(events.weight), _RUN):
        run = events.take(slice(start, start + _RUN))
        lo, hi, weight = run.lo.copy(), run.hi.copy(), run.weight.copy()
        keys, rows = np.arange(len(weight)), new_rows(len(weight), ndim)
        if len(keys) > 1:
            scan.interleave(lo, _spread_bytes(ndim), keys)
            keys.sort()
        count, rounded = scan.events_in_order(lo, hi, weight, keys, rows)
        yield pack(rows[:count]), rounded * ROUNDING


class Blocks(NamedTuple):
    """At least one packed block, all of whose entries have been checked."""

    words: Words
    table: Ints
    """A row a block: its OFFSET, its COUNT, and its bounding box under LO and HI."""
    masses: Floats
    sample: Ints
    """Evenly spaced entries: all of them, or some thousands."""
    unit: float
    """The largest power of two that divides every amount."""
    has_lumps: bool

    @classmethod
    def read(cls, words: Words, shape: Ints, stop: int | None = None) -> "Blocks":
        """Describe packed blocks on a domain of `shape` cells, or those that begin before `stop`.

        Raises:
            SketchError: An entry is impossible.
        """
        stop = len(words) if stop is None else stop
        room = stop // _USUAL_BLOCK_WORDS + codec.BLOCK
        sample = new_rows(min(_SAMPLE, codec.BLOCK * stop), len(shape))
        block = codec.new_block(len(shape))
        each = np.empty(len(block))
        while True:
            table, masses = new_rows(room, len(shape)), np.empty(room)
            found = scan.survey(words, stop, shape, table, masses, sample, block, each)
            count, end, sampled, place, lumps = found
            if count < 1:
                raise SketchError("a digest's entries are impossible, or too heavy for a float")
            if count <= room:
                parts = (table[:count].copy(), masses[:count].copy(), sample[:sampled])
                return cls(words[:end], *parts, math.ldexp(1, place), lumps)
            room = count

    @property
    def ndim(self) -> int:
        return int(self.table.shape[1] - LO) // 2

    @property
    def entries(self) -> int:
        return int(self.table[:, scan.COUNT].sum())

    @property
    def total(self) -> float:
        return float(self.masses.sum())

    @property
    def adds_exactly(self) -> bool:
        """Whether every sum of parts of the entries is a float64, as small whole numbers are."""
        return adds_exactly(self.total, self.unit)

    @property
    def are_whole_ranges(self) -> bool:
        """Whether the entries are events of whole weight on one axis, which changes can hold."""
        return self.ndim == 1 and not self.has_lumps and self.unit >= 1

    def extent(self) -> Ints:
        """One row, whose box is the bounding box of all the entries."""
        row: Ints = self.table.min(axis=0)
        row[HI::2] = self.table[:, HI::2].max(axis=0)
        return row

    def gather(self, region: Ints, light: float, rows: Ints) -> tuple[int, int]:
        """Unpack a region's share of the entries into `rows`, as `scan.gather` does."""
        block = codec.new_block(self.ndim)
        return scan.gather(self.words, self.table, region, light, rows, block)

    def runs(self) -> Iterator[Ints]:
        """All the entries as rows, some thousands at a time."""
        step = _RUN // codec.BLOCK
        for start in range(0, len(self.table), step):
            part = self._replace(table=self.table[start : start + step])
            rows = new_rows(part.entries, self.ndim)
            part.gather(part.extent(), 0.0, rows)
            yield rows
