import copy
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.model.origin import MIXED, PRESUMED, Holds, Origin
from beam_sketches.sketches.base import bytes_with_origin, origin_of, set_origin
from beam_sketches.sketches.count_once import PartialSum, count_once

EMPTY = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 8)), "1KiB")
PANE = Origin(9, 5, b"key", (0, 60), pane=2, holds=Holds.SO_FAR)


def of(weight, origin=None):
    return set_origin(EMPTY.copy().update(0, 1, weight), origin)


def total(*groups):
    """Each group is summed apart and pickled, as a runner's workers would."""
    whole = PartialSum()
    for group in groups:
        partial = PartialSum()
        for sketch in group:
            partial.add(sketch)
        whole.merge(pickle.loads(pickle.dumps(partial)))
    return sum(sketch.point(0).value for sketch in whole.sums())


def sliding(start, key=b"key", size=60, **more):
    return Origin(9, 0, key, (start, start + size), 20, tile=not start % size, **more)


@st.composite
def series(draw, number):
    """One key's sketches in a window, or in sliding ones, and the weight that they hold."""
    weight, key, panes = 100**number, bytes([number]), draw(st.integers(1, 3))
    last = draw(st.sampled_from([Holds.PART, Holds.SO_FAR, Holds.FINAL]))
    first = draw(st.sampled_from([0, 20, 40]))
    slides = [sliding(start, key) for start in (first, first + 20, first + 40)]
    sketches = []
    for window in draw(st.sampled_from([[Origin(8, 0, key, (0, 60))], slides])):
        for pane in range(panes):
            holds = Holds.EARLY if last is Holds.FINAL and pane < panes - 1 else last
            held = 1 if last is Holds.PART else pane + 1
            sketches.append(of(weight * held, window._replace(pane=pane, holds=holds)))
    copies = draw(st.integers(1, 2))
    return sketches * copies, weight * panes * copies


@given(st.tuples(*map(series, range(3))), st.data())
def test_each_event_counts_once_in_any_order_and_grouping(sources, data):
    sketches = data.draw(st.permutations([of(0.5), *(s for some, _ in sources for s in some)]))
    cut = data.draw(st.integers(0, len(sketches)))
    assert total(sketches[:cut], sketches[cut:]) == 0.5 + sum(weight for _, weight in sources)


@pytest.mark.parametrize("change", [{"run": 6}, {"build": 10}, {"key": b"k"}, {"window": (0, 30)}])
def test_another_run_build_key_or_window_is_no_repeat(change):
    assert total([of(1, PANE), of(10, PANE._replace(pane=0, **change))]) == 11


def test_a_session_replaces_those_that_it_grew_from():
    spans = {(0, 10): 1, (15, 25): 10, (0, 25): 111, (40, 50): 1000}
    sessions = [of(w, PANE._replace(window=span, merges=True)) for span, w in spans.items()]
    assert total(sessions) == total(sessions[::-1]) == total(sessions[2:], sessions[:2]) == 1111


def test_windows_that_a_user_picked_all_count_unless_one_keys_overlap():
    assert total([of(1, sliding(20)), of(10, sliding(100))], [of(100, sliding(0, b"k"))]) == 111
    with pytest.raises(bs.SketchError, match="count events twice"):
        total([of(1, sliding(20))], [of(1, sliding(40))])


def test_presumed_panes_of_several_keys_are_refused_rather_than_dropped():
    presumed = PANE._replace(build=PRESUMED)
    with pytest.raises(bs.SketchError, match="no telling"):
        total([of(1, presumed._replace(pane=pane)) for pane in (0, 0, 1)])


def test_no_input_is_changed_or_adopted():
    first = of(1, PANE)
    (found,) = count_once([first, of(2, PANE)])
    assert (found.point(0).value, origin_of(found)) == (3, None)
    found.update(0, 1)
    assert (first, origin_of(first)) == (of(1), PANE)


def test_the_record_follows_the_contents_and_changes_no_answer():
    pane = of(1, PANE)
    kept = [pane.copy(), copy.deepcopy(pane), pane * 2, -pane, pane - of(5), of(5) - pane]
    kept += [
        pane + pane,
        pickle.loads(pickle.dumps(pane)),
        bs.from_bytes(bytes_with_origin(pane, PANE)),
    ]
    assert {origin_of(sketch) for sketch in kept} == {PANE}
    assert origin_of(pane.empty_copy()) is origin_of(bs.from_bytes(pane.to_bytes())) is None
    assert (pane, pane.to_bytes(), pane + pane) == (of(1), of(1).to_bytes(), of(2))


def test_a_users_sum_of_several_windows_is_never_taken_for_one_of_them():
    summed = sum(of(1, sliding(start)) for start in (20, 80, 140))
    assert origin_of(summed) == MIXED
    assert total([summed, of(10, sliding(0)), of(10, sliding(20))]) == 13


@given(st.binary(max_size=60))
def test_any_bytes_are_a_record_or_are_refused(data):
    try:
        origin = Origin.decode(data)
    except bs.CorruptSketch:
        return
    assert Origin.decode(origin.encode()) == origin
