"""A sketch for each of many keys: the command beside DuckDB, and Beam beside a plain sum."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.transforms.window import FixedWindows, TimestampedValue

import beam_sketches as bs
from beam_sketches.transforms.beam_internals import LOCAL_RUNNER
from benchmarks.harness import Table, duration, seconds

ROWS, KEYS = 3_000_000, 10_000
DAY = 86_400
MONTH = 30 * DAY
FIRST_SECOND = 1_704_067_200
_GROUP_ROWS = 122_880  # As DuckDB writes Parquet.

# Each program does its job on a tiny file, which pays for imports and for loading compiled code,
# and then on the real one.
_MEASURE = """
import json, re, sys, time
tiny, real, out, *flags = sys.argv[1:]
{setup}
job(tiny)
started = time.process_time()
job(real)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(json.dumps([started, time.process_time() - started, peak]))
"""
_COMMAND = """
from beam_sketches.cli import main
def job(file):
    sys.argv[1:] = ["build", file, "--axis", "start..end", "--step", "1s", "--key", "customer",
                    "--table", "-o", out, *flags]
    assert main() == 0
"""
_DUCKDB = """
import duckdb
def job(file):
    duckdb.connect().execute(f'''
        SET enable_progress_bar = false;
        COPY (SELECT customer, moment, sum(change)::INTEGER AS change
              FROM (SELECT customer, start AS moment, 1 AS change FROM '{file}'
                    UNION ALL SELECT customer, "end", -1 FROM '{file}')
              GROUP BY ALL HAVING sum(change) <> 0)
        TO '{out}.parquet' ''')
"""


class Cost(NamedTuple):
    start_up: float
    job: float
    peak: int


def calls(rows: int, keys: int, skewed: bool = False, seed: int = 0) -> pa.Table:
    """A month of calls in order of their starts. Skewed customers follow Zipf's law."""
    random = np.random.default_rng(seed)
    start = FIRST_SECOND + np.sort(random.integers(0, MONTH - 7200, rows))
    length = np.clip(random.lognormal(5, 1, rows), 1, 7200).astype(np.int64)
    shares = 1 / np.arange(1, keys + 1) if skewed else np.ones(keys)
    numbers = random.choice(keys, rows, p=shares / shares.sum())
    names = pa.array([f"c{number:07}" for number in range(keys)])
    ends = {"start": start.astype("M8[s]"), "end": (start + length).astype("M8[s]")}
    return pa.table({"customer": names.take(numbers), **ends})


def write_calls(path: Path, rows: int, keys: int, skewed: bool = False) -> Path:
    pq.write_table(calls(rows, keys, skewed), path, row_group_size=_GROUP_ROWS)
    return path


def cost(setup: str, file: Path, *flags: str) -> Cost:
    tiny = write_calls(file.with_name("tiny.parquet"), 100, 2)
    arguments = map(str, (tiny, file, file.with_name("out"), *flags))
    command = [sys.executable, "-c", _MEASURE.format(setup=setup), *arguments]
    return Cost(*json.loads(subprocess.run(command, check=True, capture_output=True).stdout))


