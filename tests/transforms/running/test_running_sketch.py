from datetime import timedelta
from decimal import Decimal
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import TimestampedValue

import beam_sketches as bs
from beam_sketches.transforms.running import state
from tests.support.beam_helpers import FULL, TEMPLATE, batch_of, sketch_of, some_boxes, stream_of

EVERYTHING = (0, 1000)
END = 10_000
"""The direct runner closes windows before it fires the timers that only infinity passes."""


def is_event(element):
    return isinstance(element[1], bs.Box | bs.Boxes)


def run(mixed, template=TEMPLATE, **options):
    """One stream carries events and queries, so that they share a watermark."""
    queries = mixed | "Queries" >> beam.Filter(lambda element: not is_event(element))
    return mixed | beam.Filter(is_event) | bs.RunningSketch(template, queries, **options)


def answer(row, at=beam.DoFn.TimestampParam):
    assert at.micros == row.time.micros + 1000
    return row.key, row.query_id, float(row.time), row.value


def test_a_query_sees_its_keys_events_up_to_its_own_time(pipeline):
    many = some_boxes(FULL)
    steps = [
        [
            (10, ("x", batch_of(many))),
            (15, ("x", ("early", *EVERYTHING))),
            (11, ("y", bs.Box(0, 2))),
        ],
        12,
        [(20, ("x", bs.Box(0, 100))), (15, ("x", bs.Box(0, 7))), (25, ("y", ("y", *EVERYTHING)))],
        30,
        [(500, ("x", ("cell", bs.Box(3)))), (500, ("z", ("unknown", *EVERYTHING)))],
        600,
        [(5, ("y", bs.Box(0, 3))), (700, ("y", ("after late", *EVERYTHING)))],
        END,
    ]
    expected = [
        ("x", "early", 15, sketch_of([*many, bs.Box(0, 7)]).range_sum(*EVERYTHING).value),
        ("y", "y", 25, 2),
        ("x", "cell", 500, sketch_of([*many, bs.Box(0, 7), bs.Box(0, 100)]).point(3).value),
        ("z", "unknown", 500, 0),
        ("y", "after late", 700, 5),
    ]
    with pipeline(streaming=True) as p:
        assert_that(run(p | stream_of(steps)) | beam.Map(answer), equal_to(expected))


@pytest.mark.parametrize("time", [20, 20.0005])
def test_a_query_waits_while_the_watermark_stands_at_its_time(pipeline, time):
    """An event at the watermark is not late, though some runners fire a timer there."""
    steps = [[(time, ("x", ("q", *EVERYTHING)))], 20, [(20, ("x", bs.Box(0, 5)))], END]
    with pipeline(streaming=True) as p:
        values = run(p | stream_of(steps)) | beam.Map(lambda row: row.value)
        assert_that(values, equal_to([5]))


TIMELINE = [
    (0, bs.Box(0, 1)),
    (90, bs.Box(0, 2)),
    (189, (3, *EVERYTHING)),
    (190, (0, *EVERYTHING)),
    (200, bs.Box(0, 4)),
    (400, bs.Box(0, 8)),
    (410, (8, *EVERYTHING)),
    (9000, (0, *EVERYTHING)),
]
"""With a life of 100 seconds. Each query's id is its right answer."""


@pytest.mark.parametrize("pace", ["step by step", "all at once", "bounded"])
def test_a_silent_key_expires_however_the_watermark_moves(pipeline, pace):
    timed = [(time, ("x", element)) for time, element in TIMELINE]
    with pipeline(streaming=pace != "bounded") as p:
        if pace == "bounded":
            source = p | beam.Create(timed) | beam.MapTuple(lambda at, x: TimestampedValue(x, at))
        elif pace == "all at once":
            source = p | stream_of([timed[::-1], END])
        else:
            source = p | stream_of([*(step for at in timed for step in (at[0] - 1, [at])), END])
        rows = run(source, expire_after=timedelta(seconds=100))
        expected = [("x", q[0], time, q[0]) for time, q in TIMELINE if not isinstance(q, bs.Box)]
        assert_that(rows | beam.Map(answer), equal_to(expected))


