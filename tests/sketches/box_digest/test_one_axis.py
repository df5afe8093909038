"""On one axis a digest holds the changes of depth, and past them follows the step function."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.sketches.box_digest.agreement import disagreement
from tests.sketches.box_digest.reference import assert_certain, digest_of, scattered
from tests.support import datasets
from tests.support.digest_sessions import DAY, ENDLESS, built, sessions, true_depths, true_peak
from tests.support.reference import grid


@pytest.mark.parametrize("how", ["one batch", "shards"])
def test_the_flights_are_exact_and_small(how):
    domain, lo, hi = datasets.flights()
    lo, hi = lo[:, 0], hi[:, 0]
    data = built(how, None, lo, hi, domain).to_bytes()
    digest, peak = bs.from_bytes(data), true_peak(lo, hi)
    assert digest.is_exact and len(data) <= 320_000
    assert digest.peak().estimate == bs.Estimate(peak, peak, peak, 1.0)
    assert digest.to_bytes() == data


@pytest.mark.parametrize("how", ["one batch", pytest.param("shards", marks=pytest.mark.slow)])
def test_a_million_sessions_in_seconds_are_exact_and_small(how):
    lo, hi = (ends // 1000 + end for end, ends in enumerate(sessions(10**6)))
    digest = built(how, "128KiB", lo, hi)
    assert digest.is_exact and len(digest.to_bytes()) <= 80_000
    assert np.array_equal(
        digest.point(np.arange(90_000)).value, true_depths(10**6, lo, hi, None)[:90_000]
    )


def test_equal_depths_are_equal_digests_however_they_came():
    lo, hi = sessions(5000)
    middle = (lo + hi) // 2
    halves = bs.BoxDigest(ENDLESS).update(middle, hi).update(lo[:-9], middle[:-9])
    whole = built("shards", None, lo, hi)
    assert halves != whole and disagreement(halves, whole)
    halves.update(lo[-9:], middle[-9:])
    assert halves == whole and disagreement(halves, whole) is None


@pytest.mark.parametrize("factor", [3, 1 / 7])
def test_held_changes_stay_exact_when_they_are_scaled(factor):
    lo, hi = sessions(20_000, day=DAY // 50)
    scaled = bs.from_bytes((bs.BoxDigest(ENDLESS, "64KiB").update(lo, hi) * factor).to_bytes())
    assert scaled.is_exact
    assert scaled.peak().estimate.value == pytest.approx(true_peak(lo, hi) * factor, rel=1e-12)


@pytest.mark.parametrize("how", ["one batch", "batches", "shards", "sorted"])
def test_the_peak_is_no_phantom(how):
    lo, hi = sessions(125_000, day=DAY // 8)
    found, truth = built(how, "8KiB", lo, hi).peak(), true_peak(lo, hi)
    there = ((lo <= found.at) & (found.at < hi)).sum()
    assert found.estimate.lower <= truth <= found.estimate.upper
    assert found.estimate.upper - found.estimate.lower < 0.03 * truth
    assert [found.estimate.value, there] == pytest.approx([truth, truth], rel=0.01)


def test_a_short_spike_is_not_averaged_away():
    lo, hi = sessions(60_000)
    digest = bs.BoxDigest(ENDLESS, "8KiB").update(lo[:20_000], hi[:20_000])
    digest.update(12_345_677, 12_345_680, 900).update(lo[20_000:], hi[20_000:])
    found = digest.peak()
    assert 12_345_677 <= found.at < 12_345_680
    assert found.estimate.lower > 900 and found.estimate.upper < 1.05 * found.estimate.lower


def test_the_heaviest_points_stay_whole_among_light_ones():
    random = np.random.default_rng(0)
    points, weight = random.integers(0, 10**9, 20_000), np.ceil(random.pareto(1.0, 20_000))
    digest = bs.BoxDigest(ENDLESS, "4KiB")
    for rows in np.split(np.arange(20_000), 10):
        digest.update(points[rows], weight=weight[rows])
    heaviest = np.flatnonzero(weight > weight.sum() / 100)  # Each outweighs several lumps.
    assert len(heaviest) > 5
    assert (digest.point(points[heaviest]).lower >= weight[heaviest]).all()
    assert digest.depth_quantiles(1) == digest.peak().estimate


def week_errors(lo, hi, weight):
    """The median error and width of sums over weeks of 2024, in a digest of 8 KiB."""
    domain = bs.Domain(at=bs.TimeAxis(step=timedelta(seconds=1), epoch="s"))
    first = 1_704_067_200 + np.arange(100) * 299_993
    end, digest = first + 7 * 86_400, bs.BoxDigest(domain, "8KiB")
    for rows in np.split(np.arange(len(lo)), 5):
        digest.update(lo[rows], hi[rows], weight)
    truth = weight * (np.minimum(hi, end[:, None]) - np.maximum(lo, first[:, None])).clip(0).sum(1)
    found = digest.range_sum(first, end)
    assert found.contains(truth).all() and not digest.is_exact
    return np.median([abs(found.value - truth), found.upper - found.lower], axis=1)


@pytest.mark.parametrize("weight", [1, 0.3])
@pytest.mark.parametrize("vast", ["no end", "no start", "ends of their own"])
def test_open_ended_rows_do_not_take_the_budget(vast, weight):
    random, count, never = np.random.default_rng(0), 20_000, 253_402_214_400
    lo = 1_704_067_200 + random.integers(0, 365 * 86_400, count)
    hi = lo + 1 + random.lognormal(np.log(3 * 86_400), 1, count).astype(np.int64)
    share = 0.002 if vast == "ends of their own" else 0.1
    chosen, usual = random.random(count) < share, week_errors(lo, hi, weight)
    if vast == "no start":
        lo = np.where(chosen, -62_135_510_400, lo)
    else:
        hi = np.where(chosen, never if vast == "no end" else random.integers(hi, never), hi)
    assert (week_errors(lo, hi, weight) < 1.6 * usual).all()


def test_a_crowd_that_comes_late_into_old_lumps_is_still_followed():
    early, (lo, hi) = sessions(20_000, day=200 * DAY), sessions(40_000, 1, DAY // 4)
    digest = bs.BoxDigest(ENDLESS, "8KiB").update(*early)
    lo, hi = lo + 77 * DAY, hi + 77 * DAY
    for rows in np.split(np.arange(len(lo)), 100):
        digest.update(lo[rows], hi[rows])
    found, truth = digest.peak().estimate, true_peak(*np.hstack([early, (lo, hi)]))
    assert found.contains(truth) and found.upper - found.lower < 0.2 * truth
    assert found.value == pytest.approx(truth, rel=0.03)


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([20, 300, 3000]),
            st.integers(0, 2**32),
            st.sampled_from([1, 9, 3000]),
            st.sampled_from([1, 1, 0.5, 64]),
            st.sampled_from(["1KiB", "4KiB", "1MiB"]),
        ),
        min_size=1,
        max_size=4,
    ),
    st.sampled_from(["1KiB", "3KiB"]),
)
def test_every_query_on_depths_is_certain_after_any_merges(batches, size):
    cells, shares = 30_011, [0, 0.3, 0.9, 0.999, 1]
    digest, depths = bs.BoxDigest(grid(cells), size), np.zeros(cells)
    for count, seed, longest, scale, own_size in batches:
        lo, hi, weight = scattered((cells,), count, seed, longest)
        digest.merge(digest_of((cells,), (lo, hi, weight * scale), own_size))
        digest = bs.from_bytes(digest.to_bytes())
        depths += true_depths(cells, lo[:, 0], hi[:, 0], weight * scale)
    assert digest.held_bytes <= digest.size
    assert digest.heatmap(cells).contains(depths).all()
    for lo, hi in ((0, cells), (int(depths.argmax()) // 2, min(int(depths.argmax()) + 2, cells))):
        part = depths[lo:hi]
        assert digest.peak(lo, hi).estimate.contains(part.max())
        truth = np.quantile(part, shares, method="inverted_cdf")
        assert digest.depth_quantiles(shares, lo, hi).contains(truth).all()
        for limit in (0, 1, part.max() / 2):
            found = digest.volume_above(limit, lo, hi)
            assert found.contains((part > limit).sum()) and found.confidence == 1
            assert found.lower == found.upper or not digest.is_exact


@pytest.mark.parametrize(
    "pattern", [[1, 0, 0, 0], [2, 1, 1, 0], [1, 0.5, 0.5, 0], [0.5, 0.5, 0, 1]]
)
def test_lumps_whose_amounts_are_all_round_do_not_round_the_bounds(pattern):
    depths = np.tile(pattern, 2**14)
    digest = bs.BoxDigest(grid(2**16), "1KiB").update(np.arange(2**16), weight=depths)
    assert digest.heatmap(2**16).contains(depths).all()
    assert digest.volume_above(0).contains((depths > 0).sum())


def test_the_bill_and_the_time_over_a_limit_are_close_past_the_exact_stage():
    lo, hi = (ends // 100 + end for end, ends in enumerate(sessions(60_000)))
    digest, depths = (
        built("shards", "16KiB", lo, hi),
        true_depths(2 * 10**6, lo, hi, None)[:864_000],
    )
    bill, truth = digest.depth_quantiles(0.95, 0, 864_000), np.quantile(depths, 0.95)
    assert not digest.is_exact
    assert bill.contains(truth) and bill.upper - bill.lower < 0.1 * truth
    assert bill.value == pytest.approx(truth, rel=0.01)
    over = digest.volume_above(200, 0, 864_000)
    assert over.value == pytest.approx((depths > 200).sum(), rel=0.01)
    assert over.upper - over.lower < 0.15 * over.value


def test_what_sparse_ranges_cover_is_not_what_their_lumps_cover():
    lo = np.random.default_rng(0).choice(10**6, 20_000, replace=False) * 1000
    digest = bs.BoxDigest(ENDLESS, "4KiB").update(lo, lo + 37)
    found = digest.volume_above(0)
    assert found.contains(37 * 20_000) and found.upper < 2 * 37 * 20_000
    assert found.value == pytest.approx(37 * 20_000, rel=0.01)


def test_spread_weights_leave_no_dust_where_nothing_is():
    random = np.random.default_rng(0)
    lo = random.integers(0, 10**6, (8000, 1)) + 10**9 * (np.arange(8000)[:, None] % 2)
    hi = lo + random.integers(1, 10**4, lo.shape)
    events = lo, hi, random.lognormal(0, 8, 8000) / (hi - lo)[:, 0]
    digest = digest_of((2 * 10**9,), events, "4KiB")
    assert_certain(digest, events, 5)
    assert digest.range_sum(10**7, 9 * 10**8).upper == 0
