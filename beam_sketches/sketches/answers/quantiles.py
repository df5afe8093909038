"""Where along an axis a share of a box's mass is reached, from estimates of range sums."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.aliases import Corners, Numbers
from beam_sketches.model.estimate import Estimate, data_frame, jointly
from beam_sketches.sketches.answers.result_rows import PLACES

if TYPE_CHECKING:
    import pandas

_VALUE, _EARLIEST, _LATEST = range(3)


class Quantiles(NamedTuple):
    """Places along an axis, in its own units. The fields are lists if several shares were asked.

    Attributes:
        shares: What was asked.
        value: The start of the cell in which that share of the mass is reached, or None if the
            box holds no mass.
        lower: The start of the earliest cell that it could be.
        upper: The start of the latest.
        confidence: The probability that the true cell lies between the two.
    """

    shares: Numbers
    value: Corners
    lower: Corners
    upper: Corners
    confidence: float

    def to_pandas(self) -> "pandas.DataFrame":
        """Lay the places out as a table. Needs pandas.

        Returns:
            A row for each share, with `share`, `value`, `lower`, `upper` and `confidence`.
        """
        return data_frame(PLACES.rows(self))


def quantile_cells(
    sums: Callable[[Ints, Ints, float], Estimate],
    shares: Floats,
    index: int,
    lo: Ints,
    hi: Ints,
    confidence: float,
) -> Ints:
    """(3, shares) cells on axis `index` of one (d,) box: the guess, the earliest and the latest.

    Three bisections run side by side. The guess compares the estimated masses before and after a
    cell. The earliest takes the most that can lie before and the least after, and the latest the
    reverse. All the intervals on a bisection's way must hold at once, so each is widened.
    """
    rounds = int(hi[index] - lo[index] - 1).bit_length()
    each = jointly(confidence, 4 * max(rounds, 1))
    first, last = (np.full((3, len(shares)), end) for end in (lo[index], hi[index] - 1))
    starts, ends = (np.tile(corner, (2 * first.size, 1)) for corner in (lo, hi))
    for _ in range(rounds):
        middle = first + (last - first) // 2
        ends[: first.size, index] = starts[first.size :, index] = middle.ravel() + 1
        found = sums(starts, ends, each)
        value, lower, upper = np.reshape([found.value, found.lower, found.upper], (3, 2, 3, -1))
        before = np.stack([value[0, _VALUE], upper[0, _EARLIEST], lower[0, _LATEST]])
        after = np.stack([value[1, _VALUE], lower[1, _EARLIEST], upper[1, _LATEST]])
        reached = (before > 0) & (before >= shares * (before + np.maximum(after, 0)))
        reached &= (shares < 1) | (after <= 0)
        first, last = (
            np.where(reached, first, np.minimum(middle + 1, last)),
            np.where(reached, middle, last),
        )
    return np.stack([first[_VALUE], first.min(axis=0), first.max(axis=0)])
