"""What the intake takes and gives: events that wait, placed events, and refused rows."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import InvalidEvent
from beam_sketches.model import coordinates
from beam_sketches.model.aliases import Event, Key
from beam_sketches.model.boxes import Box, Boxes, CellBoxes
from beam_sketches.model.coordinates import Column
from beam_sketches.model.corners import split_columns
from beam_sketches.model.domain import Domain
from beam_sketches.model.groups import Labels
from beam_sketches.model.keys import plain_key

Arrival = tuple[Any, Any, int, Any]
"""A key, an event or a batch of them, a timestamp in microseconds, and a window."""

# Rough sizes of a key or a window as a Python object, and of a batch's arrays when empty.
_LABEL_BYTES, _ARRAYS_BYTES = 100, 1000

_SHORT = reprlib.Repr()
_SHORT.maxother, _SHORT.maxdict, _SHORT.maxstring = 200, 12, 60


class Singles:
    """Single events that wait to be placed together, with their keys, times and windows.

    These are parallel lists, which cost less than a tuple for each event. `keys` is empty if events
    have no key. `micros` and `windows` are empty if the step does not need them.
    """

    __slots__ = ("events", "keys", "micros", "windows")

    def __init__(self) -> None:
        self.events: list[Any] = []
        self.keys: list[Any] = []
        self.micros: list[int] = []
        self.windows: list[Any] = []

    def take(self, rows: Sequence[int]) -> "Singles":
        """Some of the events."""
        taken = Singles()
        for name in self.__slots__:
            if values := getattr(self, name):
                setattr(taken, name, [values[row] for row in rows])
        return taken

    def arrival(self, row: int) -> Arrival:
        """One event, with its key, time and window."""
        stamp = (self.micros[row], self.windows[row]) if self.micros else (0, None)
        return self.keys[row] if self.keys else None, self.events[row], *stamp


class Placed(NamedTuple):
    """Good events as boxes, each with its key, window and time. An empty box has no weight.

    Under `along`, `categories` has each box's own label on each category axis, by its position.
    """

    events: CellBoxes
    keys: Labels
    windows: Labels
    micros: NDArray[np.int64]
    accepted: int
    clipped: int
    categories: Mapping[int, Column] | None = None

    @property
    def nbytes(self) -> int:
        """About how much memory it takes."""
        rows = len(self.micros)
        labels = min(len(self.keys.values), rows) + min(len(self.windows.values), rows)
        columns = 2 * self.events.lo.nbytes + 4 * self.events.weight.nbytes
        return columns + labels * _LABEL_BYTES + _ARRAYS_BYTES

    @classmethod
    def joined(cls, batches: Sequence["Placed"]) -> "Placed":
        """The rows of at least one batch, one after another, without their `categories`."""
        if len(batches) == 1:
            return batches[0]
        events, keys, windows, micros, accepted, clipped, _ = zip(*batches, strict=True)
        labels = Labels.joined(keys), Labels.joined(windows)
        counts = sum(accepted), sum(clipped)
        return cls(CellBoxes.joined(events), *labels, np.concatenate(micros), *counts)


class Rejected(NamedTuple):
    """A bad event and why it is bad.

    Attributes:
        reason: What is wrong, with the value at fault.
        axis: The axis at fault, if there is one.
        row: The event's position in its batch. None for a whole element.
        key: The event's key, if it has one.
        event: The element, or its row: a Box from Boxes, and a dict from a table.
    """

    reason: str
    axis: str | None
    row: int | None
    key: Key
    event: Event


# Beam's fallback coder writes this path into elements, so it stays as it was released.
Rejected.__module__ = "beam_sketches.transforms.rejects"


class Refusal(NamedTuple):
    """A bad event, or a batch of `events` that is bad as a whole."""

    cause: InvalidEvent
    letter: Rejected
    arrival: Arrival
    events: int = 1

    def error(self) -> InvalidEvent:
        """The error to fail a pipeline with."""
        letter = self.letter
        shown = _SHORT.repr(letter.event) if self.events == 1 else f"a batch of {self.events:,}"
        key = "" if letter.key is None else f" under the key {_SHORT.repr(letter.key)}"
        reason = f"{letter.reason}, in {shown}{key}"
        return InvalidEvent(reason, letter.row, letter.axis, self.cause.value)


def refuse(cause: InvalidEvent, arrival: Arrival, events: int = 1) -> Refusal:
    """Refuse a whole element."""
    letter = Rejected(cause.reason, cause.axis, None, plain_key(arrival[0]), arrival[1])
    return Refusal(cause, letter, arrival, events)


def no_events(domain: Domain, key: Key, micros: int, window: Any) -> Placed:
    """A batch that adds nothing, but still gives its key and window a sketch."""
    corner = [0] * domain.ndim
    return lone_event(CellBoxes.of_one(corner, corner, 0), key, micros, window, accepted=0)


def lone_event(box: CellBoxes, key: Key, micros: int, window: Any, accepted: int) -> Placed:
    """One box, with its key, time and window."""
    first = np.zeros(1, np.intp)
    return Placed(
        box, Labels([key], first), Labels([window], first), np.array([micros]), accepted, 0
    )


def count_rows(data: Any) -> int:
    """The number of rows in an element that may be malformed. One, if it cannot be told."""
    try:
        if isinstance(data, Mapping):
            return max((len(part) for part in data.values() if np.ndim(part)), default=1)
        return 1 if isinstance(data, tuple | str | bytes) else len(data)
    except (TypeError, ValueError, StopIteration):
        return 1


def row_picker(data: Any, domain: Domain) -> Callable[[int], Any]:
    """A function from a row's number to that row as an element of its own."""
    return _box_picker(data, domain) if isinstance(data, Boxes) else table_row_picker(data)