def commands(folder: Path) -> Table:
    table = Table(
        "Building a sketch for each customer",
        """A month of calls in Parquet, with times in seconds. The command is `build --axis
        start..end --step 1s --key customer --table`, which also finds the bounds. DuckDB sums +1 at
        each start and -1 at each end by customer and time, and writes those changes to Parquet
        unsorted, which is its quickest way. Times are CPU, of one run. The job leaves out start-up,
        which is the imports and a first job on 100 rows. The whole process includes it. Skewed
        customers follow Zipf's law, and by day is `--window 1d --along start`.""",
        ["Calls", "Customers", "Job", "DuckDB's", "Ratio", "Whole process", "DuckDB's", "Ratio",
         "Memory", "DuckDB's"],
    )  # fmt: skip
    cost(_COMMAND, write_calls(folder / "calls.parquet", 1000, 2))  # Compiles, once.
    for rows, keys, skewed, note, flags in (
        (ROWS, KEYS, False, "", ()),
        (ROWS, KEYS, True, ", skewed", ()),
        (ROWS, KEYS // 10, False, ", by day", ("--window", "1d", "--along", "start")),
        (ROWS, 10 * KEYS, False, "", ()),
        (ROWS, 100 * KEYS, False, "", ()),
        (10 * ROWS, KEYS, False, "", ()),
    ):
        file = write_calls(folder / "calls.parquet", rows, keys, skewed)
        ours, theirs = cost(_COMMAND, file, *flags), cost(_DUCKDB, file)
        wholes = [each.start_up + each.job for each in (ours, theirs)]
        table.add(
            f"{rows:,}",
            f"{keys:,}{note}",
            *_compared(ours.job, theirs.job),
            *_compared(*wholes),
            *(f"{each.peak / 2**20:,.0f} MiB" for each in (ours, theirs)),
        )
        print(*table.rows[-1], sep=" | ", file=sys.stderr, flush=True)
    return table


def _compared(ours: float, theirs: float) -> list[str]:
    return [duration(ours), duration(theirs), f"{ours / theirs:.1f}"]


def pipeline_seconds(elements: list, make: Callable[[], beam.PTransform]) -> float:
    def work() -> None:
        with beam.Pipeline(LOCAL_RUNNER) as pipeline:
            pipeline | beam.Create([0]) | beam.FlatMap(_from_memory) | make()

    _elements[:] = elements
    return seconds(work, repeats=2, warm_up=False)


_elements: list = []


def _from_memory(_: object) -> Iterator[Any]:
    """Ready-made elements, which `Create` would encode."""
    return iter(_elements)


def pipelines(keys: int = KEYS) -> Table:
    table = Table(
        "Many small keys in a pipeline",
        f"""`BuildSketch.PerKey` of {keys:,} keys into a default `WaveletSketch`, on `FnApiRunner`,
        beside `CombinePerKey(sum)` of one number for each event under the same keys and windows.
        Times are CPU, with the pipeline's start-up, best of two.""",
        ["Events a key", "Elements", "Sketches", "Sums", "Ratio"],
    )
    month = bs.TimeAxis(FIRST_SECOND, FIRST_SECOND + MONTH, np.timedelta64(1, "s"), epoch="s")
    template = bs.WaveletSketch(bs.Domain(start=month))
    numbered = bs.WaveletSketch(bs.Domain(start=bs.IntAxis(FIRST_SECOND, FIRST_SECOND + MONTH)))
    columns = bs.Columns("start", "end", key="customer")

    def add(each: int, name: str, elements: list, sums: float, make: Callable) -> None:
        table.add(each, name, *_compared(pipeline_seconds(elements, make), sums))

    def in_thirds(transform: beam.PTransform) -> beam.PTransform:
        return beam.WindowInto(FixedWindows(MONTH // 3)) | transform

    pipeline_seconds([("warm", bs.Box(FIRST_SECOND))], lambda: bs.BuildSketch.PerKey(numbered))
    for each in (1, 10):
        events = calls(each * keys, keys)
        names = [f"c{row % keys:07}" for row in range(len(events))]
        events = events.set_column(0, "customer", pa.array(names))
        start, end = (events[name].cast(pa.int64()).to_pylist() for name in ("start", "end"))
        numbers = list(zip(names, start, strict=True))
        boxes = list(zip(names, map(bs.Box, start, end), strict=True))
        sums = pipeline_seconds(numbers, lambda: beam.CombinePerKey(sum))
        add(each, "`(key, Box)`", boxes, sums, lambda: bs.BuildSketch.PerKey(numbered))
        batches = events.to_batches(max_chunksize=keys)
        name = f"Arrow batches of {keys:,} rows"
        add(each, name, batches, sums, lambda: bs.BuildSketch.PerKey(template, columns=columns))
    # The local runner takes about a millisecond for each key and window, so this has fewer.
    few = [row for row in range(len(start)) if row % keys < keys // 10]
    numbers, boxes = (
        [TimestampedValue(pairs[row], start[row]) for row in few] for pairs in (numbers, boxes)
    )
    sums = pipeline_seconds(numbers, lambda: in_thirds(beam.CombinePerKey(sum)))
    name = f"`(key, Box)` of {keys // 10:,} keys, in windows of ten days"
    add(each, name, boxes, sums, lambda: in_thirds(bs.BuildSketch.PerKey(numbered)))
    return table


def run() -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:
        in_beam = pipelines()
        print(in_beam.markdown(), file=sys.stderr, flush=True)
        return [commands(Path(folder)), in_beam]
