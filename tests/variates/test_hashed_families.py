"""Consistency, distribution and input checks of the Gaussian, Cauchy, walk and Poisson families."""

import itertools
import math
import pickle
import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import beam_sketches as bs
from beam_sketches.variates import Cauchy, Gaussian, Poisson, RandomWalk

LEVEL = 1e-4
HUGE = 2**62
families = pytest.mark.parametrize("family", [Gaussian, Cauchy, RandomWalk, Poisson])
hashes = pytest.mark.parametrize("independence", [None, 4])


def assert_adds_up(whole, parts):
    if whole.dtype == np.int64:
        np.testing.assert_array_equal(parts.sum(axis=0), whole)
    else:
        assert (abs(parts.sum(axis=0) - whole) <= 1e-10 * (1 + abs(parts).sum(axis=0))).all()


def jittered_cdf(law, counts):
    """Spread a discrete law's steps evenly, with jitter that differs from sample to sample."""
    jitter = np.random.default_rng(zlib.crc32(counts.tobytes())).random(counts.shape)
    return law.cdf(counts) - jitter * law.pmf(counts)


def uniform_scores(family, sums, cells):
    """Map sums of `cells` variables through their law, so that they should be uniform."""
    if family is Cauchy:
        return stats.cauchy.cdf(sums / cells)
    if family is Gaussian or cells > 2**40:
        return stats.norm.cdf((sums - (cells if family is Poisson else 0)) / math.sqrt(cells))
    if family is RandomWalk:
        assert ((sums + cells) % 2 == 0).all()
        law, sums = stats.binom(cells, 0.5), (sums + cells) // 2
    else:
        law = stats.poisson(cells)
    return jittered_cdf(law, sums)


def assert_independent_uniforms(scores):
    for row in scores:
        assert stats.kstest(row, "uniform").pvalue > LEVEL / len(scores)
    pairs = list(itertools.combinations((scores * 4).astype(int).clip(0, 3), 2))
    for first, second in pairs:
        assert stats.chisquare(np.bincount(4 * first + second)).pvalue > LEVEL / len(pairs)


def over_seeds(family, shape, lo, hi, **options):
    made = (family(shape, 50, seed, **options) for seed in range(60))
    return np.hstack([variates.range_sum(lo, hi) for variates in made])


@hashes
@pytest.mark.parametrize(
    ("family", "shape"),
    [
        *itertools.product([Gaussian, Cauchy, RandomWalk, Poisson], [(1,), (2,), (300,)]),
        *itertools.product([Gaussian, Poisson], [(13, 20), (1, 8)]),
        (Gaussian, (5, 4, 7)),
        (Gaussian, (3, 2, 4, 1, 5)),
    ],
)
def test_a_range_is_the_sum_of_its_cells(family, shape, independence):
    variates = family(shape, 5, 3, independence=independence)
    cells = variates.value(np.argwhere(np.ones(shape))).reshape(*shape, 5)
    lo, hi = np.sort(np.random.default_rng(0).integers(0, np.add(shape, 1), (2, 60, len(shape))), 0)
    for first, end, total in zip(lo, hi, variates.range_sum(lo, hi), strict=True):
        assert_adds_up(total, cells[tuple(map(slice, first, end))].reshape(-1, 5))


@families
@hashes
@given(cuts=st.lists(st.integers(0, HUGE) | st.integers(HUGE - 9, HUGE), min_size=2, max_size=6))
def test_a_huge_range_is_the_sum_of_any_partition(family, independence, cuts):
    variates, cuts = family(HUGE, 3, independence=independence), sorted(cuts)
    whole = variates.range_sum(cuts[0], cuts[-1])[0]
    assert_adds_up(whole, variates.range_sum(cuts[:-1], cuts[1:]))


@pytest.mark.parametrize(("family", "side"), [(Gaussian, HUGE), (Poisson, 2**31)])
@given(data=st.data())
def test_a_huge_box_is_the_sum_of_its_quarters(family, side, data):
    cuts = st.lists(st.integers(0, side), min_size=3, max_size=3).map(sorted)
    xs, ys, variates = data.draw(cuts), data.draw(cuts), family((side, side), 2)
    lo, hi = (list(itertools.product(xs[s], ys[s])) for s in (slice(2), slice(1, 3)))
    assert_adds_up(variates.range_sum(lo[0], hi[-1])[0], variates.range_sum(lo, hi))


@families
@hashes
@pytest.mark.parametrize(
    "cuts",
    [
        [0, 1],
        [0, 1, 2],
        [0, 1, 2, 7, 8, 16, 333, 512, 1000],
        [0, 1, 2**61 - 1, 2**61, 2**61 + 77, 3 * 2**60, HUGE - 2, HUGE - 1, HUGE],
    ],
    ids=["one cell", "two cells", "small", "huge"],
)
def test_disjoint_ranges_are_independent_with_the_right_law(family, independence, cuts):
    sums = over_seeds(family, cuts[-1], cuts[:-1], cuts[1:], independence=independence)
    rows = zip(sums, np.diff(cuts).tolist(), strict=True)
    scores = np.array([uniform_scores(family, row, cells) for row, cells in rows])
    assert_independent_uniforms(scores)


@hashes
@pytest.mark.parametrize("family", [Gaussian, Poisson])
@pytest.mark.parametrize("corner", [0, 2**12 - 11])
def test_disjoint_boxes_are_independent_with_the_right_law(family, independence, corner):
    lo = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [2, 0], [0, 5], [4, 8]]) + corner
    sides = np.array([[1, 1], [1, 1], [1, 1], [1, 1], [9, 5], [3, 6], [4, 2]])
    sums = over_seeds(family, (corner + 11,) * 2, lo, lo + sides, independence=independence)
    rows = zip(sums, sides.prod(axis=1).tolist(), strict=True)
    assert_independent_uniforms(np.array([uniform_scores(family, *row) for row in rows]))


