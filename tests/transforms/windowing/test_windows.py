import os
from collections import defaultdict

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    Sessions,
    SlidingWindows,
    TimestampCombiner,
    TimestampedValue,
)

import beam_sketches as bs
from beam_sketches.transforms.build.build_graphs import materialize_slice
from beam_sketches.transforms.windowing.windows import counts_elements
from tests.support.beam_helpers import (
    FULL,
    TEMPLATE,
    assert_windows,
    batch_of,
    expected_windows,
    label_by_window,
    sketch_of,
    some_boxes,
    stream_of,
)
from tests.support.reference import grid

ACCUMULATING, DISCARDING = (
    trigger.AccumulationMode.ACCUMULATING,
    trigger.AccumulationMode.DISCARDING,
)
COLUMNS = {"lo": "a", "hi": "b", "weight": "w", "key": "k", "timestamp": "t"}
WINDOWS = {
    "fixed": FixedWindows(20, offset=3),
    "sliding": SlidingWindows(30, 20, offset=5),
    "sessions": Sessions(7),
}
_SPLITS_SESSIONS = pytest.mark.skipif(
    "PRISM_LOCATION" in os.environ,
    reason="Prism splits a stream's open sessions when the watermark moves, for a plain sum too",
)
STREAMED = ["fixed", "sliding", pytest.param("sessions", marks=_SPLITS_SESSIONS)]
TIMES = [100, 101, 106, 112, 118, 119, 131, 133, 139, 160, 161, 165]
EVENTS = [
    (key, time + shift, box)
    for shift, key in enumerate("xy")
    for time, box in zip(TIMES, some_boxes(len(TIMES), seed=shift), strict=True)
]
EVENTS.sort(key=lambda event: event[1])


def table_of(events):
    return pa.Table.from_pylist(
        [dict(zip("ktabw", (key, time, *box), strict=True)) for key, time, box in events]
    )


def in_three_steps(make_elements):
    steps = []
    for part in (EVENTS[:7], EVENTS[7:15], EVENTS[15:]):
        steps += [part[0][1], make_elements(part)]
    return stream_of(steps)


@pytest.mark.parametrize("fanout", [None, 3])
@pytest.mark.parametrize("name", STREAMED)
def test_single_events_in_a_stream(pipeline, name, fanout):
    windows, expected = WINDOWS[name], expected_windows(WINDOWS[name], EVENTS)
    with pipeline(streaming=True) as p:
        events = p | in_three_steps(lambda part: [(time, (key, box)) for key, time, box in part])
        before = events | beam.WindowInto(windows) | bs.BuildSketch.PerKey(TEMPLATE, fanout=fanout)
        assert_windows(before, expected, "windowed before")
        inside = events | "Inside" >> bs.BuildSketch.PerKey(TEMPLATE, window=windows, fanout=fanout)
        assert_windows(inside, expected, "windowed inside")


@pytest.mark.parametrize("name", STREAMED)
def test_column_batches_in_a_stream_are_split_by_event_time(pipeline, name):
    with pipeline(streaming=True) as p:
        events = p | in_three_steps(lambda part: [(part[0][1], table_of(part))])
        sketches = events | bs.BuildSketch.PerKey(TEMPLATE, columns=COLUMNS, window=WINDOWS[name])
        assert_windows(sketches, expected_windows(WINDOWS[name], EVENTS))


@pytest.mark.parametrize("name", WINDOWS)
def test_bounded_batches_and_records_are_split_by_event_time(pipeline, name):
    windows, table = WINDOWS[name], table_of(EVENTS)
    table = table.set_column(1, "t", table["t"].cast(pa.timestamp("s", "UTC")))
    unkeyed = [(None, time, box) for _, time, box in EVENTS]
    with pipeline() as p:
        events = p | beam.Create([table[5:], *table[:5].to_pylist()]).with_output_types(object)
        keyed = events | bs.BuildSketch.PerKey(TEMPLATE, columns=COLUMNS, window=windows, fanout=2)
        assert_windows(keyed, expected_windows(windows, EVENTS), "keyed")
        whole = events | bs.BuildSketch.Globally(TEMPLATE, columns=COLUMNS, window=windows)
        assert_windows(whole, expected_windows(windows, unkeyed), "whole")


