"""Deleted fractions leave rounding errors in counters. Answers ignore those, and nothing else."""

import numpy as np
import pytest

import beam_sketches as bs
from tests.support.reference import grid

CELLS = 10_000
every_kind = pytest.mark.parametrize("kind", [bs.WaveletSketch, bs.AmsSketch])


def boxes():
    lo = np.random.default_rng(0).integers(0, CELLS - 20, 300)
    return lo, lo + 1 + lo % 20


def on_counters(kind):
    return kind(grid(CELLS), "4KiB").materialize()


def emptied(kind, scale):
    """Prices are added, and then deleted in the opposite order, which rounds differently."""
    (lo, hi), prices = boxes(), scale * np.random.default_rng(1).uniform(1, 100, 300)
    sketch = on_counters(kind).update(lo, hi, prices).update(lo[::-1], hi[::-1], -prices[::-1])
    assert sketch.counters.any()
    return sketch


@every_kind
@pytest.mark.parametrize("scale", [1e-12, 1, 100])
def test_a_stream_that_was_all_deleted_reads_as_zero(kind, scale):
    sketch = emptied(kind, scale)
    for answer in (sketch.l2_norm(), sketch.range_sum(100, 5000)):
        assert answer.lower <= answer.value == 0
        assert 0 <= answer.upper < 1e-6 * scale


@every_kind
@pytest.mark.parametrize("scale", [1e-12, 1, 100])
def test_a_small_weight_that_was_not_deleted_is_kept(kind, scale):
    sketch = emptied(kind, scale).update(77, None, 0.01 * scale)
    assert sketch.l2_norm().value / scale == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize("factor", [1, 0.37])
def test_deleted_boxes_cover_nothing_even_after_scaling(factor):
    sketch = (emptied(bs.WaveletSketch, 1) * factor).update(4096, 8192, 50)
    assert sketch.volume_above(0).value == 4096
    assert [spot.lo for spot in sketch.hotspots(3, width=4096)] == [4096]


@every_kind
@pytest.mark.parametrize(
    ("weights", "factor"),
    [
        (np.arange(1, 301) % 9 + 1, 2.0**-24),
        (np.random.default_rng(0).random(300), 1e-20),
        (np.random.default_rng(0).random(300).astype(np.float32).astype(float), 2.0**-27),
    ],
    ids=["spread over many cells", "tiny", "tiny and single precision"],
)
def test_small_weights_answer_as_large_ones_do(kind, weights, factor):
    signed = weights * (-1) ** np.arange(300)
    large, small = (on_counters(kind).update(*boxes(), signed * each) for each in (1, factor))
    assert small.l2_norm().value / factor == pytest.approx(large.l2_norm().value)


@pytest.mark.parametrize("light", [1, 0.5])
def test_a_light_cell_is_kept_beside_a_very_heavy_one(light):
    sketch = bs.WaveletSketch(grid(64)).materialize().update([3, 40], None, [-1e11, light])
    assert sketch.point(40).value == light
    assert sketch.volume_above(0).value == 1
