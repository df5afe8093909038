"""The flights on Prism, with the Python worker in a process of its own.

`make test-prism` also runs all of tests/transforms there.
"""

import os
import sys
from datetime import timedelta

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing import test_stream
from apache_beam.transforms.window import SlidingWindows

import beam_sketches as bs
from pipelines import concurrency
from tests.runners import support
from tests.support import datasets
from tests.support.flight_days import assert_days_are_exact

pytestmark = support.only_under("prism")

DAY = 86_400


@pytest.fixture
def on_prism(pipeline, monkeypatch, pytestconfig):
    assert os.path.isfile(os.environ["PRISM_LOCATION"])
    # Beam starts the worker with the first `python` on the path.
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))
    return lambda **options: pipeline(experiments=["use_loopback_process_worker"], **options)


def note_process(element, folder):
    support.record(os.getpid(), folder)
    return element


def test_a_batch_of_files_gives_the_counters_of_a_local_run(on_prism, tmp_path):
    template, shards = support.template(), support.write_shards(tmp_path / "in", 4)
    expected = support.sketch_locally_by_origin(template, support.flights())
    with on_prism() as pipeline:
        (
            pipeline
            | bs.ReadBoxes(shards, template, support.BY_ORIGIN)
            | bs.BuildSketch.PerKey(template, fanout=2)
            | beam.Map(note_process, tmp_path / "processes")
            | beam.Map(support.record, tmp_path / "out")
        )
    support.assert_same_counters(support.as_dict(support.recorded(tmp_path / "out")), expected)
    assert os.getpid() not in support.recorded(tmp_path / "processes")


def test_a_stream_in_sliding_windows_gives_the_counters_of_a_local_run(on_prism, tmp_path):
    template, flights = support.template(), support.flights()
    seconds = flights["start"].to_numpy() * 60
    stream = test_stream.TestStream()
    for batch in support.batches(flights.append_column("time", pa.array(seconds)), 2000):
        first = batch["time"][0].as_py()
        stream = stream.advance_watermark_to(first).add_elements([batch])
    build = bs.BuildSketch.PerKey(
        template,
        columns={**support.BY_ORIGIN, "timestamp": "time"},
        window=SlidingWindows(6 * DAY, 2 * DAY),
        fanout=2,
    )
    expected = {}
    for start in range(-4 * DAY, seconds.max() + 1, 2 * DAY):
        rows = flights.filter((start <= seconds) & (seconds < start + 6 * DAY))
        sketches = support.sketch_locally_by_origin(template, rows)
        expected |= {(start, origin): sketch for origin, sketch in sketches.items()}

    with on_prism(streaming=True) as pipeline:
        sketches = pipeline | stream.advance_watermark_to_infinity() | build
        sketches | beam.Map(support.record_with_window, tmp_path / "out")
    found = [
        ((int(window.start), origin), sketch)
        for window, (origin, sketch) in support.recorded(tmp_path / "out")
    ]
    support.assert_same_counters(support.as_dict(found), expected)


def test_a_year_of_take_offs_and_landings_gives_exact_days(on_prism, tmp_path):
    with on_prism(streaming=True) as pipeline:
        records = pipeline | concurrency.replay(concurrency.reports(datasets.FLIGHTS, 20_000))
        days, rejected = concurrency.days_in_the_air(records, every=timedelta(days=1))
        days | "Days" >> beam.Map(support.record, tmp_path / "days")
        rejected | "Rejected" >> beam.Map(support.record, tmp_path / "rejected")
    assert not (tmp_path / "rejected").exists()
    assert_days_are_exact(support.recorded(tmp_path / "days"), datasets.FLIGHTS)
