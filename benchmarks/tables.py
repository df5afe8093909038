"""A table of sketches on disk: its bytes beside exact changes, and the cost of a row."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import duckdb

from beam_sketches.cli import main
from beam_sketches.storage.stored import members_of, open_family
from benchmarks.harness import Table, duration, seconds
from benchmarks.many_keys import KEYS, ROWS, write_calls
from benchmarks.sql import _CHANGES

# A process of its own for each size, so that its peak memory is the writer's.
_WRITE = """
import json, re, sys, time
import apache_beam as beam
import beam_sketches as bs
from beam_sketches.transforms.beam_internals import LOCAL_RUNNER

def sketches(count):
    empty = bs.WaveletSketch(bs.Domain(second=bs.IntAxis(0, 10**6)))
    some = [empty.copy().update([n, 7 * n, 31 * n], [n + 60, 7 * n + 90, 31 * n + 5])
            for n in range(min(count, 5000))]
    return ((f"c{n * 7919 % count:07}", some[n % 5000]) for n in range(count))

def cpu(count, sink):
    started = time.process_time()
    with beam.Pipeline(LOCAL_RUNNER) as pipeline:
        pipeline | beam.Create([count]) | beam.FlatMap(sketches) | sink
    return time.process_time() - started

count, folder = int(sys.argv[1]), sys.argv[2]
cpu(1, bs.WriteSketchTable(folder))
encode = cpu(count, beam.MapTuple(lambda key, sketch: sketch.to_bytes()))
write = cpu(count, bs.WriteSketchTable(folder))
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(json.dumps([encode, write, peak]))
"""


def stored_bytes(folder: Path, scale: float = 1) -> Table:
    table = Table(
        "Bytes of a table",
        """A month of calls with times in seconds, stored by `build --key customer --table` with the
        default sketch. DuckDB stores the exact changes of each customer's depth, sorted, in Parquet
        with Zstandard: once with its default encodings, and once with those of Parquet's version 2,
        which store the gaps between times.""",
        ["Calls", "Customers", "Rows", "Files", "Table", "Exact changes", "Ratio",
         "In version 2", "Ratio"],
    )  # fmt: skip
    calls, out, changes = folder / "calls.parquet", folder / "table", folder / "changes.parquet"
    by_day = ("--window", "1d", "--along", "start")
    for rows, keys, skewed, note, flags in (
        (ROWS, KEYS, False, "", ()),
        (ROWS, KEYS, True, ", skewed", ()),
        (ROWS // 30, KEYS // 30, False, ", by day", by_day),
        (ROWS // 100, KEYS, False, "", ()),
    ):
        rows, keys = round(rows * scale), round(keys * scale)
        write_calls(calls, rows, keys, skewed)
        build = f"build {calls} --axis start..end --step 1s --key customer --table -q -o {out}"
        assert main([*build.split(), *flags]) == 0
        sizes = [file.stat().st_size for file in out.iterdir()]
        cells = []
        for options in ("", ", PARQUET_VERSION v2"):
            with duckdb.connect(config={"autoinstall_known_extensions": False}) as db:
                db.execute("SET enable_progress_bar = false")
                db.execute(f"CREATE VIEW calls AS FROM '{calls}'")
                db.execute(f"COPY ({_CHANGES}) TO '{changes}' (COMPRESSION zstd{options})")
            exact = changes.stat().st_size
            cells += _megabytes(exact), f"{sum(sizes) / exact:.2f}"
        stored = f"{len(members_of(str(out))):,}", len(sizes), _megabytes(sum(sizes))
        table.add(f"{rows:,}", f"{keys:,}{note}", *stored, *cells)
    return table


def _megabytes(size: int) -> str:
    return f"{size / 1e6:.3g} MB"


def row_costs(folder: Path, counts: tuple[int, ...] = (100_000, 1_000_000)) -> Table:
    table = Table(
        "Writing and reading a table's rows",
        """Sketches of three calls each, with their keys out of order, written to one file on
        `FnApiRunner`. Times are CPU. Encoding is the same pipeline with `to_bytes` in place of the
        table. Memory is the peak of the whole process, which includes the runner's shuffle. The
        last column opens the table and loads the sketch of one key.""",
        ["Keys", "Writing a row", "Encoding it", "Ratio", "Memory", "Reading one key"],
    )
    for count in counts:
        out = str(folder / f"keys-{count}")
        done = subprocess.run(
            [sys.executable, "-c", _WRITE, str(count), out], check=True, capture_output=True
        )
        encode, write, peak = json.loads(done.stdout)
        costs = duration(write / count), duration(encode / count), f"{write / encode:.1f}"
        table.add(f"{count:,}", *costs, f"{peak / 2**20:,.0f} MiB", duration(_one_key(out)))
    return table


def _one_key(path: str) -> float:
    def read() -> None:
        ((part,),) = open_family(path).members(["c0012345"]).values()
        part.load()

    return seconds(read)


def run() -> list[Table]:
    with tempfile.TemporaryDirectory() as folder:
        return [stored_bytes(Path(folder)), row_costs(Path(folder))]
