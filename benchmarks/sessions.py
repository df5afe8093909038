"""What TrackSessions costs: beside the same job written by hand, and as a stream grows longer."""

import itertools
import tracemalloc
from collections.abc import Iterator
from operator import itemgetter

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms.window import FixedWindows, TimestampedValue

import beam_sketches as bs
from beam_sketches.transforms.beam_internals import LOCAL_RUNNER, LOCAL_STREAM_RUNNER
from benchmarks.harness import Table, rate, seconds

T0, DAY, TIMEOUT = 1_709_251_200, 86_400, 7200
TEMPLATE = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2000-01-01", "2000-01-02")))
FIELDS = {"id": "id", "time": "at", "end": {"kind": "stop"}, "key": "site", "timeout": TIMEOUT}
ELEMENTS: list[object] = []
"""What the next pipeline reads. It runs in this process, so nothing is copied."""


def records(count: int, each: int, keys: int, text_ids: bool, start: int = T0) -> pa.Table:
    """A day's records, shuffled: `each` a session, a minute apart, of which the last is a stop."""
    random = np.random.default_rng(count)
    session, step = np.divmod(random.permutation(count), each)
    began, site = (random.integers(0, most, count // each + 1) for most in (DAY - 7200, keys))
    ids = pa.array(session)
    return pa.table(
        {
            "id": pa.array([f"{n:032x}" for n in session.tolist()]) if text_ids else ids,
            "at": (start + began[session] + 60 * step).astype("datetime64[s]"),
            "kind": pa.array(["beat", "stop"]).take((step == each - 1).astype(int)),
            "site": pa.array([f"site{n}" for n in range(keys)]).take(site[session]),
        }
    )


def elements(_: object) -> Iterator[object]:
    from benchmarks import sessions

    return iter(sessions.ELEMENTS)


def pair_by_hand(group: tuple) -> Iterator[tuple[str, bs.Box]]:
    ordered = sorted(group[1])
    for (at, ended, site), after in itertools.zip_longest(ordered, ordered[1:]):
        until = min(after[0], at + TIMEOUT) if after else at + TIMEOUT
        if not ended and until > at:
            yield site, bs.Box(at, until)


def by_hand(rows: beam.PCollection) -> beam.PCollection:
    keyed = rows | beam.Map(lambda r: (r["id"], (r["at"], r["kind"] == "stop", r["site"])))
    return keyed | beam.GroupByKey() | beam.FlatMap(pair_by_hand)


def track(rows: beam.PCollection) -> beam.PCollection:
    return rows | bs.TrackSessions(**FIELDS)


def track_and_build(rows: beam.PCollection) -> beam.PCollection:
    return track(rows) | bs.BuildSketch.PerKey(TEMPLATE, window=FixedWindows(DAY), along="at")


def job_seconds(job: object, given: list[object]) -> float:
    def work() -> None:
        with beam.Pipeline(LOCAL_RUNNER, PipelineOptions([])) as pipeline:
            job(pipeline | beam.Impulse() | beam.FlatMap(elements))

    ELEMENTS[:] = given[:1]
    work()
    ELEMENTS[:] = given
    return seconds(work, repeats=1, warm_up=False)


def batches_table(count: int) -> Table:
    table = Table(
        "TrackSessions on column batches",
        f"""{count:,} shuffled records of one day, in Arrow batches of 65,536 rows, on FnApiRunner.
        Rates are records for each second of CPU, the runner's own work included. The last column
        also builds a sketch of the day's minutes for each key.""",
        ["Records a session", "Ids", "Keys", "TrackSessions", "With BuildSketch"],
    )
    for each, text_ids, keys in ((2, False, 10), (2, True, 1000), (30, True, 1000)):
        # Copies, since Beam measures some elements by pickling, which takes a slice's whole table.
        made = records(count, each, keys, text_ids).to_batches(65_536)
        given = [batch.take(np.arange(len(batch))) for batch in made]
        rates = (rate(count / job_seconds(job, given)) for job in (track, track_and_build))
        table.add(each, "32 characters" if text_ids else "Numbers", f"{keys:,}", *rates)
    return table


def dicts_table(count: int) -> Table:
    table = Table(
        "TrackSessions on single dicts",
        f"""{count:,} such records as dicts, with 1,000 keys and times in seconds. By hand is a
        GroupByKey on the id, and a sort of each id's records. It checks nothing.""",
        ["Records a session", "TrackSessions", "By hand", "Times as fast"],
    )
    for each in (2, 30):
        made = records(count, each, 1000, text_ids=True)
        given = made.set_column(1, "at", made["at"].cast(pa.int64())).to_pylist()
        ours, theirs = (job_seconds(job, given) for job in (track, by_hand))
        table.add(each, rate(count / ours), rate(count / theirs), f"{theirs / ours:.1f}")
    return table


def an_hour(hour: int, count: int) -> dict[str, np.ndarray]:
    """New sessions all through an hour, and stops for nine in ten of the hour before's."""
    ids = np.arange((hour - 1) * count, (hour + 1) * count)
    stops = ids < hour * count
    kept = ~stops | (ids % 10 > 0)
    at = T0 + 3600 * hour + ids * 7 % 3600
    return {"id": ids[kept], "at": at[kept], "stop": stops[kept], "site": ids[kept] % 10}


def stream_peak_bytes(hours: int, count: int) -> int:
    stream = TestStream()
    for hour in range(hours):
        stream.advance_watermark_to(T0 + 3600 * hour)
        stream.add_elements([TimestampedValue(hour, T0 + 3600 * hour)])
    fields = {**FIELDS, "end": {"stop": True}, "every": 3600}
    tracemalloc.start()
    with beam.Pipeline(LOCAL_STREAM_RUNNER, PipelineOptions([], streaming=True)) as pipeline:
        made = pipeline | stream.advance_watermark_to_infinity() | beam.Map(an_hour, count)
        made | bs.TrackSessions(**fields) | beam.Map(itemgetter(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def memory_table(count: int) -> Table:
    table = Table(
        "TrackSessions' memory as a stream grows",
        f"""Each hour starts {count:,} sessions, of which a tenth never stop and time out after two
        hours. The stream reports hourly on BundleBasedDirectRunner, which keeps all state in
        memory. The figure is the most that Python and NumPy had allocated at once.""",
        ["Hours", "Records", "Peak memory", "Beside the shortest"],
    )
    stream_peak_bytes(1, 10)
    peaks = {hours: stream_peak_bytes(hours, count) for hours in (6, 60)}
    for hours, peak in peaks.items():
        sent = hours * len(an_hour(1, count)["id"])
        table.add(hours, f"{sent:,}", f"{peak / 2**20:.1f} MiB", f"{peak / peaks[6]:.2f}")
    return table


def run() -> list[Table]:
    return [batches_table(2_000_000), dicts_table(100_000), memory_table(10_000)]
