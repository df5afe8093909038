import pickle

import pytest
from apache_beam.utils.windowed_value import PANE_INFO_UNKNOWN, PaneInfo, PaneInfoTiming
from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.transforms.merge.latest_panes import TallyFn, version_of
from tests.support.beam_helpers import TEMPLATE

FN = TallyFn(None)


def of(weight):
    return TEMPLATE.copy().update(0, 1, weight)


def versions(early, late, punctual=False):
    """Those of a window that fires early, on time and late."""
    timings = (
        [PaneInfoTiming.EARLY] * early + [PaneInfoTiming.ON_TIME] + [PaneInfoTiming.LATE] * late
    )
    return [
        version_of(PaneInfo(not index, False, timing, index, max(index - early, -1)), punctual)
        for index, timing in enumerate(timings)
    ]


def total(*groups):
    tallies = [FN.add_inputs(FN.create_accumulator(), group) for group in groups]
    return FN.extract_output(FN.merge_accumulators(pickle.loads(pickle.dumps(tallies))))


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), min_size=1, max_size=4), st.data())
def test_each_origins_last_pane_counts_in_any_order_and_grouping(firings, data):
    elements, expected = [], 0
    for origin, (early, late) in enumerate(firings):
        for count, version in enumerate(versions(early, late), 1):
            elements.append((origin, version, of(count * 10**origin)))
        expected += count * 10**origin
    elements = data.draw(st.permutations(elements))
    cut = data.draw(st.integers(0, len(elements)))
    assert total(elements[:cut], elements[cut:]) == of(expected)


def test_keys_under_one_origin_add_up_or_fail_but_are_never_dropped():
    def fired(weight, *firings):
        return [(0, version, of(weight)) for version in versions(*firings)]

    assert total(fired(1, 3, 0, True), fired(10, 0, 0, True)) == of(11)
    unknown = [(0, version_of(PANE_INFO_UNKNOWN, True), of(1))]
    unclear = [
        (fired(1, 3, 1), fired(10, 0, 0)),
        (fired(1, 3, 0)[3:], fired(10, 1, 0)[1:]),
        (unknown, unknown),
    ]
    for first, second in unclear:
        with pytest.raises(bs.SketchError, match="no telling"):
            total(first, second)


def test_a_late_pane_that_is_called_on_time_still_replaces_the_others():
    timings = [PaneInfoTiming.EARLY, PaneInfoTiming.ON_TIME] * 2
    panes = [PaneInfo(not n, False, timing, n, n % 2 - 1) for n, timing in enumerate(timings)]
    assert total([(0, version_of(pane, False), of(pane.index)) for pane in panes]) == of(3)


def test_no_input_is_adopted_and_nothing_gives_none():
    first = of(1)
    tally = FN.add_inputs(FN.create_accumulator(), [(0, 0, first), (0, 0, of(2))])
    FN.extract_output(tally).update(0, 1)
    assert (first, FN.extract_output(tally), total()) == (of(1), of(3), None)
