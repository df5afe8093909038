from datetime import timedelta

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that
from apache_beam.transforms import trigger, window
from apache_beam.transforms.window import (
    GlobalWindows,
)

import beam_sketches as bs
from beam_sketches.testing import same_sketch
from tests.support.answer_rows import (
    DAY,
    assert_rows,
    days_of,
    keyed_sketches,
)
from tests.support.beam_helpers import (
    DOMAIN,
    FULL,
    TEMPLATE,
    fails,
    sketch_of,
    some_boxes,
)


def test_merging_keeps_keys_or_drops_them(pipeline):
    a, b, c = (sketch_of(some_boxes(count, seed=count)) for count in (2, 3, FULL))
    with pipeline() as p:
        pairs = p | "pairs" >> beam.Create([("x", a), ("x", c), ("y", b)])
        untyped = pairs | beam.Map(lambda pair: pair).with_output_types(object)
        bare = p | "bare" >> beam.Create([a, b])
        per_key = same_sketch({"x": a + c, "y": b})
        assert_that(pairs | "1" >> bs.MergeSketches(fanout=2), per_key, label="typed")
        assert_that(untyped | "2" >> bs.MergeSketches(), per_key, label="untyped")
        assert_that(pairs | bs.MergeSketches.PerKey(), per_key, label="per key")
        assert_that(pairs | bs.MergeSketches.Globally(), same_sketch(a + b + c), label="all")
        assert_that((bare, bare) | "3" >> bs.MergeSketches(), same_sketch(2 * (a + b)), label="two")


def test_a_mismatch_is_named_on_the_worker_when_it_cannot_be_known_sooner(pipeline):
    with fails(r"differ in seed"), pipeline() as p:
        p | beam.Create([TEMPLATE, bs.WaveletSketch(DOMAIN, "4KiB", seed=1)]) | bs.MergeSketches()


def test_a_window_into_alone_repeats_no_event(pipeline):
    early = trigger.AfterWatermark(early=trigger.AfterCount(1))
    accumulate = beam.WindowInto(
        window.GlobalWindows(), early, trigger.AccumulationMode.ACCUMULATING
    )
    with pipeline() as p:
        sketches = p | beam.Create([bs.Box(1, 2)]) | bs.BuildSketch.Globally(TEMPLATE)
        waiting = (sketches, sketches) | beam.Flatten() | accumulate | beam.Reshuffle()
        merged = waiting | bs.MergeSketches()
        assert_that(merged, lambda panes: same_sketch(sketch_of([bs.Box(1, 2, 2)]))(panes[-1:]))


@pytest.mark.parametrize("fanout", [None, 3])
def test_days_add_up_to_a_daily_profile_on_the_earliest(pipeline, fanout):
    times = [("09:00", "10:30"), ("09:00", "10:00"), ("09:30", "09:45"), ("00:00", "01:00")]
    boxes = [bs.Box(f"2024-03-01T{lo}", f"2024-03-01T{hi}") for lo, hi in times]
    profile = sketch_of(
        [*boxes, bs.Box("2024-03-01T23:00", "2024-03-02")], DAY.moved(at="2024-03-01")
    )
    with pipeline() as p:
        days = days_of(p) | beam.WindowInto(GlobalWindows())
        assert_that(days | bs.MergeSketches(fanout=fanout, times="overlay"), same_sketch(profile))


def test_sketches_from_elsewhere_move_only_when_told_to(pipeline):
    days = [DAY.moved(at=day).update(f"{day}T09:00") for day in ("2024-03-02", "2024-03-01")]
    with pipeline() as p:
        assert_that(p | beam.Create(days) | bs.MergeSketches(along="at"), same_sketch(days[1] * 2))
    with fails("differ in domain"), pipeline() as p:
        p | beam.Create(days) | bs.MergeSketches()
    with pytest.raises(bs.SketchError, match="needs a TimeAxis"):
        keyed_sketches(pipeline()) | bs.MergeSketches(along="x0")


def test_days_of_each_length_get_a_profile_of_their_own(pipeline):
    calls = [bs.Box(f"2024-{day}T12:00") for day in ("03-30", "03-31", "04-01")]
    with pipeline() as p:
        days = days_of(p, calls, bs.LocalDays("Europe/Paris")) | beam.WindowInto(GlobalWindows())
        asked = days | bs.MergeSketches() | bs.RangeSum(every=timedelta(days=2))
        assert_rows(
            asked, lambda r: (float(r.end - r.start) / 3600, r.value), [(24, 2), (23, 1)], ""
        )
