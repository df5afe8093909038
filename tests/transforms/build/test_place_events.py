"""Batches that are windowed again, WindowFns that read elements, and dead letters."""

import uuid
from decimal import Decimal

import apache_beam as beam
import numpy as np
import pandas as pd
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import (
    FixedWindows,
    IntervalWindow,
    Sessions,
    SlidingWindows,
    TimestampedValue,
    WindowFn,
)

import beam_sketches as bs
from beam_sketches.testing import same_sketch
from beam_sketches.transforms.rejects import Rejected
from beam_sketches.transforms.timed_boxes import TimedBoxes
from tests.support.beam_helpers import (
    DOMAIN,
    TEMPLATE,
    assert_windows,
    expected_windows,
    sketch_of,
    slow,
    some_boxes,
    stream_of,
)

TIMES, BOXES = [100, 101, 112, 118, 139], some_boxes(5)


def timed_batch(p, stamp=TIMES[-1]):
    batch = TimedBoxes(*map(np.array, zip(*BOXES, strict=True)), micros=np.array(TIMES) * 10**6)
    stamped = p | beam.Create([batch]) | beam.Map(lambda each: TimestampedValue(each, stamp))
    return stamped | "Coarse" >> beam.WindowInto(FixedWindows(1000))


@pytest.mark.parametrize("windows", [FixedWindows(10), SlidingWindows(30, 10), Sessions(7)])
def test_a_batch_that_is_windowed_more_finely_is_split_by_its_rows_times(pipeline, windows):
    expected = expected_windows(windows, [(None, *each) for each in zip(TIMES, BOXES, strict=True)])
    with pipeline() as p:
        batch = timed_batch(p)
        assert_windows(
            batch | bs.BuildSketch.Globally(TEMPLATE, window=windows), expected, "inside"
        )
        before = batch | beam.WindowInto(windows) | "Before" >> bs.BuildSketch.Globally(TEMPLATE)
        assert_windows(before, expected, "before")


def test_sampled_moments_split_such_a_batch_too(pipeline):
    with pipeline() as p:
        rows = timed_batch(p) | beam.WindowInto(FixedWindows(30)) | bs.SampledMoment(DOMAIN, k=1)
        masses = [(box.hi - box.lo) * box.weight for box in BOXES]
        found = rows | beam.Map(lambda row: (int(row.window_start), round(row.value)))
        assert_that(found, equal_to([(90, sum(masses[:4])), (120, masses[4])]))


def test_a_batch_that_was_stamped_anew_goes_by_that_stamp(pipeline):
    with pipeline() as p:
        sketches = timed_batch(p, 505) | bs.BuildSketch.Globally(TEMPLATE, window=FixedWindows(10))
        assert_windows(sketches, {(None, 500, 510): BOXES})


class OwnLength(beam.window.NonMergingWindowFn):
    """Windows whose length each event sets for itself."""

    def assign(self, context):
        return [IntervalWindow(context.timestamp, context.timestamp + context.element["length"])]

    def get_window_coder(self):
        return beam.coders.coders.IntervalWindowCoder()


def test_a_window_fn_that_reads_its_element_sees_the_event_or_is_refused(pipeline):
    records = [{"x": 1, "length": 10}, {"x": 2, "length": 20}]
    with pipeline() as p:
        events = p | beam.Create(records) | beam.Map(lambda each: TimestampedValue(each, 0))
        sketches = events | bs.BuildSketch.Globally(
            TEMPLATE, columns={"lo": "x"}, window=OwnLength()
        )
        assert_windows(sketches, {(None, 0, 10): [bs.Box(1, 2)], (None, 0, 20): [bs.Box(2, 3)]})
    timed = bs.BuildSketch.Globally(
        TEMPLATE, columns={"lo": "x", "timestamp": "t"}, window=OwnLength()
    )
    with pytest.raises(bs.SketchError, match="OwnLength reads its element"):
        pipeline() | beam.Create(records) | timed


class Twice(OwnLength):
    def assign(self, context: WindowFn.AssignContext):
        return [IntervalWindow(context.timestamp, context.timestamp + n) for n in (1, 2)]


