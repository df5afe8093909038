"""Leaving an axis of labels out of a query, against a sketch that never had the axis."""

from datetime import timedelta
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.util import assert_that, equal_to

import beam_sketches as bs
from beam_sketches.sql.functions import query_functions

X = bs.IntAxis(0, 512)
DOMAIN = bs.Domain(who=bs.CategoryAxis(), x=X)


def calls(seed=0, count=400):
    random = np.random.default_rng(seed)
    lo = random.integers(0, 450, count)
    return random.choice(list("abcdefg"), count), lo, lo + random.integers(1, 60, count)


def both(cls=bs.WaveletSketch, size="64KiB", seed=0, count=400):
    who, lo, hi = calls(seed, count)
    labelled = cls(DOMAIN, size, seed).update({"who": who, "x": lo}, {"who": who, "x": hi})
    return labelled, bs.WaveletSketch(bs.Domain(x=X)).update(lo, hi)


QUERIES = {
    "range_sum": lambda s, lo, hi: s.range_sum(lo, hi),
    "mean": lambda s, lo, hi: s.mean(lo, hi),
    "point": lambda s, lo, hi: s.point(lo),
    "peak": lambda s, lo, hi: s.peak(lo, hi).estimate,
    "depth_quantiles": lambda s, lo, hi: s.depth_quantiles(0.9, lo, hi),
    "volume_above": lambda s, lo, hi: s.volume_above(25, lo, hi),
}


@pytest.mark.parametrize("cls", [bs.WaveletSketch, bs.BoxDigest])
def test_held_events_answer_exactly(cls):
    labelled, plain = both(cls)
    for name, ask in QUERIES.items():
        truth = ask(plain, 100, 300).value
        for found in (ask(labelled, 100, 300), ask(labelled, {"x": 100}, {"x": 300})):
            assert (found.lower, found.value, found.upper) == pytest.approx([truth] * 3), name
    assert (
        labelled.quantiles(0.5, lo=100, hi=300).value == plain.quantiles(0.5, lo=100, hi=300).value
    )
    assert labelled.mean().value == pytest.approx(plain.mean().value)
    peak = labelled.peak(100, 300)
    assert labelled.point(peak.at).value == peak.estimate.value
    # Without corners, a peak is that of one cell, and so of one label.
    assert labelled.peak().estimate.value < plain.peak().estimate.value


@pytest.mark.slow
@pytest.mark.parametrize(("cls", "size"), [(bs.WaveletSketch, "64KiB"), (bs.BoxDigest, "16KiB")])
def test_summaries_give_honest_intervals(cls, size):
    held = []
    for seed in range(10):
        labelled, plain = both(cls, size, seed, count=5000)
        assert not labelled.materialize().is_exact
        for ask in QUERIES.values():
            held.append(ask(labelled, 100, 300).contains(ask(plain, 100, 300).value))
        truth = plain.range_sum(100, 300).value
        assert labelled.range_sum(100, 300).value == pytest.approx(truth, rel=0.1)
    assert np.mean(held) >= 0.95


def test_the_reference_agrees():
    (who, lo, hi), plain = calls(), both()[1]
    exact = bs.testing.ExactSketch(DOMAIN).update({"who": who, "x": lo}, {"who": who, "x": hi})
    for name, ask in QUERIES.items():
        assert ask(exact, 100, 300).value == pytest.approx(ask(plain, 100, 300).value), name


def test_a_batch_names_its_axes_and_a_label_must_be_at_both_ends():
    labelled, plain = both()
    lo, hi = {"x": [0, 100, 200]}, {"x": [50, 300, 201]}
    truth = plain.range_sum(lo, hi)
    assert labelled.range_sum(lo, hi) == labelled.range_sum(*map(pd.DataFrame, (lo, hi))) == truth
    with pytest.raises(bs.InvalidEvent, match="got 3 coordinates"):
        labelled.range_sum(lo["x"], hi["x"])
    with pytest.raises(bs.InvalidEvent, match="must be the same"):
        labelled.range_sum({"who": "a", "x": 0}, {"x": 9})
    with pytest.raises(bs.InvalidEvent, match="got the axes"):
        labelled.range_sum({"who": "a"}, {"who": "a"})
    with pytest.raises(bs.InvalidEvent):
        labelled.update({"x": 0}, {"x": 9})
    assert labelled.point(("(every label)", 100)).value == 0


