"""Writes rows of results as a table, CSV or JSON."""

import argparse
import contextlib
import csv
import json
import math
import re
import sys
from collections.abc import Sequence
from datetime import UTC, datetime, tzinfo
from typing import Any

import numpy as np

from beam_sketches.model.estimate import format_number
from beam_sketches.sketches.answers.result_rows import Row as Row

_ESTIMATES = ("value", "lower", "upper")
_FORMULA = re.compile(r"\s*[-=+@\uff0d\uff1d\uff0b\uff20]|['\t\r\n]")


def add_output_flags(parser: argparse.ArgumentParser) -> None:
    """The flag that `write_rows` obeys."""
    parser.add_argument(
        "-f", "--output-format", choices=tuple(_WRITERS), default="table", help="default: table"
    )


def write_rows(rows: Sequence[Row], output_format: str) -> None:
    """Write rows, which may differ in their columns, to standard output."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    names = dict.fromkeys(name for row in rows for name in row) or dict.fromkeys(_ESTIMATES)
    columns = sorted(names, key=lambda name: (name == "unit", name in _ESTIMATES))
    _WRITERS[output_format](columns, [[plain(row.get(name)) for name in columns] for row in rows])


def printable(text: str) -> str:
    """Text on one line, with nothing that a terminal would obey."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def counted(count: int, noun: str) -> str:
    """Such as '1 row' or '1,200 rows'."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def warn(message: str) -> None:
    """Write one line to standard error."""
    print(f"beam-sketches: {printable(message)}", file=sys.stderr)


def spreadsheet_text(text: str) -> str:
    """Text that no spreadsheet runs as a formula. Dropping one leading ' gives it back."""
    return f"'{text}" if _FORMULA.match(text) else text


def time_text(time: datetime, zone: tzinfo = UTC) -> str:
    """A time in ISO 8601, as the clocks of a zone show it. A time with no zone is in UTC."""
    time = time if time.tzinfo else time.replace(tzinfo=UTC)
    with contextlib.suppress(OverflowError):
        time = time.astimezone(zone)
    return time.isoformat().replace("+00:00", "Z")


def plain(value: Any, zone: tzinfo = UTC) -> Any:
    """A cell as a Python number or text."""
    if isinstance(value, np.generic):
        value = (value.astype("M8[us]") if isinstance(value, np.datetime64) else value).item()
    return time_text(value, zone) if isinstance(value, datetime) else value


def _write_table(columns: list[str], rows: list[list[Any]]) -> None:
    cells = [[printable(name) for name in columns]]
    cells += [list(map(_table_cell, columns, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    is_text = [any(isinstance(row[at], str) for row in rows) for at in range(len(columns))]
    for line in cells:
        padded = (
            cell.ljust(width) if left else cell.rjust(width)
            for cell, width, left in zip(line, widths, is_text, strict=True)
        )
        print("  ".join(padded).rstrip())


def _table_cell(name: str, value: Any) -> str:
    if isinstance(value, float):
        return format_number(value) if name in _ESTIMATES else f"{value:.10g}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "" if value is None else printable(str(value))


def _write_csv(columns: list[str], rows: list[list[Any]]) -> None:
    # With CR in its line end, the writer quotes a field that holds one.
    writer = csv.writer(_Lines(), lineterminator="\r\n")
    for row in (columns, *rows):
        writer.writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row)


class _Lines:
    def write(self, line: str) -> None:
        print(line.removesuffix("\r\n"))


def _write_json(columns: list[str], rows: list[list[Any]]) -> None:
    def finite(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    lines = (json.dumps(dict(zip(columns, map(finite, row), strict=True))) for row in rows)
    print("[" + ",\n ".join(lines) + "]")


_WRITERS = {"table": _write_table, "csv": _write_csv, "json": _write_json}
