"""Queries from a file, which is read just as a file of events is."""

import argparse
import dataclasses
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.cli.flags import axis_flags
from beam_sketches.cli.flags.arguments import UsageError, read_options
from beam_sketches.cli.output import warn
from beam_sketches.cli.query.asked_boxes import AskedBoxes
from beam_sketches.cli.query.query_boxes import in_zone_of, last_instant
from beam_sketches.errors import InvalidEvent, SketchError
from beam_sketches.model.axes import CategoryAxis, TimeAxis
from beam_sketches.model.boxes import Boxes, stack_columns
from beam_sketches.model.coordinates import Column
from beam_sketches.model.domain import Domain
from beam_sketches.model.placement import Placement
from beam_sketches.readers.formats.detection import open_table
from beam_sketches.readers.formats.table import Table
from beam_sketches.readers.layout import AxisColumns, Layout, kind_of
from beam_sketches.readers.names import list_columns
from beam_sketches.readers.options import BadRow
from beam_sketches.readers.rows import Rows, read_rows
from beam_sketches.readers.sources.paths import event_files
from beam_sketches.readers.values import times
from beam_sketches.readers.values.conversion import as_text


class QueryFile(NamedTuple):
    """The queries of a file, in its order.

    Attributes:
        are_cells: Whether every one is a single cell.
        ids: From the id column. Without one, the queries are numbered from one.
        keys: The key that each is for, if the file says.
    """

    boxes: AskedBoxes
    are_cells: bool
    ids: list[Any]
    keys: list[str] | None


def read_query_file(args: argparse.Namespace, domain: Domain, keyed: bool) -> QueryFile:
    """Read `--queries`. For a `keyed` family, a key column sends each query to one key."""
    options = in_zone_of(domain.axes, read_options(args))
    axes = axis_flags.axis_columns(args.axis, args.inclusive)
    if args.key_column and not keyed:
        raise UsageError("--key-column needs a family with keys, which are not summed over")
    with event_files([args.queries]) as sources:
        table = open_table(sources[0], options, Layout(tuple(axes)).names)
        if len(sources) > 1 or table is None:
            raise SketchError(f"--queries {args.queries}: expected one file, with rows")
        axes = axes or _axes_by_name(table, domain, args.inclusive)
        domain, summed = _asked_axes(domain, axes)
        axes = axis_flags.fit_axes(axes, domain)
        id_column = args.id_column or _if_found("id", table)
        key_column = args.key_column or table.default_key or _if_found("key", table)
        key_column = key_column if keyed else None
        layout = Layout(tuple(axes), labels=tuple(filter(None, (id_column, key_column))))
        layout.check(kinds := [kind_of(axis) for axis in domain.axes], options)
        _warn_of_dates(table, layout, domain)
        corners, labels = [], {name: list[str]() for name in layout.labels}
        all_cells = True
        for rows in read_rows(table, layout, kinds):
            corners.append(_corners(rows, layout, domain))
            all_cells &= all(lo is hi for lo, hi in zip(rows.lo, rows.hi, strict=True))
            for name, texts in labels.items():
                texts += as_text(
                    rows.chunk.columns[name].take(np.flatnonzero(~rows.bad))
                ).to_pylist()
    if not sum(len(lo) for lo, *_ in corners):
        raise SketchError(f"{args.queries}: there are no queries")
    cells, ends = (np.concatenate(parts) for parts in zip(*corners, strict=True))
    inclusive = tuple(axis.covers_hi for axis in layout.axes)
    asked = AskedBoxes(domain, Boxes(cells, ends, inclusive=inclusive), summed)
    absent = (f"it has no column for {name}, so all labels are summed" for name in summed)
    for caveat in (*absent, *asked.caveats()):
        warn(f"--queries {args.queries}: {caveat}")
    ids: list[Any] = labels[id_column] if id_column else list(range(1, len(asked) + 1))
    return QueryFile(asked, all_cells, ids, labels[key_column] if key_column else None)