def test_one_of_two_label_axes_or_both():
    domain = bs.Domain(origin=bs.CategoryAxis(), carrier=bs.CategoryAxis())
    flights = bs.WaveletSketch(domain).update([("JFK", "UA"), ("JFK", "AA"), ("EWR", "UA")])
    assert flights.point({"origin": "JFK"}).value == 2
    assert flights.point({}).value == flights.peak({}, {}).estimate.value == 3


def test_a_sketch_of_single_cells_refuses_once_its_events_are_gone():
    labelled, plain = both(bs.RectangleCountSketch)
    assert labelled.point({"x": 100}) == plain.point(100)
    with pytest.raises(bs.SketchError, match="cannot sum over labels"):
        labelled.materialize().point({"x": 100})


def test_a_timeline_adds_the_labels_of_each_window():
    def day(date, *hours):
        axis = bs.TimeAxis(f"2024-01-0{date}", f"2024-01-0{date + 1}", timedelta(seconds=1))
        sketch = bs.WaveletSketch(bs.Domain(at=axis, who=bs.CategoryAxis()))
        for who, hour in enumerate(hours):
            sketch.update((f"2024-01-0{date}T{hour}:00", who), (f"2024-01-0{date}T20:00", who))
        return sketch

    days, ends = bs.Timeline([day(1, 10, 12), day(5, 10, 11, 19)]), ("2024-01-01", "2024-01-09")
    assert days.peak(*ends).estimate == bs.Estimate(3, 3, 3)
    assert days.volume_above(1, *ends, unit="hours").value == pytest.approx(8 + 9)


def test_sql_and_the_command_leave_labels_out_alike(command):
    labelled, plain = both()
    labelled.save("s")
    truths = [ask(plain, 100, 300).value for ask in QUERIES.values()]
    functions, stored = query_functions(None, {}), labelled.to_bytes()
    own = {"point": [100], "depth_quantiles": [0.9, 100, 300], "volume_above": [25, 100, 300]}
    rows = [functions[name].rows(stored, *own.get(name, [100, 300]))[0] for name in QUERIES]
    assert [row["value"] for row in rows] == pytest.approx(truths)
    flags = "--range-sum 100..300 --mean x=100..300 --point 100 --peak ..,100..300"
    rows = command.rows(
        "query s", flags, "--depth-quantiles .9 --volume-above 25 --within 100..300"
    )
    assert [row["value"] for row in rows] == pytest.approx(truths)
    total = plain.range_sum(0, 512).value
    assert command.sums("s", "..") == [functions["range_sum"].rows(stored)[0]["value"]] == [total]
    Path("q.csv").write_text("lo,hi\n100,300\n0,512\n")
    assert [row["value"] for row in command.rows("query s --queries q.csv")] == [truths[0], total]
    assert "no column for who" in command.err
    assert "needs ordered axes" in command.fails("query s --heatmap 4")


def test_beam_mixes_queries_with_and_without_labels():
    labelled, plain = both()
    ranges = {"all": ({"x": 100}, {"x": 300}), "bare": (100, 300), "a": (("a", 100), ("a", 300))}
    total, of_a = plain.range_sum(100, 300).value, labelled.range_sum(*ranges["a"]).value
    with beam.Pipeline("FnApiRunner") as p:
        sketches = p | beam.Create([labelled])
        sums = sketches | bs.RangeSum(ranges) | "ids" >> beam.Map(lambda r: (r.query_id, r.value))
        assert_that(sums, equal_to([("all", total), ("bare", total), ("a", of_a)]), label="sums")
        points = sketches | bs.PointQuery([{"x": 100}]) | "at" >> beam.Map(lambda r: r.value)
        assert_that(points, equal_to([plain.point(100).value]), label="points")
        peaks = sketches | bs.Query.Named("peak") | "most" >> beam.Map(lambda r: r.value)
        assert_that(peaks, equal_to([plain.peak().estimate.value]), label="peaks")
