"""Compression keeps its accuracy over many merges, and whatever the domain or the data's shape."""

import numpy as np
import pytest

import beam_sketches as bs
from tests.sketches.box_digest.reference import dense
from tests.support import datasets
from tests.support.reference import grid

ENDLESS = bs.Domain(x=bs.IntAxis(), y=bs.IntAxis())
SIDE = 2**16


def towns(count=20_000, seed=0):
    random = np.random.default_rng(seed)
    centres, widths = random.uniform(0.2, 0.8, (60, 2)), 10 ** random.uniform(-2.2, -1.3, (60, 1))
    chosen = random.integers(0, 60, count)
    places = centres[chosen] + widths[chosen] * random.standard_normal((count, 2))
    return (places.clip(0, 0.999) * SIDE).astype(np.int64)


POINTS = towns()


def merged(template, shards, *events):
    total = template.copy()
    for parts in zip(*(np.array_split(part, shards) for part in events), strict=True):
        total.merge(template.copy().update(*parts))
    assert not total.is_exact
    return total


def quality(digest, points=POINTS, weight=1.0, stretch=1):
    """The error and the half-width of sums with sides of 5%, as shares of the truth."""
    lo = points[-200:] - np.random.default_rng(1).integers(0, SIDE // 20, (200, 2))
    hi, events = lo + SIDE // 20, datasets.Events(None, points, points + 1)
    truth = datasets.exact_range_sums(events, lo, hi, weight)
    found = digest.range_sum(lo * stretch, hi * stretch)
    assert found.contains(truth).all()
    return (
        np.array([abs(found.value - truth), (found.upper - found.lower) / 2]).sum(1) / truth.sum()
    )


@pytest.fixture(scope="module")
def usual():
    return quality(merged(bs.BoxDigest(grid(SIDE, SIDE), "16KiB"), 4, POINTS))


def test_it_beats_a_sample_of_the_same_bytes(usual):
    kept = POINTS[: 16 * 1024 // 4]
    sample = bs.BoxDigest(ENDLESS).update(kept, weight=len(POINTS) / len(kept))
    lo = POINTS[-200:] - SIDE // 40
    truth = bs.BoxDigest(ENDLESS).update(POINTS).range_sum(lo, lo + SIDE // 20).value
    error = abs(sample.range_sum(lo, lo + SIDE // 20).value - truth).sum() / truth.sum()
    assert usual[0] < error


def test_error_does_not_pile_up_over_a_thousand_merges(usual):
    many = merged(bs.BoxDigest(grid(SIDE, SIDE), "16KiB"), 1000, POINTS)
    assert (quality(many) < 1.25 * usual).all()


@pytest.mark.parametrize("axis", [bs.IntAxis(), bs.IntAxis(-(10**10) - 7, 10**6 * SIDE)])
def test_empty_space_costs_nothing(usual, axis):
    wide = merged(bs.BoxDigest(bs.Domain(x=axis, y=axis), "16KiB"), 4, POINTS)
    assert (quality(wide) < 1.25 * usual).all()


def test_a_far_outlier_costs_nothing(usual):
    points = np.vstack([[2**60, 5], POINTS])
    digest = merged(bs.BoxDigest(ENDLESS, "16KiB"), 4, points)
    assert (quality(digest) < 1.25 * usual).all()
    assert digest.point((2**60, 5)).lower == 1


def test_a_second_crowd_far_away_costs_no_more_than_its_share(usual):
    both = np.stack([POINTS, towns(seed=1) + np.array([2**50, 0])], axis=1).reshape(-1, 2)
    assert (quality(merged(bs.BoxDigest(ENDLESS, "32KiB"), 4, both)) < 1.5 * usual).all()


def test_the_units_of_an_axis_do_not_matter(usual):
    stretch = np.array([10**9, 1])
    digest = merged(bs.BoxDigest(ENDLESS, "16KiB"), 4, POINTS * stretch)
    assert (quality(digest, stretch=stretch) < 1.5 * usual).all()


def test_data_that_comes_late_and_little_by_little_is_still_followed():
    early = np.random.default_rng(2).integers(0, SIDE, (20_000, 2))
    points, template = np.vstack([early, POINTS]), bs.BoxDigest(ENDLESS, "16KiB")
    mixed = merged(template, 4, np.random.default_rng(3).permutation(points))
    assert (quality(merged(template, 400, points), points) < 1.5 * quality(mixed, points)).all()


def test_the_heaviest_points_stay_whole():
    weight = np.ceil(np.random.default_rng(4).pareto(1.0, len(POINTS)))
    digest = merged(bs.BoxDigest(ENDLESS, "16KiB"), 50, POINTS, POINTS + 1, weight)
    heaviest = np.argsort(-weight)[:40]
    assert (digest.point(POINTS[heaviest]).lower >= weight[heaviest]).all()


def test_labels_are_kept_apart_before_anything_else():
    random = np.random.default_rng(5)
    who, at = random.integers(0, 150, 30_000), random.integers(0, 10**9, 30_000)
    digest = bs.BoxDigest(bs.Domain(at=bs.IntAxis(), who=bs.CategoryAxis()), "16KiB")
    for rows in np.split(np.arange(30_000), 10):
        digest.update({"at": at[rows], "who": who[rows]})
    lo, hi = ({"at": np.full(150, end), "who": np.arange(150)} for end in (0, 10**9))
    found = digest.range_sum(lo, hi)
    assert not digest.is_exact
    assert found.lower.tolist() == found.upper.tolist() == np.bincount(who).tolist()


@pytest.mark.parametrize(("shape", "shards"), [((2**16,), 1), ((2**16,), 100), ((512, 512), 20)])
def test_large_overlapping_boxes_leave_most_of_their_depth_certain(shape, shards):
    random, side = np.random.default_rng(6), shape[0]
    lo = random.integers(0, side // 2, (20_000 // len(shape), len(shape)))
    events = lo, lo + random.integers(side // 4, side // 2, lo.shape), np.ones(len(lo))
    digest = merged(bs.BoxDigest(grid(*shape), "16KiB"), shards, *events)
    depths, found = dense(shape, events), digest.heatmap(shape)
    assert found.contains(depths).all()
    blocks = [[2048, 32]] if len(shape) == 1 else [[32, 16], [64, 8]]
    blocked, within = depths.reshape(np.ravel(blocks)), tuple(range(1, 2 * len(shape), 2))
    grid_error = abs(blocked - blocked.mean(axis=within, keepdims=True)).sum()
    assert abs(found.value - depths).sum() < 2 * grid_error
    assert found.lower.sum() > 0.8 * depths.sum() > 0.6 * found.upper.sum()
    assert digest.peak().estimate.upper < 1.2 * depths.max()


def test_a_heavy_box_over_many_light_points_is_not_cut_up(usual):
    digest = bs.BoxDigest(ENDLESS, "16KiB").update((-7, -7), (SIDE + 9, SIDE // 2), 2**-20)
    digest.update(POINTS)
    assert digest.point((SIDE // 2, 3)).lower == 2**-20


def test_a_large_digest_shrinks_to_the_smallest_size_in_stages():
    points = np.random.default_rng(7).integers(0, 2**40, (120_000, 2))
    small = bs.BoxDigest(ENDLESS, "2MiB").update(points).shrunk("1KiB")
    assert small.range_sum((0, 0), (2**40, 2**40)).lower == len(points)
    assert small.range_sum((0, 0), (2**39, 2**40)).value == pytest.approx(60_000, rel=0.02)
    assert 512 < small.held_bytes <= 1024


@pytest.mark.parametrize("count", [5000, 6000, 7000, 9000])
def test_it_uses_its_size_when_the_events_only_just_fail_to_fit(count):
    """Lumps of two take as many bits as their events, so at first a higher price saves nothing."""
    digest = bs.BoxDigest(ENDLESS, "16KiB")
    digest.update(np.random.default_rng(8).integers(0, SIDE, (count, 2)))
    assert digest.held_bytes >= 0.8 * digest.size


def priced_rows_error(far, axis, how):
    """Rows over a year by a price, of which a tenth reach to `far` on one axis, at either end."""
    random, count, day = np.random.default_rng(9), 20_000, 86_400
    lo = np.c_[random.integers(0, 365 * day, count), random.lognormal(8, 1, count).astype(int)]
    hi = lo + 1
    hi[:, 0] += random.lognormal(np.log(3 * day), 1, count).astype(int)
    first = np.c_[lo[:200, 0], lo[:200, 1] * 4 // 5]
    last = np.c_[lo[:200, 0] + 7 * day, lo[:200, 1] * 6 // 5 + 1]
    ends, chosen = (hi, np.maximum) if far > 0 else (lo, np.minimum), random.random(count) < 0.1
    ends[0][chosen, axis] = ends[1](ends[0][chosen, axis], far)
    order = np.argsort(hi[:, 0] if far < 0 else lo[:, 0]) if how == "sorted" else slice(None)
    digest = merged(bs.BoxDigest(ENDLESS, "16KiB"), 1 if how == "once" else 8, lo[order], hi[order])
    truth = datasets.exact_range_sums(datasets.Events(None, lo, hi), first, last)
    found = digest.range_sum(first, last)
    assert found.contains(truth).all() and digest.held_bytes <= digest.size
    total = digest.range_sum(lo.min(axis=0), hi.max(axis=0)).value
    assert total == pytest.approx((hi - lo).prod(axis=1, dtype=float).sum())
    return np.median(abs(found.value - truth) / truth)


@pytest.mark.parametrize(
    ("axis", "near", "far", "how"),
    [
        (0, 400 * 86_400, 25 * 10**10, "once"),
        (0, 400 * 86_400, 25 * 10**10, "shards"),
        (0, -35 * 86_400, -6 * 10**10, "shards"),
        (1, 60_000, 2**60, "shards"),
    ],
)
def test_open_ended_rows_cost_little_more_than_rows_that_end_with_the_data(axis, near, far, how):
    assert priced_rows_error(far, axis, how) < 3 * priced_rows_error(near, axis, how)


def test_data_that_moves_into_the_far_parts_of_open_ended_rows_keeps_certain_bounds():
    """The values are poor there, as the page on the digest says."""
    assert priced_rows_error(25 * 10**10, 0, "sorted") < 1
