"""When a linear sketch holds its events, and when it gives them up."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.cli import main
from beam_sketches.model.boxes import CellBoxes
from tests.support.reference import grid, random_boxes

TEMPLATE = bs.WaveletSketch(grid(3000), "2KiB")
CAPACITY = TEMPLATE.nbytes // 24
"""How many boxes it holds, if their weights are not whole."""
FRACTION = 2.0**-12


@given(st.integers(CAPACITY - 2, CAPACITY + 2), st.integers(0, 2**32), st.integers(1, 40))
def test_fractions_are_exact_while_their_distinct_boxes_fit(distinct, seed, workers):
    random = np.random.default_rng(seed)
    starts = random.permutation(np.append(np.arange(distinct), random.integers(0, distinct, 900)))
    parts = []
    for share in np.array_split(starts, workers):
        parts.append(part := TEMPLATE.copy().update(share[5:], share[5:] + 9, FRACTION))
        for start in share[:5].tolist():
            part.update(start, start + 9, FRACTION)
    total = sum(bs.from_bytes(part.to_bytes()) if seed % 2 else part for part in parts)
    assert total.is_exact == (distinct <= CAPACITY)
    assert total == TEMPLATE.copy().materialize().update(starts, starts + 9, FRACTION)


def test_boxes_that_cancel_are_dropped():
    sketch = TEMPLATE.copy()
    for start in range(10 * CAPACITY):
        for weight in (0.1, 0.2, -0.3):
            sketch.update(start, start + 5, weight)
    assert sketch.is_exact
    assert sketch.is_empty
    assert not sketch.held_bytes


def test_a_small_whole_difference_is_not_taken_for_dust():
    assert TEMPLATE.copy().update([1, 1], [2, 2], [2**52 + 1, -(2**52)]).point(1).value == 1


def test_two_nearly_full_sketches_have_an_exact_difference():
    a, b = (TEMPLATE.copy().update(np.arange(CAPACITY) + shift, weight=0.5) for shift in (0, 1))
    assert (a - b).is_exact
    assert (a - b).point([0, 1, CAPACITY]).value.tolist() == [0.5, 0, -0.5]


def test_materialize_works_in_place_and_is_stored():
    sketch = TEMPLATE.copy().update(1, 9)
    before = sketch.copy()
    assert sketch.materialize() is sketch
    assert before.is_exact
    assert sketch == before
    assert not bs.from_bytes(sketch.update(3).to_bytes()).is_exact
    assert "exact" in before._repr_html_()
    assert "estimated" in sketch._repr_html_()


@pytest.mark.parametrize("cls", [bs.WaveletSketch, bs.MomentSketch, bs.JoinSketch])
def test_a_counter_for_every_cell_is_called_exact(cls, tmp_path, capsys):
    for cells, words in ((1000, "yes: it has a counter for every"), (10**9, "no: answers are est")):
        sketch = cls(grid(cells)).update(1, 9, 0.5).materialize()
        sketch.save(tmp_path / "s.sketch")
        main(["info", str(tmp_path / "s.sketch")])
        assert words in capsys.readouterr().out
        assert ("estimated" in sketch._repr_html_()) == (cells > 1000)


def test_the_arrays_of_an_update_may_be_used_again():
    events = CellBoxes(np.arange(50)[:, None], np.arange(50)[:, None] + 1, np.full(50, 0.5))
    sketch = TEMPLATE.copy().update(events)
    events.weight[:] = 9
    assert sketch.point(3).value == 0.5


def test_a_sketch_scaled_by_zero_is_empty():
    assert bs.from_bytes((TEMPLATE.copy().update(1, 9) * 0).to_bytes()).held_bytes == 0


def test_counters_read_between_updates_add_each_held_event_once(monkeypatch):
    sketch, added = TEMPLATE.copy(), []
    accumulate = sketch._contents._accumulate

    def spy(counters, events):
        added.append(len(events.weight))
        accumulate(counters, events)

    monkeypatch.setattr(sketch._contents, "_accumulate", spy)
    counters = [sketch.update(start, 99).counters for start in range(20)]
    assert (sum(added), sketch.is_exact) == (20, True)
    np.testing.assert_array_equal(
        counters[-1], TEMPLATE.copy().update(range(20), [99] * 20).counters
    )


@pytest.mark.parametrize("full", [False, True])
def test_threads_that_query_at_once_settle_waiting_events_once(full):
    events = random_boxes((3000,), 15)
    expected = TEMPLATE.copy().update(*events).counters
    with ThreadPoolExecutor(4) as threads:
        for _ in range(30):
            sketch = (TEMPLATE.copy().materialize() if full else TEMPLATE.copy()).update(*events)
            for found in threads.map(lambda each: each.counters, [sketch] * 4):
                np.testing.assert_array_equal(found, expected)
