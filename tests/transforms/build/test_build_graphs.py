"""BuildSketch with `along`: a time axis that follows the window."""

from collections import defaultdict
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.metrics import MetricsFilter
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, TimestampedValue
from apache_beam.utils.windowed_value import PaneInfoTiming

import beam_sketches as bs
from beam_sketches.transforms.beam_internals import get_note
from tests.support.beam_helpers import fails, label_by_window, slow, stream_of

HOUR, DAY = 3600, 86_400
T0 = 1_709_251_200  # 1 March 2024.
HOURS = FixedWindows(HOUR)


def axis(start, end, step=60):
    return bs.TimeAxis(start, end, timedelta(seconds=step), epoch="s")


def template(length=HOUR, step=60, **more):
    return bs.WaveletSketch(bs.Domain(at=axis(0, length, step), **more), size="4KiB")


def session(first_minute, last_minute, weight=1):
    return bs.Box(T0 + 60 * first_minute, T0 + 60 * last_minute, weight)


def clipped_to_windows(keyed, spans, blank):
    """What the plain library gives for each window, if it is told to clip to it."""
    expected = {}
    for start, end in spans:
        domain = bs.Domain(
            **{**blank.domain, "at": axis(start, end, blank.domain["at"].step.seconds)}
        )
        sketches = defaultdict(lambda domain=domain: type(blank)(domain, size=blank.size))
        for key, event in keyed:
            sketches[key].update(event, clip=True)
        expected |= {(key, start, end): each for key, each in sketches.items() if not each.is_empty}
    return expected


def assert_sketches(sketches, expected, label="sketches"):
    def match(actual):
        assert sorted(place for place, _ in actual) == sorted(expected)
        for place, sketch in actual:
            assert sketch.domain == expected[place].domain
            np.testing.assert_allclose(sketch.counters, expected[place].counters, atol=1e-9)

    assert_that(sketches | f"Label {label}" >> beam.Map(label_by_window), match, label=label)


def spans(size, period, offset=0):
    return [(at, at + size) for at in range(T0 - 2 * HOUR + offset, T0 + 12 * HOUR, period)]


SESSIONS = [
    ("a", session(10, 20)),
    ("a", session(50, 130, 2)),
    ("b", session(60, 120)),
    ("b", session(119.5, 120.5)),
    ("a", bs.Box(T0 + 3 * HOUR)),
    ("b", session(5, 250, -1)),
]
WINDOWS = {
    "fixed": (HOURS, spans(HOUR, HOUR)),
    "offset": (FixedWindows(HOUR, offset=45), spans(HOUR, HOUR, 45)),
    "sliding": (SlidingWindows(HOUR, 2400), spans(HOUR, 2400)),
    "gaps": (SlidingWindows(HOUR, 2 * HOUR), spans(HOUR, 2 * HOUR)),
}


@pytest.mark.parametrize("name", WINDOWS)
def test_each_window_gets_its_part_of_each_event(pipeline, name):
    windows, bounds = WINDOWS[name]
    with pipeline() as p:
        build = bs.BuildSketch.PerKey(template(), window=windows, along="at", fanout=2)
        sketches = p | beam.Create(SESSIONS) | build
        assert get_note(sketches, "along") == "at"
        assert_sketches(sketches, clipped_to_windows(SESSIONS, bounds, template()))


@pytest.mark.parametrize("prorate", [False, True])
def test_records_and_tables_share_a_spread_weight_among_windows_on_two_axes(pipeline, prorate):
    blank = template(disk=bs.IntAxis(0, 8))
    rows = [
        {"from": T0 + 1000 * n, "to": T0 + 2700 * n + 7, "disk": n, "bytes": 900 + n}
        for n in range(6)
    ]
    columns = bs.Columns(["from", "disk"], ["to", None], "bytes", spread=True, prorate=prorate)
    expected = clipped_to_windows([(None, columns.boxes(rows))], spans(HOUR, HOUR), blank)
    with pipeline() as p:
        elements = [*rows[:2], pa.Table.from_pylist(rows[2:4]), pd.DataFrame(rows[4:])]
        events = p | beam.Create(elements).with_output_types(object)
        sketches = events | bs.BuildSketch.Globally(
            blank, columns=columns, window=HOURS, along="at"
        )
        assert_sketches(sketches, expected)
        totals = sketches | beam.Map(lambda s: s.range_sum((0, 0), (2 * T0, 8)).value)
        total = totals | beam.WindowInto(beam.window.GlobalWindows()) | beam.CombineGlobally(sum)
        assert_that(total | beam.Map(round, 6), equal_to([sum(row["bytes"] for row in rows)]))


