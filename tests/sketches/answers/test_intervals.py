from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.sketches.answers.intervals import within


@given(st.integers(-50, 50), st.integers(1, 30), st.integers(1, 30), st.integers(0, 10))
def test_a_cut_interval_loses_no_possible_truth_and_keeps_a_width(value, below, above, truth):
    plain = bs.Estimate(value, value - below, value + above)
    cut = within(plain, 0, 10)
    assert 0 <= cut.lower <= cut.value <= cut.upper <= 10
    assert cut.lower < cut.upper
    assert cut.contains(truth) or not plain.contains(truth)
