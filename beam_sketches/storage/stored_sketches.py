"""What folders and tables of sketches have in common.

A *family* is a set of sketches with a *member* for each key and window. A *part* is one stored
sketch, which is a file or a row. A member's sketch is the sum of its parts, and most have one.
"""

import contextlib
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, Protocol

from beam_sketches.errors import CorruptSketch, IncompatibleSketches, SketchError
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.time.lengths import length_text
from beam_sketches.sketches import loading
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage import files
from beam_sketches.storage.families import Bound, Member

Window = tuple[Bound, Bound]


class Part(Protocol):
    """One stored sketch that has not been read yet. `str` of it says where it is."""

    @property
    def path(self) -> str:
        """The file that holds it."""

    def load(self) -> Sketch:
        """Read the sketch."""

    def template(self) -> Sketch:
        """An empty sketch like it, which is quicker to read."""


Family = dict[Member, list[Part]]
"""The parts of each member."""


class StoredFamily(Protocol):
    """A family in a folder, a table or one file. Listing it reads no sketch."""

    @property
    def key_names(self) -> tuple[str, ...] | None:
        """A table's key columns. None where the sketches are files."""

    def members(self, keys: Collection[str] = ()) -> Family:
        """The members in order. If `keys` are given, those with another key may be left out."""

    def windows(self) -> Mapping[Window, Part]:
        """Every window that some member has, with one part that is in it."""


class SketchFile(NamedTuple):
    """A part that has a file to itself."""

    path: str

    def load(self) -> Sketch:
        return files.load(self.path)

    def template(self) -> Sketch:
        with files.open_file(self.path) as file:
            return loading.template_in(file)

    def __str__(self) -> str:
        return self.path


def in_order(family: Family) -> Family:
    """The same members, sorted by key, window and pane."""
    return dict(sorted(family.items(), key=lambda pair: pair[0].order()))


def template_among(parts: Iterable[Part]) -> Sketch:
    """An empty sketch like the first part whose header can be read.

    Damaged parts are passed over, so that they fail only the queries that need them.
    """
    for part in parts:
        with contextlib.suppress(CorruptSketch):
            return part.template()
    return part.load().empty_copy()


def load_sum(parts: Iterable[Part], *, overlay: bool = False) -> Sketch:
    """Add stored sketches, holding two in memory at a time."""
    first, *others = parts
    total = first.load()
    for part in others:
        total.merge(lined_up(total, part.load(), first, part, overlay=overlay))
    return total


def lined_up(
    one: Sketch, other: Sketch, part: Part, other_part: Part, *, overlay: bool = False
) -> Sketch:
    """Check that `other` can be added to `one`, and return it.

    With `overlay` it is first moved onto the time axis of `one`. The parts name them in an error.
    """
    try:
        if overlay:
            return other.moved_onto(one)
        one.check_compatible(other)
    except IncompatibleSketches as error:
        if overlay and (lengths := _unequal_lengths(one, other)):
            raise IncompatibleSketches(
                f"{part} and {other_part} cannot be laid over one another: {lengths}"
            ) from error
        shifted = False
        with contextlib.suppress(SketchError):
            shifted = other.empty_copy().moved_onto(one) is not None
        message = f"{part} and {other_part}: {error}"
        raise IncompatibleFiles(message, part.path, shifted) from error
    return other


def _unequal_lengths(one: Sketch, other: Sketch) -> str | None:
    """Describe a time axis whose length differs, as local days do when the clocks change."""
    for name, axis in one.domain.items():
        theirs = other.domain.get(name)
        if isinstance(axis, TimeAxis) and isinstance(theirs, TimeAxis):
            first, second = (length_text(each.stop - each.start) for each in (axis, theirs))
            if first != second:
                return f"the axis {name!r} is {first} long in one, and {second} in the other"
    return None


class IncompatibleFiles(IncompatibleSketches):
    """Two stored sketches cannot be combined.

    Attributes:
        first: The path of one.
        shifted: Whether they differ only in where their time axes start.
    """

    def __init__(self, message: str, first: str = "", shifted: bool = False) -> None:
        super().__init__(message)
        self.first, self.shifted = first, shifted
