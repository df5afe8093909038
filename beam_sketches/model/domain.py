"""The grid of cells that a sketch summarises."""

from collections.abc import ItemsView, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import SketchError
from beam_sketches.model.axes import Axis, CategoryAxis
from beam_sketches.model.boxes import stack_columns

MAX_AXES = 8
MAX_NAME_LENGTH = 256


class Domain(Mapping[str, Axis]):
    """The grid of cells that events lie on. It reads as a mapping from name to axis.

    Example:
        >>> bs.Domain(minute=bs.IntAxis(0, 1440), miles=bs.FloatAxis(0, 5000, cells=100)).shape
        (1440, 100)

    Args:
        **axes: One to eight axes by name, in the order in which corners list them.

    Raises:
        SketchError: There are too few or too many, or one is not an axis.
    """

    def __init__(self, /, **axes: Axis) -> None:
        if not 1 <= len(axes) <= MAX_AXES:
            raise SketchError(f"a domain needs 1 to {MAX_AXES} axes, not {len(axes)}")
        for name, axis in axes.items():
            if not 1 <= len(name) <= MAX_NAME_LENGTH:
                raise SketchError(f"an axis name needs 1 to {MAX_NAME_LENGTH} characters")
            if not isinstance(axis, Axis):
                raise SketchError(
                    f"axis {name!r} must be an IntAxis, FloatAxis, TimeAxis or CategoryAxis, "
                    f"not {axis!r}"
                )
        self._axes = axes
        self._names, self._in_order = tuple(axes), tuple(axes.values())

    @property
    def names(self) -> tuple[str, ...]:
        """The axes' names."""
        return self._names

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The axes."""
        return self._in_order

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells on each axis."""
        return tuple(axis.cells for axis in self.axes)

    def items(self) -> ItemsView[str, Axis]:
        """Return each axis with its name."""
        return self._axes.items()

    def __getitem__(self, name: str) -> Axis:
        return self._axes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._axes)

    def __len__(self) -> int:
        return len(self._axes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Domain) and list(self.items()) == list(other.items())

    def __hash__(self) -> int:
        return hash(tuple(self.items()))

    def __repr__(self) -> str:
        return f"Domain({', '.join(f'{name}={axis!r}' for name, axis in self.items())})"


def axis_bits(domain: Domain) -> NDArray[np.int64]:
    """For each axis, the least b with 2^b >= its cells."""
    return np.array([(cells - 1).bit_length() for cells in domain.shape], np.int64)


def require_order(domain: Domain, purpose: str) -> None:
    """Refuse a domain of hashed labels for something that needs neighbouring cells."""
    for name, axis in domain.items():
        if isinstance(axis, CategoryAxis):
            raise SketchError(f"{purpose} needs ordered axes, but {name!r} holds hashed labels")


def user_corners(domain: Domain, cells: NDArray[np.int64]) -> NDArray[Any]:
    """Turn (n, d) cell corners into the user's units, in a form that `update` and queries take."""
    return stack_columns([axis.edges(cells[:, index]) for index, axis in enumerate(domain.axes)])


def user_corner(domain: Domain, cell: NDArray[np.int64]) -> Any:
    """Turn one (d,) cell corner into plain Python values: a tuple, or one value on one axis."""
    corner = tuple(axis.edges(at).item() for axis, at in zip(domain.axes, cell, strict=True))
    return corner if domain.ndim > 1 else corner[0]


def with_notes_of(domain: Domain, equal: Domain) -> Domain:
    """A domain whose axes also carry the notes, such as a zone, that only the other's have."""
    return Domain(**{name: axis._with_notes_of(equal[name]) for name, axis in domain.items()})
