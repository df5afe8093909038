from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.time.along import Along
from beam_sketches.model.time.periods import EvenPeriods
from beam_sketches.transforms.build.packed_events import NO_SPAN, MakeSketchFn, Packers
from tests.support.beam_helpers import FULL, TEMPLATE


def events_on(domain, count, weight, seed):
    """Boxes of which the first reaches the domain's far corner."""
    lo = np.random.default_rng(seed).integers(0, domain.shape, (count, domain.ndim))
    hi = np.minimum(lo + 50, domain.shape)
    hi[:1] = domain.shape
    return CellBoxes(lo, hi, np.full(count, float(weight)))


BATCHES = st.tuples(st.sampled_from([0, 1, FULL, 4 * FULL]), st.sampled_from([1, 1, 0, 2, -0.5]))


@settings(max_examples=40)
@given(st.lists(st.lists(BATCHES, max_size=3), max_size=3))
def test_parts_joined_in_any_bundles_give_the_sketch_of_their_events(bundles):
    combine, packer = MakeSketchFn(TEMPLATE, None), Packers(TEMPLATE, None)[NO_SPAN]
    coder, expected, accumulators = combine.get_accumulator_coder(), TEMPLATE.copy(), []
    for number, batches in enumerate(bundles):
        accumulator, inputs = combine.create_accumulator(), []
        for count, weight in batches:
            expected.update(events := events_on(TEMPLATE.domain, count, weight, number))
            inputs.append((part := packer.pack(events), coder.encode(part)))
            accumulator = combine.add_input(accumulator, part)
        assert all(coder.encode(part) == before for part, before in inputs)
        accumulators.append(coder.decode(coder.encode(accumulator)))
    merged = combine.merge_accumulators(iter(accumulators))
    combine.extract_output(merged).update(1, 5)
    assert combine.extract_output(merged) == expected


@pytest.mark.parametrize("shape", [(255,), (256,), (2**16, 3), (2**32,), (2**62,)])
def test_packing_keeps_every_cell_of_any_axis(shape):
    domain = bs.Domain(**{f"x{axis}": bs.IntAxis(0, cells) for axis, cells in enumerate(shape)})
    template, events = bs.WaveletSketch(domain), events_on(domain, 5, 1, 0)
    packer = Packers(template, None)[NO_SPAN]
    found = packer.finish(packer.pack(events))
    assert found.to_bytes() == template.copy().update(events).to_bytes()


def test_under_along_a_sketch_lies_on_its_parts_window_and_an_empty_pane_has_none():
    def minute(start):
        return bs.Domain(at=bs.TimeAxis(start, start + 60, timedelta(seconds=1), epoch="s"))

    template = bs.WaveletSketch(minute(0))
    along = Along(template.domain, "at", EvenPeriods(60 * 10**6, 60 * 10**6))
    combine, packer = (
        MakeSketchFn(template, along),
        Packers(template, along)[60 * 10**6, 120 * 10**6],
    )
    nothing = combine.create_accumulator()
    assert combine.extract_output(nothing) is None
    part = packer.pack(CellBoxes.of_one([2], [9], 1))
    sketch = combine.extract_output(combine.merge_accumulators([nothing, part, nothing]))
    assert sketch.domain == minute(60)
    assert sketch.range_sum(60, 65).value == 3