def test_a_timestamp_column_uses_the_inputs_windows_and_rejects_bad_times(pipeline):
    bad = {"k": ["x"] * 2, "t": [None, 1.7e12], "a": [1, 1], "b": [2, 2], "w": [1, 1]}
    with pipeline() as p:
        sketches, rejected = (
            p
            | beam.Create([table_of(EVENTS), pa.table(bad)])
            | beam.Map(lambda table: TimestampedValue(table, 100))
            | beam.WindowInto(WINDOWS["fixed"])
            | bs.BuildSketch.PerKey(TEMPLATE, columns=COLUMNS, dead_letters=True)
        )
        assert_windows(sketches, expected_windows(WINDOWS["fixed"], EVENTS))
        reasons = rejected | beam.Map(lambda letter: (letter.key, letter.reason[:45]))
        starts = [
            "the event time None is not a time (give a dat",
            "the event time 1700000000000.0 is not within ",
        ]
        assert_that(reasons, equal_to([("x", start) for start in starts]))


def test_an_empty_batch_can_mark_the_start_of_a_session(pipeline):
    (box,) = some_boxes(1)
    with pipeline() as p:
        sketches = (
            p
            | beam.Create([(100, bs.Boxes([], [])), (105, batch_of([box]))])
            | beam.MapTuple(lambda time, batch: TimestampedValue(batch, time))
            | beam.WindowInto(Sessions(7))
            | bs.BuildSketch.Globally(TEMPLATE)
        )
        assert_windows(sketches, {(None, 100, 112): [box]})


def test_the_timestamp_combiner_sees_the_events_own_times(pipeline):
    earliest = beam.WindowInto(
        FixedWindows(100), timestamp_combiner=TimestampCombiner.OUTPUT_AT_EARLIEST
    )
    with pipeline() as p:
        times = (
            p
            | beam.Create([table_of(EVENTS)])
            | bs.BuildSketch.PerKey(TEMPLATE, columns=COLUMNS, window=earliest)
            | beam.Map(lambda pair, at=beam.DoFn.TimestampParam: (pair[0], float(at)))
        )
        assert_that(times, equal_to([("x", 100), ("y", 101)]))


