"""How many flights were in the air at once, by airport, from raw take-off and landing records.

The records come shuffled, and some come twice. Beam pairs them up and writes a table with a sketch
for each airport and local day. DuckDB then asks that table for each airport's peak and 95th
percentile, which are printed beside the exact answers.
"""

import tempfile
from collections.abc import Iterable, Iterator
from datetime import timedelta
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow.csv
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import TimestampedValue

import beam_sketches as bs
from pipelines import launch

FLIGHTS = Path(__file__).parent / "data" / "flights_january.csv.gz"
NEW_YEAR = np.datetime64("2013-01-01T00:00")

# Any day will do: the axis follows the window.
TEMPLATE = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2000-01-01", "2000-01-02")), size="16KiB")

QUERY = """
SELECT airport,
       sketch_peak(list(sketch)).value,
       sketch_depth_quantiles(list(sketch), 0.95).value,
       epoch(min(window_start)),
       epoch(max(window_end))
FROM read_parquet(?) GROUP BY airport ORDER BY airport
"""

Batch = dict[str, np.ndarray]


def reports(path: Path = FLIGHTS, rows: int = 5000) -> Iterator[Batch]:
    """Two records for each flight, and a tenth of them twice, in batches that are shuffled."""
    table, random = pyarrow.csv.read_csv(path), np.random.default_rng(0)
    records = {
        "flight": np.tile(np.arange(len(table)), 2),
        "airport": np.tile(table["origin"].to_numpy(), 2),
        "event": np.repeat(["take-off", "landing"], len(table)),
        "at": NEW_YEAR + np.append(table["start"], table["end"]),
    }
    count = 2 * len(table)
    sent = np.append(np.arange(count), random.choice(count, count // 10))
    # Each record is held up for as much as three hours.
    sent = sent[np.argsort(records["at"][sent] + random.integers(0, 180, len(sent)))]
    for first in range(0, len(sent), rows):
        some = random.permutation(sent[first : first + rows])
        yield {name: column[some] for name, column in records.items()}


def replay(batches: Iterable[Batch]) -> beam.PTransform:
    """A stream whose watermark is the earliest record that is still to come."""
    stream, batches = TestStream(), list(batches)
    firsts = [int(batch["at"].min().astype("datetime64[s]").astype(int)) for batch in batches]
    for number, batch in enumerate(batches):
        stream.advance_watermark_to(min(firsts[number:]))
        stream.add_elements([TimestampedValue(batch, firsts[number])])
    return stream.advance_watermark_to_infinity()


def days_in_the_air(
    records: beam.PCollection, every: timedelta = timedelta(hours=6)
) -> tuple[beam.PCollection, beam.PCollection]:
    """`(airport, sketch)` for each local day, and dead letters."""
    flights, rejected = records | bs.TrackSessions(
        id="flight",
        time="at",
        end={"event": "landing"},
        key="airport",
        timeout=timedelta(hours=14),
        every=every,
        dead_letters=True,
    )
    local_days = bs.LocalDays("America/New_York")
    return flights | bs.BuildSketch.PerKey(TEMPLATE, window=local_days, along="at"), rejected


def exact_answers(path: Path, airport: str, start: float, stop: float) -> tuple[int, int]:
    """The peak and the 95th percentile between two times, from +1 and -1 for each flight."""
    table = pyarrow.csv.read_csv(path)
    mine = table.filter(table["origin"].to_numpy() == airport)
    first, end = (int(at // 60 - NEW_YEAR.astype(int)) for at in (start, stop))
    up, down = (
        np.bincount(mine[name].to_numpy() - first, minlength=end - first + 1)
        for name in ("start", "end")
    )
    depths = np.cumsum(up - down)[:-1]
    return depths.max(), np.quantile(depths, 0.95, method="inverted_cdf")


def print_answers(table: str, flights: Path) -> None:
    import duckdb

    from beam_sketches.duckdb import register_functions

    connection = duckdb.connect(config={"autoinstall_known_extensions": False})
    register_functions(connection)
    print("airport  peak  exact  95th percentile  exact")
    answers = connection.execute(QUERY, [f"{table}/**/*.parquet"]).fetchall()
    for airport, peak, usual, *span in answers:
        true_peak, true_usual = exact_answers(flights, airport, *span)
        print(f"{airport:7}  {peak:4.0f}  {true_peak:5}  {usual:15.0f}  {true_usual:5}")


def main(argv: list[str] | None = None) -> None:
    parser = launch.make_parser(__doc__)
    parser.add_argument("--flights", type=Path, default=FLIGHTS, help="a file like January's")
    parser.add_argument("--table", help="the folder to write; by default a temporary one")
    parser.add_argument("--stream", action="store_true", help="replay the records as a stream")
    arguments, beam_flags = parser.parse_known_args(argv)
    batches = reports(arguments.flights)
    with tempfile.TemporaryDirectory() as scratch:
        table = arguments.table or f"{scratch}/flights"
        with launch.make_pipeline(beam_flags, streaming=arguments.stream) as pipeline:
            source = replay(batches) if arguments.stream else beam.Create(batches)
            days, rejected = days_in_the_air(pipeline | "Source" >> source)
            days | bs.WriteSketchTable(table, keys=["airport"])
            rejected | "Warn" >> beam.Map(lambda letter: print(letter.reason))
        print_answers(table, arguments.flights)


if __name__ == "__main__":
    main()
