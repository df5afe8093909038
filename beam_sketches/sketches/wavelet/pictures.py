"""Heatmaps from counters. On three or four axes a pixel is slow, so large ones use the grid."""

import math

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.estimate import Estimate
from beam_sketches.sketches.wavelet.decoder import Decoder
from beam_sketches.sketches.wavelet.kernels.shrink import GRID_DETAIL, QUERY_DETAIL
from beam_sketches.sketches.wavelet.kernels.tables import node_levels
from beam_sketches.sketches.wavelet.layout import WaveletLayout

# Work is counted in coefficients read. Weighing one against its block costs about ten readings.
_WEIGHING_COST = 10
_MOST_WORK = 10**9
"""Some seconds."""
# The grid says nothing about pixels that are much smaller than its blocks.
_MOST_PIXELS_A_BLOCK = 4


def is_quick(layout: WaveletLayout, edges: list[Ints]) -> bool:
    """Whether the pixels between each axis's `edges` can be estimated one by one in seconds.

    On one or two axes, the limit on pixels sees to that.
    """
    if len(edges) <= 2:
        return True
    read = weighed = 1.0
    for cuts, bits, grid in zip(edges, layout.bits, layout.grid_levels, strict=True):
        lo, hi = cuts[:-1], cuts[1:]
        trunk = bits - node_levels(lo ^ (hi - 1))
        deepest = bits + 1 - node_levels((lo | hi) & -(lo | hi))
        enough = np.maximum(bits + 1 - node_levels(hi - lo) + QUERY_DETAIL, grid + GRID_DETAIL)
        # A pixel's two paths share their trunk.
        read_steps, weighed_steps = (
            float((1 + depth + np.maximum(depth - trunk - 1, 0)).sum())
            for depth in (deepest, np.minimum(deepest, enough))
        )
        read, weighed = read * read_steps, weighed * weighed_steps
    return read + (not layout.all_exact) * _WEIGHING_COST * weighed <= _MOST_WORK


def from_grid(
    decoder: Decoder, edges: list[Ints], confidence: float, nonnegative: bool
) -> Estimate:
    """Every pixel's sum from the exact grid alone, with the bounds that the grid gives."""
    grid, widths = decoder.grid, np.array([np.diff(cuts).max() for cuts in edges])
    if (widths * float(_MOST_PIXELS_A_BLOCK) < grid.sides).any():
        counts = [len(cuts) - 1 for cuts in edges]
        raise SketchError(
            f"{math.prod(counts):,} pixels this small on {len(edges)} axes are too much work: ask "
            f"for fewer, such as {max(max(counts) // 2, 1)} an axis, or give 1 for some axes"
        )
    value = grid.even(edges).ravel()
    error = grid.detail(widths, np.array([np.bitwise_or.reduce(cuts) for cuts in edges]))
    lower, upper = value - error, value + error
    if nonnegative:
        decoder.check_nonnegative()
        lower = np.maximum(lower, grid.inner(edges).ravel())
        upper = np.minimum(upper, grid.covering(edges).ravel())
    lower, upper = lower - decoder.dust, upper + decoder.dust
    parts = value, np.minimum(lower, value), np.maximum(upper, value)
    value, lower, upper = np.maximum(parts, 0 if nonnegative else -np.inf)
    return Estimate(value, lower, upper, confidence)
