from datetime import datetime

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, TimestampedValue
from apache_beam.typehints.schemas import named_fields_from_element_type

import beam_sketches as bs
from tests.support.answer_rows import BOXES, SKETCHES, assert_rows, keyed_sketches, parts
from tests.support.beam_helpers import (
    DOMAIN,
    TEMPLATE,
    batch_of,
    fails,
    stream_of,
)
from tests.support.reference import grid


def test_ranges_and_points_from_lists_and_pcollections(pipeline):
    ranges, points = {"a": (10, 500), "b": (-5, 5000)}, {"a": 10, "b": 700}

    def fields(row):
        return row.key, row.window_start, row.query_id, *parts(row)

    sums, depths = (
        [
            (key, None, name, *parts(ask(sketch, query)))
            for key, sketch in SKETCHES.items()
            for name, query in queries.items()
        ]
        for queries, ask in (
            (ranges, lambda sketch, query: sketch.range_sum(*query, confidence=0.9)),
            (points, lambda sketch, query: sketch.point(query)),
        )
    )
    with pipeline() as p:
        sketches = keyed_sketches(p)
        answers = sketches | "1" >> bs.RangeSum(ranges, confidence=0.9)
        schema = dict(named_fields_from_element_type(answers.element_type))
        assert (schema["key"], schema["query_id"]) == (str, str)
        assert_rows(answers, fields, sums, "dict")
        side = p | "ranges" >> beam.Create([(name, *query) for name, query in ranges.items()])
        assert_rows(sketches | "2" >> bs.RangeSum(side, confidence=0.9), fields, sums, "side")
        side = p | "points" >> beam.Create(points.items())
        assert_rows(sketches | bs.PointQuery(side), fields, depths, "points")
        assert_rows(sketches | "3" >> bs.RangeSum([]), fields, [], "none")


def test_rows_keep_window_and_pane(pipeline):
    firing = trigger.AfterWatermark(early=trigger.AfterCount(1))
    into = beam.WindowInto(FixedWindows(10), firing, trigger.AccumulationMode.ACCUMULATING)

    def early_then_on_time(rows):
        assert all((row.key, row.window_start, row.window_end) == (None, 0, 10) for row in rows)
        assert sorted(row.pane for row in rows) == list(range(len(rows)))
        first, last = (pick(rows, key=lambda row: row.pane) for pick in (min, max))
        assert (first.timing, last.timing, last.value) == ("EARLY", "ON_TIME", 7)

    with pipeline(streaming=True) as p:
        events = p | stream_of([[(1, bs.Box(0, 3))], 2, [(3, bs.Box(0, 4))], 4])
        rows = events | bs.BuildSketch.Globally(TEMPLATE, window=into) | bs.RangeSum([(0, 1000)])
        assert_that(rows, early_then_on_time)


def test_windowed_queries_meet_the_sketches_of_their_window(pipeline):
    def stamped(p, name, pairs):
        timed = (
            p
            | name >> beam.Create(pairs)
            | f"Stamp {name}" >> beam.MapTuple(lambda at, value: TimestampedValue(value, at))
        )
        return timed | f"Window {name}" >> beam.WindowInto(FixedWindows(10))

    with pipeline() as p:
        events = stamped(p, "events", [(1, bs.Box(0, 3)), (11, bs.Box(0, 4))])
        queries = stamped(p, "queries", [(2, ("a", 0, 1000)), (12, ("b", 0, 1000))])
        rows = events | bs.BuildSketch.Globally(TEMPLATE) | bs.RangeSum(queries)
        expected = [(0, "a", 3), (10, "b", 4)]
        assert_rows(rows, lambda r: (float(r.window_start), r.query_id, r.value), expected, "rows")


def test_top_wavelets_heavy_hitters_and_any_function(pipeline):
    counts = bs.RectangleCountSketch(DOMAIN, size="16KiB")
    peaks = bs.Boxes([3, 70, 500], None, [100, -80, 1])
    hot, sketch = counts.copy().update(peaks), SKETCHES["x"]
    with pipeline() as p:
        sketches = p | beam.Create([batch_of(BOXES["x"])]) | bs.BuildSketch.Globally(TEMPLATE)
        top = [
            (rank, found.lo, found.hi, list(found.levels), *parts(found.estimate))
            for rank, found in enumerate(sketch.top_coefficients(3).coefficients)
        ]
        rows = sketches | bs.TopWavelets(3)
        assert_rows(rows, lambda r: (r.rank, r.lo, r.hi, list(r.levels), *parts(r)), top, "top")

        rows = (
            p
            | "peaks" >> beam.Create([peaks])
            | "Counts" >> bs.BuildSketch.Globally(counts)
            | bs.HeavyHitters(0.3)
        )
        hits = [(0, 3, *parts(hot.point(3))), (1, 70, *parts(hot.point(70)))]
        assert_rows(rows, lambda row: (row.rank, row.cell, *parts(row)), hits, "hits")

        rows = sketches | bs.Query(
            lambda s: {"norm": s.l2_norm(), "two": s.point([1, 2]), "seed": s.seed, "kind": s.kind}
        )
        expected = [
            ("norm", sketch.l2_norm().value, None),
            (("two", 0), sketch.point(1).value, None),
            (("two", 1), sketch.point(2).value, None),
            ("seed", 0, 0),
            ("kind", None, "wavelet"),
        ]
        assert_rows(rows, lambda row: (row.query_id, row.value, row.result), expected, "any")


