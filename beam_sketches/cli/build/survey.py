"""Reads the files before the build, for a sample of each axis's values and for its bounds."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import numpy as np

from beam_sketches.cli.build.domain_flags import FirstValues
from beam_sketches.errors import SketchError
from beam_sketches.readers.filters import Condition
from beam_sketches.readers.formats.table import Chunk, Table
from beam_sketches.readers.layout import AxisColumns, Layout
from beam_sketches.readers.options import Kind
from beam_sketches.readers.rows import Rows, read_rows
from beam_sketches.readers.values.conversion import as_text

_SAMPLE_ROWS = 2**12


def first_values(
    tables: Iterable[Table], axis: AxisColumns, where: Sequence[Condition]
) -> FirstValues | None:
    """An axis's first values, past any files and rows that have none or are filtered out."""
    names = list(dict.fromkeys(filter(None, (axis.lo, axis.hi, axis.duration))))
    for table in tables:
        with contextlib.closing(_chunks(table, names, tuple(where))) as chunks:
            for chunk in chunks:
                if (as_text(chunk.columns[axis.lo]).to_numpy(zero_copy_only=False) != "").any():
                    texts = {name: as_text(chunk.columns[name]).to_pylist() for name in names}
                    return FirstValues(table, texts)
    return None


def _chunks(
    table: Table, names: Sequence[str], where: tuple[Condition, ...]
) -> Generator[Chunk, None, None]:
    """The table's first rows, and then those of each later chunk that have a value."""
    if not where and (first := table.first_chunk(names)):
        yield first
    as_labels = Layout((AxisColumns("", names[0]),), labels=tuple(names), where=where)
    for rows in read_rows(table, as_labels, ["label"]):
        yield rows.chunk.take(np.flatnonzero(~rows.bad)[:_SAMPLE_ROWS])


def survey(
    tables: Iterable[Table],
    layout: Layout,
    kinds: Sequence[Kind],
    *,
    skip_bad_rows: bool,
    report: Callable[[int], None],
) -> list[tuple[Any, Any]]:
    """Each axis's extent over the good rows. It is in floats if any row has a fraction."""
    extents: list[tuple[Any, Any]] = []
    refusal = SketchError(
        "no row meets the conditions"
        if layout.where
        else "there are no rows to take the bounds from: give --bounds"
    )
    for table in tables:
        for rows in read_rows(table, layout, kinds):
            _reject_reversed(rows, layout)
            if (not skip_bad_rows or not extents) and (bad := rows.bad_rows()):
                if not skip_bad_rows:
                    raise bad[0].error(table.unit)
                refusal = SketchError(f"every row is bad, such as {bad[0].error(table.unit)}")
            if not rows.bad.all():
                found = [_extent(rows, index, kind) for index, kind in enumerate(kinds)]
                extents = list(map(_widen, extents or found, found))
            report(len(rows.bad) + rows.filtered)
    if not extents:
        raise refusal
    return extents


def _reject_reversed(rows: Rows, layout: Layout) -> None:
    for axis, lo, hi in zip(layout.axes, rows.lo, rows.hi, strict=True):
        for row in np.flatnonzero(lo > hi).tolist() if lo is not hi and not axis.wrap else ():
            reason = f"the bounds are reversed: lo {lo[row]} is above hi {hi[row]}"
            rows.reject(row, f"axis {axis.name!r}: {reason}")


def _extent(rows: Rows, index: int, kind: Kind) -> tuple[Any, Any]:
    if kind == "label":
        return 0, 0
    lo, hi = rows.lo[index], rows.hi[index]
    if rows.bad.any():
        lo, hi = lo[~rows.bad], hi[~rows.bad]
    ends = lo.min(), hi.max()
    if kind == "time":
        return ends
    least, most = (end.item() for end in ends)
    # A fraction only in a bad row is no reason for a float axis.
    whole = kind != "float" and all(
        part.dtype.kind == "i" or not (part % 1).any() for part in (lo, hi)
    )
    return (int(least), int(most)) if whole else (float(least), float(most))


def _widen(old: tuple[Any, Any], new: tuple[Any, Any]) -> tuple[Any, Any]:
    least, most = min(old[0], new[0]), max(old[1], new[1])
    return (float(least), float(most)) if float in (type(old[0]), type(new[0])) else (least, most)
