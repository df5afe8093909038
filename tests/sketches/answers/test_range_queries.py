"""Means, peaks and quantiles: equal to plain answers while exact, and honest on counters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from tests.support.reference import depths, grid, random_boxes

SHARES = [0, 0.1, 0.5, 0.99, 1]
SEEDS = range(40)


def plain_quantiles(masses, shares):
    return np.quantile(
        np.repeat(np.arange(len(masses)), masses.astype(int)), shares, method="inverted_cdf"
    )


def sessions(cells):
    random = np.random.default_rng(0)
    lo = (random.beta(2, 5, 3000) * (cells - 300)).astype(int)
    hi = lo + random.integers(1, 300, len(lo))
    return lo, hi, depths((cells,), lo, hi)


@pytest.mark.parametrize("shape", [(60,), (20, 13), (6, 7, 8)], ids=len)
@given(st.integers(0, 2**32))
def test_held_events_answer_exactly(shape, seed):
    events = random_boxes(shape, 12, seed, signed=False)
    sketch, (lo, hi) = bs.WaveletSketch(grid(*shape)).update(*events), (events[0][0], events[1][0])
    cells = depths(shape, *events)
    part, box = cells[tuple(map(slice, lo, hi))], (tuple(lo), tuple(hi))
    if len(shape) == 1:
        box = lo[0], hi[0]
    assert sketch.mean(*box) == bs.Estimate(part.mean(), part.mean(), part.mean())
    assert sketch.mean().value == cells.mean()
    peak = sketch.peak(*box)
    assert peak.estimate == bs.Estimate(part.max(), part.max(), part.max())
    assert cells[peak.at] == part.max()
    found = sketch.quantiles(SHARES, "x0", *box)
    expected = lo[0] + plain_quantiles(part.reshape(len(part), -1).sum(axis=1), SHARES)
    assert found.value == found.lower == found.upper == expected.tolist()


def test_the_peak_on_counters():
    lo, hi, cells = sessions(6000)
    found = [
        bs.WaveletSketch(grid(6000), "8KiB", s).update(lo, hi).materialize().peak() for s in SEEDS
    ]
    assert np.mean([peak.estimate.contains(cells.max()) for peak in found]) >= 0.95
    assert np.median([peak.estimate.value for peak in found]) == pytest.approx(
        cells.max(), rel=0.05
    )
    assert np.median([cells[peak.at] for peak in found]) >= 0.9 * cells.max()


def test_a_signed_peak_in_a_vast_box_has_a_finite_interval():
    sketch = bs.WaveletSketch(grid(2**40), "64KiB").update([0, 2**39], [2**38, 2**40], [5, -2])
    depth = sketch.materialize().peak().estimate
    assert depth.contains(5)
    assert np.isfinite(depth.upper)


def test_quantiles_on_counters():
    lo, hi, cells = sessions(50_000)
    truth, held, errors = plain_quantiles(cells, SHARES), [], []
    for seed in SEEDS:
        found = (
            bs.WaveletSketch(grid(50_000), "8KiB", seed)
            .update(lo, hi)
            .materialize()
            .quantiles(SHARES)
        )
        held.append((found.lower <= truth) & (truth <= found.upper))
        errors.append(np.abs(found.value - truth)[1:-1])
    assert np.mean(held) >= 0.95
    assert np.max(errors) < 50_000 / 200


def test_nothing_to_measure():
    sketch = bs.WaveletSketch(grid(9)).update(0, 3)
    assert sketch.mean(20, 30).value == 0
    assert sketch.peak(20, 30).at is None
    assert sketch.quantiles(0.5, lo=5, hi=9).value is None


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda sketch: sketch.quantiles(50, "x0"), "from 0 to 1"),
        (lambda sketch: sketch.quantiles(0.5), "one of \\['x0', 'x1'\\]"),
        (lambda sketch: (-sketch).quantiles(0.5, "x0"), "not negative"),
        (lambda sketch: sketch.peak([(0, 0)] * 2, [(1, 1)] * 2), "one box"),
        (lambda sketch: sketch.mean((0, 0)), "both lo and hi"),
    ],
)
def test_a_bad_question_is_named(ask, words):
    with pytest.raises(bs.SketchError, match=words):
        ask(bs.WaveletSketch(grid(9, 9)).update((1, 1)))
