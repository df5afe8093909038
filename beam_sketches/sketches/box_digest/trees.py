"""Search trees over a digest's blocks. There are several, so an update rebuilds only one."""

from collections.abc import Iterable, Iterator

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints, Words
from beam_sketches.sketches.box_digest.blocks import Blocks
from beam_sketches.sketches.box_digest.compress import Space, put_in_order
from beam_sketches.sketches.box_digest.kernels.codec import new_block
from beam_sketches.sketches.box_digest.kernels.rows import HI
from beam_sketches.sketches.box_digest.kernels.scan import COUNT, OFFSET
from beam_sketches.sketches.box_digest.kernels.sums import add_sums

_FAN_OUT = 4
_QUERIES_AT_ONCE = 2**14

LEAST_TO_ORDER = 2**11
"""Fewer words than this are not worth sorting before the digest is full."""

_SHORTEST_BITS, _STEP_BITS = 8, 5
"""Appended words fall into stretches whose lengths are multiples of 2^8, of 2^13 and so on."""


class Tree:
    """Nested bounding boxes over the blocks of a digest that begin in the `stretch` of its words.

    Attributes:
        end: The word at which the last of those blocks ends.
        rounding: The share by which sorting them may have moved an amount.
    """

    def __init__(self, words: Words, space: Space, stretch: range, *, sort: bool) -> None:
        blocks = Blocks.read(words[stretch.start :], space.shape, len(stretch))
        self.stretch, self.end, self.rounding = stretch, stretch.start + len(blocks.words), 0.0
        if sort:
            ordered, _, self.rounding = put_in_order(blocks, space)
            blocks = Blocks.read(ordered, space.shape)
        levels, masses, before = [blocks.table], [blocks.masses], 0
        while (count := len(levels[-1])) > 1:
            starts = np.arange(0, count, _FAN_OUT)
            groups = np.minimum.reduceat(levels[-1], starts)
            groups[:, HI::2] = np.maximum.reduceat(levels[-1][:, HI::2], starts)
            groups[:, OFFSET], groups[:, COUNT] = before + starts, _FAN_OUT
            groups[-1, COUNT] = count - starts[-1]
            levels.append(groups)
            masses.append(np.add.reduceat(masses[-1], starts))
            before += count
        self._nodes, self._masses = np.concatenate(levels), np.concatenate(masses)
        self._depth, leaves = len(levels) + 1, slice(len(blocks.table))
        self.blocks = blocks._replace(
            table=self._nodes[leaves], masses=self._masses[leaves], sample=blocks.sample[:0].copy()
        )
        self.root, self.entries, self.total = self._nodes[-1], blocks.entries, blocks.total

    def add_sums(self, lo: Ints, hi: Ints, margin: float, sums: Floats) -> None:
        """Add its share of the (n, d) boxes' mass to the (n, 4) `sums`, as the kernel does."""
        tree = (self.blocks.words, self._nodes, self._masses, len(self.blocks.table))
        room = (
            np.empty((self._depth, min(len(lo), _QUERIES_AT_ONCE)), np.int64),
            np.empty((self._depth, 3), np.int64),
            new_block(self.blocks.ndim),
        )
        for start in range(0, len(lo), _QUERIES_AT_ONCE):
            some = slice(start, start + _QUERIES_AT_ONCE)
            add_sums(*tree, lo[some], hi[some], margin, sums[some], *room)


def trees_over(words: Words, ordered: int, space: Space, known: Iterable[Tree]) -> Iterator[Tree]:
    """Trees that share out the blocks, taken from those `known` where possible.

    The blocks after the first `ordered` words overlap one another, so a query would unpack most.
    They fall into ever shorter stretches, of which the long ones are sorted and seldom change. The
    stretches depend on the words alone, so no answer depends on what was asked before.
    """
    appended, start = len(words) - ordered, 0
    steps = reversed(range(_SHORTEST_BITS, appended.bit_length(), _STEP_BITS))
    by_stretch = {tree.stretch: tree for tree in known}
    for stop in [ordered, *(ordered + (appended >> bits << bits) for bits in steps), len(words)]:
        if stretch := range(start, stop):
            sort = start >= ordered and len(stretch) > LEAST_TO_ORDER
            yield (tree := by_stretch.get(stretch) or Tree(words, space, stretch, sort=sort))
            start = tree.end
