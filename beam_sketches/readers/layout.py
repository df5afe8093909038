"""Which columns of a file make an event, and by what conventions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.model.axes import Axis, CategoryAxis, FloatAxis, IntAxis, TimeAxis
from beam_sketches.model.columns import Columns, axis_ends
from beam_sketches.model.coordinates import INT_LIMIT
from beam_sketches.model.domain import Domain
from beam_sketches.readers.options import Ambiguous, Kind, ReadOptions
from beam_sketches.readers.values import numerals, times

if TYPE_CHECKING:  # A query from flags never waits for Arrow.
    from beam_sketches.readers.filters import Condition

_KINDS: dict[type[Axis], Kind] = {
    IntAxis: "int",
    FloatAxis: "float",
    TimeAxis: "time",
    CategoryAxis: "label",
}


def kind_of(axis: Axis) -> Kind:
    """How an axis's columns are read."""
    return _KINDS[type(axis)]


def parse_typed(text: str, kind: Kind, options: ReadOptions, *, last: bool | None = False) -> Any:
    """Read one coordinate that the caller typed. `last` is as for `parse_integer`."""
    if kind == "time":
        total = times.parse_time(text, times.options_for_typed(text, options))
        fine = total % 1000 and abs(total) < INT_LIMIT
        return np.datetime64(total, "ns") if fine else np.datetime64(total // 1000, "us")
    plain = replace(options, decimal=".", unused=frozenset())
    if kind == "float":
        return numerals.parse_float(text, plain)
    return text if kind == "label" else numerals.parse_integer(text, plain, last=last)


class AxisColumns(NamedTuple):
    """The columns of one axis. With only `lo`, a row is one cell or one CIDR block.

    `until` is the end of rows that have none, as the caller typed it.
    """

    name: str
    lo: str
    hi: str | None = None
    duration: str | None = None
    inclusive: bool = False
    wrap: bool = False
    until: str | None = None

    @property
    def is_point(self) -> bool:
        """Whether one column is all there is."""
        return self.hi is None and self.duration is None

    @property
    def covers_hi(self) -> bool:
        """Whether the upper end that is read lies inside the box."""
        return self.is_point or (self.inclusive and self.duration is None)

    def read_until(self, kind: Kind, options: ReadOptions) -> Any:
        """`until` as a coordinate."""
        text = self.until or ""
        try:
            return parse_typed(text, "float" if kind == "number" and "." in text else kind, options)
        except (ValueError, Ambiguous) as fault:
            raise SketchError(f"the end for rows that have none, {text!r}, {fault}") from None


@dataclass(frozen=True)
class Layout:
    """The columns to read. `labels` are key columns, and `stamp` is the one that sets windows."""

    axes: tuple[AxisColumns, ...]
    weight: str | None = None
    spread: bool = False
    labels: tuple[str, ...] = ()
    stamp: tuple[str, Kind] | None = None
    prorate: bool = False
    where: tuple["Condition", ...] = ()

    def uses(self, kinds: Sequence[Kind]) -> list[tuple[str, Kind]]:
        """Each use of a column, given the axes' kinds."""
        uses: list[tuple[str | None, Kind]] = []
        for axis, kind in zip(self.axes, kinds, strict=True):
            length = "duration" if kind == "time" else kind
            uses += [(axis.lo, kind), (axis.hi, kind), (axis.duration, length)]
        uses += [(self.weight, "weight"), self.stamp or (None, "time")]
        uses += [(name, "key") for name in self.labels]
        uses += [(test.column, "label") for test in self.where]
        return [(name, kind) for name, kind in uses if name is not None]

    @property
    def names(self) -> list[str]:
        """Every column that is read, once each."""
        return list(dict.fromkeys(name for name, _ in self.uses(["label"] * len(self.axes))))

    def check(self, kinds: Sequence[Kind], options: ReadOptions) -> None:
        """Refuse conventions that an axis's type cannot follow."""
        for axis, kind in zip(self.axes, kinds, strict=True):
            if kind == "label" and not axis.is_point:
                raise SketchError(f"axis {axis.name!r} holds labels, which make no ranges")
            if axis.wrap and kind in ("label", "time"):
                raise SketchError(f"axis {axis.name!r} cannot wrap, since it holds no numbers")
            if axis.until is not None:
                axis.read_until(kind, options)

    def with_until(self, ends: Mapping[Any, object]) -> "Layout":
        """With ends for rows that have none, by axis. None stands for the one axis of ranges."""
        ranged = [axis.name for axis in self.axes if not axis.is_point]
        named = {ranged[0] if len(ranged) == 1 and n is None else n: ends[n] for n in ends}
        if not named.keys() <= set(ranged):
            raise SketchError(
                "the end for rows that have none must name an axis of ranges, of which there are: "
                + (", ".join(ranged) or "none")
            )
        texts = {
            n: end.isoformat() if isinstance(end, date) else str(end) for n, end in named.items()
        }
        return replace(self, axes=tuple(a._replace(until=texts.get(a.name)) for a in self.axes))


def layout_of(
    domain: Domain, columns: Columns, durations: Mapping[str, str], wrap: Sequence[str]
) -> Layout:
    """The layout of `Columns`, with durations and wrapping by axis name."""
    if unknown := {*durations, *wrap} - set(domain):
        raise SketchError(f"the domain has the axes {list(domain)}, not {sorted(unknown)}")
    axes = []
    for name, (lo, hi, inclusive) in zip(domain, axis_ends(columns), strict=True):
        if name in durations and hi is not None:
            raise SketchError(f"axis {name!r} has both a hi column and a duration")
        hi = None if hi == lo else hi
        axes.append(AxisColumns(name, lo, hi, durations.get(name), inclusive, name in wrap))
    keys = (columns.key,) if isinstance(columns.key, str) else tuple(columns.key or ())
    stamp: tuple[str, Kind] | None = (columns.timestamp, "time") if columns.timestamp else None
    return Layout(tuple(axes), columns.weight, columns.spread, keys, stamp, columns.prorate)
