import math
from datetime import timedelta

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger
from apache_beam.transforms.window import (
    FixedWindows,
    Sessions,
)

import beam_sketches as bs
from tests.support.answer_rows import (
    SKETCHES,
    assert_rows,
    day_number,
    days_of,
    keyed_sketches,
)
from tests.support.beam_helpers import (
    DOMAIN,
    TEMPLATE,
    batch_of,
    sketch_of,
    some_boxes,
    stream_of,
)


def comparison(row):
    start = None if row.window_start is None else float(row.window_start)
    return row.key, start, row.missing, row.distance, row.distance_upper, row.inner_product


def compared(key, start, missing, left, right):
    distance = (left - right).l2_norm()
    return key, start, missing, distance.value, distance.upper, left.inner_product(right).value


def test_two_streams_are_compared_key_by_key(pipeline):
    other = sketch_of(some_boxes(20, seed=5))
    both = compared("x", None, None, SKETCHES["x"], other)
    with pipeline() as p:
        sides = keyed_sketches(p), p | "right" >> beam.Create([("x", other)])
        alone = compared("y", None, "right", SKETCHES["y"], TEMPLATE)
        assert_rows(sides | bs.CompareSketches(), comparison, [both, alone], "all")
        assert_rows(
            sides | "skip" >> bs.CompareSketches(skip_missing=True), comparison, [both], "both"
        )


@pytest.mark.parametrize("mode", [None, "ACCUMULATING", "DISCARDING"])
def test_each_window_is_compared_with_the_one_before(pipeline, mode):
    a, b, c, d = (some_boxes(5, seed) for seed in range(4))
    steps = [
        [(1, batch_of(a))],
        2,
        [(3, batch_of(b))],
        10,
        [(11, batch_of(c))],
        20,
        [(21, batch_of(d))],
    ]
    windows = FixedWindows(10)
    if mode:
        firing = trigger.AfterWatermark(early=trigger.AfterCount(1))
        windows = beam.WindowInto(windows, firing, getattr(trigger.AccumulationMode, mode))
    first, second, third = map(sketch_of, (a + b, c, d))
    with pipeline(streaming=True) as p:
        sketches = p | stream_of(steps) | bs.BuildSketch.Globally(TEMPLATE, window=windows)
        expected = [
            compared(None, 0, "right", first, TEMPLATE),
            compared(None, 10, None, second, first),
            compared(None, 20, None, third, second),
            compared(None, 30, "left", TEMPLATE, third),
        ]
        assert_that(
            sketches | bs.CompareSketches() | "1" >> beam.Map(comparison), equal_to(expected)
        )
        lagged = sketches | "lag" >> bs.CompareSketches(lag=20, skip_missing=True)
        expected = [compared(None, 20, None, third, first)]
        assert_that(lagged | "2" >> beam.Map(comparison), equal_to(expected), label="lagged")


@pytest.mark.parametrize(
    ("kind", "measure"),
    [
        (bs.AmsSketch, "l2_norm"),
        (bs.CauchySketch, "l1_norm"),
        (bs.MomentSketch, "union_volume"),
        (bs.RectangleCountSketch, "max_depth"),
    ],
)
def test_the_distance_is_in_the_sketchs_own_measure(pipeline, kind, measure):
    template = kind(DOMAIN, "64KiB")
    left, right = template.copy().update(0, 40, 3), template.copy().update(30, 50)
    with pipeline() as p:
        sides = p | "left" >> beam.Create([left]), p | "right" >> beam.Create([right])
        distances = sides | bs.CompareSketches() | beam.Map(lambda row: row.distance)
        assert_that(distances, equal_to([getattr(left - right, measure)().value]))


def test_bad_comparisons_fail_while_the_graph_is_built(pipeline):
    events = pipeline() | beam.Create([bs.Box(1, 2)])

    def built(name, template=TEMPLATE, **options):
        return events | name >> bs.BuildSketch.Globally(template, **options)

    sketches = built("plain")
    fixed, sessions = built("fixed", window=FixedWindows(10)), built("gaps", window=Sessions(5))
    mistakes = [
        ("use a WaveletSketch", built("join", bs.JoinSketch(DOMAIN)), bs.CompareSketches),
        (
            "differ in seed",
            (sketches, built("seed", bs.WaveletSketch(DOMAIN, "4KiB", 1))),
            bs.CompareSketches,
        ),
        ("same windows", (sketches, fixed), bs.CompareSketches),
        ("sessions", sessions, bs.CompareSketches),
        ("needs fixed or sliding", sketches, bs.CompareSketches),
        ("none lies 15 s back", fixed, lambda: bs.CompareSketches(lag=15)),
    ]
    for number, (message, source, make) in enumerate(mistakes):
        with pytest.raises(bs.SketchError, match=message):
            source | f"mistake {number}" >> make()


def test_a_day_built_along_time_is_compared_with_the_one_before(pipeline, tmp_path):
    """They differ by one call for 15, 30, 60 and 60 minutes, and share 60 minutes and 15."""
    expected = [(2, round(math.sqrt(165), 6), 75)]

    def fields(row):
        return day_number(row), round(row.distance, 6), round(row.inner_product, 6)

    with pipeline() as p:
        days = days_of(p)
        days | bs.WriteSketches(tmp_path)
        assert_rows(days | bs.CompareSketches(skip_missing=True), fields, expected, "built")
    with pipeline() as p:
        stored = p | bs.ReadSketches(tmp_path)
        assert_rows(stored | bs.CompareSketches(skip_missing=True), fields, expected, "stored")


def test_a_day_of_23_hours_is_compared_with_no_other(pipeline):
    """Each call starts at noon in Paris, where the clocks went forward on 31 March."""
    starts = ["03-29T11", "03-30T11", "03-31T10", "04-01T10"]
    calls = [bs.Box(f"2024-{start}:00", f"2024-{start}:30") for start in starts]

    def fields(row):
        return (
            row.window_end.to_utc_datetime().day,
            row.missing,
            f"{row.distance:.0f}",
            row.distance_lower == 0,
        )

    with pipeline() as p:
        days = days_of(p, calls, bs.LocalDays("Europe/Paris"))
        expected = [(29, "right", "5", False), (30, None, "0", True), (2, "left", "5", False)]
        expected += [(31, "length", "nan", True), (1, "length", "nan", True)]
        assert_rows(days | bs.CompareSketches(), fields, expected, "all")
        across = days | "lag" >> bs.CompareSketches(lag=timedelta(days=2), skip_missing=True)
        assert_rows(across, fields, [(1, None, "0", True)], "across")


def test_a_pane_that_changes_nothing_repeats_no_row(pipeline):
    """A Java runner's closing pane is like the late event here that weighs nothing."""
    late = beam.WindowInto(FixedWindows(10), allowed_lateness=100)
    steps = [
        [(1, bs.Box(0, 1, 3))],
        20,
        [(2, bs.Box(0, 1, 0))],
        30,
        [(3, bs.Box(0, 1, 4))],
        40,
        500,
    ]
    with pipeline(streaming=True) as p:
        sketches = p | stream_of(steps) | bs.BuildSketch.Globally(TEMPLATE, window=late)
        rows = sketches | bs.CompareSketches(lag=200) | beam.Filter(lambda r: r.missing == "right")
        assert_that(rows | beam.Map(lambda row: round(row.distance)), equal_to([3, 7]))
