"""What every axis provides."""

import copy
import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beam_sketches.errors import SketchError
from beam_sketches.model.coordinates import INT_LIMIT, Column, Reading

MAX_CELLS = 2**62
MARGIN = 2**60
"""How far outside an axis a coordinate is followed, so that differences still fit 64 bits."""

Cells = NDArray[np.int64]
Shares = NDArray[np.float64]
Span = tuple[int, int]


class Axis(ABC):
    """One dimension of a domain, cut into `cells` cells."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    cells: int

    @abstractmethod
    def edges(self, cells: ArrayLike) -> Column:
        """Find where cells begin.

        Args:
            cells: Cells counted from zero. `axis.cells` itself gives the axis's end.

        Returns:
            An array of coordinates in the user's units.
        """

    @abstractmethod
    def spec(self) -> dict[str, Any]:
        """Return the axis as it is stored: its `type`, and its settings as JSON values."""

    @abstractmethod
    def _read(self, column: Column, allow_infinite: bool) -> Reading:
        """Check a column's values and make them comparable."""

    @abstractmethod
    def _span(self, lo: Reading, hi: Reading, inclusive: bool) -> tuple[Cells, Cells]:
        """The first cell touched and the one past the last, which may lie outside the axis."""

    @abstractmethod
    def _one_span(self, lo: Any, hi: Any, inclusive: bool) -> Span | None:
        """`_span` for one event, without slow arrays. None if its values need the full checks."""

    def _past_edge(self, reading: Reading) -> Shares:
        """How far into its cell each coordinate lies, from 0 up to 1."""
        return np.zeros(len(reading.values))

    def _notes(self) -> dict[str, Any]:
        """The settings that are stored but change no cell, so that axes are equal without them."""
        names = (field.name for field in dataclasses.fields(self) if not field.compare)
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def _with_notes_of(self, other: "Axis") -> Self:
        noted = copy.copy(self)
        noted._set(**other._notes() | self._notes())
        return noted

    def _show_notes(self) -> str:
        return "".join(f", {name}={value!r}" for name, value in self._notes().items())

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            object.__setattr__(self, name, value)


def note() -> Any:
    """A field for `Axis._notes`."""
    return dataclasses.field(default=None, compare=False, kw_only=True)


def has_bounds(start: object, stop: object) -> bool:
    """Whether an axis was given its two ends, rather than neither."""
    if (start is None) != (stop is None):
        raise SketchError("an axis needs both start and stop, or neither to have no bounds")
    return start is not None


def check_order(start: Any, stop: Any) -> None:
    """Refuse an axis with no length."""
    if not start < stop:
        raise SketchError(f"an axis needs start < stop, not {start} and {stop}")


def offsets(values: Column, start: int, stop: int) -> Cells:
    """`values - start`, without overflow."""
    # A difference that has wrapped round never lands on the axis.
    found: Cells = values - start
    if found.view(np.uint64).max(initial=0) <= stop - start:
        return found
    least, most = max(start - MARGIN, -INT_LIMIT), min(stop + MARGIN, INT_LIMIT)
    np.minimum(values, most, out=found)
    np.maximum(found, least, out=found)
    found -= start
    return found