@pytest.mark.slow
def test_the_inputs_own_windows_are_followed(pipeline):
    with pipeline() as p:
        events = p | beam.Create(SESSIONS) | beam.Map(lambda pair: TimestampedValue(pair, T0))
        sketches = events | beam.WindowInto(HOURS) | bs.BuildSketch.PerKey(template(), along="at")
        assert_sketches(sketches, clipped_to_windows(SESSIONS, spans(HOUR, HOUR), template()))


@pytest.mark.parametrize("streaming", [False, slow(True)])
def test_local_days_have_their_real_length(pipeline, streaming):
    def midnight(*day):
        return int(datetime(*day, tzinfo=ZoneInfo("Europe/Paris")).timestamp())

    days = [(2024, 3, 30), (2024, 3, 31), (2024, 10, 27), (2024, 10, 28)]
    stays = [bs.Box(midnight(*day) + HOUR, midnight(*day) + 30 * HOUR) for day in days[::2]]
    lengths = (24, 23, 25, 24)
    bounds = [
        (midnight(*day), midnight(*day) + n * HOUR) for day, n in zip(days, lengths, strict=True)
    ]
    build = bs.BuildSketch.Globally(
        template(DAY), window=bs.LocalDays("Europe/Paris"), along="at", longest=30 * HOUR
    )
    with pipeline(streaming=streaming) as p:
        steps = [step for stay in stays for step in (stay.hi, [(stay.hi, stay)])]
        sketches = p | (stream_of(steps) if streaming else beam.Create(stays)) | build
        keyed = [(None, stay) for stay in stays]
        assert_sketches(sketches, clipped_to_windows(keyed, bounds, template(DAY)))
        zones = sketches | beam.Map(lambda sketch: sketch.domain["at"].zone)
        assert_that(zones, equal_to(["Europe/Paris"] * 4))


def test_an_absurdly_long_event_is_a_bad_event(pipeline):
    batch = bs.Boxes([0, T0, T0], [T0, T0 + 60, 253_402_214_400])
    with pipeline() as p:
        build = bs.BuildSketch.Globally(template(), window=HOURS, along="at", dead_letters=True)
        sketches, rejected = p | beam.Create([batch]) | build
        good = [(None, session(0, 1))]
        assert_sketches(sketches, clipped_to_windows(good, spans(HOUR, HOUR), template()))
        faults = rejected | beam.Map(lambda letter: (letter.row, letter.axis))
        assert_that(faults, equal_to([(0, "at"), (2, "at")]))


def reported_at_their_ends(keyed):
    ends = sorted(((int(box.hi or box.lo), (key, box)) for key, box in keyed), key=lambda x: x[0])
    return [step for end, pair in ends for step in (end, [(end, pair)])]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("fixed", {}),
        slow("sliding", {}),
        slow("fixed", {"fanout": 3}),
        slow("fixed", {"stateful": True}),
    ],
)
def test_a_stream_waits_for_long_events_and_gives_one_sketch_a_window(pipeline, name, options):
    windows, bounds = WINDOWS[name]
    build = bs.BuildSketch.PerKey(
        template(), window=windows, along="at", longest=timedelta(hours=5), **options
    )
    with pipeline(streaming=True) as p:
        sketches = p | stream_of([*reported_at_their_ends(SESSIONS), T0 + DAY]) | build
        assert_sketches(sketches, clipped_to_windows(SESSIONS, bounds, template()))


@pytest.mark.slow
def test_windows_from_before_the_first_event_give_one_sketch_too(pipeline):
    keyed = [("a", session(10, 200)), ("a", session(30, 210)), ("b", session(70, 220))]
    build = bs.BuildSketch.PerKey(template(), window=HOURS, along="at", longest=4 * HOUR)
    with pipeline(streaming=True) as p:
        sketches = p | stream_of(reported_at_their_ends(keyed)) | build
        assert_sketches(sketches, clipped_to_windows(keyed, spans(HOUR, HOUR), template()))


def minutes_in(element):
    sketch = element[1] if isinstance(element, tuple) else element
    return sketch.range_sum(0, 2 * T0).value


