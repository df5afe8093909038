"""How many at once, on one axis: a default sketch beside exact +1 and -1 changes in DuckDB.

Set BEAM_SKETCHES_BASELINE to a checkout of another release, to measure that one too.
"""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import pyarrow

import beam_sketches as bs
from benchmarks.harness import Table, addition_seconds, duration, plain_boxes, rate, seconds
from tests.support import datasets
from tests.support.datasets import Events

SHARDS, BATCHES = 16, 40

CHANGES = """
    CREATE OR REPLACE TABLE changes AS
    SELECT cell, sum(step)::INTEGER AS step
    FROM (SELECT lo AS cell, 1 AS step FROM events UNION ALL SELECT hi, -1 FROM events)
    GROUP BY cell HAVING sum(step) != 0 ORDER BY cell"""
PEAK = "SELECT max(depth) FROM (SELECT sum(step) OVER (ORDER BY cell) AS depth FROM changes)"


def sessions(count: int, cells: int) -> Events:
    """A day of sessions, in no order, with a busy afternoon. They last five minutes on average."""
    random = np.random.default_rng(0)
    lo = (random.beta(3, 2, (count, 1)) * cells).astype(np.int64)
    hi = lo + 1 + random.exponential(cells / 288, (count, 1)).astype(np.int64)
    return Events(bs.Domain(at=bs.IntAxis(0, cells)), lo, np.minimum(hi, cells))


def streams() -> dict[str, tuple[Events, str]]:
    """The last does not fit, and shows what trying costs."""
    return {
        "A year of flights, in minutes": (datasets.flights(), "1MiB"),
        "1 M sessions in a day of seconds": (sessions(10**6, 86_400), "128KiB"),
        "200,000 sessions in milliseconds": (sessions(200_000, 86_400_000), "1MiB"),
        "1 M sessions in milliseconds": (sessions(10**6, 86_400_000), "1MiB"),
    }


def summary(sketch: bs.WaveletSketch) -> list[str]:
    """Its peak and its stored bytes."""
    peak = sketch.peak().estimate
    interval = "" if peak.lower == peak.upper else f" in [{peak.lower:,.0f}, {peak.upper:,.0f}]"
    return [f"{peak.value:,.0f}{interval}", f"{len(sketch.to_bytes()) / 1000:,.0f} kB"]


def by_sketch(events: Events, size: str) -> dict:
    template, (_, lo, hi) = bs.WaveletSketch(events.domain, size), events

    def build(batches: int) -> bs.WaveletSketch:
        sketch = template.copy()
        for part in zip(np.array_split(lo, batches), np.array_split(hi, batches), strict=True):
            sketch.update(*part)
        sketch.is_exact  # noqa: B018  Settles what still waits.
        return sketch

    whole, order = build(1), np.random.default_rng(1).permutation(len(lo))
    shards = [template.copy().update(lo[rows], hi[rows]) for rows in np.array_split(order, SHARDS)]
    shards.append(template.copy().update(lo[::10], hi[::10], -1))
    return {
        "build": seconds(partial(build, 1), 5),
        "batches": seconds(partial(build, BATCHES), 2),
        "peak": seconds(lambda: whole.copy().peak(), 1),
        "whole": summary(whole),
        "merged": summary(sum(bs.from_bytes(shard.to_bytes()) for shard in shards)),
    }


def small_steps(sketch: bs.WaveletSketch, events: Events) -> list[float]:
    """In NumPy additions: an update, a query, both, and an update that is then stored and read."""
    singles = plain_boxes(events.lo[::16], events.hi[::16])
    few = singles[::32]
    steps = (
        (len(singles), lambda: [sketch.update(*each) for each in singles][-1].is_exact),
        (len(few), lambda: [sketch.range_sum(*each) for each in few]),
        (len(few), lambda: [sketch.update(*each).range_sum(*each) for each in few]),
        (5, lambda: [bs.from_bytes(sketch.update(*each).to_bytes()).size for each in few[:5]]),
    )
    return [seconds(work) / count / addition_seconds() for count, work in steps]


