"""The flags that say which columns make an event."""

import argparse
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from beam_sketches.cli.flags.arguments import UsageError
from beam_sketches.cli.flags.spans import parse_span
from beam_sketches.errors import SketchError
from beam_sketches.model.domain import Domain
from beam_sketches.readers.layout import AxisColumns
from beam_sketches.readers.names import has_column, list_columns

if TYPE_CHECKING:  # A query from flags never waits for Arrow.
    from beam_sketches.readers.formats.table import Table

_PAIRS = [("start", "end"), ("first", "last"), ("min", "max"), ("lo", "hi"), ("begin", "end")]


def add_axis_flags(group: argparse._ActionsContainer) -> None:
    """The flags for `axis_columns`."""
    group.add_argument(
        "--axis",
        action="append",
        default=[],
        metavar="[NAME=]COLUMNS",
        help="once an axis: LO..HI (HI is exclusive), LO..=HI (inclusive), LO..+DURATION, "
        "or one column of single cells or CIDR blocks; DATE+TIME joins two columns",
    )
    group.add_argument("--inclusive", action="store_true", help="read every LO..HI as LO..=HI")


def axis_columns(specs: Sequence[str], inclusive: bool) -> list[AxisColumns]:
    """What `--axis` flags say."""
    axes = []
    for spec in specs:
        name, lo, hi, closed = parse_span(spec)
        duration = hi[1:] if hi and hi.startswith("+") and not closed else None
        if not lo or "" in (hi, duration):
            raise UsageError(f"--axis {spec}: expected COLUMN, LO..HI, LO..=HI or LO..+DURATION")
        hi = None if duration else hi
        axes.append(AxisColumns(name or _axis_name(lo, hi), lo, hi, duration, closed or inclusive))
    if len({axis.name for axis in axes}) < len(axes):
        raise UsageError("two axes have the same name: name them, as in --axis NAME=LO..HI")
    return axes


def _axis_name(lo: str, hi: str | None) -> str:
    """The words that both columns start with (`lon` of `lon_min..lon_max`), or the first column."""
    shared = re.fullmatch(r"(.*[^ _.])(?:[ _.].*\n\1[ _.].*|min\n\1max)", f"{lo}\n{hi or ''}")
    return shared[1] if shared else lo


def default_axes(table: "Table | None", inclusive: bool) -> list[AxisColumns]:
    """The axes that a file's format implies. Other files' ends are not guessed."""
    if table is None:
        raise SketchError("the input is empty")
    if table.default_axes:
        return [
            AxisColumns(name, lo, hi, inclusive=closed or inclusive)
            for name, lo, hi, closed in table.default_axes
        ]
    label, found = table.source.label, table.found
    pairs = [
        f"{name}..{name.lower().replace(low, high)}"
        for name in found
        for low, high in _PAIRS
        if low in name.lower() and has_column(name.lower().replace(low, high), found)
    ]
    raise UsageError(
        f"name each axis's columns, as in --axis {(pairs or ['LO..HI'])[0]} "
        f"(or ..= for an inclusive end); {label} has the columns {list_columns(found)}"
    )


def fit_axes(axes: Sequence[AxisColumns], domain: Domain) -> list[AxisColumns]:
    """Match axes to a domain's: by name if they have its names, and otherwise in order."""
    if len(axes) != domain.ndim:
        raise UsageError(f"give one --axis for each of the sketch's axes: {', '.join(domain)}")
    by_name = {axis.name: axis for axis in axes}
    if set(by_name) == set(domain):
        return [by_name[name] for name in domain]
    for axis, name in zip(axes, domain, strict=True):
        if axis.name != name and axis.name in domain:
            raise UsageError(f"give the axes in the sketch's order: {', '.join(domain)}")
    return [axis._replace(name=name) for axis, name in zip(axes, domain, strict=True)]


def per_axis(flag: str, values: Sequence[str], names: Sequence[str]) -> dict[str | None, str]:
    """Read `[AXIS=]VALUE` flags. A value for no axis in particular is under None."""
    settings: dict[str | None, str] = {}
    for value in values:
        name = parse_span(value).name
        if name not in (None, *names):
            raise UsageError(f"{flag} {value}: the axes are {', '.join(names)}")
        text = value if name is None else value.partition("=")[2]
        if (name := names[0] if len(names) == 1 else name) in settings:
            raise UsageError(f"{flag} is given twice for one axis: write {flag} AXIS={text}")
        settings[name] = text.strip()
    return settings
