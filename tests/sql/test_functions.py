"""The functions that Flink and DuckDB share, on plain values."""

from decimal import Decimal

import pandas as pd
import pytest

import beam_sketches as bs
from beam_sketches.sql.functions import SqlEvents, query_functions

LINE = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 64)), "8KiB")


def ask(sketch, name, *given):
    rows = query_functions(sketch.empty_copy(), {})[name].rows(sketch.to_bytes(), *given)
    return rows and [tuple(row.values()) for row in rows]


def test_each_form_of_argument():
    sketch = LINE.copy().update(0, 32, 2)
    assert ask(sketch, "point", 5) == [(2, 2, 2)]
    assert ask(sketch, "mean") == [(1, 1, 1)]
    assert ask(sketch, "range_sum") == [(64, 64, 64)]
    assert ask(sketch, "inner_product", bytearray(sketch.to_bytes())) == [(128, 128, 128)]
    assert ask(sketch, "heatmap", 2) == [(0, 32, 2, 2, 2), (32, 64, 0, 0, 0)]
    assert ask(sketch, "heatmap", 2, 16, 48) == [(16, 32, 2, 2, 2), (32, 48, 0, 0, 0)]
    assert ask(sketch, "quantiles", "x", Decimal("0.5"), 1) == [(0.5, 15, 15, 15), (1, 31, 31, 31)]
    assert ask(sketch, "quantiles", [0.5], 0, 8) == [(0.5, 3, 3, 3)]
    assert ask(sketch, "range_sum", 5, None) is None


def test_pixels_and_corners_are_written_out_for_each_axis():
    plane = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 4), y=bs.IntAxis(0, 8)), "8KiB")
    plane.update((0, 0), (2, 8))
    halves = [(0, 2, 0, 8, 1, 1, 1), (2, 4, 0, 8, 0, 0, 0)]
    assert ask(plane, "heatmap", 2, 1) == ask(plane, "heatmap", [2, 1], 0, 0, 4, 8) == halves
    assert ask(plane, "range_sum", 1, 2, 4, 5) == [(3, 3, 3)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (("range_sum", 5), "a sketch and 2 more"),
        (("point",), "a sketch and 1 more"),
        (("l2_norm", 1), "takes only a sketch"),
        (("hotspots", 1, 2), "a sketch and one more"),
        (("inner_product",), "needs its argument"),
        (("quantiles", 0.5, "2024-01-01", "2024-01-02"), "write shares as a list"),
        (("quantiles", [0.5, None]), "expected a number"),
    ],
)
def test_wrong_arguments_are_explained(call, message):
    with pytest.raises(bs.SketchError, match=message):
        ask(LINE, *call)


def test_the_number_of_arguments_says_what_an_event_is():
    events = SqlEvents(LINE, None, clip=False)
    lo, hi, weight = pd.Series([1, 5]), pd.Series([3, 9]), pd.Series([2, -1])
    for given in ([lo], [lo, hi], [lo, hi, weight]):
        assert bs.from_bytes(events.build(*given)) == LINE.copy().update(*given)
    assert events.fault(1, 3) is None
    assert "axis 'x': 99 is outside" in events.fault(1, 99)
    with pytest.raises(bs.InvalidEvent):
        events.build(lo, pd.Series([3, None]))
    with pytest.raises(bs.SketchError, match=r"\(x_lo, x_hi, weight\), but 4"):
        events.build(lo, hi, weight, weight)