def test_a_batch_is_cut_at_each_query_and_bad_input_is_diverted(pipeline):
    table = pa.table({"k": ["x"] * 4, "t": [10, 20, 30, 30], "a": [0, 0, 0, 9], "b": [1, 2, 4, 3]})
    asked = [
        (15, ("x", (1, *EVERYTHING))),
        (30, ("x", (7, *EVERYTHING))),
        (30, ("x", ("bad", 9, 3))),
    ]
    with pipeline() as p:
        queries = (
            p
            | "Queries" >> beam.Create(asked)
            | beam.MapTuple(lambda at, q: TimestampedValue(q, at))
        )
        columns = bs.Columns("a", "b", key="k", timestamp="t")
        rows, rejected = (
            p
            | beam.Create([table])
            | bs.RunningSketch(TEMPLATE, queries, columns=columns, dead_letters=True)
        )
        assert_that(rows | beam.Map(answer), equal_to([("x", 1, 15, 1), ("x", 7, 30, 7)]))
        events = [{"k": "x", "t": 30, "a": 9, "b": 3}, ("bad", 9, 3)]
        assert_that(rejected | beam.Map(lambda letter: letter.event), equal_to(events), label="bad")


def test_a_join_sketch_answers_with_its_overlaps(pipeline):
    template, boxes = bs.JoinSketch(TEMPLATE.domain, "16KiB"), some_boxes(5)
    sketch = sketch_of(boxes, template)
    with pipeline() as p:
        queries = p | "Queries" >> beam.Create([("x", ("box", 0, 500)), ("x", ("cell", 600, None))])
        rows = p | beam.Create([("x", batch_of(boxes))]) | bs.RunningSketch(template, queries)
        expected = [
            ("box", sketch.count_overlapping(0, 500).value),
            ("cell", sketch.count_overlapping(600).value),
        ]
        assert_that(rows | beam.Map(lambda row: (row.query_id, row.value)), equal_to(expected))


def test_bad_arguments_are_refused_at_once(pipeline):
    queries = pipeline() | beam.Create([])
    with pytest.raises(bs.SketchError, match="must be a PCollection"):
        bs.RunningSketch(TEMPLATE, [])
    with pytest.raises(bs.SketchError, match="expire_after must be positive"):
        bs.RunningSketch(TEMPLATE, queries, expire_after=0)
    with pytest.raises(bs.SketchError, match="cannot answer range_sum"):
        bs.RunningSketch(bs.CauchySketch(TEMPLATE.domain), queries)


def test_a_late_query_sees_what_the_watermark_has_passed_whenever_it_comes(pipeline):
    """Events wait a minute to be added, which must not show. Each id is the right answer."""
    events = [
        (time, ("x", bs.Box(0, size))) for time, size in ((10, 1), (20, 2), (50, 4), (400, 8))
    ]
    steps = [events]
    for watermark, seen in ((15, 1), (30, 3), (45, 3), (60, 7), (200, 7), (401, 15)):
        steps += [watermark, [(5, ("x", (seen, *EVERYTHING)))]]
    with pipeline(streaming=True) as p:
        found = run(p | stream_of([*steps, END])) | beam.Map(lambda row: (row.query_id, row.value))
        assert_that(found, equal_to([(seen, seen) for seen in (1, 3, 3, 7, 7, 15)]))


def test_events_far_ahead_of_the_watermark_share_a_bounded_number_of_timers():
    seconds = np.arange(1, 5000) * 10**6
    ticks = state._with_ticks(state._Progress(passed=10**6), seconds)
    assert (len(ticks), ticks[0], ticks[-1]) == (64, 2 * 10**6, seconds[-1])


