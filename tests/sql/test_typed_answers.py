from datetime import datetime

import pytest

import beam_sketches as bs
from beam_sketches.sketches.answers.queries import Takes, queries_of
from beam_sketches.sketches.loading import sketch_classes
from beam_sketches.sql import typed_answers
from tests.support.reference import grid


def ask(sketch, query, *arguments, **keywords):
    columns = typed_answers.answer_columns(sketch, query)
    rows = list(typed_answers.answer(sketch, query, arguments, keywords, columns))
    for row in rows:
        assert list(row) == list(columns)
        assert all(row[name] is None or type(row[name]) is columns[name] for name in row), row
    return rows


@pytest.mark.slow
@pytest.mark.parametrize("cls", sketch_classes().values())
def test_every_query_fills_its_columns(cls):
    ndim = cls._axis_counts[0]
    lo, hi = ((end,) * ndim if ndim > 1 else end for end in (2, 3))
    sketch = cls(grid(*[16] * ndim), "256KiB").update(lo, hi, 5)
    given = {Takes.NOTHING: [], Takes.BOX: [lo, hi], Takes.CELL: [lo], Takes.SKETCH: [sketch]}
    for name, query in queries_of(sketch).items():
        number = {"moment": 3, "heavy_hitters": 0.5, "quantiles": 0.5, "depth_quantiles": 0.5}.get(
            name, 2
        )
        rows = ask(sketch, name, *given.get(query.takes, [number]))
        empty = {column for column in rows[0] if rows[0][column] is None}
        assert empty == ({"lower", "upper"} if name == "histogram" else set())


def test_places_take_their_axes_types():
    domain = bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02"), km=bs.FloatAxis(0, 8, 16))
    sketch = bs.WaveletSketch(domain, "64KiB").update(("2024-01-01T06:00", 2.5))
    (peak,) = ask(sketch, "peak")
    assert (peak["at_at"].replace(tzinfo=None), peak["km_at"]) == (datetime(2024, 1, 1, 6), 2.5)
    (median,) = ask(sketch, "quantiles", 0.5, axis="km")
    filled = {name: value for name, value in median.items() if value is not None}
    assert filled == {"share": 0.5, "km_at": 2.5, "km_lo": 2.5, "km_hi": 2.5}


def test_a_sketch_on_other_axes_than_the_templates_is_refused():
    template, other = (bs.WaveletSketch(bs.Domain(**{name: bs.IntAxis(0, 8)})) for name in "xy")
    columns = typed_answers.answer_columns(template, "peak")
    with pytest.raises(bs.SketchError, match="has the column 'y_at'"):
        list(typed_answers.answer(other.update(1), "peak", (), {}, columns))
