"""Digests stored by every release must open and merge. Never rewrite a sample to pass."""

import pytest

import beam_sketches as bs
from beam_sketches.model.placement import Placement
from beam_sketches.sketches.box_digest.agreement import disagreement
from tests.sketches.box_digest.reference import probes, true_sums
from tests.support.stored_samples import DIGESTS, FOLDER, build_digest, digest_events

STORED = sorted(FOLDER.glob("v*/box_digest/*.sketch"))


def test_every_recipe_has_a_sample():
    assert {path.stem for path in STORED} == set(DIGESTS)


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parts[-3]}/{path.stem}")
def test_a_stored_digest_bounds_its_events_and_merges_with_one_made_today(path):
    stored, fresh = bs.load(path), build_digest(path.stem)
    assert stored.is_exact == (path.stem in ("events", "steps"))
    assert disagreement(stored, fresh) is None
    events = Placement(stored.domain, digest_events(path.stem)).checked().events()
    lo, hi = probes(stored.domain.shape, events, 30)
    for times, digest in ((1, stored), (2, stored + fresh)):
        for found, truth in zip(digest._bounds(lo, hi), true_sums(events, lo, hi), strict=True):
            assert found.lower <= times * truth <= found.upper
