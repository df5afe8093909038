"""Sketches on one axis stay exact for as long as their changes of depth fit."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from tests.support import datasets
from tests.support.every_sketch import LINEAR
from tests.support.reference import grid, needs_shared_data

DAY = 86_400
SEEDS = st.integers(0, 2**32)


def sessions(count, cells=DAY, seed=0, mean=300):
    random = np.random.default_rng(seed)
    lo = random.integers(0, cells, count)
    return lo, np.minimum(lo + 1 + random.exponential(mean, count).astype(int), cells)


def curve(cells, lo, hi, weight=1):
    weight = np.broadcast_to(weight, len(lo))
    return (np.bincount(lo, weight, cells + 1) - np.bincount(hi, weight, cells + 1)).cumsum()[:-1]


def assert_exact(sketch, truth):
    assert sketch.is_exact
    np.testing.assert_array_equal(sketch.point(np.arange(len(truth))).value, truth)
    peak = sketch.peak()
    assert (peak.at, peak.estimate.lower, peak.estimate.upper) == (
        truth.argmax(),
        *[truth.max()] * 2,
    )


def check_shards_and_deletions(template, lo, hi, most_stored):
    order = np.random.default_rng(0).permutation(len(lo))
    gone, kept = np.split(order, [len(order) // 10])
    shards = [template.copy().update(lo[rows], hi[rows]) for rows in np.array_split(order, 16)]
    total = sum(bs.from_bytes(shard.to_bytes()) for shard in shards)
    assert total.to_bytes() == template.copy().update(lo, hi).to_bytes()
    assert len(total.to_bytes()) <= most_stored
    assert_exact(total, curve(template.domain.shape[0], lo, hi))
    total = template.copy().update(lo[gone], hi[gone], -1) + total
    assert len(total.to_bytes()) <= most_stored
    assert_exact(total, curve(template.domain.shape[0], lo[kept], hi[kept]))


def test_a_million_sessions_in_a_day_of_seconds():
    check_shards_and_deletions(bs.WaveletSketch(grid(DAY), "128KiB"), *sessions(10**6), 80_000)


@needs_shared_data
def test_the_year_of_flights():
    domain, lo, hi = datasets.flights()
    check_shards_and_deletions(bs.WaveletSketch(domain), lo[:, 0], hi[:, 0], 320_000)


STEPS = st.lists(
    st.tuples(
        st.sampled_from(["update", "singles", "merge", "scale", "store", "ask"]),
        st.sampled_from([1, 3, 40, 1500]),
        st.sampled_from([1, 1, 1, -1, 7, 0.5, -0.25, 2.0**20]),
    ),
    max_size=8,
)


@settings(max_examples=60)
@given(STEPS, SEEDS, st.sampled_from(["4KiB", "32KiB"]))
def test_any_history_gives_the_depths_and_counters_of_its_events(steps, seed, size):
    """The weights and factors are such that floats add them exactly."""
    cells, scalings = 9000, 0
    template = bs.WaveletSketch(grid(cells), size)
    sketch = template.copy().update(*sessions(1200, cells, seed))
    full = template.copy().materialize().update(*sessions(1200, cells, seed))
    truth = curve(cells, *sessions(1200, cells, seed))
    for number, (verb, count, weight) in enumerate(steps):
        lo, hi = sessions(min(count, 5) if verb == "singles" else count, cells, seed + number)
        if verb == "scale" and abs(weight) < 9 and (scalings := scalings + 1) < 3:
            was_exact = sketch.is_exact
            sketch, full, truth = sketch * weight, full * weight, truth * weight
            assert sketch.is_exact == was_exact
        elif verb == "store":
            was_exact, sketch = sketch.is_exact, bs.from_bytes(sketch.to_bytes())
            assert sketch.is_exact == was_exact
        elif verb == "singles":
            for first, end in zip(lo.tolist(), hi.tolist(), strict=True):
                sketch.update(first, end, weight)
        elif verb == "update":
            sketch.update(lo, hi, weight)
        elif verb == "merge":
            sketch.merge(template.copy().update(lo, hi) * weight)
        if verb in ("singles", "update", "merge"):
            full.update(lo, hi, weight)
            truth = truth + curve(cells, lo, hi, weight)
        if verb == "ask" and sketch.is_exact:
            assert_exact(sketch, truth)
    if sketch.is_exact:
        assert_exact(sketch, truth)
        assert sketch.l2_norm().value == pytest.approx(np.linalg.norm(truth))
        assert sketch.inner_product(template.copy().update(5, 999)).value == truth[5:999].sum()
    assert sketch._signed or truth.min() >= 0
    assert sketch == full


@pytest.mark.parametrize("cls", [cls for cls in LINEAR.values() if 1 in cls._axis_counts])
def test_every_kind_that_sees_only_depths_holds_changes(cls):
    template, (lo, hi) = cls(grid(3000), "18KiB"), sessions(2000, 3000, mean=20)
    held, full = template.copy().update(lo, hi), template.copy().materialize().update(lo, hi)
    assert held.is_exact == (cls is not bs.JoinSketch)
    slack = 1e-9 * np.abs(full.counters).max()
    np.testing.assert_allclose(held.counters, full.counters, rtol=0, atol=slack)
    for difference in (held - full, full - held):
        assert np.abs(difference.counters).max() <= slack


def test_a_join_still_tells_a_box_from_its_pieces():
    sketch = bs.JoinSketch(grid(99)).update([0, 5], [5, 9])
    assert bs.from_bytes(sketch.copy().to_bytes()).count_overlapping(0, 9).value == 2


def test_deletions_that_leave_no_depth_negative_leave_no_trace():
    template, (lo, hi) = bs.WaveletSketch(grid(DAY), "32KiB"), sessions(8000)
    sketch = template.copy().update(lo, hi).update(int(lo[0]), int(hi[0]), -1)
    never = template.copy().update(lo[1:], hi[1:])
    assert sketch.quantiles(0.5) == never.quantiles(0.5)
    assert sketch.materialize().to_bytes() == never.materialize().to_bytes()
    with pytest.raises(bs.SketchError, match="negative"):
        template.copy().update([0, 5], [9, 20], [1, -1]).quantiles(0.5)


def test_a_mean_of_exact_sketches_is_exact():
    template = bs.WaveletSketch(grid(DAY), "128KiB")
    days = [sessions(50_000, seed=seed) for seed in range(3)]
    mean = sum(template.copy().update(*day) / 3 for day in days)
    mean, truth = bs.from_bytes(mean.to_bytes()), sum(curve(DAY, *day) for day in days) / 3
    assert mean.is_exact
    np.testing.assert_allclose(mean.point(np.arange(DAY)).value, truth, rtol=1e-12)


def test_fractions_that_cancel_a_whole_weight_leave_nothing():
    sketch = bs.MomentSketch(grid(2**40)).update([0, 50], [9, 60])
    sketch.update([0, 0, 0, 4], [9, 9, 4, 9], [-0.7, -0.2, -0.1, -0.1])
    assert sketch.union_volume().value == 10


@pytest.mark.parametrize("weight", [2.0**52, 2.0**53 + 2, 1e50])
def test_huge_whole_weights_stay_exact(weight):
    sketch = bs.WaveletSketch(grid(2**62)).update([0, 1, 2, 2**61], [5, 5, 5, 2**62], weight)
    sketch = bs.from_bytes(sketch.update(9, 10).to_bytes())
    assert sketch.point([4, 9, 2**62 - 1]).value.tolist() == [3 * weight, 1, weight]
    assert sketch.peak().estimate.upper == 3 * weight


def test_boxes_whose_changes_would_take_more_room_stay_boxes():
    template = bs.AmsSketch(grid(2**62), 2400)
    cuts = np.sort(np.random.default_rng(0).integers(0, 2**62, 200))
    assert template.update(cuts[::2], cuts[1::2], 2.0**50).is_exact


def test_memory_stays_near_the_size_until_the_counters_take_over():
    sketch, most = bs.WaveletSketch(grid(2**30), "64KiB"), 0
    batches = [sessions(100, 2**30, seed) for seed in range(250)]
    assert not sum(sketch.copy().update(*batch) for batch in batches).is_exact
    tracemalloc.start()
    for batch in batches:
        sketch.update(*batch)
        most = (
            max(most, tracemalloc.get_traced_memory()[0])
            if sketch.held_bytes < sketch.nbytes
            else most
        )
    tracemalloc.stop()
    assert 0.7 * sketch.size < most < 1.2 * sketch.size


def test_threads_may_query_while_loose_boxes_are_packed():
    base = bs.WaveletSketch(grid(DAY), "128KiB").update(*sessions(20_000))
    questions = [bs.Sketch.to_bytes, bs.WaveletSketch.peak, bs.WaveletSketch.mean] * 2
    with ThreadPoolExecutor(4) as threads:
        for start in range(20):
            expected = [ask(base.copy().update(start, 999, 50)) for ask in questions]
            sketch = base.copy().update(start, 999, 50)
            found = [threads.submit(ask, sketch) for ask in questions]
            assert [each.result() for each in found] == expected