def test_later_steps_see_the_windows_on_time_although_some_were_idle(pipeline):
    """Nothing is reported from the second hour to the fourth, and the later sum allows no delay."""
    keyed = [("a", session(10, 20)), ("b", session(70, 280)), ("c", session(130, 290))]
    build = bs.BuildSketch.PerKey(template(), window=HOURS, along="at", longest=4 * HOUR)
    with pipeline(streaming=True) as p:
        hourly = [T0 + hour * HOUR + 1 for hour in range(5, 12)]
        sketches = p | stream_of([*reported_at_their_ends(keyed), *hourly]) | build
        pairs = sketches | beam.Map(minutes_in) | beam.WindowInto(FixedWindows(2 * HOUR))
        totals = pairs | beam.CombineGlobally(sum).without_defaults()
        assert_that(totals, equal_to([10 + 50, 120 + 110, 40 + 50]))


def counters_of(result):
    found = defaultdict(int)
    for counter in result.metrics().query(MetricsFilter().with_namespace("beam_sketches"))[
        "counters"
    ]:
        found[counter.key.metric.name] += counter.committed
    return found


@pytest.mark.parametrize("longest", [None, HOUR])
@pytest.mark.parametrize("stamp", [slow("reported"), "began"])
def test_a_late_piece_is_counted_and_becomes_a_dead_letter(pipeline, longest, stamp):
    blank, now = template(user=bs.CategoryAxis(64)), T0 + 3 * HOUR + 60 - (0 if longest else HOUR)
    long = bs.Box((T0 + 1800, "ann"), (T0 + 2 * HOUR + 60, "ann"), 3)
    ancient = bs.Box((60, "bob"), (120, "bob"))
    steps = [now, [(now if stamp == "reported" else T0, ("k", long)), (now, ("k", ancient))]]
    # In one bundle, since the direct runner loses the counts of a step's later ones.
    steps[1].append((now, ("k", "nonsense")))
    build = bs.BuildSketch.PerKey(
        blank, window=HOURS, along="at", longest=longest, dead_letters=True
    )
    p = pipeline(streaming=True)
    sketches, rejected = p | stream_of(steps) | build
    assert_sketches(sketches, clipped_to_windows([("k", long)], spans(HOUR, HOUR)[4:], blank))

    def piece(start, end, user, weight):
        ends = (datetime.fromtimestamp(at, UTC).replace(tzinfo=None) for at in (start, end))
        return bs.Box(*((at, user) for at in ends), weight)

    late = [piece(T0 + 1800, T0 + HOUR, "ann", 3), piece(T0 + HOUR, T0 + 2 * HOUR, "ann", 3)]
    letters = [("k", True, box) for box in (*late, piece(60, 120, "bob", 1))]
    found = rejected | beam.Map(lambda r: (r.key, "too late" in r.reason, r.event))
    assert_that(found, equal_to([*letters, ("k", False, "nonsense")]))
    (result := p.run()).wait_until_finish()
    counters = counters_of(result)
    assert (counters["late_pieces"], counters["rejected_events"]) == (3, 4)


def test_a_late_piece_fails_a_job_that_has_no_dead_letters(pipeline):
    with fails("came too late.*longest="), pipeline(streaming=True) as p:
        events = p | stream_of([T0 + 2 * HOUR, [(T0 + 2 * HOUR, session(0, 120))]])
        events | bs.BuildSketch.Globally(template(), window=HOURS, along="at")


def test_a_window_whose_first_piece_is_late_does_not_stall_the_stream(pipeline):
    into = beam.WindowInto(HOURS, allowed_lateness=5 * HOUR)
    steps = []
    for minute, call in ((195, session(0, 56)), (249, session(117, 166))):
        steps += [T0 + 60 * minute, [(T0 + 60 * minute, call)]]
    steps += [T0 + 5 * HOUR, [(T0 + 5 * HOUR, session(290, 300))], T0 + 24 * HOUR]
    build = bs.BuildSketch.Globally(template(), window=into, along="at", longest=HOUR)
    with pipeline(streaming=True) as p:
        assert_that(p | stream_of(steps) | build | beam.Map(minutes_in), equal_to([56, 3, 46, 10]))