@families
def test_one_outcome_has_independent_cells_and_copies(family):
    cells = family(HUGE, 8).value(np.arange(4000) + 2**61 - 2000)
    scores = uniform_scores(family, cells, 1)
    assert_independent_uniforms(scores.T)
    assert_independent_uniforms(scores.reshape(-1, 32)[:, ::8].T)


def test_copies_in_different_blocks_are_independent():
    cells = Cauchy(2**12, 1100).value(np.arange(2000))
    assert_independent_uniforms(stats.cauchy.cdf(cells[:, [0, 511, 512, 1024, 1099]].T))


def test_pairwise_hashes_give_a_walk_its_exact_law():
    sums = over_seeds(RandomWalk, 2**20, 12_345, 13_000, independence=2)
    assert_independent_uniforms(uniform_scores(RandomWalk, sums, 655))


def test_four_cells_are_the_papers_haar_example():
    """Figure 2 of the multidimensional paper: H maps the cells to independent normals."""
    root = math.sqrt(2)
    haar = np.array([[1, 1, 1, 1], [1, 1, -1, -1], [root, -root, 0, 0], [0, 0, root, -root]]) / 2
    variates = Gaussian(4, 4000)
    y = haar @ variates.value(range(4))
    assert_independent_uniforms(stats.norm.cdf(y))
    np.testing.assert_allclose(y, y.astype(np.float32), rtol=0, atol=1e-12)
    sums = variates.range_sum([0, 0, 2], [4, 2, 4])
    np.testing.assert_allclose(sums, [2 * y[0], y[0] + y[1], y[0] - y[1]], atol=1e-12)


@families
def test_the_papers_dyadic_cover(family):
    variates = family(16, 20)
    assert_adds_up(variates.range_sum(4, 11)[0], variates.range_sum([4, 8, 10], [8, 10, 11]))


def test_a_walks_cells_are_signs():
    assert set(RandomWalk(HUGE, 50).value([0, HUGE - 1]).ravel()) == {-1, 1}


@pytest.mark.parametrize(("shape", "rate"), [((100,), 0.02), ((2**40, 2**40), 2.0**-75)])
def test_poisson_counts_follow_the_rate(shape, rate):
    hi = [cells // 3 for cells in shape]
    counts = Poisson(shape, 2000, rate=rate).range_sum([0] * len(shape), hi)
    assert_independent_uniforms(jittered_cdf(stats.poisson(rate * math.prod(hi)), counts))


@families
def test_outcomes_depend_on_the_seed_and_the_hash_alone(family):
    variates, points = family(99, 3, 7), np.arange(99)
    assert variates.value(points).shape == (99, 3)
    assert variates.value([]).shape == variates.range_sum([], []).shape == (0, 3)
    again = pickle.loads(pickle.dumps(variates))
    np.testing.assert_array_equal(again.value(points[::-1])[::-1], variates.value(points))
    for other in (family(99, 3, 8), family(99, 3, 7, independence=3)):
        assert (other.value(points) != variates.value(points)).any()


@families
@pytest.mark.parametrize(
    ("lo", "hi", "message"),
    [
        ([0, 5], [3, 4], r"row 1.*\[5, 4\) is reversed"),
        (-1, 3, r"lo -1 is outside the universe \[0, 10\)"),
        (0, 11, "hi 11 is outside"),
        (0, 2**70, "is outside"),
        (np.uint64(2**63), 1, "is outside"),
        (0, 1.5, "1.5 is not a whole number"),
        (math.nan, 1, "nan is not finite"),
        ("1", 2, "is not a number"),
        (np.array([1], "m8[ns]"), 2, "is not a number"),
        (np.ma.array([1, 2], mask=[False, True]), 3, "row 1.* is not a number"),
        ([[1], [2, 3]], 4, "is not a number"),
        ([[0, 0]], [[1, 1]], "has 1 axis"),
        ([0, 1], [1, 2, 3], "2 rows but hi has 3"),
    ],
)
def test_a_bad_range_is_named(family, lo, hi, message):
    with pytest.raises(bs.InvalidEvent, match=message):
        family(10).range_sum(lo, hi)


def test_a_float_in_a_list_does_not_round_its_integers():
    variates = RandomWalk(HUGE, 40)
    np.testing.assert_array_equal(variates.value([1.0, HUGE - 1]), variates.value([1, HUGE - 1]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(10).value(10), "point 10 is outside"),
        (lambda: Gaussian(()), "at least one axis"),
        (lambda: Gaussian(0), "cells must be from 1"),
        (lambda: Gaussian(HUGE + 1), "cells must be from 1"),
        (lambda: Gaussian((HUGE,) * 17), "overflow float64"),
        (lambda: Gaussian(8, 0), "copies"),
        (lambda: Gaussian(8, seed=-1), "seed"),
        (lambda: Gaussian(8, independence=1), "independence must be from 2"),
        (lambda: Gaussian((HUGE,) * 4, independence=4), "bytes of polynomials"),
        (lambda: Cauchy((8, 8)), "one axis, not 2"),
        (lambda: RandomWalk((8, 8)), "one axis, not 2"),
        (lambda: Poisson((8, 8, 8)), "two-way tables"),
        (lambda: Poisson(8, rate=0), "positive"),
        (lambda: Poisson(8, rate=math.nan), "positive"),
        (lambda: Poisson(HUGE, rate=1.5), "highest rate for this shape is 1.0"),
    ],
)
def test_a_bad_parameter_is_named(make, message):
    with pytest.raises(bs.SketchError, match=message):
        make()
