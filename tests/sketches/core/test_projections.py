import numpy as np
import pytest

import beam_sketches as bs
from tests.support.reference import grid, random_boxes

pytestmark = pytest.mark.parametrize("kind", [bs.GaussianCube, bs.AmsSketch])


def test_sums_come_in_units_and_as_means(kind):
    day = bs.Domain(at=bs.TimeAxis("2024-03-01", "2024-03-02"))
    morning = "2024-03-01T00:00", "2024-03-01T12:00"
    sketch = kind(day).update("2024-03-01T03:00", "2024-03-01T09:00", 2)
    assert sketch.range_sum(*morning, unit="hours") == bs.Estimate(12, 12, 12)
    assert sketch.mean(*morning) == bs.Estimate(1, 1, 1)
    estimate = sketch.materialize().range_sum(*morning, unit="hours")
    assert estimate.value == pytest.approx(12, rel=0.2)
    assert estimate.value == pytest.approx(12 * sketch.mean(*morning).value)


def test_deletions_that_only_undo_can_be_declared(kind):
    lo, hi, weight = random_boxes((10**6,), 50, signed=False)
    sketch = kind(grid(10**6), 512).materialize().update(lo, hi, weight).update(lo[0], hi[0], -1)
    plain, bounded = (sketch.range_sum(lo, lo + 9, nonnegative=flag) for flag in (None, True))
    assert plain.value.min() < 0
    assert bounded.lower.min() == 0
    assert np.array_equal(bounded.value, np.maximum(plain.value, 0))
    assert (bounded.upper > 0).all()


def test_disjoint_streams_have_no_negative_product(kind):
    for seed in range(10):
        empty = kind(grid(1000), 512, seed).materialize()
        product = empty.copy().update(0, 333).inner_product(empty.update(333, 1000))
        assert 0 <= product.lower <= product.value < product.upper


def test_a_peak_is_refused_with_advice(kind):
    with pytest.raises(bs.SketchError, match="use a WaveletSketch"):
        kind(grid(9)).peak()