def test_a_custom_window_fn_that_multiplies_events_cannot_be_replaced(pipeline):
    events = pipeline() | beam.Create(BOXES) | beam.WindowInto(Twice())
    with pytest.raises(bs.SketchError, match="count an event once for each"):
        events | bs.BuildSketch.Globally(TEMPLATE, window=FixedWindows(10))


def test_a_gap_in_one_frame_does_not_make_a_second_key(pipeline):
    frames = [pd.DataFrame({"x": [1], "user": [7]}), pd.DataFrame({"x": [2, 3], "user": [7, None]})]
    build = bs.BuildSketch.PerKey(
        TEMPLATE, columns={"lo": "x", "key": "user"}, window=FixedWindows(60)
    )
    with pipeline(streaming=True) as p:
        sketches = p | stream_of([[(1, frames[0])], 2, [(3, frames[1])]]) | build
        sevens = [bs.Box(1, 2), bs.Box(2, 3)]
        assert_windows(sketches, {(7, 0, 60): sevens, (None, 0, 60): [bs.Box(3, 4)]})


@pytest.mark.parametrize("options", [{}, slow({"fanout": 2}), slow({"stateful": True})])
def test_any_key_gives_a_sketch_or_a_dead_letter(pipeline, options):
    def pairs(_):
        odd = [object(), {"a": 1}]
        yield from ((key, BOXES[0]) for key in (*fine, Decimal(17), *odd))
        yield from ((key, bs.Boxes([1], [2])) for key in odd)

    fine = ["ann", 2**70, uuid.UUID(int=1), ("a", None), b""]
    with pipeline() as p:
        build = bs.BuildSketch.PerKey(TEMPLATE, dead_letters=True, **options)
        sketches, rejected = p | beam.Create([0]) | beam.FlatMap(pairs) | build
        assert_that(sketches, same_sketch({key: sketch_of(BOXES[:1]) for key in (*fine, 17)}))
        reasons = rejected | beam.Map(lambda letter: letter.reason[:8])
        assert_that(reasons, equal_to(["the key "] * 4), label="bad")


def test_beams_option_for_keys_without_a_steady_encoding_is_respected(pipeline):
    with pipeline(allow_non_deterministic_key_coders=True) as p:
        sketches = p | beam.Create([(2j, BOXES[0])]) | bs.BuildSketch.PerKey(TEMPLATE)
        assert_that(sketches, same_sketch({2j: sketch_of(BOXES[:1])}))


@pytest.mark.parametrize("check", ["runtime_type_check", "performance_runtime_type_check"])
@pytest.mark.parametrize("streaming", [False, True])
@pytest.mark.slow
def test_dead_letters_pass_runtime_type_checks(pipeline, check, streaming):
    def axis_of(letter: Rejected) -> str:
        return letter.axis

    hour = bs.WaveletSketch(bs.Domain(x0=bs.TimeAxis(0, 3600, epoch="s")), "4KiB")
    pairs, hours = [("a", bs.Box(9, 0)), ("a", bs.Box(0, 9))], FixedWindows(3600)
    builds = {
        "plain": bs.BuildSketch.PerKey(TEMPLATE, window=hours, fanout=2, dead_letters=True),
        "along": bs.BuildSketch.PerKey(
            hour, window=hours, along="x0", longest=60, dead_letters=True
        ),
        "state": bs.BuildSketch.PerKey(TEMPLATE, window=hours, stateful=True, dead_letters=True),
    }
    with pipeline(streaming=streaming, **{check: True}) as p:
        events = p | (
            stream_of([[(0, pair) for pair in pairs]]) if streaming else beam.Create(pairs)
        )
        events |= beam.Map(lambda pair: TimestampedValue(pair, 0)).with_output_types(object)
        events |= beam.Map(tuple).with_output_types(tuple[str, bs.Box])
        for name, build in builds.items():
            sketches, rejected = events | name >> build
            assert_that(
                sketches | f"Keys {name}" >> beam.Keys(), equal_to(["a"]), label=f"good {name}"
            )
            assert_that(
                rejected | f"Axes {name}" >> beam.Map(axis_of),
                equal_to(["x0"]),
                label=f"bad {name}",
            )
