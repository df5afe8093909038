"""Hours that are rolled up to a day lie side by side, or on top of one another."""

import pickle
from datetime import timedelta

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, GlobalWindows

import beam_sketches as bs
from beam_sketches import yaml
from beam_sketches.transforms.combine import SketchCoder
from beam_sketches.transforms.merge.joined import Joined
from tests.support.answer_rows import assert_rows
from tests.support.beam_helpers import stream_of
from tests.transforms.merge.test_panes import ACCUMULATING, comes_to

HOUR = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-01T01:00")), "4KiB")
MARCH = 1_709_251_200
CALLS = [
    ("a", bs.Box("2024-03-01T09:00", "2024-03-01T15:00")),
    ("b", bs.Box("2024-03-01T14:30", "2024-03-01T16:30")),
]


def hours_in_days(p):
    build = bs.BuildSketch.PerKey(HOUR, window=FixedWindows(3600), along="at")
    return p | beam.Create(CALLS) | build | beam.WindowInto(FixedWindows(86_400))


def value(row):
    return row.key, row.value


@pytest.mark.filterwarnings("error:sketches of different stretches")
def test_joined_hours_are_asked_side_by_side(pipeline):
    with pipeline() as p:
        hours = hours_in_days(p)
        days = hours | "Join" >> bs.MergeSketches(times="join", fanout=2) | beam.Reshuffle()
        assert_rows(days | bs.RangePeak(), value, [("a", 1), ("b", 1)], "peaks")
        assert_rows(days | bs.RangeMean(), value, [("a", 6 / 24), ("b", 2 / 24)], "means")
        both = days | "Again" >> beam.WindowInto(GlobalWindows()) | bs.MergeSketches.Globally()
        peak = both | "Peak" >> bs.RangePeak()
        assert_rows(peak, lambda row: (row.value, f"{row.at:%H:%M}"), [(2, "14:30")], "both")
        halves = days | bs.RangeSum(every=timedelta(hours=12), unit="hours")
        assert_rows(halves, value, [("a", 3), ("a", 3), ("b", 0), ("b", 2)], "halves")
        profile = hours | "Overlay" >> bs.MergeSketches(times="overlay")
        assert_rows(profile | "Most" >> bs.RangePeak(), value, [("a", 6), ("b", 2)], "profile")


def test_an_overlay_that_was_not_asked_for_warns(pipeline, recwarn, tmp_path):
    build = bs.BuildSketch.PerKey(HOUR, window=FixedWindows(3600), along="at")
    hours = pipeline() | beam.Create(CALLS) | build
    hours | "Keys" >> bs.MergeSketches.Globally()
    assert not [each for each in recwarn if "on top of" in str(each.message)]
    days = hours | beam.LogElements() | beam.WindowInto(FixedWindows(86_400))
    for step in (bs.MergeSketches(), bs.CompareSketches()):
        with pytest.warns(UserWarning, match="on top of one another"):
            days | step


def test_what_cannot_be_joined_is_refused_while_the_graph_is_built(pipeline, tmp_path):
    with pytest.raises(bs.SketchError, match='"join" or "overlay"'):
        bs.MergeSketches(times="add")
    p = pipeline()
    days = hours_in_days(p) | bs.MergeSketches(times="join")
    for step in (bs.WriteSketches(tmp_path), bs.WriteSketchTable(tmp_path), bs.CompareSketches()):
        with pytest.raises(bs.SketchError, match="before they are joined"):
            days | step
    build = bs.BuildSketch.Globally(bs.CauchySketch(HOUR.domain))
    with pytest.raises(bs.SketchError, match="range sums"):
        p | "None" >> beam.Create([]) | build | "Cauchy" >> bs.MergeSketches(times="join")


@pytest.mark.slow
def test_a_stream_joins_the_latest_pane_of_each_hour(pipeline):
    firing = trigger.AfterWatermark(early=trigger.AfterCount(1))
    hourly, daily = (beam.WindowInto(FixedWindows(n), firing, ACCUMULATING) for n in (3600, 86_400))
    nine = MARCH + 9 * 3600
    steps = [nine, [(nine, CALLS[0])], nine + 60, [(nine + 60, CALLS[1])], MARCH + 200_000]
    with pipeline(streaming=True) as p:
        build = bs.BuildSketch.PerKey(HOUR, window=hourly, along="at")
        days = p | stream_of(steps) | build | daily | bs.MergeSketches(times="join")
        rows = days | bs.MergeSketches.Globally() | bs.RangeSum(unit="hours")
        found = rows | beam.Map(lambda row: (row.pane, None, row.value))
        assert_that(found, comes_to({None: 8}, True))


def test_yaml_joins_hours_and_asks_across_them(pipeline):
    calls = [beam.Row(lo=box.lo, hi=box.hi) for _, box in CALLS]
    columns, hourly = {"lo": "lo", "hi": "hi"}, {"type": "fixed", "size": "1h"}
    with pipeline() as p:
        build = yaml.build_sketch(HOUR.to_dict(), columns=columns, window=hourly, along="at")
        hours = p | beam.Create(calls) | build | beam.WindowInto(FixedWindows(86_400))
        days = hours | yaml.merge_sketches(times="join")
        assert_rows(days | yaml.query_sketch("peak"), value, [(None, 2)], "peak")
        ask = yaml.query_sketch("range_sum", lo="2024-03-01T10:00", hi="2024-03-01T15:00")
        assert_rows(days | "Sum" >> ask, value, [(None, 330)], "sum")


def test_a_timeline_is_encoded_whole_or_refused():
    nine = HOUR.moved(at="2024-03-01T09:00").update("2024-03-01T09:00", "2024-03-01T09:36")
    day = Joined([nine], "at", (MARCH * 10**6, (MARCH + 86_400) * 10**6))
    encoded = SketchCoder().encode(day)
    for again in (SketchCoder().decode(encoded), pickle.loads(pickle.dumps(day))):
        assert again.mean().value == 36 / 1440
    for length in (12, 30, len(encoded) - 1):
        with pytest.raises(bs.CorruptSketch):
            SketchCoder().decode(encoded[:length])
