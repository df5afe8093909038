"""What a sketch has absorbed. Linear sketches share one implementation, in `linear`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar, Self

from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.core.envelope import Payload
from beam_sketches.sketches.core.memo import Memo, Value
from beam_sketches.sketches.exact.depths import ExactDepths


class Contents(ABC):
    """The mergeable state of one sketch. Whatever changes it must call `forget`."""

    nbytes: int
    """The most bytes that it occupies, which also bounds a stored payload."""

    is_linear: ClassVar[bool] = False

    signed = False
    """Whether a depth may be negative, because of a negative weight or factor."""

    _memo: Memo | None = None

    @abstractmethod
    def blank(self) -> Self:
        """Empty contents with the same settings. This must cost next to nothing."""

    @abstractmethod
    def add(self, events: CellBoxes) -> None:
        """Add at least one event that `Placement` has checked. None is empty or weightless."""

    def add_one(self, lo: Sequence[int], hi: Sequence[int], weight: float) -> None:
        """Add one such event. A kind may do without the arrays, which cost more than the rest."""
        self.add(CellBoxes.of_one(lo, hi, weight))

    @abstractmethod
    def merge(self, other: Self) -> None:
        """Add compatible contents, sharing nothing that either will write to."""

    @abstractmethod
    def scale_into(self, blank: Self, factor: float) -> None:
        """Fill blank contents with these, times a finite `factor`, or raise a SketchError."""

    @abstractmethod
    def exact_events(self) -> CellBoxes | None:
        """Boxes that add up to the stream, never to be written to. None once it is given up."""

    def holds_stream(self) -> bool:
        """Whether it still holds the stream itself, and not only a summary."""
        return self.exact_events() is not None

    def exact_depths(self, shape: tuple[int, ...]) -> ExactDepths | None:
        """Exact answers on a domain of `shape`, while it holds the stream."""
        if (events := self.exact_events()) is None:
            return None
        return self.derived("exact", lambda: ExactDepths(events, shape))

    @abstractmethod
    def materialize(self) -> None:
        """Give the events up for the summary."""

    @abstractmethod
    def is_empty(self) -> bool:
        """Whether merging this would change no answer."""

    @abstractmethod
    def held_bytes(self) -> int:
        """The bytes that it occupies now."""

    @abstractmethod
    def describe(self) -> str:
        """What it holds, in a few words for people."""

    @abstractmethod
    def equals(self, other: Self) -> bool:
        """Whether compatible contents summarise the same stream in the same way."""

    @abstractmethod
    def payload(self) -> Payload:
        """The stored form."""

    @abstractmethod
    def restore(self, payload: Payload) -> bool:
        """Fill blank contents from untrusted bytes. False means that they are impossible."""

    def derived(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """`compute()`, remembered until the contents change."""
        if self._memo is None:
            self._memo = Memo()
        return self._memo.get(key, compute)

    def forget(self) -> None:
        """Drop all that was derived."""
        self._memo = None
