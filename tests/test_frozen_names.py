"""Names that outlive a release: in programs, in pickles, and in a job that is being updated."""

import pickle
import pickletools
from pathlib import Path

import apache_beam as beam
import pytest

import beam_sketches as bs
from tests.java.graphs import built
from tests.support import released_names, stored_elements
from tests.support.frozen_graphs import GRAPHS, TEMPLATE, step_labels
from tests.support.stored_samples import build

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("form", ["events", "counters"])
def test_a_released_pickle_opens_and_merges(form):
    stored = pickle.loads((STORED / "pickles" / f"wavelet-2.{form}.pickle").read_bytes())
    fresh = build("wavelet-2", full=True)
    assert type(stored) is bs.WaveletSketch
    assert stored.counters.any()
    assert stored + fresh == fresh * 2


def test_a_new_pickle_names_the_function_that_old_releases_have():
    texts = [text for _, text, _ in pickletools.genops(pickle.dumps(TEMPLATE)) if type(text) is str]
    assert texts == ["beam_sketches.sketches.loading", "from_bytes"]


@pytest.mark.parametrize("name", ["batch", "streaming"])
def test_step_labels_are_those_of_the_release(name, tmp_path):
    released = (STORED / "labels" / f"{name}.txt").read_text().splitlines()
    retired = {fact.removeprefix(f"{name}: ") for fact in released_names.retired()}
    assert set(released) - retired <= set(step_labels(built(GRAPHS[name], tmp_path)))


def test_coder_classes_keep_their_paths():
    combine = bs.SketchCombineFn(TEMPLATE)
    coders = [beam.coders.registry.get_coder(type(TEMPLATE)), combine.get_accumulator_coder()]
    assert [f"{type(coder).__module__}.{type(coder).__name__}" for coder in coders] == [
        "beam_sketches.transforms.combine.SketchCoder",
        "beam_sketches.transforms.combine.AccumulatorCoder",
    ]


@pytest.mark.parametrize("names", released_names.LISTS)
def test_every_released_name_is_kept_and_every_public_one_is_pinned(names):
    released_names.check(names)


@pytest.mark.parametrize("name", stored_elements.ELEMENTS)
def test_an_element_that_a_release_encoded_is_decoded(name):
    coder, element = stored_elements.ELEMENTS[name]
    stored = (stored_elements.FOLDER / f"{name}.bin").read_bytes()
    decoded = coder.decode(stored)
    assert type(decoded) is type(element)
    assert stored_elements.contents(decoded) == stored_elements.contents(element)


@pytest.mark.parametrize("name", ["box", "boxes", "timed-boxes", "rejected", "bad-row"])
def test_an_element_is_written_under_its_released_path(name):
    coder, element = stored_elements.ELEMENTS[name]
    stored = (stored_elements.FOLDER / f"{name}.bin").read_bytes()
    assert type(element).__module__.encode() in stored
    assert type(element).__module__.encode() in coder.encode(element)
