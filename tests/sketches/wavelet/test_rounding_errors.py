import numpy as np
import pytest

import beam_sketches as bs
from tests.sketches.wavelet.helpers import on_counters
from tests.support.reference import grid, random_boxes


def emptied(shape, count, seed, **options):
    random, (lo, hi, _) = np.random.default_rng(seed), random_boxes(shape, count, seed)
    hi, price = np.minimum(hi, lo + 100), np.round(random.uniform(1, 100, count), 2)
    order = random.permutation(count)
    sketch = on_counters(grid(*shape), "64KiB", **options).update(lo, hi, price)
    return sketch.update(lo[order], hi[order], -price[order])


@pytest.mark.parametrize("shape", [(1000,), (1024,), (10**6,), (500, 400)])
@pytest.mark.parametrize("count", [10, 3000])
def test_an_emptied_sketch_reads_as_empty(shape, count):
    for seed in range(5):
        sketch = emptied(shape, count, seed)
        assert sketch.counters.any()
        total = sketch.range_sum([0] * len(shape), shape, nonnegative=True)
        assert np.all(total.contains(0) & (total.upper < 1e-3))
        assert sketch.hotspots(5) == []
        assert sketch.hotspots(5).complete
        assert len(sketch.top_coefficients(5)) == 0
        assert sketch.l2_norm().contains(0)


def test_the_dust_of_deleted_points_is_not_listed():
    for seed in range(40):
        random = np.random.default_rng(seed)
        cells, weight = random.integers(0, 3, 20), random.random(20)
        sketch = on_counters(grid(10**6), "8KiB").update(cells, weight=weight)
        assert sketch.update(cells[::-1], weight=-weight[::-1]).hotspots(2) == []


def test_what_was_not_deleted_stays():
    sketch = emptied((10**6,), 3000, 0).update(2**19, 2**19 + 2**12, 1e-4)
    (spot,) = sketch.hotspots(5, nonnegative=True)
    assert spot.lo == 2**19
    assert spot.estimate.value == pytest.approx(2**12 * 1e-4, rel=1e-5)


@pytest.mark.parametrize("factor", [2.0**-100, 2.0**-40, 2.0**-20, 1e-30, float(np.float32(1e-6))])
def test_tiny_weights_are_not_dust(factor):
    lo, hi, weight = random_boxes((10**6,), 300)
    whole, tiny = (on_counters(grid(10**6), "8KiB").update(lo, hi, weight * f) for f in (1, factor))
    assert tiny.l2_norm().value / factor == pytest.approx(whole.l2_norm().value)
    found = [spot.estimate.value / factor for spot in tiny.hotspots(5)]
    assert found == pytest.approx([spot.estimate.value for spot in whole.hotspots(5)])
    with pytest.raises(bs.SketchError, match="negative depth"):
        tiny.range_sum(0, 5, nonnegative=True)
