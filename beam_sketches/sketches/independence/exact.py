"""The distance from independence of held events."""

import math

import numpy as np

from beam_sketches.kernels.arrays import Floats
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.core import sign_sums
from beam_sketches.sketches.exact.depths import ExactDepths

_FEWEST_DIGITS_LEFT = 1e-6
"""A difference of squares that is a smaller share of them has lost too many digits."""


def exact_distance(depths: ExactDepths, shape: tuple[int, ...]) -> float | None:
    """The L2 distance, or None if it is slow to find, too near zero, or has no meaning.

    With J the joint distribution and P the marginals' product, this is J.J - 2 J.P + P.P. The sum
    of P over a box is a product of one sum for each axis, so no table of all cells is needed.
    """
    lo, hi, weight = events = depths.events
    sides, total = sign_sums.sides(events), sign_sums.mass(events)
    if not total > _FEWEST_DIGITS_LEFT * sign_sums.mass(events._replace(weight=np.abs(weight))):
        return None
    joint = float((weight * weight).sum()) if (sides == 1).all() else depths.moment(2)
    if joint is None:
        return None
    joint, product = joint / total / total, 1.0
    mixed: Floats = weight / total
    for axis, cells in enumerate(shape):
        shares = weight / total * np.delete(sides, axis, axis=1).prod(axis=1)
        first, end = lo[:, [axis]], hi[:, [axis]]
        sums = ExactDepths(CellBoxes(first, end, shares), (cells,)).range_sums(first, end)
        mixed, product = mixed * sums, product * float((shares * sums).sum())
    square = joint - 2 * float(mixed.sum()) + product
    return math.sqrt(square) if square > _FEWEST_DIGITS_LEFT * joint else None
