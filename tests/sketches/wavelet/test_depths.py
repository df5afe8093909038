"""Peaks, depth quantiles and volumes from the counters of one axis, against exact answers."""

import functools
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.reference import ExactSketch
from tests.support import concurrency_shapes as shapes
from tests.support.concurrency_shapes import DAY, HOUR
from tests.support.reference import grid, random_boxes


@functools.cache
def sessions(shape):
    lo, hi = shape(np.random.default_rng(1), 100_000)
    return lo, hi, ExactSketch(grid(DAY)).update(lo, hi)


def counters(lo, hi, seed, size="64KiB", deleted=False):
    sketch = bs.WaveletSketch(grid(DAY), size, seed).materialize().update(lo, hi)
    return sketch.update(lo[:9], hi[:9]).update(lo[:9], hi[:9], -1) if deleted else sketch


@pytest.mark.parametrize(
    ("shape", "seeds"),
    [
        (shapes.ending_together, 2),
        *(
            pytest.param(shape, 8, marks=pytest.mark.slow)
            for shape in shapes.SHAPES
            if shape is not shapes.brief
        ),
    ],
)
def test_sessions_of_many_shapes_are_answered_closely(shape, seeds):
    lo, hi, exact = sessions(shape)
    peak, bill = exact.peak().estimate.value, exact.depth_quantiles(0.95).value
    limit = exact.depth_quantiles(0.75).value
    for seed in range(seeds):
        sketch = counters(lo, hi, seed, deleted=seed % 2)
        found = sketch.peak()
        assert found.estimate.lower <= peak <= found.estimate.upper <= 2 * peak
        assert found.estimate.value == pytest.approx(peak, rel=0.1)
        assert exact.point(found.at).value >= 0.75 * peak
        quantiles = sketch.depth_quantiles([0.95, 1])
        assert quantiles[0].contains(bill)
        assert quantiles[0].value == pytest.approx(bill, rel=0.05)
        assert quantiles[1] == found.estimate
        volume, truth = sketch.volume_above(limit), exact.volume_above(limit).value
        assert volume.contains(truth)
        assert volume.value == pytest.approx(truth, rel=0.1)


def test_a_quiet_hour_does_not_get_the_busy_hours_noise():
    lo, hi, exact = sessions(shapes.smooth)
    truth = exact.peak(0, HOUR).estimate.value
    for seed in range(3):
        found = counters(lo, hi, seed).peak(0, HOUR).estimate
        assert found.contains(truth)
        assert found.value == pytest.approx(truth, rel=0.1)


def test_an_empty_night_has_no_peak_even_after_deletions():
    sketch = counters(*sessions(shapes.ending_together)[:2], seed=0, deleted=True)
    night = sketch.peak(0, 6 * HOUR).estimate
    assert night.lower == night.value == 0
    assert sketch.peak(0, 6 * HOUR, nonnegative=True).estimate == bs.Estimate(0, 0, 0)
    assert sketch.volume_above(0, 0, 6 * HOUR, nonnegative=True) == bs.Estimate(0, 0, 0)


def test_a_spike_that_cannot_be_found_is_still_under_the_upper_bound():
    lo, hi, _ = sessions(shapes.smooth)
    for seed in range(3):
        sketch = counters(lo, hi, seed).update(5 * HOUR + 1, None, 5000)
        assert 5000 <= sketch.peak().estimate.upper <= 10_000


def test_one_tall_cell_is_found_on_a_short_axis():
    lo, hi, _ = random_boxes((200_000,), 20_000, 0, signed=False)
    for seed in range(3):
        sketch = bs.WaveletSketch(grid(200_000), "64KiB", seed).materialize().update(lo, hi)
        assert sketch.update(1235, None, 50_000).peak().at == 1235


