"""Queries between small updates, which reuse most of the index."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.sketches.box_digest import trees
from tests.sketches.box_digest.reference import (
    assert_certain,
    dense,
    digest_of,
    joined,
    probes,
    scattered,
)
from tests.support.reference import grid

SHAPE = (2**20, 2**20)
STEPS = st.tuples(
    st.sampled_from(["singly", "update", "merge", "store", "copy", "materialize", "double"]),
    st.sampled_from([1, 4, 30, 150]),
    st.integers(0, 2**32),
    st.booleans(),
)


def singly(events):
    for lo, hi, weight in zip(*(part.tolist() for part in events), strict=True):
        yield (lo[0], hi[0], weight) if len(lo) == 1 else (tuple(lo), tuple(hi), weight)


def reopened(digest):
    return bs.from_bytes(digest.to_bytes())


def after(step, digest, events):
    if step == "singly":
        for event in singly(events):
            digest.update(*event)
        return digest
    if step == "merge":
        return digest.merge(digest.empty_copy().update(*events))
    then = {
        "update": lambda same: same,
        "store": reopened,
        "copy": bs.BoxDigest.copy,
        "materialize": bs.BoxDigest.materialize,
        "double": lambda same: same.merge(same),
    }
    return then[step](digest.update(*events))


@mock.patch.multiple(trees, LEAST_TO_ORDER=16, _SHORTEST_BITS=3, _STEP_BITS=2)
@settings(max_examples=60)
@given(
    st.lists(st.sampled_from([7, 2**20, 2**62]), min_size=1, max_size=3),
    st.sampled_from(["2KiB", "16KiB"]),
    st.booleans(),
    st.lists(STEPS, min_size=2, max_size=12),
)
def test_answers_are_certain_and_owe_nothing_to_earlier_queries(shape, size, whole, steps):
    """Stretches are made short here, so that a few events fill several."""
    seen = [scattered(shape, 400, longest=9, whole=whole)]
    asked, never_asked = digest_of(shape, seen[0], size), digest_of(shape, seen[0], size)
    for step, count, seed, ask in steps:
        seen.append(events := scattered(shape, count, seed, 9, whole))
        seen *= 2 if step == "double" else 1
        asked, never_asked = after(step, asked, events), after(step, never_asked, events)
        if ask:
            queries = probes(shape, joined(seen), 5)
            assert asked.range_sum(*queries) == reopened(asked).range_sum(*queries)
    assert_certain(asked, joined(seen), 5)
    assert asked.to_bytes() == never_asked.to_bytes()


@pytest.mark.parametrize("size", ["1MiB", "64KiB"], ids=["exact", "full"])
def test_a_long_alternation_of_updates_merges_and_queries_misses_nothing(size):
    shape, random = (700, 700), np.random.default_rng(0)
    lo = random.integers(0, 697, (45_000, 2))
    events = lo, lo + random.integers(1, 4, lo.shape), random.integers(1, 2**20, len(lo))
    first, *rest = zip(*(np.split(part, range(15_000, 45_000, 40)) for part in events), strict=True)
    digest, depths, most_trees = digest_of(shape, first, size), dense(shape, first), 0
    for number, some in enumerate(rest):
        after(("singly", "merge", "update")[number % 3], digest, some)
        for lo, hi, weight in zip(*some, strict=True):
            depths[lo[0] : hi[0], lo[1] : hi[1]] += weight
        x, y = some[0][0].tolist()
        found = digest.range_sum([(0, 0), (x, y)], [shape, (x + 90, y + 90)])
        assert found.contains([depths.sum(), depths[x : x + 90, y : y + 90].sum()]).all()
        assert found.lower[0] == found.upper[0]
        most_trees = max(most_trees, len(digest._contents.index().trees))
    assert digest.is_exact == (size == "1MiB")
    assert most_trees == 3 + digest.is_exact
    assert digest.peak().estimate.contains(depths.max())


def test_every_query_sees_the_events_in_the_newest_tree():
    digest = bs.BoxDigest(bs.Domain(x=bs.IntAxis())).update(np.arange(30_000) * 1001)
    assert digest.peak().estimate.value == 1
    digest.update(-500, weight=50_000)
    assert digest.peak().at == digest.quantiles(0.5).value == -500
    assert digest.hotspots(1, width=1)[0].lo == -500
    assert "30,001 ranges" in digest._repr_html_()


def test_a_fraction_in_the_newest_tree_ends_whole_number_bounds():
    digest = digest_of(SHAPE, scattered(SHAPE, 9000), "16KiB")
    total = digest.range_sum((0, 0), SHAPE).value
    found = digest.update((3, 3), weight=0.25).range_sum((0, 0), SHAPE)
    assert found.lower == found.upper == total + 0.25


def indexed_and_then_updated():
    digest = digest_of(SHAPE, scattered(SHAPE, 20_000), "1MiB").update((1, 1))
    settled = weakref.ref(digest._contents.index().trees[0])
    return digest.update((2, 2)), settled


def test_the_tree_of_the_settled_entries_outlasts_updates_and_other_queries():
    digest, settled = indexed_and_then_updated()
    for step in range(50):
        tiny = digest.empty_copy().update((step, 9))
        assert tiny.point((step, 9)).value == digest.merge(tiny).point((step, 9)).value == 1
    assert digest._contents.index().trees[0] is settled()


def test_an_index_kept_for_reuse_is_dropped_once_many_other_sketches_are_queried():
    digest, settled = indexed_and_then_updated()
    assert settled() is not None
    others = [bs.BoxDigest(grid(9)).update(1) for _ in range(20)]
    for other in others:
        other.point(1)
    gc.collect()
    assert settled() is None
    assert digest.point((2, 2)).value == 1


def test_threads_may_make_the_first_query_after_an_update_together():
    events = scattered(SHAPE, 24_000, longest=9, whole=False)
    digest = digest_of(SHAPE, [part[:12_000] for part in events], "1MiB")
    queries = probes(SHAPE, events, 50)
    with ThreadPoolExecutor(4) as pool:
        for start in range(12_000, 24_000, 400):
            digest.update(*(part[start : start + 400] for part in events))
            asking = [pool.submit(digest.range_sum, *queries) for _ in range(4)]
            found = [answer.result() for answer in asking]
            assert found == [reopened(digest).range_sum(*queries)] * 4
