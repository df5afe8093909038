"""What every sketch shares: update, merge, arithmetic, bytes and pickling."""

import functools
import numbers
import pkgutil
import sys
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from beam_sketches.errors import IncompatibleSketches, SketchError, with_article
from beam_sketches.model.aliases import Corners, FilePath, Inclusive, PlainData, Size, Time, Weights
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.axes.times import moved_axis
from beam_sketches.model.boxes import Box, CellBoxes, as_batch
from beam_sketches.model.domain import Domain, with_notes_of
from beam_sketches.model.histogram import Buckets
from beam_sketches.model.origin import Origin, origin_of_sum
from beam_sketches.model.parameters import MAX_SIZE, format_size, parse_seed, parse_size
from beam_sketches.model.placement import MAX_WEIGHT, Placement, place_one
from beam_sketches.sketches.answers.queries import L2_NORM, QueryKind, method_of
from beam_sketches.sketches.core import envelope
from beam_sketches.sketches.core.contents import Contents
from beam_sketches.sketches.core.linear import Counters, LinearContents
from beam_sketches.sketches.core.memo import Value
from beam_sketches.sketches.core.notebook import summary_html
from beam_sketches.sketches.exact.depths import ExactDepths

# Part of every pickle, and so as fixed as the stored format.
_UNPICKLER = "beam_sketches.sketches.loading:from_bytes"
_CLASS_BY_VALUE = "beam_sketches.transforms.beam_internals:ClassByValue"

_PLAIN_WEIGHTS = (int, float, np.float64, np.int64)

CLASSES: dict[str, type["Sketch"]] = {}
"""The sketches imported so far, by kind."""


