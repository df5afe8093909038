"""Many keys: events wait in columns, and when they are split up changes no result."""

from collections import defaultdict
from datetime import timedelta

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.metrics import MetricsFilter
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, Sessions
from apache_beam.utils.windowed_value import PaneInfoTiming

import beam_sketches as bs
from beam_sketches.readers import backlog
from beam_sketches.testing import same_sketch
from beam_sketches.transforms.build import partial_sketches
from beam_sketches.transforms.io import read_boxes
from tests.support.beam_helpers import (
    TEMPLATE,
    assert_windows,
    batch_of,
    expected_windows,
    label_by_window,
    sketch_of,
    some_boxes,
)

BOXES = some_boxes(300)
KEYS = [f"k{row * row % 11}" for row in range(300)]
TIMES = [row * 37 % 100 for row in range(300)]
TABLE = pa.table(dict(zip("abwkt", (*zip(*BOXES, strict=True), KEYS, TIMES), strict=True)))
COLUMNS = {"lo": "a", "hi": "b", "weight": "w", "key": "k"}


def by_key(keys, boxes):
    found = defaultdict(list)
    for key, box in zip(keys, boxes, strict=True):
        found[key].append(box)
    return {key: sketch_of(each) for key, each in found.items()}


@pytest.fixture(params=["roomy", "tight"])
def budget(request, monkeypatch):
    if request.param == "tight":
        monkeypatch.setattr(partial_sketches, "MOST_HELD_BYTES", 5000)
        monkeypatch.setattr(backlog, "MOST_HELD_BYTES", 2000)
        monkeypatch.setattr(read_boxes, "_MOST_ELEMENT_ROWS", 4)


@pytest.fixture
def calls(tmp_path):
    pq.write_table(TABLE, path := tmp_path / "calls.parquet", row_group_size=30)
    return path


def test_a_keys_sketch_is_made_once_however_many_batches_hold_it(pipeline, calls, monkeypatch):
    updates, update = [], bs.Sketch.update
    expected = by_key(KEYS, BOXES)
    monkeypatch.setattr(
        bs.Sketch, "update", lambda self, events: updates.append(1) or update(self, events)
    )
    with pipeline() as p:
        batches = p | beam.Create(TABLE.to_batches(30), reshuffle=False)
        sketches = batches | bs.BuildSketch.PerKey(TEMPLATE, columns=COLUMNS)
        assert_that(sketches, same_sketch(expected))
        read = p | bs.ReadBoxes(calls, TEMPLATE, COLUMNS)
        assert_that(read | beam.Keys(), equal_to(list(expected)), label="one element a key")
        sketches = read | "Read" >> bs.BuildSketch.PerKey(TEMPLATE)
        assert_that(sketches, same_sketch(expected), label="read")
    assert len(updates) == 2 * len(expected)


# Runners differ on whether sessions that only touch are one, so no gap is a whole number.
@pytest.mark.parametrize("windows", [FixedWindows(30), Sessions(2.5)])
def test_windows_of_many_keys_do_not_depend_on_the_budget(pipeline, calls, budget, windows):
    rows = sorted(zip(KEYS, TIMES, BOXES, strict=True), key=lambda row: row[1])
    expected, timed = expected_windows(windows, rows), COLUMNS | {"timestamp": "t"}
    with pipeline() as p:
        batches = p | beam.Create(TABLE.to_batches(30), reshuffle=False)
        sketches = batches | bs.BuildSketch.PerKey(TEMPLATE, columns=timed, window=windows)
        assert_windows(sketches, expected, "batches")
        read = p | bs.ReadBoxes(calls, TEMPLATE, timed, window=windows)
        assert_windows(read | "Read" >> bs.BuildSketch.PerKey(TEMPLATE), expected, "read")


ON_TIME = True, PaneInfoTiming.ON_TIME, 0


def firing(
    _, at=beam.DoFn.TimestampParam, window=beam.DoFn.WindowParam, pane=beam.DoFn.PaneInfoParam
):
    return 0 < window.end.micros - at.micros <= 1000, pane.timing, pane.index


def test_an_axis_follows_the_windows_of_many_keys(pipeline, budget):
    def blank(start):
        axis = bs.TimeAxis(start, start + 400, timedelta(seconds=1), epoch="s")
        return bs.WaveletSketch(bs.Domain(at=axis), "4KiB")

    expected = {}
    for key, box in zip(KEYS, BOXES, strict=True):
        for start in range(box.lo // 400 * 400, box.hi, 400):
            expected.setdefault((key, start, start + 400), blank(start)).update(box, clip=True)
    build = bs.BuildSketch.PerKey(blank(0), columns=COLUMNS, window=FixedWindows(400), along="at")
    with pipeline() as p:
        sketches = p | beam.Create(TABLE.to_batches(30), reshuffle=False) | build
        assert_that(sketches | beam.Map(label_by_window), same_sketch(expected))
        assert_that(sketches | beam.Map(firing), equal_to([ON_TIME] * len(expected)), label="panes")


def test_small_batches_that_are_placed_together_keep_their_own_faults(pipeline):
    def pairs(_):
        lo, hi = np.zeros((2, 2), np.int64)
        for key, *ends in [
            ("a", [1, 2], [5, 6]),
            ("b", [3, 9], [4, 8]),
            ([], [1, 1], [2, 2]),
            ("a", [7, 990], [8, 2000]),
        ]:
            lo[:], hi[:] = ends  # A source may reuse its buffers.
            yield key, bs.Boxes(lo, hi)
        yield "a", bs.Boxes(lo[:1], hi[:1], inclusive=True)
        yield "b", bs.Boxes(lo[:1], hi[:1], 3)

    p = pipeline()
    build = bs.BuildSketch.PerKey(TEMPLATE, clip=True, dead_letters=True)
    sketches, rejected = p | beam.Create([0]) | beam.FlatMap(pairs) | build
    good = [(1, 5), (2, 6), (7, 8), (990, 1000), (7, 9), (3, 4), (7, 8, 3)]
    assert_that(sketches, same_sketch(by_key("aaaaabb", [bs.Box(*box) for box in good])))
    letters = rejected | beam.Map(lambda bad: (bad.key, bad.row, bad.row and bad.event))
    assert_that(letters, equal_to([("b", 1, bs.Box(9, 8)), ([], None, None)]), label="bad")
    (result := p.run()).wait_until_finish()
    counters = result.metrics().query(MetricsFilter().with_namespace("beam_sketches"))["counters"]
    counts = {counter.key.metric.name: counter.result for counter in counters}
    assert counts == {"accepted_events": 7, "clipped_events": 1, "rejected_events": 3}


def test_runs_of_large_batches_add_up_with_the_small_ones_between(pipeline):
    large, small = some_boxes(5000), some_boxes(3, seed=1)
    pairs = [("a", large), ("a", large), ("a", small), (7, large), ("a", large), (7, small)]
    expected = {"a": sketch_of(3 * large + small), 7: sketch_of(large + small)}
    with pipeline() as p:
        events = p | beam.Create([(key, batch_of(each)) for key, each in pairs], reshuffle=False)
        assert_that(events | bs.BuildSketch.PerKey(TEMPLATE), same_sketch(expected))
