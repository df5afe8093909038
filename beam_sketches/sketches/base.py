"""What every sketch shares: update, merge, arithmetic, bytes and pickling."""

import math
import numbers
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from beam_sketches import storage
from beam_sketches.boxes import CellBoxes, as_batch, record_type
from beam_sketches.domain import Domain
from beam_sketches.errors import IncompatibleSketches, SketchError
from beam_sketches.parameters import MAX_SIZE, format_size, parse_seed, parse_size
from beam_sketches.placement import MAX_WEIGHT, Placement
from beam_sketches.sketches.memo import Memo, Value
from beam_sketches.sketches.notebook import summary_html

Counters = NDArray[np.float64]

# Norms square the counters.
_MAX_COUNTER = 1e140

CLASSES: dict[str, type["Sketch"]] = {}
"""The sketches imported so far, by kind."""


class Sketch(ABC):
    """A fixed number of counters, linear in the depths of a domain's cells.

    A sketch keeps its events themselves until they outweigh its counters, and answers the same
    either way. Queries may run on several threads at once, but not during an update.

    A subclass sets `kind`, writes `_plan` and `_accumulate`, and reads `_state()` in its queries.
    """

    kind: ClassVar[str]
    _default_size: ClassVar[int | str] = "1MiB"
    _axis_counts: ClassVar[range] = range(1, 5)
    _memo: Memo | None

    # Makes `np.float64(2) * sketch` reach __rmul__.
    __array_ufunc__ = None

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            CLASSES[cls.kind] = cls

    def __init__(self, domain: Domain, size: int | str | None = None, seed: int = 0) -> None:
        """Make an empty sketch with at most `size` bytes of counters, such as 4096 or '1MiB'."""
        if not isinstance(domain, Domain):
            raise SketchError(f"a sketch needs a Domain, not {domain!r}")
        if domain.ndim not in (counts := self._axis_counts):
            allowed = "1 axis" if counts[-1] == 1 else f"{counts[0]} to {counts[-1]} axes"
            raise SketchError(f"{type(self).__name__} takes {allowed}, not {domain.ndim}")
        size = parse_size(self._size_for(domain) if size is None else size)
        self._header = storage.Header(self.kind, domain, size, parse_seed(seed), self._options())
        self._header_bytes = self._header.encode()
        self._shape = self._plan()
        self._nbytes = 8 * math.prod(self._shape)
        self._clear()

    def _size_for(self, domain: Domain) -> int | str:
        """The size to use when none is given."""
        return self._default_size

    def _options(self) -> dict[str, Any]:
        """The constructor's further keywords, as JSON values. Called before `_plan`.

        Leave out any that has its default, so that adding an option changes no stored header.
        """
        return {}

    @abstractmethod
    def _plan(self) -> tuple[int, ...]:
        """Lay out the counters for `domain`, `size` and `seed`, and return their shape.

        This runs on untrusted headers too, so it must be quick and small whatever the size.
        Attributes set here are shared between copies and must never change.
        """

    @abstractmethod
    def _accumulate(self, counters: Counters, events: CellBoxes) -> None:
        """Add at least one event, none of them empty, to counters of the planned shape."""

    def _require_size(self, smallest: int) -> None:
        """Refuse a size below `smallest` bytes."""
        if self.size < smallest:
            advice = "use fewer cells or axes" if smallest > MAX_SIZE else format_size(smallest)
            raise SketchError(
                f"{self.size} bytes are too few for a {type(self).__name__} on this domain: "
                f"the smallest size that works is {smallest} bytes ({advice})"
            )

    @property
    def domain(self) -> Domain:
        """The cells that the sketch summarises."""
        return self._header.domain

    @property
    def size(self) -> int:
        """The bytes of counters asked for."""
        return self._header.size

    @property
    def seed(self) -> int:
        """The seed of every hash."""
        return self._header.seed

    @property
    def nbytes(self) -> int:
        """The bytes of `counters`, at most `size`. A sketch of few events occupies less."""
        return self._nbytes

    @property
    def counters(self) -> Counters:
        """A copy of the counters."""
        return self._state().copy()

    def update(
        self,
        lo: Any,
        hi: Any = None,
        weight: Any = 1,
        *,
        clip: bool = False,
        inclusive: bool | Sequence[bool] = False,
    ) -> Self:
        """Add `weight` to every cell of each box [lo, hi), and return this sketch.

        Args:
            lo: One corner (d,) or many (n, d); on one axis a value or (n,). Or a Box or Boxes.
            hi: The upper corners. Without them, each `lo` is a single cell.
            weight: One number, or one a box. A negative weight deletes.
            clip: Cut boxes to the domain rather than refuse those that reach outside.
            inclusive: Whether `hi` itself is covered: one bool, or one an axis.

        Raises:
            InvalidEvent: Some row is bad. None of the rows is added.
        """
        batch = as_batch(lo, hi, weight, inclusive)
        self._absorb(Placement(self.domain, batch, clip=clip).checked().events())
        return self

    def merge(self, other: "Sketch") -> Self:
        """Add another sketch to this one in place, and return this one."""
        self._check_compatible(other)
        self._signed |= other._signed
        if other._counters is None:
            self._absorb(other._held_events())
            return self
        if self._counters is None:
            self._become_full(other._counters.copy())
        else:
            self._counters += other._counters
        self._memo = None
        return self

    def copy(self) -> Self:
        """An independent sketch with the same contents."""
        return self._blank().merge(self)

    def residual(self, histogram: Any) -> Self:
        """The sketch of this stream minus a histogram, whose norm is the histogram's error.

        `histogram` has buckets `lo` and `hi`, and a `depth` for the cells of each.
        """
        return self.copy().update(histogram.lo, histogram.hi, np.negative(histogram.depth))

    def to_bytes(self) -> bytes:
        """The stored form, which `from_bytes` reads in this and every later release."""
        full = self._counters
        payload = self._events if full is None else full.astype("<f8", copy=False).tobytes()
        contents = storage.Contents(payload, full is not None, self._signed)
        return storage.seal(self._header_bytes, contents)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the stored form to a local file, atomically."""
        storage.write_atomically(path, self.to_bytes())

    def __add__(self, other: "Sketch") -> Self:
        return self.copy().merge(other) if isinstance(other, Sketch) else NotImplemented

    def __radd__(self, other: int) -> Self:
        """Lets `sum` start from its zero."""
        return self.copy() if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self, other: "Sketch") -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented
        self._check_compatible(other)
        return self + -other

    def __neg__(self) -> Self:
        return self * -1

    def __mul__(self, factor: float) -> Self:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        if not abs(factor) <= MAX_WEIGHT:
            raise SketchError(f"a factor must be finite and within {MAX_WEIGHT:g}, not {factor}")
        scaled = self._blank()
        with np.errstate(over="ignore"):
            if self._counters is None:
                lo, hi, weight = self._held_events()
                scaled._absorb(CellBoxes(lo, hi, values := weight * float(factor)))
            else:
                scaled._counters = values = self._counters * float(factor)
        limit = MAX_WEIGHT if self._counters is None else _MAX_COUNTER
        if abs(factor) > 1 and np.abs(values).max(initial=0) > limit:
            raise SketchError(f"scaling by {factor} would take the sketch past {limit:g}")
        scaled._signed = bool(self._signed or factor < 0)
        return scaled

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Self:
        if not isinstance(divisor, numbers.Real):
            return NotImplemented
        return self * (1 / float(divisor))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        return self._header == other._header and np.array_equal(self._state(), other._state())

    def __reduce__(self) -> tuple[Callable[[bytes], "Sketch"], tuple[bytes]]:
        from beam_sketches.sketches.loading import from_bytes  # It imports this module.

        return from_bytes, (self.to_bytes(),)

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, seen: dict[int, Any]) -> Self:
        return self.copy()

    def __repr__(self) -> str:
        settings = {"size": format_size(self.size), "seed": self.seed, **self._header.options}
        shown = ", ".join(f"{name}={value!r}" for name, value in settings.items())
        return f"{type(self).__name__}({self.domain!r}, {shown})"

    def _repr_html_(self) -> str:
        return summary_html(self._facts())

    def _facts(self) -> dict[str, str]:
        """The rows of a notebook's summary."""
        facts = {"sketch": type(self).__name__}
        for name, axis in self.domain.items():
            facts[f"axis {name}"] = f"{axis}, {axis.cells:,} cells"
        facts |= {"size": format_size(self.size), "seed": str(self.seed)}
        facts |= {name: str(value) for name, value in self._header.options.items()}
        events = len(self._events) // record_type(self.domain.ndim).itemsize
        counters = f"{self.nbytes // 8:,} counters"
        facts["holds"] = f"{events:,} events" if self._counters is None else counters
        if norm := getattr(self, "l2_norm", None):
            facts["L2 norm"] = repr(norm())
        return facts

    def _clear(self) -> None:
        self._events = bytearray()
        self._counters: Counters | None = None
        # Whether a negative weight or factor was ever seen. If not, no depth is negative.
        self._signed = False
        self._memo = None

    def _blank(self) -> Self:
        """An empty sketch that shares this one's plan, so it costs next to nothing."""
        blank = object.__new__(type(self))
        vars(blank).update(vars(self))
        blank._clear()
        return blank

    def _held_events(self) -> CellBoxes:
        return CellBoxes.unpack(self._events, self.domain.ndim)

    def _absorb(self, events: CellBoxes) -> None:
        """Add events that `Placement` has checked."""
        if not len(events.weight):
            return
        memo, self._memo = self._memo, None
        self._signed |= bool(events.weight.min() < 0)
        if self._counters is not None:
            self._accumulate(self._counters, events)
        elif len(self._events) + sum(part.nbytes for part in events) <= self._nbytes:
            self._events += events.pack()
            # Otherwise queries between updates would each add up all the held events again.
            if memo is not None and (known := memo.peek("counters")) is not None:
                self._accumulate(known, events)
                self._derived("counters", lambda: known)
        else:
            counters = np.zeros(self._shape)
            self._accumulate(counters, events)
            self._become_full(counters)

    def _add_held_events(self, counters: Counters) -> Counters:
        if self._events:
            self._accumulate(counters, self._held_events())
        return counters

    def _become_full(self, counters: Counters) -> None:
        self._counters, self._events = self._add_held_events(counters), bytearray()

    def _state(self) -> Counters:
        """The counters, for queries to read and never write."""
        if self._counters is not None:
            return self._counters
        return self._derived("counters", lambda: self._add_held_events(np.zeros(self._shape)))

    def _derived(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """`compute()`, remembered until the sketch changes."""
        if self._memo is None:
            self._memo = Memo()
        return self._memo.get(key, compute)

    def _check_compatible(self, other: object) -> None:
        if not isinstance(other, Sketch):
            raise IncompatibleSketches(f"expected a sketch, not {type(other).__name__}")
        if self._header_bytes == other._header_bytes:
            return
        ours, theirs = (
            sketch._header._asdict() | {"kind": type(sketch).__name__} for sketch in (self, other)
        )
        differences = [
            f"{name} ({ours[name]} and {theirs[name]})"
            for name in ours
            if ours[name] != theirs[name]
        ]
        if differences:
            raise IncompatibleSketches(f"the sketches differ in {', and in '.join(differences)}")
