"""Sketches stored by every release must open and merge. Never rewrite a sample to pass."""

import numpy as np
import pytest

import beam_sketches as bs
from tests.support.stored_samples import FOLDER, build_sample, samples

STORED = sorted(FOLDER.glob("v*/*.sketch"))


def test_every_recipe_has_a_sample():
    assert {path.name for path in STORED} == {file for file, _, _ in samples()}


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_sketch_cancels_against_the_same_events_today(path):
    name, form = path.stem.split(".")
    stored, fresh = bs.load(path), build_sample(name, form).materialize()
    assert stored.is_exact == (form != "counters")
    assert stored._signed
    assert path.parent.name == f"v{stored.to_bytes()[8]}"
    scale = np.abs(stored.counters).max()
    assert scale > 0
    if np.array_equal(stored.counters, np.rint(stored.counters)):
        assert not (stored - fresh).counters.any()
    else:
        np.testing.assert_allclose(stored.counters, fresh.counters, rtol=1e-9, atol=1e-12 * scale)
        assert np.abs((stored - fresh).counters).max() <= 1e-9 * scale