@pytest.mark.parametrize("remembers", [True, False])
@pytest.mark.slow
def test_small_steps_on_counters_give_the_librarys_answers(pipeline, monkeypatch, remembers):
    """Most steps only add to the journal, which a worker with no copy of its own must read."""
    if not remembers:
        monkeypatch.setattr(state._LiveSketches, "put", lambda *_: None)
    template = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 10**6)), "16KiB")
    boxes = [bs.Box(lo * 900, hi * 900, weight) for lo, hi, weight in some_boxes(1012)]
    steps, expected = [[(0, ("x", batch_of(boxes[:1000])))]], []
    for time in range(1, 13):
        steps += [[(time, ("x", boxes[999 + time])), (time, ("x", (time, 5, 400_000)))], time + 0.5]
        sketch = sketch_of(boxes[: 1000 + time], template)
        assert not sketch.is_exact
        expected.append((time, sketch.range_sum(5, 400_000).value))
    with pipeline(streaming=True) as p:
        rows = run(p | stream_of([*steps, END]), template)
        found = rows | beam.Map(lambda row: (row.query_id, round(row.value, 3)))
        assert_that(found, equal_to([(time, round(value, 3)) for time, value in expected]))


class Site(NamedTuple):
    name: str


@pytest.mark.parametrize("key", [Any, str, tuple[str, Any]])
def test_timers_and_state_encode_a_key_alike(pipeline, key):
    p = pipeline()
    source = p | beam.Impulse() | beam.Map(repr).with_output_types(tuple[key, Any])
    source | bs.RunningSketch(TEMPLATE, source)
    parts = p.to_runner_api().components
    (step,) = (step for step in parts.transforms.values() if step.unique_name.endswith("/Run"))
    (timer,) = beam_runner_api_pb2.ParDoPayload.FromString(
        step.spec.payload
    ).timer_family_specs.values()
    (items,) = (parts.pcollections[name].coder_id for name in step.inputs.values())
    of_state, of_timer = (
        parts.coders[parts.coders[coder].component_coder_ids[0]]
        for coder in (items, timer.timer_family_coder_id)
    )
    assert of_state == of_timer


class Unencodable:
    pass


class Touchy:
    def keys(self):
        raise RuntimeError("no keys")


def _odd_queries(_):
    good = ("q", *EVERYTHING)
    yield from [(Site("a"), good), (7.0, good), (Decimal(7), good)]
    yield from [(Unencodable(), good), ([1], good), "no pair", ("x", None), ("x", Touchy())]
    yield from [("x", ("q", "a", "b")), ("x", {"lo": 1})]


@pytest.mark.parametrize("check", [None, "runtime_type_check", "performance_runtime_type_check"])
def test_no_key_or_query_fails_the_job_with_dead_letters_on(pipeline, check):
    def events(_):
        yield from [(Site("a"), bs.Box(0, 3)), (7, bs.Box(0, 4))]
        yield from [(Unencodable(), bs.Box(0, 1)), ("x", bs.Box(9, 0)), "no pair"]

    with pipeline(**{check: True} if check else {}) as p:
        start = p | beam.Impulse()
        queries = start | beam.FlatMap(_odd_queries)
        rows, rejected = (
            start | beam.FlatMap(events) | bs.RunningSketch(TEMPLATE, queries, dead_letters=True)
        )
        found = rows | beam.Map(lambda row: (row.key, row.value))
        assert_that(found, equal_to([(Site("a"), 3), (7, 4), (7, 4)]))
        count = rejected | bs.PlainRows() | beam.combiners.Count.Globally()
        assert_that(count, equal_to([10]), label="letters")


def test_sums_come_in_a_real_unit_and_cells_as_depths(pipeline):
    day = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-03-01", "2024-03-02")), "4KiB")
    asked = [("x", ("sum", {}, {})), ("x", ("cell", timedelta(hours=10), None))]
    with pipeline() as p:
        queries = p | "Queries" >> beam.Create(asked)
        events = p | beam.Create([("x", bs.Box("2024-03-01T09:00", "2024-03-01T10:30"))])
        rows = events | bs.RunningSketch(day, queries, unit="hours")
        found = rows | beam.Map(lambda row: (row.query_id, row.value))
        assert_that(found, equal_to([("sum", 1.5), ("cell", 1)]))
