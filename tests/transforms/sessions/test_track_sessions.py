"""TrackSessions in pipelines. `make test-prism` runs these on Prism too."""

from datetime import UTC, datetime

import apache_beam as beam
import pyarrow as pa
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import FixedWindows, GlobalWindows, SlidingWindows
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from tests.support import session_reference as reference
from tests.support.beam_helpers import fails, slow, stream_of
from tests.support.session_reference import FIELDS, SPAN, T0, record
from tests.transforms.build.test_build_graphs import counters_of

FEW = {"phases": [Phase.generate], "suppress_health_check": list(HealthCheck)}
"""A pipeline takes too long to shrink."""


@st.composite
def crowds(draw):
    """Several histories under ids of their own, shuffled, and some records twice."""
    histories = draw(st.lists(reference.some_records(("p", "q")), min_size=4, max_size=4))
    rows = [{**row, "id": f"{row['id']}{n}"} for n, each in enumerate(histories) for row in each]
    return draw(st.permutations(rows + rows[::3]))


def assert_depths(sessions, rows, timeout, step=15, window=30):
    build = bs.BuildSketch.PerKey(
        reference.template(window, step), window=FixedWindows(window), along="at"
    )
    found = sessions | build | beam.FlatMapTuple(reference.depths_in)
    assert_that(found, equal_to(list(reference.true_depths(rows, timeout, step).items())))


def mixed(rows):
    """Half as single dicts, and half as one batch."""
    half = [{"site": None, "rate": None, **row} for row in rows[::2]]
    return [*rows[1::2], pa.Table.from_pylist(half)] if rows else []


@settings(max_examples=3, **FEW)
@given(crowds(), reference.TIMEOUTS)
def test_bounded_records_follow_the_rule(pipeline, rows, timeout):
    with pipeline() as p:
        elements = p | beam.Create(mixed(rows)).with_output_types(object)
        assert_depths(elements | bs.TrackSessions(**FIELDS, timeout=timeout), rows, timeout)


def script(rows, watermarks, behind=0):
    """Each record comes before the watermark, less `behind`, passes it, and many far sooner."""
    steps, left = [], rows
    for watermark in sorted(watermarks):
        now = [row for n, row in enumerate(left) if row["at"] < T0 + watermark or n % 4 == 0]
        left = [row for row in left if not any(row is each for each in now)]
        steps += [[(T0 + SPAN, each) for each in mixed(now)], T0 + watermark + behind]
    steps.append([(T0 + SPAN, each) for each in mixed(left)])
    return stream_of([step for step in steps if step != []])


@pytest.mark.slow
@settings(max_examples=6, **FEW)
@given(
    crowds(),
    reference.TIMEOUTS,
    st.sets(st.integers(0, 15).map(lambda n: 10 * n), min_size=2, max_size=4),
    st.sampled_from([{}, {"every": 20}, {"every": 30, "delay": 45}]),
)
def test_a_stream_follows_the_rule(pipeline, rows, timeout, watermarks, options):
    track = bs.TrackSessions(**FIELDS, timeout=timeout, shards=3, **options)
    with pipeline(streaming=True) as p:
        assert_depths(p | script(rows, watermarks, options.get("delay", 0)) | track, rows, timeout)


def test_an_open_session_counts_in_a_window_as_it_closes(pipeline):
    """A probe for the first minute is dropped, so that window had closed before the stop came."""
    start, stop = record(1, 20), record(1, 150, "stop")
    probes = [(T0 + 61, T0 + 1), (T0 + 61, T0 + 61)]
    steps = [T0 + 40, [(T0 + 40, start)], T0 + 61, probes, T0 + 150, [(T0 + 150, stop)]]
    track = bs.TrackSessions(id="id", time="at", end={"kind": "stop"}, timeout=86_400)
    build = bs.BuildSketch.Globally(reference.template(60, 1), window=FixedWindows(60), along="at")
    with pipeline(streaming=True) as p:
        stream = p | stream_of(steps) | beam.Map(lambda each: each).with_output_types(object)
        sketches = stream | "Records" >> beam.Filter(lambda x: isinstance(x, dict)) | track | build
        seconds = sketches | beam.Map(lambda sketch: sketch.range_sum(0, 2 * T0).value)
        stamped = stream | beam.FlatMap(
            lambda at: [beam.window.TimestampedValue(1000.0, at)] if isinstance(at, int) else []
        )
        minutes = [
            each | f"Minutes{n}" >> beam.WindowInto(FixedWindows(60))
            for n, each in enumerate((seconds, stamped))
        ]
        totals = minutes | beam.Flatten() | beam.CombineGlobally(sum).without_defaults()
        assert_that(totals, equal_to([40, 1060, 30]))


