"""Intervals are certain, whatever was done to a digest and in whatever order."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from tests.sketches.box_digest.reference import (
    assert_certain,
    dense,
    digest_of,
    joined,
    scattered,
)
from tests.support.reference import grid

SIDES = st.sampled_from([1, 7, 300, 2**20 + 3, 2**53 + 1, 2**62])
BATCHES = st.fixed_dictionaries(
    {
        "count": st.sampled_from([1, 3, 60, 400]),
        "seed": st.integers(0, 2**32),
        "longest": st.sampled_from([1, 5, 2**18, 2**62]),
        "whole": st.booleans(),
    }
)
STEPS = st.sampled_from(["update", "merge", "merge into", "store", "shrink", "double"])
SCALES = st.sampled_from([1.0, 1.0, 2.0**-30, 1e-200, 1e15, 1e40])


@settings(max_examples=100)
@given(
    st.lists(SIDES, min_size=1, max_size=4),
    st.lists(st.tuples(STEPS, BATCHES, SCALES), min_size=1, max_size=6),
)
def test_intervals_hold_after_any_updates_and_merges(shape, steps):
    digest, seen = bs.BoxDigest(grid(*shape), "2KiB"), []
    for step, batch, scale in steps:
        lo, hi, weight = scattered(shape, **batch)
        seen.append(events := (lo, hi, weight * scale))
        if step == "merge":
            digest.merge(digest_of(shape, events))
        elif step == "merge into":
            digest = digest_of(shape, events, "3KiB").merge(digest)
        else:
            digest.update(*events)
        if step == "store":
            digest = bs.from_bytes(digest.to_bytes())
        elif step == "shrink":
            digest = digest.shrunk(1024)
        elif step == "double":
            digest, seen = digest.merge(digest), seen * 2
        assert digest.held_bytes <= digest.nbytes <= digest.size
    assert_certain(digest, joined(seen), 8)


@settings(max_examples=15)
@given(st.data())
def test_intervals_hold_for_boxes_at_any_coordinates(data):
    end = st.integers(0, 2**62)
    span = st.lists(end, min_size=2, max_size=2, unique=True).map(sorted)
    weight = st.floats(1e-300, 1e50)
    drawn = data.draw(st.lists(st.tuples(span, span, weight), min_size=30, max_size=50))
    ends = np.array([boxes for *boxes, _ in drawn])
    events = ends[:, :, 0], ends[:, :, 1], np.array([weight for *_, weight in drawn])
    assert_certain(digest_of((2**62, 2**62), events), events)


@pytest.mark.slow
@pytest.mark.parametrize("longest", [1, 2**9, 2**17])
def test_intervals_hold_where_compression_works_district_by_district(longest):
    shape = (2**20, 2**20)
    events = scattered(shape, 60_000, 1, longest, whole=False)
    digest = digest_of(shape, events, "64KiB")
    assert not digest.is_exact
    assert_certain(digest, events, 2)
    assert_certain(digest_of(shape, events, "1KiB"), events, 2)


@pytest.mark.parametrize("shape", [(900,), (60, 50), (14, 12, 15), (7, 6, 8, 7)])
@pytest.mark.parametrize("longest", [1, 4, 1000])
def test_every_cell_and_the_peak_are_within_their_bounds(shape, longest):
    random = np.random.default_rng(2)
    lo = random.integers(0, shape, (4000, len(shape)))
    hi = np.minimum(lo + random.integers(1, longest + 1, lo.shape), shape)
    events = lo, hi, random.integers(1, 1000, len(lo))
    digest, depths = digest_of(shape, events), dense(shape, events)
    assert not digest.is_exact
    found = digest.heatmap(shape)
    assert found.contains(depths).all()
    assert found.value.sum() == pytest.approx(depths.sum())
    assert (found.lower % 1 == 0).all() and (found.upper % 1 == 0).all()
    assert digest.peak().estimate.contains(depths.max())
    part = digest.peak([2] * len(shape), [5] * len(shape))
    assert part.estimate.contains(depths[(slice(2, 5),) * len(shape)].max())


@pytest.mark.parametrize("shape", [(60, 50), (14, 12, 15)])
@pytest.mark.parametrize("size", ["1MiB", "4KiB"], ids=["exact", "full"])
def test_depth_quantiles_and_volumes_are_certain_on_several_axes(shape, size):
    random = np.random.default_rng(3)
    lo = random.integers(0, shape, (3000, len(shape)))
    hi = np.minimum(lo + random.integers(1, 9, lo.shape), shape)
    events = lo, hi, random.integers(1, 9, len(lo))
    digest, depths = digest_of(shape, events, size), dense(shape, events)
    truth = np.quantile(depths, [0.1, 0.5, 0.95], method="inverted_cdf")
    found, volume = digest.depth_quantiles([0.1, 0.5, 0.95]), digest.volume_above(truth[1])
    assert found.confidence == volume.confidence == 1
    assert found.contains(truth).all() and volume.contains((depths > truth[1]).sum())
    assert found.value[1] == pytest.approx(truth[1], rel=0.1)
    assert (found.lower == found.upper).all() == digest.is_exact == (size == "1MiB")


def test_rounding_is_allowed_for_when_small_weights_meet_a_large_one():
    digest = bs.BoxDigest(grid(10), "1KiB").update(3, weight=2.0**53)
    for _ in range(3000):
        digest.update(3, weight=0.75)
    assert digest.is_exact
    assert digest.point(3).lower <= 2**53 + 2250 <= digest.point(3).upper


def test_rounding_is_allowed_for_when_one_batch_repeats_a_box():
    digest = bs.BoxDigest(grid(10)).update(np.full(50_000, 3), weight=0.1)
    assert digest.held_bytes < 256
    assert digest.point(3).lower <= 50_000 * Fraction(0.1) <= digest.point(3).upper


@pytest.mark.parametrize("factor", [3, 0.1, 2.0**-9])
def test_a_scaled_digest_bounds_the_scaled_stream(factor):
    lo, hi, _ = scattered((2**20,), 3000, longest=500)
    digest = digest_of((2**20,), (lo, hi, 1)) * factor
    assert digest.held_bytes <= digest.size
    assert_certain(digest, (lo, hi, np.full(len(lo), factor)))
