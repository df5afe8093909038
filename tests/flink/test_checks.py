from datetime import datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.intake.single_events import EventCheck

TIMES = ["2024-01-01T00:00", "2024-01-01T00:05:30", datetime(2024, 1, 1, 0, 10), "2024-01-02"]
AXES = [
    (bs.IntAxis(0, 4), [0, 1, 3, 4, 5, -1, 2.0, 2.5]),
    (bs.FloatAxis(0, 1, 8), [0, 0.25, 0.99, 1, 1.0, 1.5, -0.0]),
    (bs.TimeAxis("2024-01-01", "2024-01-01T00:10"), TIMES),
    (bs.CategoryAxis(16), ["a", "b", 7]),
]
ODD = [None, True, float("nan"), float("inf"), "x", b"1", 10**400, [1], (1, 2), {}]


@st.composite
def cases(draw):
    axes = draw(st.lists(st.sampled_from(AXES), min_size=1, max_size=2))
    domain = bs.Domain(**{f"axis{index}": axis for index, (axis, _) in enumerate(axes)})
    lo, hi = ([draw(st.sampled_from(10 * values + ODD)) for _, values in axes] for _ in range(2))
    weight = draw(st.sampled_from(20 * [1, -2.5, 0] + [1e60, *ODD]))
    if draw(st.booleans()):
        corners = [tuple(end) if len(end) > 1 else end[0] for end in (lo, hi)]
        return domain, None, bs.Box(corners[0], draw(st.sampled_from([corners[1], None])), weight)
    lows, highs = ([f"{end}{index}" for index in range(len(axes))] for end in ("lo", "hi"))
    record = dict(zip([*lows, *highs, "w"], [*lo, *hi, weight], strict=True))
    highs = [draw(st.sampled_from([name, None])) for name in highs]
    inclusive = [draw(st.booleans()) for _ in axes] if draw(st.booleans()) else False
    options = draw(st.sampled_from([{}, {}, {"spread": True}, {"prorate": inclusive is False}]))
    return domain, bs.Columns(lows, highs, "w", inclusive=inclusive, **options), record


@settings(max_examples=800)
@given(cases(), st.booleans(), st.sampled_from([bs.WaveletSketch, bs.BoxDigest]))
def test_an_event_passes_exactly_if_the_aggregate_takes_it(case, clip, kind):
    domain, columns, event = case
    template = kind(domain, "8KiB")
    combine = bs.SketchCombineFn(template, columns=columns, clip=clip)
    letter = EventCheck(template, columns, clip).fault(event)
    try:
        combine.add_input(combine.create_accumulator(), event).settled()
    except bs.InvalidEvent as error:
        assert letter is not None and letter.reason in error.reason
    else:
        assert letter is None


@pytest.mark.parametrize("axis, values", AXES[:3])
def test_usual_events_take_the_quick_way(axis, values):
    template = bs.WaveletSketch(bs.Domain(x=axis), "8KiB")
    check = EventCheck(template, bs.Columns("a", "b"), clip=False)
    assert check.is_plainly_good({"a": values[0], "b": values[1]})
    assert check.is_plainly_good(bs.Box(values[1]))


def test_batches_and_sketches_are_judged_whole():
    template = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 9)), "8KiB")
    fault = EventCheck(template, None, clip=False).fault
    assert fault(bs.Boxes(np.array([1, 2]))) is None
    assert fault(bs.Boxes(np.array([1, 2, 70]))).row == 2
    assert fault(template.copy().update(3)) is None
    assert "seed" in fault(bs.WaveletSketch(template.domain, "8KiB", seed=1)).reason
