import math

import numpy as np
import pytest
from scipy import stats

import beam_sketches as bs
from beam_sketches.sketches.answers.averages import copies_for_error
from beam_sketches.sketches.core.sign_sums import GENERATORS
from tests.support.reference import depths, grid, random_boxes


@pytest.mark.parametrize("generator", GENERATORS)
@pytest.mark.parametrize("shape", [(300,), (9, 20), (2, 3, 2, 1, 3, 2, 2, 3)])
def test_counters_are_sums_of_depths_times_signs(generator, shape):
    lo, hi, weight = random_boxes(shape, 400)
    sketch = bs.AmsSketch(grid(*shape), 8 * 300, 5, generator=generator).materialize()
    sketch.update(lo, hi, weight).update(hi - 1)
    cells = (depths(shape, lo, hi, weight) + depths(shape, hi - 1, hi)).ravel()
    signs = GENERATORS[generator](shape, 300, 5).value(list(np.ndindex(shape)))
    expected = cells @ signs
    if generator == "bch3":
        expected[-1] = cells.sum()
    np.testing.assert_array_equal(sketch.counters, expected)


@pytest.mark.parametrize(
    ("generator", "shape"),
    [("eh3", (300,)), ("eh3", (20, 30)), ("eh3", (3,) * 6), ("bch5", (20, 30)), ("rm7", (300,))],
)
def test_estimates_are_unbiased_and_their_intervals_cover(generator, shape):
    ours, theirs = random_boxes(shape, 20, 1), random_boxes(shape, 20, 2)
    x, y = depths(shape, *ours), depths(shape, *theirs)
    sums = [x[tuple(map(slice, lo, hi))].sum() for lo, hi in zip(*theirs[:2], strict=True)]
    covered, products = [], []
    for seed in range(300):
        empty = bs.AmsSketch(
            grid(*shape), 2048 * len(shape), seed, generator=generator
        ).materialize()
        a, b = empty.copy().update(*ours), empty.update(*theirs)
        product = a.inner_product(b)
        products.append(product.value)
        covered.append(
            [
                a.l2_norm().contains(np.linalg.norm(x)),
                product.contains((x * y).sum()),
                a.range_sum(*theirs[:2]).contains(sums).mean(),
            ]
        )
    assert np.mean(covered, axis=0).min() >= 0.9
    assert stats.ttest_1samp(products, (x * y).sum()).pvalue > 1e-3
    bound = 3 ** len(shape) * (x * x).sum() * (y * y).sum() / len(a.counters)
    assert np.var(products) < bound


def test_uniform_data_is_answered_exactly():
    sketch = bs.AmsSketch(grid(4**20, 4**3), 512).materialize().update([0, 0], [4**20, 4**3], 3)
    norm = sketch.l2_norm()
    assert norm.value == 3 * 2**23
    assert norm.upper - norm.lower < 1e-9 * norm.value


def test_perfectly_correlated_columns_keep_their_norm():
    diagonal = np.repeat(np.arange(4096)[:, None], 2, axis=1)
    for seed in range(5):
        norm = bs.AmsSketch(grid(4096, 4096), seed=seed).materialize().update(diagonal).l2_norm()
        assert norm.value == pytest.approx(64, rel=0.1)


def test_a_line_in_z_order_defeats_eh3_and_not_bch5():
    cells = [int(f"{number:b}", 4) for number in range(2**14)]
    eh3, bch5 = (
        bs.AmsSketch(grid(4**14), generator=name).materialize().update(cells).l2_norm().value
        for name in ("eh3", "bch5")
    )
    assert not 64 < eh3 < 256
    assert bch5 == pytest.approx(128, rel=0.1)


def test_eight_axes_of_the_largest_size_and_weight_stay_finite():
    shape = [2**62] * 8
    sketch = bs.AmsSketch(grid(*shape), 1024).update([0] * 8, shape, 1e50)
    assert sketch.l2_norm().contains(1e50 * 2.0**248)
    assert sketch.range_sum([0] * 8, shape).value == pytest.approx(1e50 * 2.0**496)


def test_bch3_intervals_admit_what_flat_data_hides():
    for seed in range(20):
        sketch = (
            bs.AmsSketch(grid(2**30), seed=seed, generator="bch3").materialize().update(5, 2**29)
        )
        assert sketch.l2_norm().value < 1000  # The truth is 23,170.
        assert sketch.l2_norm().contains(math.sqrt(2**29 - 5))
        assert sketch.range_sum(0, 2**28).contains(2**28 - 5)
    assert (-sketch).l2_norm().upper == math.inf


