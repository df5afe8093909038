import numpy as np
import pytest

import beam_sketches as bs
from beam_sketches.kernels.haar import MAX_TERMS, interval_terms, support
from benchmarks.haar_reference import haar
from tests.reference import depths, grid


def test_an_intervals_haar_terms_match_the_dense_transform():
    levels, nodes = np.empty((2, MAX_TERMS), np.int64)
    values = np.empty(MAX_TERMS)
    for lo in range(17):
        for hi in range(lo, 17):
            found = np.zeros(16)
            for term in range(interval_terms(lo, hi, 4, levels, nodes, values)):
                found[nodes[term]] += values[term] / np.sqrt(support(levels[term], 4))
            np.testing.assert_allclose(found, haar(depths((16,), lo, hi)), atol=1e-12)


def test_an_estimate_reads_well():
    assert repr(bs.Estimate(11460468.4, -0.0, 0.123456)) == (
        "Estimate(11,460,468 in [0, 0.12346] at 95%)"
    )
    many = bs.Estimate([1, 2], [0, 1.5], [2, 3], 0.9)
    assert repr(many) == "Estimate(2 values at 90%: 1 in [0, 2]; 2 in [1.5, 3])"
    assert f"{many[1]:.1f}" == "2.0"
    assert [float(each) for each in many] == [1, 2]
    assert many.contains([2, 1]).tolist() == [True, False]


def test_queries_between_updates_add_each_held_event_once(monkeypatch):
    sketch, added = bs.WaveletSketch(grid(1000)), []
    accumulate = sketch._accumulate

    def spy(counters, events):
        added.append(len(events.weight))
        accumulate(counters, events)

    monkeypatch.setattr(sketch, "_accumulate", spy)
    assert [sketch.update(0, 9).point(5).value for _ in range(20)] == list(range(1, 21))
    assert (sum(added), sketch._counters) == (20, None)


@pytest.mark.parametrize(
    ("size", "expected"), [(4096, 4096), ("4 kib", 4096), ("1.5MiB", 1572864), ("2MB", 2 * 10**6)]
)
def test_sizes_take_units(size, expected):
    assert bs.WaveletSketch(grid(9), size).size == expected


@pytest.mark.parametrize(
    ("misuse", "words"),
    [
        (lambda: bs.WaveletSketch(grid(9), "big"), "cannot read the size"),
        (lambda: bs.WaveletSketch(grid(9), "2GiB"), "size in bytes must be from"),
        (lambda: bs.WaveletSketch(grid(9), seed=-1), "seed must be from"),
        (lambda: bs.WaveletSketch((0, 9)), "needs a Domain"),
        (lambda: bs.WaveletSketch(grid(2, 2, 2, 2, 2)), "1 to 4 axes, not 5"),
        (lambda: bs.WaveletSketch(grid(9)).range_sum(0, 1, confidence=95), "between 0 and 1"),
        (lambda: bs.WaveletSketch(grid(9)) * np.nan, "must be finite"),
        (lambda: bs.WaveletSketch(grid(9)).update(1, 3, 1e50) * 1e50, "past 1e"),
        (lambda: bs.WaveletSketch(grid(9)).point(1, nonnegative="no"), "True or False"),
        (lambda: bs.WaveletSketch(grid(9)).update(bs.Box(1, 2), weight=3), "brings its own"),
    ],
)
def test_a_bad_parameter_is_named(misuse, words):
    with pytest.raises(bs.SketchError, match=words):
        misuse()
