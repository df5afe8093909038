"""A digest too large to unpack at once is compressed a part at a time, which must not show."""

import tracemalloc

import numpy as np
import pytest

from tests.sketches.box_digest.reference import assert_certain, dense, digest_of


def spanning(shape, count):
    """Boxes whose ends are anywhere, so that most of them reach across many parts."""
    random = np.random.default_rng(0)
    ends = np.sort(random.integers(0, shape, (2, count, len(shape))), axis=0)
    return ends[0], ends[1] + 1, random.integers(1, 9, count)


@pytest.mark.parametrize("shape", [(2**18,), (90, 70), (20, 30, 10)])
@pytest.mark.parametrize("size", ["1MiB", "32KiB"], ids=["exact", "full"])
def test_no_cell_gains_or_loses_depth(shape, size):
    events = spanning(shape, 20_000)
    digest, depths = digest_of(shape, events, size), dense(shape, events)
    found = digest.heatmap(shape)
    assert digest.is_exact == (size == "1MiB")
    assert found.contains(depths).all()
    assert found.value.sum() == pytest.approx(depths.sum())
    assert (found.lower == found.upper).all() == digest.is_exact


@pytest.mark.slow
def test_boxes_that_span_the_data_are_not_all_cut_up_at_once():
    shape = (2**16, 2**16)
    events = spanning(shape, 50_000)
    exact = digest_of(shape, events, "1MiB")
    exact.shrunk("256KiB")  # Compiling takes memory too.
    tracemalloc.start()
    small = exact.shrunk("256KiB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not small.is_exact
    assert peak < 30 * small.size


def test_intervals_hold_where_fractional_ranges_reach_across_many_parts():
    lo, hi, weight = spanning((2**30,), 30_000)
    events = lo, hi, weight / 7
    digest = digest_of((2**30,), events, "32KiB")
    assert not digest.is_exact
    assert_certain(digest, events, 3)


def test_lumps_that_reach_across_many_parts_keep_their_depth():
    shape = (2**17,)
    events = spanning(shape, 30_000)
    coarse = digest_of(shape, events, "1KiB")
    digest = digest_of(shape, events, "32KiB")
    for _ in range(40):
        digest.merge(coarse)
    digest.update(*events)
    found = digest.heatmap(shape)
    assert found.contains(42 * dense(shape, events)).all()
    assert found.value.sum() == pytest.approx(42 * dense(shape, events).sum())