def test_bch3_intervals_are_narrow_on_skewed_data():
    sketch = (
        bs.AmsSketch(grid(2**30), generator="bch3")
        .materialize()
        .update([7, 99, 2**20], weight=[90, 9, 1])
    )
    norm = sketch.l2_norm()
    assert norm.lower < math.hypot(90, 9, 1) < norm.upper < 1.05 * norm.lower


def test_queries_are_clipped_and_keep_their_shape():
    sketch = bs.AmsSketch(grid(100), "256KiB").materialize().update(10, 60)
    many = sketch.range_sum([-50, 20, 200, 5, 0], [500, 30, 300, 5, 100])
    assert many[0] == many[4] == sketch.range_sum(0, 100)
    assert many[2] == many[3] == bs.Estimate(0, 0, 0)
    assert len(sketch.range_sum([], [])) == 0
    assert bs.AmsSketch(grid(100)).materialize().l2_norm() == bs.Estimate(0, 0, 0)


def test_for_error_meets_its_guarantee():
    shape, misses = (12, 12), 0
    boxes = random_boxes(shape, 3)
    energy = (depths(shape, *boxes) ** 2).sum()
    for seed in range(100):
        sketch = bs.AmsSketch.for_error(
            grid(*shape), 0.4, 0.01, seed=seed, generator="bch5"
        ).materialize()
        sketch.update(*boxes)
        misses += abs(sketch.inner_product(sketch).value - energy) > 0.4 * energy
    assert misses <= 1


def test_for_error_grows_threefold_with_each_axis():
    sizes = [bs.AmsSketch.for_error(grid(*[9] * d), 0.5, 0.25).size for d in range(1, 9)]
    assert sizes == [8 * 16 * 3**d for d in range(1, 9)]


@pytest.mark.parametrize("delta", [0.2, 0.01, 1e-9])
def test_the_median_of_means_fails_rarely_enough(delta):
    copies, groups = copies_for_error(9, 0.1, delta)
    group_misses = 9 / (copies // groups * 0.1**2)
    assert stats.binom.sf(groups // 2, groups, group_misses) <= delta * (1 + 1e-9)
    assert copies <= 9 / 0.1**2 * 8 * 2 * math.log2(1 / delta)  # The paper's choice.


def test_groups_answer_with_the_median_of_their_means():
    sketch = (
        bs.AmsSketch(grid(999), 8 * 104, groups=5).materialize().update(*random_boxes((999,), 9))
    )
    means = (sketch.counters**2).reshape(5, 20).mean(axis=1)
    assert sketch.inner_product(sketch).value == np.median(means)


def test_options_are_stored_and_must_match():
    sketch = bs.AmsSketch(grid(50), generator="rm7", groups=3).materialize().update(3, 40)
    assert bs.from_bytes(sketch.to_bytes()).l2_norm() == sketch.l2_norm()
    with pytest.raises(bs.IncompatibleSketches, match="rm7"):
        sketch.inner_product(bs.AmsSketch(grid(50)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bs.AmsSketch(grid(9), generator="md5"), "one of 'eh3'"),
        (lambda: bs.AmsSketch(grid(9), groups=0), "groups"),
        (lambda: bs.AmsSketch(grid(9), 100), "smallest size that works is 256"),
        (lambda: bs.AmsSketch(grid(9)).range_sum([], [], confidence=2), "confidence"),
        (lambda: bs.AmsSketch.for_error(grid(9), 0, 0.1), "epsilon"),
        (lambda: bs.AmsSketch.for_error(grid(9), 1e-6, 0.1), "raise epsilon"),
        (lambda: bs.AmsSketch.for_error(grid(9), 1e-200, 0.1), "raise epsilon"),
        (lambda: bs.AmsSketch.for_error(grid(9), 0.1, 0.1, generator="bch3"), "no variance bound"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(bs.SketchError, match=message):
        make()


def test_an_empty_sketch_answers_exactly_zero():
    empty = bs.AmsSketch(grid(9), 256).materialize()
    assert empty.l2_norm() == empty.range_sum(0, 5) == bs.Estimate(0, 0, 0)


def test_terms_that_are_all_zero_claim_no_certainty():
    for seed in range(20):
        sketch = bs.AmsSketch(grid(*[4] * 8), 256, seed).materialize().update([0] * 8)
        assert sketch.range_sum([0] * 8, [2] * 8).upper > 0


def test_no_part_outweighs_the_total_that_bch3_keeps():
    lo, hi, weight = random_boxes((999,), 30, signed=False)
    sketch = bs.AmsSketch(grid(999), 512, generator="bch3").materialize().update(lo, hi, weight)
    total = weight @ (hi - lo)[:, 0]
    assert sketch.range_sum(lo, hi).upper.max() <= total * (1 + 1e-9)
    assert sketch.range_sum(0, 999).lower == pytest.approx(total)
