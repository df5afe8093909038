"""Coordinates, axes and units as people write them. CSV and JSON keep UTC and plain numbers."""

import contextlib
import ipaddress
from datetime import UTC, datetime, tzinfo
from typing import Any

from beam_sketches.cli.output import Row, counted, plain, printable
from beam_sketches.errors import SketchError
from beam_sketches.model.axes import Axis, CategoryAxis, FloatAxis, IntAxis, TimeAxis
from beam_sketches.model.domain import Domain
from beam_sketches.model.time.lengths import length_text
from beam_sketches.model.time.periods import find_zone
from beam_sketches.model.units import cell_measure
from beam_sketches.sketches.answers.queries import QueryKind

_PLACES = ("value", "lower", "upper")


def zone_name(domain: Domain) -> str | None:
    """The zone that a sketch was built with."""
    return next((a.zone for a in domain.axes if isinstance(a, TimeAxis) and a.zone), None)


def zone_of(domain: Domain, asked: str | None = None) -> tzinfo:
    """The zone in which to show times. Where this machine does not know it, they say UTC."""
    with contextlib.suppress(SketchError):
        return find_zone(name) if (name := asked or zone_name(domain)) else UTC
    return UTC


def for_people(row: Row, domain: Domain, zone: tzinfo) -> Row:
    """A row for the table, with times in a zone and addresses in dots."""
    row = {name: plain(value, zone) for name, value in row.items()}
    for name, axis in domain.items():
        # A quantile's value is itself a place.
        places = [f"{name}_at", *_PLACES * (row.get("axis") == name)]
        for column in (column for column in places if row.get(column) is not None):
            if _holds_addresses(axis):
                row[column] = _address(row[column])
            elif column in _PLACES and not isinstance(axis, TimeAxis):
                row[column] = f"{row[column]:.10g}" if type(row[column]) is float else row[column]
        if _holds_addresses(axis) and f"{name}_lo" in row:
            row[f"{name}_lo"] = _block(row[f"{name}_lo"], row.pop(f"{name}_hi"))
            row = {name if column == f"{name}_lo" else column: row[column] for column in row}
    return row


def unit_name(query: QueryKind, domain: Domain, unit: str | None) -> str:
    """The unit of an answer that counts cells, such as `depth * hours`."""
    name = cell_measure(domain, unit).name.replace(" x ", " * ")
    steps = [axis.step for axis in domain.axes if isinstance(axis, TimeAxis)]
    if name == "cells" and steps:
        name = f"cells of {' by '.join(map(length_text, steps))}"
    return name if query.is_volume else f"depth * {name}"


def describe_axes(domain: Domain, along: str | None = None) -> list[str]:
    """A line for each axis. The one named `along` follows a family's windows."""
    return [printable(f"{name}: {_describe(axis, name == along)}") for name, axis in domain.items()]


def plain_description(axis: Axis) -> str:
    """An axis for programs: in UTC and plain numbers, whatever its notes say."""
    step = f" of {axis.step}" if isinstance(axis, TimeAxis) else ""
    cells = "" if isinstance(axis, CategoryAxis) else f", {counted(axis.cells, 'cell')}{step}"
    return f"{axis.spec()['type']} {axis}{cells}"


def _describe(axis: Axis, follows: bool) -> str:
    cells = counted(axis.cells, "cell")
    if isinstance(axis, TimeAxis):
        cut = f"of {axis.step}" + (f", in {axis.zone}" if axis.zone else "")
        if follows or axis == TimeAxis(step=axis.step):
            return f"time, {'as each window' if follows else 'no bounds'}, cells {cut}"
        zone = zone_of(Domain(at=axis))
        return f"time [{_local(axis.start, zone)}, {_local(axis.stop, zone)}), {cells} {cut}"
    if isinstance(axis, IntAxis) and _holds_addresses(axis):
        return f"ip {_block(axis.start, axis.stop)}, {cells}"
    if isinstance(axis, FloatAxis) and axis.start == -axis.stop and axis.cells >= 2**52:
        return f"float, no bounds, cells of {(axis.stop - axis.start) / axis.cells:.3g}"
    return "int, no bounds" if axis == IntAxis() else plain_description(axis)


def _local(time: datetime, zone: tzinfo) -> str:
    with contextlib.suppress(OverflowError):
        time = time.astimezone(zone)
    return time.isoformat()


def _holds_addresses(axis: Axis) -> bool:
    return getattr(axis, "notation", None) == "ipv4"


def _address(number: Any) -> str:
    return str(ipaddress.IPv4Address(number) if 0 <= number < 2**32 else number)


def _block(first: int, end: int) -> str:
    """A run of addresses, written as a query would be."""
    count = end - first
    if count & (count - 1) or first % count or not 0 <= first < end <= 2**32:
        return f"{_address(first)}..={_address(end - 1)}"
    return f"{_address(first)}/{33 - count.bit_length()}"
