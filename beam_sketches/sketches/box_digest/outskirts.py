"""Cuts off the far parts of vast events, such as rows that last until 9999-12-31.

Compression spends room where the mass is. Those parts can hold nearly all of it, where nobody
asks, so they are compressed on their own in a small share of the room.
"""

import numpy as np

from beam_sketches.kernels.arrays import Ints, Words
from beam_sketches.model.axes.base import MAX_CELLS
from beam_sketches.sketches.box_digest.blocks import Blocks, pack
from beam_sketches.sketches.box_digest.kernels.rows import HI, LO, LOOSE, masses_of
from beam_sketches.sketches.box_digest.kernels.scan import OFFSET

_VAST = 32
"""An entry is vast if it is this many times as long as the middle half of the data."""


def split_off_outskirts(blocks: Blocks) -> tuple[Words, Words] | None:
    """The blocks of the core and of the outskirts, if the outskirts have most of the mass."""
    extent, windows, is_long = blocks.extent().tolist(), {}, np.zeros(len(blocks.table), bool)
    for lo in range(LO, len(extent), 2):
        longest, first, end = _window(blocks.sample[:, lo], blocks.sample[:, lo + 1])
        windows[lo] = longest, max(first, extent[lo]), min(end, extent[lo + 1])
        is_long |= blocks.table[:, lo + 1] - blocks.table[:, lo] > longest
    # Most blocks are too short to hold a vast entry, and are copied as they are.
    if 2 * blocks.masses[is_long].sum() < blocks.total:
        return None
    lengths = np.diff(blocks.table[:, OFFSET], append=len(blocks.words))
    core, outskirts, far_mass = [blocks.words[np.repeat(~is_long, lengths)]], [], 0.0
    for rows in blocks._replace(table=blocks.table[is_long]).runs():
        for lo, window in windows.items():
            rows, far = _cut(rows, lo, *window)
            outskirts.append(pack(far))
            far_mass += masses_of(far).sum()
        core.append(pack(rows))
    if 2 * far_mass < blocks.total or not sum(map(len, core)):
        return None
    return np.concatenate(core), np.concatenate(outskirts)


def _window(lo: Ints, hi: Ints) -> tuple[int, int, int]:
    """From a sample on one axis: the longest usual side, and round ends of the usual entries."""
    spreads = (np.ptp(np.quantile(ends, [0.25, 0.75], method="lower")) for ends in (lo, hi))
    longest = min(_VAST * max(int(min(spreads)), int(np.median(hi - lo)) + 1), MAX_CELLS)
    usual = hi - lo <= longest
    first, end = np.quantile([lo[usual], hi[usual]], [0.002, 0.998], method="nearest").tolist()
    # Round ends seldom move, so that the parts that are cut off at different times line up.
    step = 1 << max((end - first).bit_length() - 2, 0)
    return longest, first // step * step, (end // step + 1) * step


def _cut(rows: Ints, lo: int, longest: int, first: int, end: int) -> tuple[Ints, Ints]:
    """The rows with their vast events cut to [first, end) in the column `lo`, and what is cut off.

    A vast lump cannot be cut, and goes whole.
    """
    hi = lo + HI - LO
    is_vast = rows[:, hi] - rows[:, lo] > longest
    vast = rows[is_vast]
    is_cut = (vast[:, LOOSE] == 0) & (vast[:, lo] < end) & (vast[:, hi] > first)
    before, inside, after = (vast[is_cut] for _ in range(3))
    before[:, hi] = inside[:, lo] = np.maximum(inside[:, lo], first)
    after[:, lo] = inside[:, hi] = np.minimum(inside[:, hi], end)
    far = np.vstack([vast[~is_cut], before, after])
    return np.vstack([rows[~is_vast], inside]), far[far[:, lo] < far[:, hi]]
