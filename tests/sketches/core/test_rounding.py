import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_sketches.sketches.core.rounding import LARGEST_DUST, TINY_DUST, dust_size, only_dust


def remainders(scale):
    prices = scale * np.random.default_rng(0).uniform(1, 100, (20, 500))
    return sum(prices) - sum(prices[::-1])


@pytest.mark.parametrize("scale", [1e-12, 1, 1e4])
def test_remainders_are_dust_and_weights_beside_them_are_not(scale):
    dust = remainders(scale)
    assert only_dust(dust)
    mixed = np.r_[dust, 0.01 * scale, 7 * scale]
    assert dust_size(mixed) == np.abs(dust).max()
    assert not only_dust(mixed)


def test_scaled_dust_is_known_beside_a_real_depth():
    dust = remainders(1) * 0.37
    assert dust_size(np.r_[dust, 50.0]) == np.abs(dust).max()


@pytest.mark.parametrize(
    "weights",
    [
        np.zeros(3),
        np.array([1.0, 1e30]),
        np.array([0.5, 1e15]),
        np.arange(1, 10) / 2**24,
        np.random.default_rng(0).random(500) * 1e-20,
        (np.random.default_rng(0).random(500) * 1e-8).astype(np.float32).astype(float),
    ],
)
def test_small_weights_are_not_dust(weights):
    assert dust_size(weights) == 0


def dust_by_runs(counters, ceiling):
    """`dust_size`, one counter at a time."""
    sizes, runs = sorted(abs(counter) for counter in counters if counter), []
    for size in sizes:
        if not runs or size > 256 * runs[-1][-1]:
            runs.append([])
        runs[-1].append(size)
    found = 0.0
    for run in runs:
        few = [(math.frexp(size)[0] * 2 ** (44 if size < 2**-32 else 20)) % 1 == 0 for size in run]
        cancelled = 2 * sum(few) >= len(run) and run[-1] <= ceiling
        if cancelled or run[-1] <= min(sizes[-1] * 2**-40, LARGEST_DUST):
            found = run[-1]
    return found


@given(
    st.lists(st.tuples(st.sampled_from([0, 1, -1, 3, 0.1, -0.7]), st.integers(-60, 10))),
    st.sampled_from([TINY_DUST, LARGEST_DUST, math.inf]),
)
def test_dust_is_judged_by_whole_runs_wherever_they_end(parts, ceiling):
    counters = [math.ldexp(*part) for part in parts]
    assert dust_size(np.array(counters), ceiling) == dust_by_runs(counters, ceiling)