@pytest.mark.parametrize(
    "weight", [1, *(pytest.param(each, marks=pytest.mark.slow) for each in (0.1, 1e-200, 1e49))]
)
def test_a_few_events_are_recovered_from_a_vast_axis(weight):
    sketch = bs.WaveletSketch(grid(2**62 - 5)).materialize()
    sketch.update([10**17, 3 * 10**17 + 1], [4 * 10**17 + 7, 2**62 - 5], [weight, 2 * weight])
    peak, volume = sketch.peak().estimate, sketch.volume_above(2.5 * weight)
    assert peak.contains(weight + 2 * weight)
    assert [peak.lower, peak.upper] == pytest.approx([3 * weight] * 2, rel=0.01, abs=0)
    assert volume.value == pytest.approx(10**17, rel=0.01)


@pytest.mark.slow
def test_intervals_hold_on_any_axis_size_and_sign():
    random, held = np.random.default_rng(0), []
    for seed in range(120):
        cells = int(2 ** random.uniform(7, 40))
        count, signed = int(2 ** random.uniform(0, 11)), seed % 3 == 0
        lo = random.integers(0, cells, count)
        hi = np.minimum(lo + 1 + (cells ** random.random(count)).astype(np.int64), cells)
        weight = np.ceil(random.pareto(1.5, count)) * random.choice([1, 0.37])
        weight *= random.choice([-1, 1], count) if signed else 1
        size = int(2 ** random.uniform(12, 16))
        sketch = bs.WaveletSketch(grid(cells), size, seed).materialize().update(lo, hi, weight)
        exact = ExactSketch(grid(cells)).update(lo, hi, weight)
        box = () if seed % 2 else (lo[0], min(hi[0] + cells // 100, cells))
        limit = exact.mean(*box).value + 0.01
        answers = [
            [*each.depth_quantiles([0, 0.5, 0.95, 1], *box), each.volume_above(limit, *box)]
            for each in (sketch, exact)
        ]
        slack = 1e-9
        pairs = zip(*answers, strict=True)
        held.append([a.lower - slack <= truth.value <= a.upper + slack for a, truth in pairs])
    assert (np.mean(held, axis=0) >= 0.95).all()


@given(st.integers(0, 2**32))
def test_answers_rise_with_the_share_and_fall_with_the_limit(seed):
    sketch = bs.WaveletSketch(grid(3001), "2KiB", seed).materialize()
    sketch.update(*random_boxes((3001,), 40, seed, signed=bool(seed % 2)))
    depths = sketch.depth_quantiles(np.linspace(0, 1, 9))
    assert (np.diff([depths.value, depths.lower, depths.upper]) >= 0).all()
    assert depths[-1] == sketch.peak().estimate
    assert sketch.volume_above(depths.upper[-1]).upper == 0
    assert sketch.volume_above(-np.inf) == bs.Estimate(3001, 3001, 3001)


def test_a_promise_of_no_negative_depths_is_checked():
    sketch = bs.WaveletSketch(grid(10**6), "8KiB").materialize().update(0, 50_000, -1)
    with pytest.raises(bs.SketchError, match="negative depth"):
        sketch.volume_above(0, nonnegative=True)


def test_on_two_axes_the_peaks_upper_bound_follows_the_depths_and_not_the_norm():
    lo, hi, _ = sessions(shapes.ending_together)
    lanes = np.arange(len(lo)) % 2
    events = np.c_[lo, lanes], np.c_[hi, lanes + 1]
    truth = ExactSketch(grid(DAY, 2)).update(*events).peak().estimate.value
    found = bs.WaveletSketch(grid(DAY, 2)).materialize().update(*events).peak().estimate
    assert found.lower <= truth <= found.upper <= 5 * truth


def test_a_timeline_joins_windows_that_estimate():
    lo, hi, exact = sessions(shapes.smooth)
    axis = bs.TimeAxis(0, DAY, timedelta(milliseconds=1), epoch="ms")
    day = bs.WaveletSketch(bs.Domain(at=axis), "16KiB").materialize().update(lo, hi)
    timeline = bs.Timeline([day, day.moved(at="1970-01-04")])
    pairs = [
        (timeline.depth_quantiles(0.75), exact.depth_quantiles(0.5).value),
        (timeline.volume_above(300), 2 * exact.volume_above(300).value),
    ]
    for found, truth in pairs:
        assert found.contains(truth)
        assert found.value == pytest.approx(truth, rel=0.02)