def measure() -> dict:
    """Uses only what every release has."""
    found: dict = {name: by_sketch(*stream) for name, stream in streams().items()}
    flights = datasets.flights()
    sketch = bs.WaveletSketch(flights.domain).update(flights.lo, flights.hi)
    full = sketch.copy().materialize()
    found["steps"] = {"on counters": small_steps(full, flights)}
    if sketch.is_exact:
        found["steps"]["exact"] = small_steps(sketch, flights)
    return found


def by_baseline(checkout: str) -> dict:
    settings = {"PYTHONPATH": checkout, "PYTHONDONTWRITEBYTECODE": "1"}
    settings["NUMBA_CACHE_DIR"] = str(datasets.ROOT / ".cache" / "baseline")
    command = [sys.executable, "-P", __file__]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def by_duckdb(events: Events) -> dict:
    database = duckdb.connect(config={"threads": 1})

    def ask(statement: str) -> list[tuple]:
        return database.execute(statement).fetchall()

    def read(rows: slice | np.ndarray) -> None:
        columns = {"lo": events.lo[rows, 0], "hi": events.hi[rows, 0]}
        database.register("events", pyarrow.table(columns))

    def summarise() -> list[str]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "changes.parquet")
            ask(f"COPY changes TO '{path}' (COMPRESSION zstd, PARQUET_VERSION v2)")
            stored = path.stat().st_size
        return [f"{ask(PEAK)[0][0]:,}", f"{stored / 1000:,.0f} kB"]

    read(slice(None))
    found = {"build": seconds(partial(ask, CHANGES), 2), "whole": summarise()}
    found["peak"] = seconds(partial(ask, PEAK), 2)
    read(np.arange(len(events.lo)) % 10 != 0)
    ask(CHANGES)
    return found | {"merged": summarise()}


def run() -> list[Table]:
    from benchmarks.peers import CompiledGrid

    releases = {"`WaveletSketch`": measure()}
    if checkout := os.environ.get("BEAM_SKETCHES_BASELINE"):
        releases["The previous release"] = by_baseline(checkout)
    answers = Table(
        "The peak, beside exact changes in SQL",
        f"""DuckDB sums +1 at each start and -1 at each end by cell, and stores the sums that are
        not zero as Parquet, with zstd and delta encoding. A peak with no interval is exact. For the
        last two columns the events are shuffled into {SHARDS} sketches, a further one deletes every
        tenth event, and all are stored, read and merged. DuckDB is given the events that are
        left.""",
        ["Stream", "Size", "Method", "Peak", "Stored", "Peak after deletions", "Stored"],
    )
    costs = Table(
        "The cost of that peak",
        f"""CPU on one core, from arrays in memory, in one batch and in {BATCHES}. The compiled grid
        is a numba loop that keeps the mass of equal blocks and checks no input.""",
        ["Stream", "Method", "Events", "Over the grid", f"In {BATCHES} batches", "The peak"],
    )
    for name, (events, size) in streams().items():
        count, grid = len(events.lo), seconds(partial(CompiledGrid, events, 2**20), 5)
        methods = {method: found[name] for method, found in releases.items()}
        for method, found in (methods | {"DuckDB": by_duckdb(events)}).items():
            answers.add(name, size * (method in methods), method, *found["whole"], *found["merged"])
            batched = rate(count / found["batches"]) if method in methods else ""
            speeds = rate(count / found["build"]), f"{grid / found['build']:.2g}", batched
            costs.add(name, method, *speeds, duration(found["peak"]))
    steps = Table(
        "Small steps on the year of flights",
        """The default size. The unit is one NumPy addition of two arrays of 1 MiB into a third.
        Single updates include their share of being packed, or of reaching the counters.""",
        ["Sketch", "Update", "Query", "Update, query", "Update, to bytes and back"],
    )
    for method, found in releases.items():
        for stage, units in found["steps"].items():
            steps.add(f"{method}, {stage}", *(f"{cost:.3g}" for cost in units))
    return [answers, costs, steps]


if __name__ == "__main__":
    print(json.dumps(measure()))
