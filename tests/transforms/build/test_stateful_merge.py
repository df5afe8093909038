import os
import warnings

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, TimestampedValue

import beam_sketches as bs
from beam_sketches.testing import same_sketch
from beam_sketches.transforms.build.stateful_merge import Fold
from tests.support.beam_helpers import (
    FULL,
    TEMPLATE,
    assert_windows,
    batch_of,
    expected_windows,
    sketch_of,
    slow,
    some_boxes,
    stream_of,
)
from tests.support.folded_state import fold

EVENTS = [("xy"[n % 2], 100 + 3 * n, box) for n, box in enumerate(some_boxes(20))]


@pytest.mark.parametrize("rows", [1, 30, FULL])
def test_state_stays_within_two_sketches_and_loses_nothing(rows):
    batches = [some_boxes(rows, seed) for seed in range(200)]
    (total,), most_bytes = fold(sketch_of(boxes) for boxes in batches)
    assert total == sketch_of([box for boxes in batches for box in boxes])
    assert most_bytes < 2.2 * TEMPLATE.nbytes


@pytest.mark.parametrize("streaming", [False, slow(True)])
@pytest.mark.parametrize(
    ("windows", "fanout"), [(FixedWindows(20), 3), (SlidingWindows(30, 10), None)]
)
def test_a_stateful_build_gives_each_windows_sketch(pipeline, windows, fanout, streaming):
    with pipeline(streaming=streaming) as p:
        if streaming:
            events = p | stream_of(
                [step for k, at, box in EVENTS for step in (at, [(at, (k, box))])]
            )
        else:
            events = (
                p
                | beam.Create(EVENTS)
                | beam.MapTuple(lambda k, at, box: TimestampedValue((k, box), at))
            )
        build = bs.BuildSketch.PerKey(TEMPLATE, window=windows, fanout=fanout, stateful=True)
        assert_windows(events | build, expected_windows(windows, EVENTS))


def test_a_stateful_build_of_a_whole_batch(pipeline):
    boxes = some_boxes(FULL)
    with pipeline() as p:
        events = p | beam.Create([batch_of(boxes[at::4]) for at in range(4)])
        assert_that(
            events | bs.BuildSketch.Globally(TEMPLATE, stateful=True), same_sketch(sketch_of(boxes))
        )


def test_a_stateful_build_behind_another_step_with_timers(pipeline):
    def first_box(key, _):
        return key, bs.Box(1, 2)

    with pipeline() as p:
        timed = p | beam.Create([("a", TEMPLATE)]) | Fold(str, None) | beam.MapTuple(first_box)
        sketches = timed | bs.BuildSketch.PerKey(TEMPLATE, stateful=True)
        assert_that(sketches, same_sketch({"a": sketch_of([bs.Box(1, 2)])}))


def test_a_late_event_gives_a_further_pane(pipeline):
    prompt, tardy = some_boxes(2)
    into = beam.WindowInto(FixedWindows(10), allowed_lateness=100)

    def match(panes):
        assert [pane for pane in panes if not pane.is_empty] == [
            sketch_of([prompt]),
            sketch_of([tardy]),
        ]

    with pipeline(streaming=True) as p:
        events = p | stream_of([0, [(1, prompt)], 20, [(2, tardy)], 30])
        assert_that(events | bs.BuildSketch.Globally(TEMPLATE, window=into, stateful=True), match)


def test_a_stream_is_folded_in_state_or_the_user_is_told(pipeline):
    """So the tests above cover the state itself in a stream when they run on Prism."""
    p = pipeline(streaming=True)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        p | stream_of([]) | bs.BuildSketch.Globally(TEMPLATE, window=FixedWindows(9), stateful=True)
    told = any("stateful=True is ignored" in str(each.message) for each in caught)
    folded = any(label.endswith("Fold/Add") for label in p.applied_labels)
    assert (folded, told) == ((True, False) if "PRISM_LOCATION" in os.environ else (False, True))


def test_sessions_and_early_firings_are_refused(pipeline):
    early = trigger.AfterWatermark(early=trigger.AfterCount(1))
    refused = {
        "sessions": Sessions(5),
        "early firings": beam.WindowInto(
            FixedWindows(9), early, trigger.AccumulationMode.DISCARDING
        ),
    }
    for message, window in refused.items():
        with pytest.raises(bs.SketchError, match=message):
            (
                pipeline()
                | beam.Create([])
                | bs.BuildSketch.Globally(TEMPLATE, window=window, stateful=True)
            )