class Sketch:
    """A summary of weighted boxes that has a fixed size, and merges with others of its kind.

    A sketch keeps its events, and is exact, until they outweigh its counters. On one axis it keeps
    only the changes of depth that they make, at a byte or two each. Queries may run on several
    threads at once, but not during an update. Sketches add, subtract and scale with `+`, `-`, `*`
    and `/`.

    Args:
        domain: The cells that events and queries lie on.
        size: The most bytes of counters, such as 4096 or '1MiB'. By default, the kind's own.
        seed: Picks the hashes. Only sketches with the same seed merge.

    Raises:
        SketchError: The kind does not take this many axes, or the size is too small for them.
    """

    # A linear kind writes `_plan` and `_accumulate`, and reads `_state()` in its queries.
    # Any other kind writes `_new_contents`.
    kind: ClassVar[str]
    takes_deletions: ClassVar[bool] = True
    """Whether a weight may be negative."""
    takes_prorating: ClassVar[bool] = True
    """Whether a box may be cut into pieces by `prorate`, which a count of boxes would notice."""

    _queries: ClassVar[tuple[QueryKind, ...]] = ()
    _default_size: ClassVar[Size] = "1MiB"
    _axis_counts: ClassVar[range] = range(1, 5)

    # Follows the contents through copies and arithmetic, and changes no answer.
    _origin: Origin | None = None

    # Makes `np.float64(2) * sketch` reach __rmul__.
    __array_ufunc__ = None

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            CLASSES[cls.kind] = cls

    def __init__(self, domain: Domain, size: Size | None = None, seed: int = 0) -> None:
        if not hasattr(self, "kind"):
            raise TypeError("Sketch is the base class: use a kind of sketch, such as WaveletSketch")
        if not isinstance(domain, Domain):
            raise SketchError(f"a sketch needs a Domain, not {domain!r}")
        if domain.ndim not in (counts := self._axis_counts):
            allowed = "1 axis" if counts[-1] == 1 else f"{counts[0]} to {counts[-1]} axes"
            raise SketchError(f"{type(self).__name__} takes {allowed}, not {domain.ndim}")
        size = parse_size(self._size_for(domain) if size is None else size)
        self._header = envelope.Header(self.kind, domain, size, parse_seed(seed), self._options())
        self._header_bytes = self._header.encode()
        self._contents = self._new_contents()

    def _size_for(self, domain: Domain) -> Size:
        """The size to use when none is given."""
        return self._default_size

    def _options(self) -> dict[str, Any]:
        """The constructor's further keywords, as JSON values. Called before `_plan`.

        Leave out any that has its default, so that adding an option changes no stored header.
        """
        return {}

    def _new_contents(self) -> Contents:
        """The state of an empty sketch. As quick and small as `_plan`, for the same reason."""
        shape = self._plan()
        # Bound to a twin: a cycle through this sketch would keep its counters alive for longer.
        return LinearContents(self.domain.shape, shape, self._twin()._accumulate)

    def _plan(self) -> tuple[int, ...]:
        """Lay out the counters for `domain`, `size` and `seed`, and return their shape.

        This runs on untrusted headers too, so it must be quick and small whatever the size.
        Attributes set here are shared between copies and must never change.
        """
        raise NotImplementedError

    def _accumulate(self, counters: Counters, events: CellBoxes) -> None:
        """Add at least one event, none of them empty, to counters of the planned shape."""
        raise NotImplementedError

    def _require_size(self, smallest: int) -> None:
        """Refuse a size below `smallest` bytes."""
        if self.size < smallest:
            advice = "use fewer cells or axes" if smallest > MAX_SIZE else format_size(smallest)
            raise SketchError(
                f"{self.size} bytes are too few for {with_article(type(self))} on this domain: "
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
    def options(self) -> dict[str, Any]:
        """The constructor's further keywords, less those that have their defaults."""
        return dict(self._header.options)

    @property
    def nbytes(self) -> int:
        """The bytes of `counters`, at most `size`. A sketch of few events occupies less."""
        return self._contents.nbytes

    @property
    def held_bytes(self) -> int:
        """The bytes that the events or the counters occupy now."""
        return self._contents.held_bytes()

    @property
    def counters(self) -> Counters:
        """A copy of the counters."""
        return self._state().copy()

    @property
    def is_empty(self) -> bool:
        """Whether it has no events, or all of them have cancelled."""
        return self._contents.is_empty()

    @property
    def is_exact(self) -> bool:
        """Whether it still holds its events, and so answers from them with intervals of no width.

        It holds them as distinct boxes, or on one axis as the changes of depth that they make. A
        few queries, mostly on three axes or more, have no quick exact method, and come from
        counters all the same. A sketch with a counter for every cell loses nothing when it gives
        its events up, though this is then False.
        """
        return self._contents.holds_stream()

    def update(
        self,
        lo: Corners,
        hi: Corners = None,
        weight: Weights = 1,
        *,
        clip: bool = False,
        inclusive: Inclusive = False,
        prorate: bool = False,
    ) -> Self:
        """Add `weight` to every cell of each box [lo, hi).

        Example:
            >>> sketch = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
            >>> sketch.update([60, 90], [120, 100]).point(95).value
            2.0

        Args:
            lo: One corner (d,) or many (n, d); on one axis a value or (n,). Or a Box or Boxes.
            hi: The upper corners. Without them, each `lo` is a single cell.
            weight: One number, or one a box. A negative weight deletes.
            clip: Cut boxes to the domain rather than refuse those that reach outside.
            inclusive: Whether `hi` itself is covered: one bool, or one an axis.
            prorate: Weigh a cell at a box's edge by the share of it that is covered.

        Returns:
            This sketch.

        Raises:
            InvalidEvent: Some row is bad. None of the rows is added.
        """
        # Transforms place events themselves, to set the bad ones aside.
        if isinstance(lo, CellBoxes):
            events = lo if lo.weight.all() else lo.take(lo.weight != 0)
        elif inclusive is False and not prorate and self._add_plain_event(lo, hi, weight, clip):
            return self
        else:
            batch = as_batch(lo, hi, weight, inclusive, prorate)
            if batch.prorate and not self.takes_prorating:
                raise SketchError(
                    f"{with_article(type(self))} counts whole boxes, so it cannot prorate"
                )
            placed = Placement(self.domain, batch, clip=clip, deletions=self.takes_deletions)
            events = placed.checked().events()
        if len(events.weight):
            self._contents.add(events)
        return self

    def merge(self, other: "Sketch") -> Self:
        """Add another sketch to this one, in place.

        Args:
            other: A sketch of the same kind, domain, size, seed and options. It is not changed.

        Returns:
            This sketch.

        Raises:
            IncompatibleSketches: They differ. The message says in what.
        """
        self.check_compatible(other)
        self._contents.merge(other._contents)
        if self._header_bytes != other._header_bytes:
            self._set_domain(with_notes_of(self.domain, other.domain))
        if other._origin is not None:
            self._origin = origin_of_sum(self._origin, other._origin)
        return self

    def check_compatible(self, other: object) -> None:
        """Check that `other` could be merged with this sketch.

        Args:
            other: Anything.

        Raises:
            IncompatibleSketches: It could not. The message says why.
        """
        if not isinstance(other, Sketch):
            raise IncompatibleSketches(f"expected a sketch, not {type(other).__name__}")
        if self._header_bytes == other._header_bytes:
            return
        ours, theirs = self._merge_settings(), other._merge_settings()
        differences = [
            f"{name} ({ours[name]} and {theirs[name]})"
            for name in ours
            if name in theirs and ours[name] != theirs[name]
        ]
        if differences:
            raise IncompatibleSketches(f"the sketches differ in {', and in '.join(differences)}")

    def copy(self) -> Self:
        """Return an independent sketch with the same contents."""
        return self.empty_copy().merge(self)

    def empty_copy(self, domain: Domain | None = None) -> Self:
        """Make an empty sketch of the same kind, size, seed and options.

        Args:
            domain: Another domain with as many axes. By default this one, so that the two merge.

        Returns:
            The new sketch. On a domain of the same shape it costs next to nothing.

        Raises:
            SketchError: The domain has another number of axes, or needs a larger size.
        """
        blank = self._twin()
        blank._contents, blank._origin = self._contents.blank(), None
        if domain is not None:
            if not isinstance(domain, Domain) or domain.ndim != self.domain.ndim:
                raise SketchError(f"expected a Domain of {self.domain.ndim} axes, not {domain!r}")
            blank._set_domain(domain)
            if domain.shape != self.domain.shape:
                blank._contents = blank._new_contents()
        return blank

    def moved(self, /, **starts: Time) -> Self:
        """Shift the stream in time, so that it lines up with another window's.

        Example:
            >>> day = bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02"))
            >>> monday = bs.WaveletSketch(day).update("2024-01-01T09:00", "2024-01-01T10:00")
            >>> monday.moved(at="2024-01-02").point("2024-01-02T09:30").value
            1.0

        Args:
            **starts: A new start for each time axis that is to move, by its name.

        Returns:
            A new sketch with the same contents.

        Raises:
            SketchError: A name is not that of a time axis, or a start is not a time.
        """
        axes = dict(self.domain)
        for name, start in starts.items():
            if not isinstance(axis := axes.get(name), TimeAxis):
                raise SketchError(
                    f"only a time axis can move, and {name!r} is none in {self.domain}"
                )
            axes[name] = moved_axis(axis, start)
        shifted = self.empty_copy(Domain(**axes))
        shifted._contents.merge(self._contents)
        return set_origin(shifted, self._origin)

    def moved_onto(self, other: "Sketch") -> Self:
        """Shift the stream in time, so that it can be added to another window's or subtracted.

        Args:
            other: A sketch that differs from this one only in where its time axes start.

        Returns:
            A new sketch with these contents, on the other's domain.

        Raises:
            IncompatibleSketches: They differ in more than that.
        """
        theirs = other.domain if isinstance(other, Sketch) else {}
        starts = {
            name: axis.start
            for name, axis in theirs.items()
            if isinstance(axis, TimeAxis) and isinstance(self.domain.get(name), TimeAxis)
        }
        shifted = self.moved(**starts)
        shifted.check_compatible(other)
        return shifted

    def materialize(self) -> Self:
        """Give up any held events for counters, in place.

        Returns:
            This sketch.
        """
        self._contents.materialize()
        return self

    def residual(self, histogram: Buckets) -> Self:
        """Subtract a histogram from this stream.

        Args:
            histogram: Anything with buckets `lo` and `hi`, and a `depth` for the cells of each.

        Returns:
            A new sketch, whose norm is the histogram's error.

        Raises:
            InvalidEvent: A bucket does not lie on the domain.
        """
        return self.copy().update(histogram.lo, histogram.hi, np.negative(histogram.depth))

    def to_bytes(self) -> bytes:
        """Return the stored form, which `from_bytes` reads in this and every later release."""
        return envelope.seal(self._header_bytes, self._contents.payload())

    def to_dict(self) -> PlainData:
        """Return the settings, without the contents, as data for JSON, YAML and `from_dict`."""
        axes = [{"name": name, **axis.spec()} for name, axis in self.domain.items()]
        for fields, axis in zip(axes, self.domain.axes, strict=True):
            if isinstance(axis, TimeAxis):
                seconds, rest = divmod(fields["step"], 10**6)
                fields["step"] = f"{fields['step']}us" if rest else f"{seconds}s"
                fields |= {"start": axis.start.isoformat(), "stop": axis.stop.isoformat()}
        settings = {"size": format_size(self.size), "seed": self.seed, **self.options}
        return {"kind": self.kind, "domain": axes, **settings}

    def save(self, path: FilePath) -> None:
        """Write the stored form, which `load` reads.

        Args:
            path: A local file. It is replaced in one step.

        Raises:
            OSError: It cannot be written. A file that was there is left whole.
        """
        envelope.write_atomically(path, self.to_bytes())

    def __add__(self, other: "Sketch") -> Self:
        return self.copy().merge(other) if isinstance(other, Sketch) else NotImplemented

    def __radd__(self, other: int) -> Self:
        """Lets `sum` start from its zero."""
        return self.copy() if isinstance(other, int) and other == 0 else NotImplemented

    def __sub__(self, other: "Sketch") -> Self:
        if not isinstance(other, Sketch):
            return NotImplemented
        self.check_compatible(other)
        return self + -other

    def __neg__(self) -> Self:
        return self * -1

    def __mul__(self, factor: float) -> Self:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        if not abs(factor) <= MAX_WEIGHT:
            raise SketchError(f"a factor must be finite and within {MAX_WEIGHT:g}, not {factor}")
        scaled = self.empty_copy()
        self._contents.scale_into(scaled._contents, float(factor))
        return set_origin(scaled, self._origin)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Self:
        if not isinstance(divisor, numbers.Real):
            return NotImplemented
        return self * (1 / float(divisor))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        return self._header == other._header and self._contents.equals(other._contents)

    def __reduce__(self) -> tuple[Callable[..., "Sketch"], tuple[Any, ...]]:
        from_bytes = pkgutil.resolve_name(_UNPICKLER)
        stored = bytes_with_origin(self, self._origin)
        if type(self) is CLASSES[self.kind]:
            return from_bytes, (stored,)
        known = {*vars(from_bytes(self.empty_copy().to_bytes())), "_origin"}
        own = {name: value for name, value in vars(self).items() if name not in known}
        return _as_subclass, (from_bytes(stored), _picklable(type(self)), own)

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, seen: dict[int, Any]) -> Self:
        return self.copy()

    def __repr__(self) -> str:
        settings = {"size": format_size(self.size), "seed": self.seed, **self.options}
        shown = ", ".join(f"{name}={value!r}" for name, value in settings.items())
        return f"{type(self).__name__}({self.domain!r}, {shown})"

    def _repr_html_(self) -> str:
        facts = {"sketch": type(self).__name__}
        for name, axis in self.domain.items():
            facts[f"axis {name}"] = f"{axis}, {axis.cells:,} cells"
        facts |= {"size": format_size(self.size), "seed": str(self.seed)}
        facts |= {name: str(value) for name, value in self.options.items()}
        facts["holds"] = self._contents.describe()
        facts["answers"] = f"exact: {why}" if (why := self._why_exact()) else "estimated"
        if L2_NORM in self._queries:
            facts["L2 norm"] = repr(method_of(self, "l2_norm")())
        return summary_html(facts)

    def _add_plain_event(self, lo: Corners, hi: Corners, weight: Weights, clip: bool) -> bool:
        """Add one good event of plain Python values, as streams bring them, if this is one."""
        if type(lo) is Box:
            if hi is not None or type(weight) is not int or weight != 1:
                return False
            lo, hi, weight = lo
        if type(weight) not in _PLAIN_WEIGHTS or not 0 < abs(weight) <= MAX_WEIGHT:
            return False
        if weight < 0 and not self.takes_deletions:
            return False
        if (cells := place_one(self.domain, lo, hi, clip=clip)) is None:
            return False
        self._contents.add_one(*cells, float(weight))
        return True

    def _set_domain(self, domain: Domain) -> None:
        self._header = self._header._replace(domain=domain)
        self._header_bytes = self._header.encode()

    def _exact(self) -> ExactDepths | None:
        """Exact answers, while the sketch holds its events."""
        return self._contents.exact_depths(self.domain.shape)

    def _counts_every_cell(self) -> bool:
        """Whether the domain is so small that the counters keep all of it, with no hashing."""
        return False

    def _why_exact(self) -> str | None:
        """Why its answers are exact, for people. None if they are estimates."""
        if self.is_exact:
            return "it still holds its events"
        return "it has a counter for every cell" if self._counts_every_cell() else None

    def _twin(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _merge_settings(self) -> dict[str, Any]:
        """What two sketches must share to be merged."""
        return self._header._asdict() | {"kind": CLASSES[self.kind].__name__}

    def _linear(self) -> LinearContents:
        if not isinstance(self._contents, LinearContents):
            raise SketchError(
                f"{with_article(type(self))} is not linear, so it has no counters to read or "
                "subtract: use a WaveletSketch"
            )
        return self._contents

    @property
    def _signed(self) -> bool:
        """Whether a depth may be negative, because of a negative weight or factor."""
        return self._contents.signed

    def _state(self) -> Counters:
        """The counters, for queries to read and never write."""
        return self._linear().counters()

    def _derived(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """`compute()`, remembered until the sketch changes."""
        return self._contents.derived(key, compute)


AnySketch = TypeVar("AnySketch", bound=Sketch)


def origin_of(sketch: Sketch) -> Origin | None:
    """The record of where a sketch came from, if it has one."""
    return sketch._origin


def set_origin(sketch: AnySketch, origin: Origin | None) -> AnySketch:
    """Change the record of a sketch that nothing else holds yet, and return that sketch."""
    sketch._origin = origin
    return sketch


def with_origin(sketch: AnySketch, origin: Origin | None) -> AnySketch:
    """A sketch with another record. It shares this one's contents, so neither may be changed."""
    return sketch if origin == sketch._origin else set_origin(sketch._twin(), origin)


def bytes_with_origin(sketch: Sketch, origin: Origin | None) -> bytes:
    """The stored form with a record inside, which `from_bytes` gives back to the sketch."""
    if origin is None:
        return sketch.to_bytes()
    payload = sketch._contents.payload()._replace(origin=origin.encode())
    return envelope.seal(sketch._header_bytes, payload)


def _picklable(cls: type) -> object:
    """A Beam worker has only a copy of a class from `__main__`, which no name leads to."""
    found: object = functools.reduce(
        lambda owner, name: getattr(owner, name, None),
        cls.__qualname__.split("."),
        sys.modules.get(cls.__module__),
    )
    if found is cls or "apache_beam" not in sys.modules:
        return cls
    return pkgutil.resolve_name(_CLASS_BY_VALUE)(cls)


def _as_subclass(sketch: Sketch, cls: type[Sketch], attributes: dict[str, Any]) -> Sketch:
    """Unpickles a user's subclass, which the stored form does not name. Never move this."""
    sketch.__class__ = cls
    vars(sketch).update(attributes)
    return sketch