def _asked_axes(domain: Domain, axes: list[AxisColumns]) -> tuple[Domain, list[str]]:
    """The axes that the file has columns for, and the axes of labels that it leaves out."""
    given = {axis.name for axis in axes}
    summed = [n for n, axis in domain.items() if isinstance(axis, CategoryAxis) and n not in given]
    if not axes or len(axes) + len(summed) != domain.ndim:
        return domain, []
    return Domain(**{name: domain[name] for name in domain if name not in summed}), summed


def _warn_of_dates(table: Table, layout: Layout, domain: Domain) -> None:
    """A column of dates asks for each day's first cell, where the user may mean whole days."""
    for columns, axis in zip(layout.axes, domain.axes, strict=True):
        if columns.is_point and isinstance(axis, TimeAxis) and axis.step < timedelta(days=1):
            first = next(iter(table.sample([columns.lo])[columns.lo]), "")
            if times.is_date(first):
                whole = f"{columns.name}={columns.lo}..={columns.lo}"
                warn(
                    f"{first} asks for that day's first cell: the axis {whole} asks for whole days"
                )


def _if_found(name: str, table: Table) -> str | None:
    return name if table.has(name) else None


def _axes_by_name(table: Table, domain: Domain, inclusive: bool) -> list[AxisColumns]:
    if table.default_axes:
        return axis_flags.default_axes(table, inclusive)
    axes = []
    ordered = [name for name, axis in domain.items() if not isinstance(axis, CategoryAxis)]
    for name in domain:
        pairs: list[tuple[str, str | None]]
        pairs = [
            (f"{name}_lo", f"{name}_hi"),
            *[("lo", "hi")] * (domain.ndim == 1 or ordered == [name]),
        ]
        pairs += [(name, None), (f"{name}_at", None)]
        for lo, hi in pairs:
            if table.has(lo) and table.has(hi or lo):
                axes.append(AxisColumns(name, lo, hi, inclusive=inclusive))
                break
        else:
            if ordered and name not in ordered:
                continue  # Its labels are summed over.
            raise SketchError(
                f"{table.source.label}: expected the columns {name}_lo and {name}_hi, or {name} "
                f"for single cells, or --axis; the columns found are {list_columns(table.found)}"
            )
    return axes


def _through_days(ends: Column, written: Any, rows: Rows) -> Column:
    """Move each inclusive end that is a bare date to the last instant of that day."""
    if pa.types.is_timestamp(written.type):
        return ends
    options = rows.options
    if pa.types.is_date(written.type):
        options = dataclasses.replace(options, time_format=None)
    coded = as_text(written).dictionary_encode()
    lasts = np.array([last_instant(t, options) for t in coded.dictionary.to_pylist()], "M8[us]")
    return np.asarray(np.fmax(ends, lasts[coded.indices.to_numpy()]))


def _corners(rows: Rows, layout: Layout, domain: Domain) -> tuple[Any, Any]:
    if bad := rows.bad_rows():
        raise bad[0].error(rows.table.unit)
    good = np.flatnonzero(~rows.bad)  # Rows such as ",,," are marked, but are no error.
    lo, hi = ([column[good] for column in ends] for ends in (rows.lo, rows.hi))
    for index, axis in enumerate(layout.axes):
        if axis.hi and axis.inclusive and hi[index].dtype.kind == "M":
            hi[index] = _through_days(hi[index], rows.chunk.columns[axis.hi].take(good), rows)
    inclusive = tuple(axis.covers_hi for axis in layout.axes)
    boxes = Boxes(stack_columns(lo), stack_columns(hi), inclusive=inclusive)
    try:
        Placement(domain, boxes, clip=True).checked()
    except InvalidEvent as error:
        line = rows.chunk.record(int(good[error.row or 0])).line
        raise BadRow(rows.table.source.label, line, error.reason, "").error(
            rows.table.unit
        ) from None
    return boxes.lo, boxes.hi
