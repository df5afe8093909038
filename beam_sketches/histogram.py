"""A piecewise-constant summary of a stream."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Histogram:
    """Buckets [lo, hi) in the user's units, and the `depth` of the cells in each.

    `sketch.residual(histogram).l2_norm()` is its distance to the sketch's stream. Cells in no
    bucket have depth zero, and where buckets overlap their depths add.
    """

    lo: Any
    hi: Any
    depth: Any

    def __len__(self) -> int:
        return len(self.depth)
