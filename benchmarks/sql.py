"""Peaks asked in DuckDB: from a Parquet table of sketches, and from one of exact changes."""

import tempfile
from datetime import timedelta
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import beam_sketches as bs
from beam_sketches.duckdb import register_functions
from benchmarks.harness import Table, duration, seconds
from benchmarks.many_keys import DAY, FIRST_SECOND, KEYS, MONTH, ROWS, calls

_MONTH = bs.TimeAxis(FIRST_SECOND, FIRST_SECOND + MONTH, timedelta(seconds=1), epoch="s")
_CHANGES = """
    SELECT customer, moment, sum(change)::INTEGER AS change
    FROM (SELECT customer, start AS moment, 1 AS change FROM calls
          UNION ALL SELECT customer, "end", -1 FROM calls)
    GROUP BY ALL HAVING sum(change) <> 0 ORDER BY customer, moment"""
_EXACT = """
    SELECT who, max(depth) FROM (
      SELECT {who} AS who, sum(change) OVER (PARTITION BY {who} ORDER BY moment) AS depth
      FROM '{file}')
    GROUP BY who ORDER BY who"""
_SKETCHED = (
    "SELECT {who} AS who, sketch_peak(list(sketch)).value FROM '{file}' GROUP BY who ORDER BY who"
)
_GROUP = "right(customer, 2)"
"""One of a hundred groups of customers."""


def daily_sketches(events: pa.Table) -> pa.Table:
    """A sketch for each customer and day that has calls, each cut at midnight."""
    day = bs.WaveletSketch(
        bs.Domain(at=bs.TimeAxis(FIRST_SECOND, FIRST_SECOND + DAY, _MONTH.step, epoch="s"))
    )
    days = [day.moved(at=first) for first in range(FIRST_SECOND, FIRST_SECOND + MONTH, DAY)]
    rows = []
    for group in (
        events.group_by("customer")
        .aggregate([("start", "list"), ("end", "list")])
        .to_struct_array()
    ):
        lo, hi = (
            group[f"{end}_list"].values.to_numpy().astype(np.int64) for end in ("start", "end")
        )
        for number, empty in enumerate(days):
            first = FIRST_SECOND + number * DAY
            if (inside := (lo < first + DAY) & (hi > first)).any():
                sketch = empty.empty_copy().update(lo[inside], hi[inside], clip=True)
                rows.append({"customer": group["customer"].as_py(), "sketch": sketch.to_bytes()})
    return pa.Table.from_pylist(rows)


def timed(db: duckdb.DuckDBPyConnection, query: str) -> tuple[float, list[Any]]:
    answers: list[Any] = []
    cost = seconds(lambda: answers.append(db.sql(query).fetchall()), repeats=2, warm_up=False)
    return cost, answers[0]


def run() -> list[Table]:
    table = Table(
        "Peaks in SQL",
        """A month of calls with times in seconds, stored in Parquet in two ways: as default
        sketches, and as the exact changes of each customer's depth, sorted. DuckDB finds each
        peak with `sketch_peak(list(sketch))`, or with a running sum in a window function. Times are
        CPU over all threads, the better of two runs, and include reading the file. Both ways gave
        the same peaks in every row.""",
        ["Calls", "Customers", "A sketch for each", "A peak for each", "Sketches", "Exact changes",
         "Ratio"],
    )  # fmt: skip
    for rows, keys, skewed, daily, who in (
        (ROWS, KEYS, False, False, "customer"),
        (ROWS // 10, KEYS // 10, True, False, "customer"),
        (ROWS // 10, KEYS // 10, False, False, _GROUP),
        (ROWS // 10, KEYS // 1000, False, True, "customer"),
        (ROWS // 100, KEYS // 100, False, True, "customer"),
    ):
        settings = {"autoinstall_known_extensions": False}
        with tempfile.TemporaryDirectory() as folder, duckdb.connect(config=settings) as db:
            db.execute("SET enable_progress_bar = false")
            db.register("calls", events := calls(rows, keys, skewed))
            changes, sketches = (Path(folder, f"{name}.parquet") for name in ("exact", "sketches"))
            db.execute(f"COPY ({_CHANGES}) TO '{changes}' (COMPRESSION zstd)")
            register_functions(db, bs.WaveletSketch(bs.Domain(at=_MONTH)), prefix="month")
            register_functions(db)
            build = 'SELECT customer, month_build(start, "end") AS sketch FROM calls GROUP BY 1'
            stored = daily_sketches(events) if daily else pa.table(db.sql(build))
            pq.write_table(stored, sketches)
            ours, found = timed(db, _SKETCHED.format(who=who, file=sketches))
            theirs, truth = timed(db, _EXACT.format(who=who, file=changes))
            assert found == truth, "the sketches' peaks are not the exact ones"
            table.add(
                f"{rows:,}",
                f"{keys:,}{', skewed' * skewed}",
                "customer and day" if daily else "customer",
                "customer" if who == "customer" else "hundredth of the customers",
                duration(ours),
                duration(theirs),
                f"{ours / theirs:.2f}",
            )
    return [table]
