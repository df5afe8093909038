from datetime import UTC, datetime, timedelta
from itertools import pairwise

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.transforms.window import (
    IntervalWindow,
)
from apache_beam.utils.timestamp import Timestamp

import beam_sketches as bs
from beam_sketches.transforms.query.query_ranges import Question, periods, read_question, resolved
from tests.support.answer_rows import (
    assert_rows,
    day_number,
    days_of,
)
from tests.support.beam_helpers import TEMPLATE

HOUR = timedelta(hours=1)


def test_queries_need_no_date(pipeline):
    with pipeline() as p:
        days = days_of(p)
        whole = days | "whole" >> bs.RangeSum(unit="hours")
        expected = [(1, 2.5, "hours"), (2, 2.25, "hours")]
        assert_rows(whole, lambda r: (day_number(r), round(r.value, 9), r.unit), expected, "whole")

        nine = days | "nine" >> bs.RangeSum({"nine": (9 * HOUR, np.timedelta64(10, "h"))})
        assert_rows(nine, lambda r: (day_number(r), r.value), [(1, 60), (2, 75)], "nine")
        cell = days | bs.PointQuery([9.6 * HOUR])
        assert_rows(cell, lambda r: (day_number(r), r.value), [(1, 1), (2, 2)], "cell")

        busy = {(1, 9): 60, (1, 10): 30, (1, 23): 60, (2, 0): 60, (2, 9): 75}
        expected = [
            (datetime(2024, 3, day, hour), 3600, busy.get((day, hour), 0))
            for day in (1, 2)
            for hour in range(24)
        ]
        hours = days | "hours" >> bs.RangeSum(every=HOUR)
        assert_rows(
            hours,
            lambda r: (r.start.to_utc_datetime(), float(r.end - r.start), r.value),
            expected,
            "hours",
        )


def _at(hour, minute=0):
    return datetime(2024, 3, 1, hour, minute, tzinfo=UTC)


MONTH = bs.Domain(miles=bs.IntAxis(0, 100), at=bs.TimeAxis("2024-03-01", "2024-04-01"))


def test_a_long_axis_is_cut_to_the_window_and_axes_left_out_are_spanned():
    question = read_question(({"miles": 5}, {"at": HOUR}), "q", MONTH, "range_sum")
    window = IntervalWindow(*(Timestamp.from_utc_datetime(_at(hour)) for hour in (6, 12)))
    assert resolved(question, MONTH, window) == ("q", (5, _at(6)), (100, _at(7)))
    assert resolved(question, MONTH, None) == ("q", (5, _at(0)), (100, _at(1)))


def test_periods_share_no_cell_and_end_with_the_range():
    question = Question("q", (0, "2024-03-01T06:10:30"), (9, "2024-03-01T08:20"))
    pieces = [(piece.lo[1], piece.hi[1]) for piece, _ in periods(question, MONTH, HOUR)]
    edges = [at.replace(tzinfo=None) for at in (_at(6, 10), _at(7, 10), _at(8, 10), _at(8, 20))]
    assert pieces == list(pairwise(edges))
    assert not list(periods(Question("q", (0, "2020-01-01"), (9, "2020-01-02")), MONTH, HOUR))
    endless = bs.Domain(at=bs.TimeAxis())
    with pytest.raises(bs.SketchError, match="ask for a shorter range"):
        next(periods(resolved(read_question(({}, {}), 0, endless, None), endless), endless, HOUR))


def test_what_does_not_fit_the_axes_is_refused_while_the_graph_is_built(pipeline):
    p = pipeline()
    days, plain = (
        days_of(p),
        p | "plain" >> (beam.Create([bs.Box(1, 2)]) | bs.BuildSketch.Globally(TEMPLATE)),
    )
    mistakes = [
        ("whole number of the axis's steps", days, {"every": 90}),
        ("one time axis", plain, {"every": 60}),
        ("no time axis to measure", plain, {"unit": "hours"}),
        ("unit must be", days, {"unit": "weeks"}),
        ("in the query 0", plain, {"queries": [(HOUR, 2 * HOUR)]}),
        ("reversed", days, {"queries": [(2 * HOUR, HOUR)]}),
        ("one value for each of the axes", days, {"queries": [({"time": HOUR}, {})]}),
    ]
    for number, (message, source, options) in enumerate(mistakes):
        with pytest.raises(bs.SketchError, match=message):
            source | f"mistake {number}" >> bs.RangeSum(**options)