@pytest.mark.parametrize("delay", [0, slow(30)])
def test_late_and_bad_records_are_dead_letters(pipeline, delay):
    prompt, late, ancient = record(1, 125, rate=2), record("x", 110), record(7, -T0, "stop")
    now = T0 + 130 + delay
    steps = [[(T0, record(2, 0, "stop"))], now]
    steps.append([(now, each) for each in (prompt, late, ancient, {"id": 3})])
    track = bs.TrackSessions(**FIELDS, timeout=20, delay=delay, dead_letters=True)
    with pipeline(streaming=True) as p:
        sessions, rejected = p | stream_of(steps) | track
        assert_depths(sessions, [prompt], 20, window=60)

        def read_back(each):
            return {**each, "at": datetime.fromtimestamp(each["at"], UTC).replace(tzinfo=None)}

        letters = rejected | beam.Map(lambda r: (r.key, "too late" in r.reason, r.event))
        expected = [
            ("a", True, {**read_back(late), "kind": None}),
            (None, True, {**read_back(ancient), "site": None}),
            (None, False, {"id": 3}),
        ]
        assert_that(letters, equal_to(expected), label="letters")


def test_without_dead_letters_a_late_or_bad_record_fails_the_job(pipeline):
    track = bs.TrackSessions(**FIELDS, timeout=20)
    with fails("came too late.*delay="), pipeline(streaming=True) as p:
        p | stream_of([T0 + 60, [(T0 + 60, record(1, 59))]]) | track
    with fails("has no id.*in {"), pipeline() as p:
        p | beam.Create([record(None, 0)]) | track


def test_odd_sessions_and_bad_rows_are_counted(pipeline):
    rows = [
        record(1, 0),
        record(1, 5, "stop"),
        record(2, 50),
        record(3, 9, "stop"),
        record(None, 1),
    ]
    p = pipeline()
    twice = p | beam.Create([pa.Table.from_pylist(rows), {"id": [1], "at": [1, 2]}])
    twice |= beam.WindowInto(SlidingWindows(2, 1))
    sessions, rejected = twice | bs.TrackSessions(**FIELDS, timeout=20, dead_letters=True)
    assert isinstance(sessions.windowing.windowfn, GlobalWindows)
    assert_depths(sessions, rows[:4], 20)
    assert_that(rejected | beam.Map(lambda r: r.row), equal_to([4, None] * 2), label="letters")
    (result := p.run()).wait_until_finish()
    counters = counters_of(result)
    assert (counters["unmatched_session_ends"], counters["timed_out_sessions"]) == (1, 1)


def test_heartbeats_within_a_cell_count_once_in_a_plain_combiner(pipeline):
    beats = [{"id": 1, "at": T0 + second, "rate": second} for second in range(5, 60, 10)]
    with pipeline() as p:
        track = bs.TrackSessions(id="id", time="at", timeout=15, weight="rate")
        combine = beam.CombineGlobally(bs.SketchCombineFn(reference.template(120, 60)))
        sketch = p | beam.Create(beats) | track | combine
        assert_that(sketch | beam.Map(lambda s: s.peak().estimate.value), equal_to([55]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timeout": 0}, "timeout must be positive"),
        ({"end": "stop"}, "a field and its value"),
        ({"end": {"kind": []}}, "needs a value"),
        ({"id": []}, "at least one field"),
        ({"time": None}, "must be text"),
        ({"every": 0.0105}, "whole milliseconds"),
        ({"delay": -1}, "delay must be"),
        ({"shards": 0}, "shards"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, message):
    with pytest.raises(bs.SketchError, match=message):
        bs.TrackSessions(**{"id": "id", "time": "at", "timeout": 60, **options})
