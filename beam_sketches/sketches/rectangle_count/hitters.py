"""Turns a search's cells into answers, with intervals that allow for their having been picked."""

import math
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.aliases import Corners
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.estimate import Estimate
from beam_sketches.sketches.answers.regions import Found
from beam_sketches.sketches.rectangle_count.noise import BucketNoise
from beam_sketches.sketches.rectangle_count.search import CellSearch


class HeavyHitter(NamedTuple):
    """A cell that stands out.

    Attributes:
        cell: Where it begins, in the user's units: a value on one axis, and a tuple on several.
        estimate: Its depth.
    """

    cell: Corners
    estimate: Estimate


class HeavyCells(Found[HeavyHitter]):
    """A list of the cells that stand out, largest first, that says what may have been missed.

    Attributes:
        floor: A cell that is not listed may have an absolute depth up to this.
        complete: Whether every other cell is known to read below the threshold, once the listed
            ones are subtracted.
    """


def cells_of(pieces: CellBoxes) -> tuple[Ints, Floats]:
    """Every cell of some small, disjoint boxes, and its depth."""
    sides = pieces.hi - pieces.lo
    volumes = sides.prod(axis=1)
    piece = np.repeat(np.arange(len(volumes)), volumes)
    cells, rest = pieces.lo[piece], np.arange(len(piece)) - (np.cumsum(volumes) - volumes)[piece]
    for axis in range(sides.shape[1]):
        rest, step = np.divmod(rest, sides[piece, axis])
        cells[:, axis] += step
    return cells, pieces.weight[piece]


def picked_depths(search: CellSearch, confidence: float, dust: float) -> Estimate:
    """The depths of the cells found, with intervals that hold for all of them at once.

    A cell is found because it reads large, and noise may be why. Where the largest noise among all
    the domain's cells could explain its reading, its interval reaches that far towards zero.
    """
    depths, failure = search.depths, 1 - confidence
    noise = BucketNoise(search.residual)
    slack = dust + search.rounding
    excess, each = search.leftovers() * np.sign(depths), failure / 4 / max(len(depths), 1)
    outward = noise.reach_below(-excess, each) + slack
    usual = noise.reach_below(excess, each) + slack
    luck = noise.reach_below(excess, failure / 4 / search.cells) + slack
    inward = np.where(np.abs(depths) - luck > search.reached, usual, luck)
    below, above = np.where(depths > 0, (inward, outward), (outward, inward))
    return Estimate(depths, depths - below, depths + above, confidence)


def unfound_size(search: CellSearch, level: float, failure: float) -> tuple[float, bool]:
    """Bound the depth of any one cell not found, and say if none of them reads `level` or more."""
    complete = search.sweep(level)
    if len(search.depths) == search.cells:
        return -math.inf, True
    reading = min(search.ceiling(), level if complete else math.inf)
    return reading + BucketNoise(search.residual).margin(failure), complete


def least_norm(row_norms: Floats, failure: float) -> float:
    """A lower bound on the L2 norm. By Markov's inequality, not every row overstates it much."""
    return float(row_norms.min() * failure ** (1 / (2 * len(row_norms))))
