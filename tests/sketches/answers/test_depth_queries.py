"""Peaks, depth quantiles and volumes: the same from every exact answerer, and as NumPy has them."""

from datetime import datetime

import apache_beam as beam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.reference import ExactSketch
from beam_sketches.sketches.answers.depth_distribution import DepthDistribution
from tests.support.answer_rows import assert_rows
from tests.support.reference import depths, grid, random_boxes

SHARES = [0, 0.125, 0.5, 0.875, 1]
EXACT = {
    "reference": ExactSketch,
    "events": bs.WaveletSketch,
    "a counter a cell": lambda domain: bs.WaveletSketch(domain).materialize(),
}
every_exact_kind = pytest.mark.parametrize("make", EXACT.values(), ids=EXACT)


def parts(estimate):
    return np.array([estimate.value, estimate.lower, estimate.upper])


@every_exact_kind
@pytest.mark.parametrize("shape", [(60,), (20, 13), (6, 7, 8)], ids=len)
@given(st.integers(0, 2**32), st.integers(-3, 3))
def test_exact_answers_are_numpys(make, shape, seed, limit):
    events = random_boxes(shape, 12, seed)
    sketch, (lo, hi) = make(grid(*shape)).update(*events), (events[0][0], events[1][0])
    cells = depths(shape, *events)
    box = (tuple(lo), tuple(hi)) if len(shape) > 1 else (lo[0], hi[0])
    for corners, part in (((), cells), (box, cells[tuple(map(slice, lo, hi))])):
        expected = np.quantile(part, SHARES, method="inverted_cdf")
        assert (parts(sketch.depth_quantiles(SHARES, *corners)) == expected).all()
        assert (parts(sketch.volume_above(limit, *corners)) == (part > limit).sum()).all()
        assert sketch.mean(*corners).value == pytest.approx(part.mean())
        peak = sketch.peak(*corners)
        assert (parts(peak.estimate) == part.max()).all()
        assert cells[peak.at] == part.max()


@every_exact_kind
def test_a_share_is_taken_as_it_is_written(make):
    sketch = make(grid(100)).update(np.arange(100), None, np.arange(1, 101))
    found = sketch.depth_quantiles(np.arange(1, 101) / 100)
    assert found.value.tolist() == list(range(1, 101))
    assert sketch.depth_quantiles(0.07) == bs.Estimate(7, 7, 7)


@every_exact_kind
def test_rounding_does_not_lift_a_cell_over_the_limit(make):
    sketch = make(grid(90)).update([0, 10, 50, 50], [30, 40, 70, 70], [0.1, 0.2, 0.7, -0.7])
    assert sketch.volume_above(0.3) == bs.Estimate(0, 0, 0)
    assert sketch.volume_above(0) == bs.Estimate(40, 40, 40)


@pytest.mark.parametrize("make", [ExactSketch, bs.WaveletSketch])
def test_a_few_cells_count_on_a_vast_axis(make):
    sketch = make(grid(2**62)).update([5, 6], [8, 7])
    assert sketch.depth_quantiles([0, 0.999, 1]).value.tolist() == [0, 0, 2]
    assert sketch.volume_above(0).value == 3


@every_exact_kind
def test_a_box_with_no_cells_gives_zero(make):
    sketch = make(grid(9)).update(0, 9)
    assert sketch.depth_quantiles(0.5, 20, 30).value == sketch.volume_above(-1, 20, 30).value == 0
    assert sketch.peak(20, 30).at is None


@every_exact_kind
@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda sketch: sketch.depth_quantiles(95), "from 0 to 1"),
        (lambda sketch: sketch.depth_quantiles(0.5, confidence=2), "confidence"),
        (lambda sketch: sketch.depth_quantiles(0.5, 3), "both lo and hi"),
        (lambda sketch: sketch.volume_above(float("nan")), "one number"),
        (lambda sketch: sketch.volume_above([1, 2]), "one number"),
        (lambda sketch: sketch.volume_above(1, [0, 1], [2, 3]), "one box"),
        (lambda sketch: sketch.volume_above(1, unit="hours"), "no time axis"),
    ],
)
def test_a_bad_question_is_named(make, ask, words):
    with pytest.raises(bs.SketchError, match=words):
        ask(make(grid(9)).update(1))


