"""The sketch, its layout and its queries."""

import contextlib
import math
import numbers

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.domain import axis_bits
from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.model.parameters import probability
from beam_sketches.sketches.answers import intervals
from beam_sketches.sketches.answers.queries import UNION_VOLUME, QueryKind, Takes
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.core.linear import Counters
from beam_sketches.sketches.moment.estimator import estimate_moment, finite_moment
from beam_sketches.sketches.moment.rounding_errors import without_dust
from beam_sketches.sketches.moment.update import add_boxes, hash_columns

_MIN_COPIES = 16
_MIN_BUCKET_BITS = 4


class MomentSketch(Sketch):
    """The volume of a union of boxes, and any moment of the depths, on 1 to 3 axes.

    Each of 16 or more copies samples the cells at every rate 1/2, 1/4, ..., and hashes each sample
    to buckets. No large box is walked. A domain that fits in the counters is kept exactly. The
    sampling is from Tirthapura and Woodruff, "Rectangle-Efficient Aggregation in Spatial Data
    Streams".

    At the default size, nine answers in ten on genome and map data were within 4% for
    `union_volume`, 7% for `moment(2)` and 13% for `moment(3)`. Four times the size halves the
    error. `moment(1)` is exact if no weight was negative. Above k = 2 no small sketch can promise
    an error, and the interval's upper end may be many times the value. The intervals' coverage is
    measured, not proven.

    Example:
        >>> sketch = bs.MomentSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
        >>> sketch.update([60, 90], [120, 150]).union_volume().value
        90.0

    Args:
        domain: The cells that events lie on.
        size: The most bytes of counters, 4 MiB by default.
        seed: Picks the hashes. Only sketches with the same seed merge.

    Raises:
        SketchError: There are over 3 axes, or the size is too small for the domain.
    """

    kind = "moment"
    _queries = (
        UNION_VOLUME,
        QueryKind("moment", Takes.NUMBER, "the sum of the absolute depths to a power", "K"),
    )
    _default_size = "4MiB"
    _axis_counts = range(1, 4)

    def union_volume(self, *, confidence: float = 0.95, tolerance: float | None = None) -> Estimate:
        """Estimate the number of cells whose depth is not zero. The same as `moment(0)`.

        Args:
            confidence: The probability that the interval holds the truth.
            tolerance: Depths of at most this size count as zero, as for `moment`.

        Returns:
            The cells and their interval.

        Raises:
            SketchError: An argument is out of range.
        """
        return self.moment(0, confidence=confidence, tolerance=tolerance)

    def moment(
        self, k: float, *, confidence: float = 0.95, tolerance: float | None = None
    ) -> Estimate:
        """Estimate the sum of |depth|^k over the cells whose depth is not zero.

        Args:
            k: Any real number from zero up. Above 2, the interval widens with the number of cells.
            confidence: The probability that the interval holds the moment.
            tolerance: Depths of at most this size count as zero. By default only what looks like
                the rounding error of fractional weights that cancelled does.

        Returns:
            The moment and its interval.

        Raises:
            SketchError: An argument is out of range, or the moment is too large for a float.
        """
        k, confidence = finite_size("k", k), probability("confidence", confidence)
        tolerance = None if tolerance is None else finite_size("tolerance", tolerance)
        question = k, confidence, tolerance
        return self._derived(question, lambda: self._moment(*question))

    def _moment(self, k: float, confidence: float, tolerance: float | None) -> Estimate:
        if (known := self._exact_moment(k, tolerance)) is not None:
            return exactly(finite_moment(known, k), confidence)
        counters = self._state()
        if tolerance:
            found = estimate_moment(np.where(abs(counters) > tolerance, counters, 0), k, confidence)
        elif self._signed and tolerance is None:
            clean, doubtful = self._derived("clean", lambda: without_dust(counters))
            found = estimate_moment(clean, k, confidence)
            if doubtful:
                upper = max(found.upper, estimate_moment(counters, k, confidence).upper)
                found = Estimate(found.value, found.lower, upper, confidence)
        else:
            # With no depth negative, any one copy adds up to the first moment.
            whole = k == 1 and not self._signed
            found = estimate_moment(
                counters[0].reshape(1, 1, -1) if whole else counters, k, confidence
            )
        return found if k else intervals.within(found, 0, float(math.prod(self.domain.shape)))

    def _exact_moment(self, k: float, tolerance: float | None) -> float | None:
        if (exact := self._exact()) is None:
            return None
        if not tolerance:
            return exact.moment(k)
        if (pieces := exact.heavy_pieces(math.nextafter(tolerance, math.inf))) is None:
            return None
        volumes = (pieces.hi - pieces.lo).prod(axis=1, dtype=np.float64)
        with np.errstate(over="ignore"):
            return float((volumes * np.abs(pieces.weight) ** k).sum())

    def _counts_every_cell(self) -> bool:
        return bool(1 << sum(self._bits) <= self.size // 8)

    def _plan(self) -> tuple[int, int, int]:
        self._bits = tuple(axis_bits(self.domain).tolist())
        bits, room = sum(self._bits), self.size // 8
        if self._counts_every_cell():
            return 1, 1, 1 << bits
        # The counters of one copy, by the bits of a bucket.
        needs = {width: bits - width + 1 << width for width in range(_MIN_BUCKET_BITS, bits)}
        self._require_size(8 * min([1 << bits, *(_MIN_COPIES * need for need in needs.values())]))
        width = max(width for width, need in needs.items() if _MIN_COPIES * need <= room)
        return room // needs[width], bits - width + 1, 1 << width

    def _accumulate(self, counters: Counters, events: CellBoxes) -> None:
        add_boxes(counters, hash_columns(self.seed, self._bits, len(counters)), self._bits, events)


def finite_size(name: str, value: object) -> float:
    """Return `value` as a finite float that is not negative."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            if 0 <= float(value) < math.inf:
                return float(value)
    raise SketchError(f"{name} must be a finite number, zero or more, not {value!r}")