def table_row_picker(data: Any) -> Callable[[int], Any]:
    """A function from a row's number to that row of a table, as a dict."""
    if hasattr(data, "to_pylist"):
        return lambda row: _arrow_record(data.slice(row, 1))
    if hasattr(data, "iloc"):
        return lambda row: data.iloc[row : row + 1].to_dict("records")[0]
    names = data.keys() if isinstance(data, Mapping) else data.dtype.names
    table = {name: _as_column(data[name]) for name in names}
    return lambda row: {name: _value_at(part, row) for name, part in table.items()}


def _box_picker(data: Boxes, domain: Domain) -> Callable[[int], Box | Boxes]:
    ends = [
        None if corners is None else split_columns(corners, domain.names)[0]
        for corners in (data.lo, data.hi)
    ]
    weight = coordinates.as_array(data.weight)

    def pick(row: int) -> Box | Boxes:
        lo, hi = (None if end is None else corner_at(end, row) for end in ends)
        box = Box(lo, hi, _value_at(weight, row))
        if np.any(data.inclusive) or data.spread or data.prorate:
            return Boxes(*box, inclusive=data.inclusive, spread=data.spread, prorate=data.prorate)
        return box

    return pick


def _arrow_record(one_row: Any) -> Any:
    try:
        return one_row.to_pylist()[0]
    except (ValueError, OverflowError):  # Such as a time after the year 9999.
        return one_row


def _as_column(part: Any) -> Column:
    """A list becomes an array of objects, since a column that is not read may hold anything."""
    if isinstance(part, list | tuple):
        return np.fromiter(part, object, len(part))
    return coordinates.as_array(part)


def corner_at(columns: Sequence[Column], row: int) -> Any:
    """One row of a column for each axis: a tuple, or one value on one axis."""
    corner = tuple(_value_at(column, row) for column in columns)
    return corner if len(corner) > 1 else corner[0]


def _value_at(column: Column, row: int) -> Any:
    if column.ndim and row >= len(column):
        return None
    value = column[row] if column.ndim else column[()]
    return value.item() if isinstance(value, np.number | np.str_ | np.bool_) else value