def test_a_slice_becomes_counters_once_only_if_its_windows_would():
    plane, corners = bs.WaveletSketch(grid(99, 99), "4KiB"), np.arange(80).reshape(-1, 2)
    few, more = (plane.copy().update(corners[:count], corners[:count] + 9) for count in (2, 40))
    assert next(materialize_slice(("k", sketch_of(some_boxes(FULL // 2))), 1000))[1].is_exact
    assert next(materialize_slice(("k", few), 12))[1].is_exact
    counted = next(materialize_slice(("k", more), 12))[1]
    assert more.is_exact
    assert not counted.is_exact
    assert counted == more


def panes_match(expected, accumulating, timings):
    """Checks that each window's panes come to its events, and that it fired in these ways."""
    wanted = {place: sketch_of(boxes) for place, boxes in expected.items()}

    def match(actual):
        panes = defaultdict(list)
        for _, _, (place, sketch) in sorted(actual, key=lambda pane: pane[0]):
            panes[place].append(sketch)
        assert {
            place: got[-1] if accumulating else sum(got) for place, got in panes.items()
        } == wanted
        assert timings <= {timing for _, timing, (_, sketch) in actual if sketch != TEMPLATE}

    return match


def with_pane(element, window=beam.DoFn.WindowParam, pane=beam.DoFn.PaneInfoParam):
    return pane.index, pane.timing, label_by_window(element, window)


EARLY, ON_TIME, LATE = range(3)


@pytest.mark.parametrize("mode", [ACCUMULATING, DISCARDING])
@pytest.mark.parametrize(
    ("windows", "fanout", "inside"),
    [
        (FixedWindows(20), None, False),
        (FixedWindows(20), 3, False),
        (SlidingWindows(20, 10), 3, False),
        (SlidingWindows(20, 10), None, True),
    ],
)
def test_early_and_late_panes_count_each_event_once(pipeline, windows, fanout, inside, mode):
    boxes = some_boxes(FULL)
    parts = {101: boxes[:1], 112: boxes[1:3], 103: boxes[3:-1], 114: boxes[-1:]}
    first, second, third, late = ([(time, batch_of(part))] for time, part in parts.items())
    firing = trigger.AfterWatermark(early=trigger.AfterCount(1), late=trigger.AfterCount(1))
    into = beam.WindowInto(windows, firing, mode, allowed_lateness=100)
    with pipeline(streaming=True) as p:
        events = p | stream_of([100, first, 101, second, 102, third, 140, late])
        sketches = (events if inside else events | into) | bs.BuildSketch.Globally(
            TEMPLATE, window=into if inside else None, fanout=fanout
        )
        timed = [(None, time, box) for time, part in parts.items() for box in part]
        matcher = panes_match(expected_windows(windows, timed), mode == ACCUMULATING, {EARLY, LATE})
        assert_that(sketches | beam.Map(with_pane), matcher)


@_SPLITS_SESSIONS
@pytest.mark.parametrize("fanout", [None, 3])
@pytest.mark.parametrize("mode", [ACCUMULATING, DISCARDING])
def test_sessions_that_merge_after_firing_count_each_event_once(pipeline, mode, fanout):
    a, b, bridge = some_boxes(3)
    into = beam.WindowInto(Sessions(7), trigger.AfterWatermark(early=trigger.AfterCount(1)), mode)

    def match(panes):
        whole = [pane for pane in panes if pane[2][0] == (None, 100, 117)]
        total = max(whole, key=lambda pane: pane[0])[2][1]
        if mode == DISCARDING:
            total = sum(sketch for _, _, (_, sketch) in panes)
        assert total == sketch_of([a, b, bridge])

    with pipeline(streaming=True) as p:
        events = p | stream_of([100, [(100, a)], 101, [(110, b)], 102, [(105, bridge)], 103])
        sketches = events | bs.BuildSketch.Globally(TEMPLATE, window=into, fanout=fanout)
        assert_that(sketches | beam.Map(with_pane), match)


@pytest.mark.parametrize(
    ("firing", "counts"),
    [
        (trigger.AfterWatermark(trigger.AfterProcessingTime(5), trigger.AfterCount(1)), False),
        (
            trigger.Repeatedly(
                trigger.AfterAny(trigger.AfterProcessingTime(5), trigger.AfterCount(9))
            ),
            True,
        ),
    ],
)
def test_a_count_is_found_anywhere_in_a_trigger(firing, counts):
    assert counts_elements(beam.WindowInto(FixedWindows(9), firing, DISCARDING).windowing) == counts


def test_an_event_late_for_its_slice_still_joins_the_windows_that_are_open(pipeline):
    prompt, tardy = some_boxes(2)
    with pipeline(streaming=True) as p:
        events = p | stream_of([100, [(101, prompt)], 115, [(102, tardy)], 116])
        sketches = events | bs.BuildSketch.Globally(TEMPLATE, window=SlidingWindows(30, 10))
        both = [prompt, tardy]
        assert_windows(
            sketches, {(None, 80, 110): [prompt], (None, 90, 120): both, (None, 100, 130): both}
        )


def test_a_count_trigger_counts_events_not_bundles(pipeline):
    boxes = some_boxes(3)
    into = beam.WindowInto(
        FixedWindows(20), trigger.AfterWatermark(early=trigger.AfterCount(3)), DISCARDING
    )
    with pipeline(streaming=True) as p:
        events = p | stream_of([100, [(101, box) for box in boxes], 102])
        sketches = events | into | bs.BuildSketch.Globally(TEMPLATE, fanout=2)
        matcher = panes_match({(None, 100, 120): boxes}, False, {EARLY})
        assert_that(sketches | beam.Map(with_pane), matcher)


def test_discarding_panes_can_be_accumulated_by_a_later_merge(pipeline):
    boxes, every = some_boxes(3), trigger.Repeatedly(trigger.AfterCount(1))
    with pipeline(streaming=True) as p:
        totals = (
            p
            | stream_of([[(1, boxes[0])], 2, [(3, boxes[1])], 4, [(5, boxes[2])], 6])
            | bs.BuildSketch.Globally(
                TEMPLATE, window=beam.WindowInto(GlobalWindows(), every, DISCARDING)
            )
            | beam.WindowInto(GlobalWindows(), every, ACCUMULATING)
            | bs.MergeSketches()
        )

        def grows_to_the_total(actual):
            assert max(actual, key=lambda sketch: sketch.range_sum(0, 1000).value) == sketch_of(
                boxes
            )

        assert_that(totals, grows_to_the_total)


def test_thin_slices_of_few_events_stay_events(pipeline):
    """A slice is one second here, and lies in two or three windows, not in 201."""
    with pipeline() as p:
        held = (
            p
            | beam.Create([bs.Box(1, 5)])
            | beam.Map(lambda box: TimestampedValue(box, 150))
            | bs.BuildSketch.Globally(TEMPLATE, window=SlidingWindows(201, 100))
            | beam.Map(lambda sketch: sketch.is_exact)
        )
        assert_that(held, equal_to([True, True]))
