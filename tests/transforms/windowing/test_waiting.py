"""`longest=` keeps the watermark behind, so no window is late for the steps that follow."""

import time

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows

import beam_sketches as bs
from tests.support.beam_helpers import slow, stream_of
from tests.transforms.build.test_build_graphs import (
    DAY,
    HOUR,
    HOURS,
    T0,
    minutes_in,
    reported_at_their_ends,
    session,
    template,
)

DISCARDING = trigger.AccumulationMode.DISCARDING
EARLY = beam.WindowInto(HOURS, trigger.AfterWatermark(early=trigger.AfterCount(1)), DISCARDING)


def strict_totals(sketches, seconds):
    """(window's hour, minutes), from a sum that drops whatever is late."""
    return (
        sketches
        | beam.Map(minutes_in)
        | beam.WindowInto(FixedWindows(seconds))
        | beam.CombineGlobally(sum).without_defaults()
        | beam.Map(lambda total, w=beam.DoFn.WindowParam: ((int(w.start) - T0) // HOUR, total))
    )


@pytest.mark.parametrize(
    ("window", "options"),
    [
        (HOURS, {}),
        (EARLY, {}),
        slow(EARLY, {"fanout": 2}),
        slow(beam.WindowInto(HOURS, trigger.AfterWatermark(), DISCARDING), {}),
        slow(beam.WindowInto(HOURS, trigger.AfterAll(trigger.AfterWatermark()), DISCARDING), {}),
    ],
)
def test_no_window_is_late_at_the_start_or_after_a_silence(pipeline, window, options):
    calls = [("a", session(60 * hour + 30, 60 * hour + 135)) for hour in (0, 40)]
    build = bs.BuildSketch.PerKey(
        template(), window=window, along="at", longest=2 * HOUR, **options
    )
    expected = [(hour + n, each) for hour in (0, 40) for n, each in enumerate([30, 60, 15])]
    with pipeline(streaming=True) as p:
        sketches = p | stream_of(reported_at_their_ends(calls)) | build | beam.Reshuffle()
        assert_that(strict_totals(sketches, HOUR), equal_to(expected))


def assert_only_probe(sketches, stream, expected):
    """Groups the stream's numbers by the hour that they name, behind the sketches' watermark."""
    probes = stream | "Probes" >> beam.Filter(lambda each: isinstance(each, int))
    stamped = probes | "Stamp" >> beam.Map(lambda at: beam.window.TimestampedValue(at, at))
    silent = sketches | "Silent" >> beam.FlatMap(lambda _: ())
    both = [
        each | f"Hours{n}" >> beam.WindowInto(HOURS) for n, each in enumerate((stamped, silent))
    ]
    survivors = both | beam.Flatten() | beam.WithKeys(0) | beam.GroupByKey()
    assert_that(survivors | beam.FlatMap(lambda group: group[1]), equal_to([expected]))


@pytest.mark.parametrize("live", [slow(False), True])
def test_the_watermark_moves_on_in_a_silence(pipeline, live):
    """A probe for a window that should have closed is dropped, and one within the wait is not."""
    now = int(time.time()) // HOUR * HOUR + HOUR if live else T0 + 2 * DAY
    steps = [] if live else reported_at_their_ends([("a", session(0, 10))])
    closed, waiting = now - 9 * HOUR, now - HOUR
    steps += [now, [(now, closed), (now, waiting)]]
    build = bs.BuildSketch.PerKey(template(), window=HOURS, along="at", longest=2 * HOUR)
    with pipeline(streaming=True) as p:
        stream = p | stream_of(steps) | beam.Map(lambda each: each).with_output_types(object)
        sketches = stream | "Calls" >> beam.Filter(lambda each: isinstance(each, tuple)) | build
        assert_only_probe(sketches, stream, waiting)


@pytest.mark.parametrize("stray", [slow("its own"), "another's"])
def test_a_late_piece_is_a_dead_letter_whatever_the_timestamps(pipeline, stray):
    now, far = T0 + 5 * HOUR, T0 + 50 * 365 * DAY
    stamps = (far, now) if stray == "its own" else (now, far)
    ancient = bs.Box(-200 * 365 * DAY, -200 * 365 * DAY + 120)
    steps = [now, [*zip(stamps, (session(0, 20), session(300, 301)), strict=True), (0, ancient)]]
    build = bs.BuildSketch.Globally(
        template(), window=HOURS, along="at", longest=600, dead_letters=True
    )
    with pipeline(streaming=True) as p:
        sketches, rejected = p | stream_of(steps) | build
        assert_that(sketches | beam.Map(minutes_in), equal_to([1]))
        lengths = rejected | beam.Map(lambda letter: (letter.event.hi - letter.event.lo).seconds)
        assert_that(lengths, equal_to([1200, 120]), label="late")