@pytest.mark.parametrize("early", [None, trigger.AfterCount(1)])
@pytest.mark.slow
def test_triggers_count_from_the_end_of_the_wait(pipeline, early):
    firing = trigger.AfterWatermark(early=early, late=trigger.AfterCount(1))
    into = beam.WindowInto(
        HOURS, firing, trigger.AccumulationMode.DISCARDING, allowed_lateness=HOUR
    )
    steps = []
    for minute, length in ((30, 1), (90, 2), (150, 4), (210, 8)):
        steps += [T0 + 60 * minute, [(T0 + 60 * minute, session(0, length))]]

    def match(panes):
        minutes = defaultdict(int)
        for timing, found in panes:
            minutes[timing == PaneInfoTiming.LATE] += found
        assert minutes == {False: 3, True: 4}
        assert any(timing == PaneInfoTiming.EARLY for timing, _ in panes) == (early is not None)

    build = bs.BuildSketch.Globally(
        template(), window=into, along="at", longest=HOUR, dead_letters=True
    )
    with pipeline(streaming=True) as p:
        sketches, rejected = p | stream_of(steps) | build
        panes = sketches | beam.Map(
            lambda s, pane=beam.DoFn.PaneInfoParam: (pane.timing, minutes_in(s))
        )
        assert_that(panes, match)
        lengths = rejected | beam.Map(lambda letter: (letter.event.hi - letter.event.lo).seconds)
        assert_that(lengths, equal_to([8 * 60]), label="late")


@pytest.mark.parametrize(
    ("blank", "options", "message"),
    [
        (template(), {"window": FixedWindows(DAY)}, "one window long, which is 1 day"),
        (template(step=7 * 60), {"window": HOURS}, "one window long.*1:03:00"),
        (template(step=1200), {"window": SlidingWindows(HOUR, 1800)}, "does not fit"),
        (template(DAY, 2 * HOUR), {"window": bs.LocalDays("Europe/Paris")}, "does not fit"),
        (template(), {"window": Sessions(60)}, "not Sessions"),
        (template(), {}, "not GlobalWindows"),
        (template(), {"window": HOURS, "along": "time"}, r"one of the axes \['at'\]"),
        (template(x=bs.IntAxis(0, 9)), {"window": HOURS, "along": "x"}, "needs a TimeAxis"),
        (template(), {"window": HOURS, "along": None, "longest": 60}, "give both"),
        (template(), {"window": HOURS, "longest": -1}, "longest must be"),
    ],
)
def test_windows_that_do_not_fit_are_refused_while_the_graph_is_built(
    pipeline, blank, options, message
):
    events = pipeline() | beam.Create([session(0, 1)])
    with pytest.raises(bs.SketchError, match=message):
        events | bs.BuildSketch.Globally(blank, **{"along": "at", **options})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_disorderly_stream_loses_nothing_and_repeats_no_window(pipeline, seed):
    """Bursts and silences, events far longer than declared, and elements behind the watermark."""
    random, now, steps, keyed = np.random.default_rng(seed), 0, [], []
    for _ in range(12):
        now += int(random.choice([1, 20, 70, 200, 3000]))
        ends = now + random.integers(-150, 30, 3)
        burst = [
            (str(random.choice(["a", "b"])), session(end - random.integers(1, 300), end))
            for end in ends
        ]
        steps += [T0 + 60 * now, [(int(box.hi), (key, box)) for key, box in burst]]
        keyed += burst

    def of_sketch(pair):
        return "sketch", pair[0], pair[1].domain["at"].start, minutes_in(pair)

    def of_letter(letter):
        return (
            "letter",
            letter.key,
            letter.event.lo,
            (letter.event.hi - letter.event.lo).seconds / 60,
        )

    def match(found):
        windows = [row[1:3] for row in found if row[0] == "sketch"]
        assert 0 < len(set(windows)) == len(windows) < len(found)
        for key in "ab":
            minutes = sum(box.hi - box.lo for name, box in keyed if name == key) / 60
            assert sum(row[3] for row in found if row[1] == key) == minutes

    build = bs.BuildSketch.PerKey(
        template(), window=HOURS, along="at", longest=2 * HOUR, dead_letters=True
    )
    with pipeline(streaming=True) as p:
        sketches, rejected = p | stream_of(steps) | build
        together = sketches | beam.Map(of_sketch) | beam.WindowInto(beam.window.GlobalWindows())
        assert_that((together, rejected | beam.Map(of_letter)) | beam.Flatten(), match)
