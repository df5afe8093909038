from datetime import datetime, timedelta

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that

import beam_sketches as bs
from beam_sketches.testing import ExactSketch, holds_truth
from tests.support.answer_rows import (
    SKETCHES,
    assert_rows,
    days_of,
    keyed_sketches,
    parts,
)
from tests.support.beam_helpers import DOMAIN, FULL, TEMPLATE, batch_of, some_boxes


def test_means_peaks_and_quantiles_are_the_librarys(pipeline):
    ranges = {"a": (10, 500), "none": (2000, 3000)}
    asked = [
        (key, sketch, name, ends)
        for key, sketch in SKETCHES.items()
        for name, ends in ranges.items()
    ]
    assert {sketch.is_exact for sketch in SKETCHES.values()} == {True, False}
    with pipeline() as p:
        sketches = keyed_sketches(p)
        means = [(key, name, *parts(sketch.mean(*ends))) for key, sketch, name, ends in asked]
        assert_rows(
            sketches | bs.RangeMean(ranges),
            lambda r: (r.key, r.query_id, *parts(r)),
            means,
            "means",
        )

        found = [(key, name, sketch.peak(*ends)) for key, sketch, name, ends in asked]
        peaks = [(key, name, peak.at, *parts(peak.estimate)) for key, name, peak in found]
        assert_rows(
            sketches | bs.RangePeak(ranges),
            lambda r: (r.key, r.query_id, r.at, *parts(r)),
            peaks,
            "peaks",
        )

        quantiles = [
            (key, name, q, *parts(sketch.quantiles(q, None, *ends)))
            for key, sketch, name, ends in asked
            for q in (0.1, 0.5)
        ]
        rows = sketches | bs.RangeQuantiles([0.1, 0.5], queries=ranges)
        assert_rows(rows, lambda r: (r.key, r.query_id, r.share, *parts(r)), quantiles, "quantiles")


def test_each_days_peak_and_median_come_in_real_times(pipeline):
    with pipeline() as p:
        days = days_of(p)
        peaks = [(datetime(2024, 3, 1, 9), 1), (datetime(2024, 3, 2, 9, 30), 2)]
        assert_rows(days | bs.RangePeak(), lambda row: (row.at, row.value), peaks, "peaks")
        medians = [datetime(2024, 3, 1, 10, 14), datetime(2024, 3, 2, 9, 7)]
        assert_rows(days | bs.RangeQuantiles(0.5), lambda row: row.value, medians, "medians")
        halves = days | bs.RangeMean(every=timedelta(hours=12))
        assert_rows(halves, lambda row: round(row.value * 720), [90, 60, 135, 0], "means")


def test_mistakes_fail_while_the_graph_is_built(pipeline):
    events = pipeline() | beam.Create([bs.Box(1, 2)])
    sketches = events | bs.BuildSketch.Globally(TEMPLATE)
    joins = events | "joins" >> bs.BuildSketch.Globally(bs.JoinSketch(DOMAIN))
    mistakes = [
        ("cannot answer mean", joins, bs.RangeMean),
        ("cannot answer peak", joins, bs.RangePeak),
        ("unexpected keyword argument 'unit'", joins, lambda: bs.RangeSum(unit="real")),
        ("unexpected keyword argument 'unit'", sketches, lambda: bs.RangeMean(unit="real")),
        ("q must be", sketches, lambda: bs.RangeQuantiles(50)),
        ("ordered axis", sketches, lambda: bs.RangeQuantiles(0.5, "y")),
    ]
    for number, (message, source, make) in enumerate(mistakes):
        with pytest.raises(bs.SketchError, match=message):
            source | f"mistake {number}" >> make()


def test_a_digest_is_merged_and_asked_like_any_sketch_but_not_compared(pipeline):
    template, boxes = bs.BoxDigest(DOMAIN, "1KiB"), some_boxes(FULL)
    truth = ExactSketch(DOMAIN).update(batch_of(boxes))
    with pipeline() as p:
        events = p | beam.Create([(n % 2, batch_of(boxes[n::4])) for n in range(4)])
        digest = events | bs.BuildSketch.PerKey(template) | bs.MergeSketches.Globally()
        asked = p | "Asked" >> beam.Create([(0, ("q", 100, 700))])
        truths = {
            "sum": (digest | bs.RangeSum([(100, 700)]), truth.range_sum(100, 700).value),
            "mean": (digest | bs.RangeMean([(100, 700)]), truth.range_sum(100, 700).value / 600),
            "point": (digest | bs.PointQuery([500]), truth.point(500).value),
            "peak": (digest | bs.RangePeak(), truth.max_depth().value),
            "running": (
                events | bs.RunningSketch(template, asked),
                ExactSketch(DOMAIN).update(batch_of(boxes[::2])).range_sum(100, 700).value,
            ),
        }
        for name, (rows, value) in truths.items():
            assert_that(rows, holds_truth(value), label=name)
        with pytest.raises(
            bs.SketchError, match=r"BoxDigest gives no distance.*use a WaveletSketch"
        ):
            (digest, digest) | bs.CompareSketches()
