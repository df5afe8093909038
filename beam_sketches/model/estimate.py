"""An answer with its error bar."""

import itertools
import math
import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from statistics import NormalDist
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beam_sketches.model.aliases import Numbers, Truths
from beam_sketches.model.parameters import probability

if TYPE_CHECKING:
    import pandas

ESTIMATE_COLUMNS = ("value", "lower", "upper", "confidence")

_SHOWN = 6


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A value and an interval that holds the truth with probability `confidence` over seeds.

    The fields are floats for one query and arrays for many. An Estimate of many has a length,
    and can be indexed and iterated. Multiplying by a number scales the value and its interval.
    `pandas.DataFrame(estimate)` has a row for each of many answers.

    Attributes:
        value: The best guess.
        lower: The interval's lower end.
        upper: Its upper end. An interval of no width is exact.
        confidence: The probability that was asked for.
    """

    value: Numbers
    lower: Numbers
    upper: Numbers
    confidence: float = 0.95

    def __post_init__(self) -> None:
        for name in ("value", "lower", "upper"):
            # Adding zero turns -0.0 into 0.0.
            part = getattr(self, name)
            part = part + 0.0 if type(part) is float else np.asarray(part, np.float64) + 0.0
            object.__setattr__(self, name, part if type(part) is np.ndarray else float(part))

    def contains(self, truth: ArrayLike) -> Truths:
        """Check the interval.

        Args:
            truth: The true value, or one for each of many.

        Returns:
            Whether the interval holds it.
        """
        inside = (self.lower <= np.asarray(truth)) & (np.asarray(truth) <= self.upper)
        return inside if np.ndim(inside) else bool(inside)

    @property
    def ndim(self) -> int:
        """The dimensions of `value`: zero for one answer, which pandas then takes for a row."""
        return np.ndim(self.value)

    def to_pandas(self) -> "pandas.DataFrame":
        """Lay the answers out as a table. Needs pandas.

        Example:
            >>> calls = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 240))).update(60, 150)
            >>> calls.heatmap(2).to_pandas()
               minute_lo  minute_hi  value  lower  upper  confidence
            0          0        120   0.50   0.50   0.50        0.95
            1        120        240   0.25   0.25   0.25        0.95

        Returns:
            A row for each answer, with `value`, `lower`, `upper` and `confidence`. Before them a
            heatmap or a curve has `AXIS_lo` and `AXIS_hi`, with times in UTC, and quantiles have
            `share`.
        """
        return data_frame(self._rows())

    def _rows(self) -> Iterable[dict[str, Any]]:
        return (dict(zip(ESTIMATE_COLUMNS, each, strict=True)) for each in each_answer(self))

    def __mul__(self, factor: float) -> "Estimate":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        lower, upper = (self.lower, self.upper) if factor >= 0 else (self.upper, self.lower)
        return replace(self, value=self.value * factor, lower=lower * factor, upper=upper * factor)

    __rmul__ = __mul__

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        return format(self.value, spec) if spec else repr(self)

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if isinstance(self.value, float):
            raise TypeError("a single Estimate has no length: read .value, .lower and .upper")
        return len(self.value)

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(self.value[index], self.lower[index], self.upper[index], self.confidence)

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[index] for index in range(len(self)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Estimate):
            return NotImplemented
        return all(np.array_equal(vars(self)[name], vars(other)[name]) for name in vars(self))

    def __repr__(self) -> str:
        level = f"{100 * self.confidence:.12g}%"
        if isinstance(self.value, float):
            return f"Estimate({_show(self.value, self.lower, self.upper)} at {level})"
        columns = (np.ravel(part)[:_SHOWN] for part in (self.value, self.lower, self.upper))
        shown = [_show(*row) for row in zip(*columns, strict=True)]
        more = ["..."] * (self.value.size > _SHOWN)
        shape = " x ".join(map(str, self.value.shape))
        noun = "value" if self.value.size == 1 else "values"
        return f"Estimate({shape} {noun} at {level}: {'; '.join(shown + more)})"


class LabelledEstimate(Estimate):
    """An Estimate whose `_rows` also say what each answer is about, such as its period."""

    # Makes `np.float64(2) * estimate` reach __rmul__, and not the rows below.
    __array_ufunc__ = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        """The values if numbers are asked for, and otherwise the rows.

        This is the only way to give `pandas.DataFrame(estimate)` columns of our own: it asks for
        an array, and makes a column of each field if the elements are dataclasses.
        """
        if dtype is not None and np.dtype(dtype) != object:
            return np.array(self.value, dtype)
        if not self.ndim:
            return np.fromiter([self], object, 1).reshape(())
        rows = list(map(_zoned, self._rows()))
        fields = dict.fromkeys(rows[0] if rows else (), object)
        # With no generated methods, a field may have any name, as an axis may.
        plain = dataclass(init=False, repr=False, eq=False, match_args=False)
        record: Any = plain(type("Answer", (SimpleNamespace,), {"__annotations__": fields}))
        return np.fromiter((record(**row) for row in rows), object, len(rows))


def each_answer(found: Estimate) -> Iterator[tuple[float, ...]]:
    """The ESTIMATE_COLUMNS of each answer, in row-major order."""
    if type(found.value) is type(found.lower) is type(found.upper) is float:
        return iter([(found.value, found.lower, found.upper, float(found.confidence))])
    parts = (np.ravel(part).tolist() for part in (found.value, found.lower, found.upper))
    return zip(*parts, itertools.repeat(float(found.confidence)))


def data_frame(rows: Iterable[dict[str, Any]]) -> "pandas.DataFrame":
    """Rows of answers as a table, whose times know that they are in UTC."""
    import pandas

    return pandas.DataFrame(list(map(_zoned, rows)) or dict.fromkeys(ESTIMATE_COLUMNS, np.empty(0)))


def _zoned(row: dict[str, Any]) -> dict[str, Any]:
    return {n: v.replace(tzinfo=UTC) if type(v) is datetime else v for n, v in row.items()}


def exactly(value: Numbers, confidence: float) -> Estimate:
    """An answer that is known, as an interval of no width. Checks `confidence`."""
    return Estimate(value, value, value, probability("confidence", confidence))


def jointly(confidence: float, count: float) -> float:
    """The confidence that each of `count` intervals needs for all to hold at once.

    Past a chance of 1e-12 each, no interval here is calibrated, and a float has too few digits.
    """
    miss = 1 - probability("confidence", confidence)
    return 1 - max(miss / max(count, 1), min(miss, 1e-12))


def format_number(number: float) -> str:
    """Write a number for people: whole with separators when large, else to five figures."""
    return f"{number:,.0f}" if 1e4 <= abs(number) < 1e15 else f"{number:,.5g}"


def _show(value: float, lower: float, upper: float) -> str:
    return f"{format_number(value)} in [{format_number(lower)}, {format_number(upper)}]"


def normal_quantile(confidence: float) -> float:
    """The half-width, in standard deviations, of a normal interval. Checks `confidence`."""
    return -NormalDist().inv_cdf((1 - probability("confidence", confidence)) / 2)


def square_root(energy: Estimate) -> Estimate:
    """Turn one estimate of a squared norm into an estimate of the norm."""
    parts = (math.sqrt(max(part, 0.0)) for part in (energy.value, energy.lower, energy.upper))
    value, lower, upper = parts
    return Estimate(value, lower, upper, energy.confidence)