def test_times_on_two_axes_pass_through_rows(pipeline):
    domain = bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02"), x=bs.FloatAxis(0, 1, 8))
    sketch = bs.RectangleCountSketch(domain, size="16KiB").update((datetime(2024, 1, 1, 5), 0.5))
    with pipeline() as p:
        rows = p | beam.Create([(("a", 1), sketch)]) | bs.HeavyHitters(0.5)
        expected = [(("a", 1), (datetime(2024, 1, 1, 5), 0.5))]
        assert_rows(rows, lambda row: (row.key, row.cell), expected, "hits")


def test_a_bad_query_is_named_on_the_worker(pipeline):
    with fails("reversed.*in the query 'b'"), pipeline() as p:
        p | beam.Create([TEMPLATE]) | bs.RangeSum({"a": (1, 2), "b": (9, 3)})


def test_bad_queries_fail_while_the_graph_is_built(pipeline):
    p = pipeline()
    events = p | beam.Create([bs.Box(1, 2)])

    def built(name, template=TEMPLATE, **options):
        return events | name >> bs.BuildSketch.Globally(template, **options)

    sketches, counts = built("plain"), built("counts", bs.RectangleCountSketch(DOMAIN))
    endless = p | stream_of([])
    mistakes = [
        ("reversed.*in the query 1", sketches, lambda: bs.RangeSum([(1, 2), (9, 3)])),
        ("one value for each of the axes", sketches, lambda: bs.RangeSum([((1, 2), (3, 4))])),
        ("a range query is", sketches, lambda: bs.RangeSum((1, 2))),
        ("use PointQuery", sketches, lambda: bs.RangeSum([bs.Box(1)])),
        ("use RangeSum", sketches, lambda: bs.PointQuery([bs.Box(1, 2)])),
        ("unexpected keyword argument 'speed'", sketches, lambda: bs.RangeSum([], speed=1)),
        ("confidence", sketches, lambda: bs.PointQuery([1], confidence=95)),
        ("use RunningSketch", sketches, lambda: bs.RangeSum(endless)),
        ("cannot answer range_sum", counts, lambda: bs.RangeSum([(1, 2)])),
        ("cannot answer heavy_hitters", sketches, lambda: bs.HeavyHitters(0.1)),
        ("threshold", counts, lambda: bs.HeavyHitters(0.0001)),
        ("k must be", sketches, lambda: bs.TopWavelets(0)),
        ("takes a function", sketches, lambda: bs.Query("l2_norm")),
        ("apply BuildSketch first", events, lambda: bs.TopWavelets(1)),
    ]
    for number, (message, source, make) in enumerate(mistakes):
        with pytest.raises(bs.SketchError, match=message):
            source | f"mistake {number}" >> make()


def test_a_join_sketch_answers_boxes_and_cells_with_its_overlaps(pipeline):
    sketch = bs.JoinSketch(DOMAIN, "16KiB").update([0, 5, 500], [10, 50, 600])
    with pipeline() as p:
        sketches = p | beam.Create([sketch])
        ranges, cells = sketches | bs.RangeSum([(8, 20)]), sketches | bs.PointQuery([550])
        assert_rows(ranges, parts, [parts(sketch.count_overlapping(8, 20))], "ranges")
        assert_rows(cells, parts, [parts(sketch.count_overlapping(550))], "cells")


def test_rows_say_when_a_search_may_have_missed_something(pipeline):
    domain, random = grid(2**30), np.random.default_rng(0)
    crowd = bs.Boxes([7, *random.integers(0, 2**30, 20_000)], None, [3000] + [1] * 20_000)
    searches = [
        (bs.WaveletSketch, bs.TopWavelets(200), lambda sketch: sketch.top_coefficients(200)),
        (bs.RectangleCountSketch, bs.HeavyHitters(0.3), lambda sketch: sketch.heavy_hitters(0.3)),
    ]
    seen = set()
    with pipeline() as p:
        for kind, transform, search in searches:
            few, full = kind(domain, "16KiB").update(7), kind(domain, "16KiB").update(crowd)
            found = {key: search(sketch) for key, sketch in (("few", few), ("full", full))}
            seen |= {result.complete for result in found.values()}
            rows = p | kind.kind >> beam.Create([("few", few), ("full", full)]) | transform
            first = rows | f"First {kind.kind}" >> beam.Filter(lambda row: row.rank == 0)
            expected = [(key, result.complete, result.floor) for key, result in found.items()]
            assert_rows(first, lambda row: (row.key, row.complete, row.floor), expected, kind.kind)
    assert seen == {True, False}


def test_any_declared_query_is_asked_by_its_name(pipeline):
    sketch = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 8))).update([0, 4], [4, 8], [1, 3])
    asked = {
        "heatmap": ({"pixels": 2, "queries": [(2, 6)]}, [(2, 4, 1), (4, 6, 3)]),
        "histogram": ({"buckets": 2}, [(0, 4, 1), (4, 8, 3)]),
        "hotspots": ({"k": 1, "width": 4}, [(4, 8, 12)]),
    }
    with pipeline() as p:
        sketches = p | beam.Create([sketch])
        for name, (arguments, expected) in asked.items():
            rows = sketches | bs.Query.Named(name, **arguments)
            assert_rows(rows, lambda row: (row.lo, row.hi, row.value), expected, name)


def test_a_named_query_is_checked_while_the_graph_is_built(pipeline):
    sketches = pipeline() | beam.Create([bs.Box(1, 2)]) | bs.BuildSketch.Globally(TEMPLATE)
    with pytest.raises(bs.SketchError, match="there is no query 'speed'"):
        bs.Query.Named("speed")
    with pytest.raises(bs.SketchError, match="takes no ranges"):
        bs.Query.Named("l2_norm", every=60)
    with pytest.raises(bs.SketchError, match=r"missing 1 required .* 'k'"):
        sketches | bs.Query.Named("hotspots")