def test_on_two_axes_counters_answer_for_a_small_box_and_refuse_a_large_one():
    events = random_boxes((900, 800), 200, 0, signed=False)
    sketch = bs.WaveletSketch(grid(900, 800), "64KiB").materialize().update(*events)
    truth = np.median(depths((900, 800), *events)[400:441, 400:441])
    found = sketch.depth_quantiles(0.5, (400, 400), (441, 441))
    assert found.contains(truth)
    assert found.value == pytest.approx(truth, rel=0.1)
    with pytest.raises(bs.SketchError, match="720,000 cells"):
        sketch.volume_above(3)


SITES = bs.Domain(minute=bs.IntAxis(0, 100), site=bs.CategoryAxis())
CALLS = [(10, "north"), (12, "north"), (15, "south")], [(20, "north"), (30, "north"), (60, "south")]


@pytest.mark.parametrize("make", [ExactSketch, bs.WaveletSketch, bs.BoxDigest])
def test_the_place_of_a_peak_reads_back_on_an_axis_of_labels(make):
    sketch = make(SITES).update(*CALLS)
    for box, depth in (((), 2), (((0, "south"), (99, "south")), 1), ((0, 99), 3)):
        peak = sketch.peak(*box)
        assert sketch.point(peak.at).value == peak.estimate.value == depth
    assert sketch.peak((0, "south"), (99, "south")).at == (15, "south")
    assert sketch.volume_above(2).value == 5


def test_the_place_of_a_peak_reads_back_from_counters_and_timelines():
    sketch = bs.WaveletSketch(SITES).materialize().update(*CALLS)
    peak = sketch.peak()
    assert peak.estimate.contains(2)
    assert sketch.point(peak.at).value == pytest.approx(peak.estimate.value, rel=0.1)
    day = bs.Domain(at=bs.TimeAxis("2024-03-01", "2024-03-02"), site=bs.CategoryAxis())
    timeline = bs.Timeline([bs.WaveletSketch(day).update(("2024-03-01T09:00", "north"), None, 4)])
    assert timeline.point(timeline.peak().at).value == 4


def days():
    day = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-03-01", "2024-03-02")))
    first = day.copy().update("2024-03-01T00:00", "2024-03-01T18:00", 2)
    return first, day.moved(at="2024-03-03").update("2024-03-03T00:00", "2024-03-03T18:00", 5)


def test_time_that_no_window_covers_has_depth_zero():
    timeline = bs.Timeline(days())
    assert timeline.depth_quantiles([0.5, 0.51, 0.75, 0.76]).value.tolist() == [0, 2, 2, 5]
    assert timeline.depth_quantiles(0.9, "2024-03-01", "2024-04-01").value == 0
    assert timeline.volume_above(2, unit="hours") == bs.Estimate(18, 18, 18)
    assert timeline.volume_above(-1, "2024-02-29", "2024-03-03", unit="days").value == 3


def test_the_transforms_give_a_row_for_each_share_and_period(pipeline):
    with pipeline() as p:
        sketches = p | beam.Create(days()[:1])
        bills = sketches | bs.Query.Named("depth_quantiles", q=[0.25, 0.95])
        assert_rows(bills, lambda row: (row.share, row.value), [(0.25, 0), (0.95, 2)], "bills")
        over = sketches | bs.Query.Named("volume_above", depth=1, unit="hours", every=43_200)
        expected = [(datetime(2024, 3, 1), 12, "hours"), (datetime(2024, 3, 1, 12), 6, "hours")]
        assert_rows(
            over, lambda row: (row.start.to_utc_datetime(), row.value, row.unit), expected, "over"
        )
        labelled = p | "labelled" >> beam.Create([bs.WaveletSketch(SITES).update(*CALLS)])
        peaks = labelled | bs.RangePeak([((0, "south"), (99, "south"))])
        assert_rows(peaks, lambda row: row.at, [(15, "south")], "peaks")


@given(st.lists(st.lists(st.integers(0, 50), min_size=1, max_size=40), min_size=1, max_size=4))
def test_known_means_tighten_a_distribution_and_keep_it_true(groups):
    cells = np.array([len(group) for group in groups])
    ranges = bs.Estimate(*([float(f(group)) for group in groups] for f in (np.mean, min, max)))
    loose, tight = (
        DepthDistribution.of_runs(cells, ranges),
        DepthDistribution.of_means(cells, ranges),
    )
    for limit in range(0, 50, 7):
        wide, narrow = loose.cells_above(limit), tight.cells_above(limit)
        truth = (np.concatenate(groups) > limit).sum()
        assert wide.lower <= narrow.lower <= truth <= narrow.upper <= wide.upper
