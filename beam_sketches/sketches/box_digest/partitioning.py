"""Measures the data from a sample, and divides it into parts small enough to unpack."""

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.sketches.box_digest.blocks import Blocks
from beam_sketches.sketches.box_digest.kernels.lumps import LABELS
from beam_sketches.sketches.box_digest.kernels.rows import HI, LO, LOOSE, masses_of

DISTRICT_ENTRIES, _USUAL_DISTRICTS = 2**13, 48

_GAPS, _WIDEST_GAP = 16, 4
"""An axis is measured in this many quantiles, and no gap counts for over so many usual ones."""


def scales_of(sample: Ints, labels: tuple[bool, ...]) -> Floats:
    """For each axis, one over the length that the data fills, whatever the domain's.

    That leaves out the tails, and counts a wide gap as a narrower one, so that neither an outlier
    nor a second cluster far away makes the rest look like a thin line.
    """
    masses = masses_of(sample)
    masses = np.repeat(np.minimum(masses, np.sort(masses)[len(masses) * 9 // 10]), 2)
    lengths = np.ones(len(labels))
    for axis in range(len(labels)):
        ends = sample[:, LO + 2 * axis : HI + 2 * axis + 1].ravel()
        order = np.argsort(ends)
        below = np.cumsum(masses[order])
        marks = np.searchsorted(below, below[-1] * ((np.arange(_GAPS) + 0.5) / _GAPS))
        gaps = np.diff(ends[order[marks]]).astype(np.float64)
        if (gaps <= 1).all():
            gaps = np.diff(np.unique(ends)).astype(np.float64)
        lengths[axis] = np.minimum(gaps, _WIDEST_GAP * np.median(gaps[gaps > 0])).sum()
    # Ratios of whole powers of two keep the order of splits the same from one pass to the next.
    unit = lengths[labels.index(False)] if False in labels else 1.0
    return np.where(labels, LABELS, 1 / (unit * 2 ** np.rint(np.log2(lengths / unit))))


def districts(blocks: Blocks, scales: Floats, most: int, light: float) -> list[Ints]:
    """Up to `most` nodes near the top of `fold`'s tree, which tile the entries' bounding box.

    They are unpacked one at a time, since a row takes ten times the room of a packed entry. As
    `scan.gather` does, this counts an event up to the mass `light` wherever an edge of it lies,
    and any other entry at its lower corner.
    """
    sample = blocks.sample
    enough = len(sample) * max(DISTRICT_ENTRIES / blocks.entries, 1 / _USUAL_DISTRICTS)
    boxes = sample[:, LO:].T.copy()
    is_cut = (sample[:, LOOSE] == 0) & (masses_of(sample) <= light)
    boxes[1::2] = np.where(is_cut, boxes[1::2], boxes[::2] + 1)
    regions, shares, counts = [blocks.extent()], [boxes], [len(sample)]
    while len(regions) < most and max(counts) > enough:
        at = counts.index(max(counts))
        held, last = shares[at], (shares[at][1::2].max(axis=1) - 1).tolist()
        bits = [(a ^ b).bit_length() for a, b in zip(held[::2].min(1).tolist(), last, strict=True)]
        if not any(bits):
            counts[at] = 0
            continue
        axis = int(np.argmax(np.ldexp(scales, bits) * np.sign(bits)))
        middle = last[axis] >> (bits[axis] - 1) << (bits[axis] - 1)
        lower, upper = regions[at].copy(), regions[at].copy()
        lower[HI + 2 * axis] = upper[LO + 2 * axis] = middle
        regions[at : at + 1] = lower, upper
        shares[at : at + 1] = _share(held, lower, axis), _share(held, upper, axis)
        counts[at : at + 1] = (half.shape[1] for half in shares[at : at + 2])
    return regions


def _share(boxes: Ints, region: Ints, axis: int) -> Ints:
    """The (2d, n) boxes cut to a region on one axis, less those that then miss it or cover it."""
    boxes, lo, hi = boxes.copy(), 2 * axis, 2 * axis + 1
    np.maximum(boxes[lo], region[LO + lo], out=boxes[lo])
    np.minimum(boxes[hi], region[LO + hi], out=boxes[hi])
    return boxes.compress((boxes[lo] < boxes[hi]) & (boxes != region[LO:, None]).any(0), axis=1)
