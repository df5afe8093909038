"""Every event counts once, whatever panes, windows and Flattens lie before a sum."""

import itertools
from collections import defaultdict
from copy import copy

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that
from apache_beam.transforms import trigger
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    Sessions,
    SlidingWindows,
    TimestampedValue,
)

import beam_sketches as bs
from beam_sketches.transforms.merge.totals import totals
from tests.support.beam_helpers import TEMPLATE, stream_of

ACCUMULATING, DISCARDING = (
    trigger.AccumulationMode.ACCUMULATING,
    trigger.AccumulationMode.DISCARDING,
)


def event(time, key, weight):
    """All events lie on one cell and weigh different powers of ten, so a sum shows its parts."""
    return time, (key, bs.Box(0, 1, weight))


ON_TIME = [
    [event(1, "eu", 1), event(2, "us", 10)],
    5,
    [event(6, "eu", 100)],
    65,
    [event(70, "us", 1000)],
    130,
]
LATE = [*ON_TIME, [event(3, "eu", 10_000)], 140]
END = 1000


def early(mode, lateness=0, windowfn=None):
    late = trigger.AfterCount(1) if lateness else None
    firing = trigger.AfterWatermark(early=trigger.AfterCount(1), late=late)
    return beam.WindowInto(windowfn or FixedWindows(60), firing, mode, allowed_lateness=lateness)


def build(p, window, steps=ON_TIME):
    return p | stream_of([*steps, END]) | bs.BuildSketch.PerKey(TEMPLATE, window=window)


def regions(p, windows, steps):
    """Each key's bare sketches from a grouping of its own, flattened."""
    events = p | stream_of([*steps, END]) | beam.Partition(lambda e, _: int(e[0] == "us"), 2)
    return [
        events[n]
        | f"Boxes{n}" >> beam.Values()
        | f"Build{n}" >> bs.BuildSketch.Globally(TEMPLATE, window=window)
        for n, window in enumerate(windows)
    ] | beam.Flatten()


def comes_to(expected, accumulating):
    def match(found):
        sums = defaultdict(int)
        for _, place, value in sorted(found, key=lambda pane: pane[0]):
            sums[place] = value + (0 if accumulating else sums[place])
        assert sums == expected

    return match


def _start(row):
    return None if row.window_start is None else int(row.window_start)


def assert_sums(sketches, expected, label, accumulating=None):
    """`expected` maps (key, start) to the total over that window's panes."""
    if accumulating is None:
        accumulating = sketches.windowing.accumulation_mode == ACCUMULATING
    rows = sketches | f"Ask {label}" >> bs.PointQuery([0])
    found = rows | f"Pick {label}" >> beam.Map(lambda r: (r.pane, (r.key, _start(r)), r.value))
    assert_that(found, comes_to(expected, accumulating), label=label)


def assert_left_sides(sketches, expected, label="compared"):
    """A window compared with one long ago, which is empty, is as far from it as its own total."""
    rows = sketches | label >> bs.CompareSketches(lag=600)
    left = rows | f"Left {label}" >> beam.Filter(lambda row: row.missing == "right")
    found = left | f"Pick {label}" >> beam.Map(
        lambda r: (r.pane, (r.key, _start(r)), round(r.distance))
    )
    assert_that(found, comes_to(expected, True), label=f"Check {label}")


@pytest.mark.parametrize(
    "modes", [(ACCUMULATING, ACCUMULATING), (ACCUMULATING, DISCARDING), (DISCARDING, ACCUMULATING)]
)
@pytest.mark.slow
def test_flattened_sources_each_count_once(pipeline, modes):
    expected = {(None, 0): 10_111, (None, 60): 1000}
    with pipeline(streaming=True) as p:
        both = regions(p, [early(mode, 200) for mode in modes], LATE)
        assert_left_sides(both, expected)
        assert_sums(both | bs.MergeSketches(), expected, "merged")
        assert_sums(totals(both), expected, "totals")


@pytest.mark.parametrize("mode", [ACCUMULATING, DISCARDING])
@pytest.mark.slow
def test_panes_are_rolled_up_into_longer_windows(pipeline, mode):
    expected = {("eu", 0): 101, ("us", 0): 1010}
    with pipeline(streaming=True) as p:
        longer = build(p, early(mode)) | beam.WindowInto(FixedWindows(120)) | beam.Reshuffle()
        assert_left_sides(longer, expected)
        assert_sums(longer | bs.MergeSketches(), expected, "merged")
        assert_sums(totals(longer), expected, "totals")


@pytest.mark.parametrize("fires_early", [False, True])
@pytest.mark.slow
def test_late_panes_outlive_a_window_into_that_allows_no_lateness(pipeline, fires_early):
    into = beam.WindowInto(FixedWindows(120))
    if fires_early:
        into = early(ACCUMULATING, windowfn=FixedWindows(120))
    expected = {("eu", 0): 10_101, ("us", 0): 1010}
    with pipeline(streaming=True) as p:
        longer = build(p, early(DISCARDING, 200), LATE) | into
        assert_left_sides(longer, expected)
        assert_sums(longer | bs.MergeSketches(), expected, "merged")
        assert_sums(totals(longer), expected, "totals")


def test_accumulating_keys_add_up_to_a_total_that_fires_early_and_late(pipeline):
    with pipeline(streaming=True) as p:
        total = build(p, early(ACCUMULATING, 200), LATE) | bs.MergeSketches.Globally()
        assert_sums(total, {(None, 0): 10_111, (None, 60): 1000}, "merged")
        assert_sums(total | bs.MergeSketches(), {(None, 0): 10_111, (None, 60): 1000}, "again")
        rows = total | bs.PointQuery([0])
        assert_that(rows | beam.Map(lambda row: row.timing), _has("EARLY", "LATE"))


def _has(*wanted):
    def match(found):
        assert set(wanted) <= set(found)

    return match


def test_keys_joined_by_a_users_step_are_added_up(pipeline):
    expected = {("all", 0): 111, ("all", 60): 1000}
    with pipeline(streaming=True) as p:
        joined = build(p, early(ACCUMULATING)) | beam.MapTuple(lambda _, sketch: ("all", sketch))
        assert_left_sides(joined, expected)
        assert_sums(joined | bs.MergeSketches(), expected, "merged")


def test_late_panes_of_joined_keys_do_not_replace_one_another(pipeline):
    with pipeline(streaming=True) as p:
        bare = build(p, early(ACCUMULATING, 200), LATE) | beam.Values()
        assert_left_sides(bare, {(None, 0): 10_111, (None, 60): 1000})


def test_a_filter_between_late_panes_and_a_comparison_does_no_harm(pipeline):
    with pipeline(streaming=True) as p:
        kept = build(p, early(ACCUMULATING, 200), LATE) | beam.Filter(lambda pair: pair[0] == "eu")
        assert_left_sides(kept, {("eu", 0): 10_101})


def bounded(p, window):
    timed = [element for step in ON_TIME if isinstance(step, list) for element in step]
    events = p | beam.Create(timed) | beam.MapTuple(lambda at, pair: TimestampedValue(pair, at))
    return events | beam.Values() | bs.BuildSketch.Globally(TEMPLATE, window=window)


def test_bounded_accumulating_panes_count_once(pipeline):
    with pipeline() as p:
        sketches = bounded(p, early(ACCUMULATING, 200))
        assert_left_sides(sketches, {(None, 0): 111, (None, 60): 1000})
        whole = sketches | beam.WindowInto(GlobalWindows())
        assert_sums(whole | bs.MergeSketches(), {(None, None): 1111}, "merged")


def test_overlapping_windows_are_rolled_up_from_those_that_lie_end_to_end(pipeline):
    sliding = SlidingWindows(60, 20)
    targets = {
        "global": (GlobalWindows(), {(None, None): 1111}),
        "fixed": (FixedWindows(120, offset=20), {(None, -100): 111, (None, 20): 1000}),
        "longer": (SlidingWindows(120, 60), {(None, -60): 111, (None, 0): 1111, (None, 60): 1000}),
        "same": (sliding, {(None, at): 111 if at <= 0 else 1000 for at in range(-40, 80, 20)}),
    }
    with pipeline() as p:
        sketches = bounded(p, sliding) | "Pass" >> beam.Map(lambda sketch: sketch)
        for name, (windowfn, expected) in targets.items():
            moved = sketches | name >> beam.WindowInto(windowfn)
            assert_sums(moved | f"Merge {name}" >> bs.MergeSketches(), expected, f"sums {name}")
            if name == "fixed":
                assert_left_sides(moved, expected)


def test_a_step_that_reads_the_window_may_keep_overlapping_ones_apart(pipeline):
    def by_start(sketch, window=beam.DoFn.WindowParam):
        return int(window.start), sketch

    with pipeline() as p:
        keyed = bounded(p, SlidingWindows(120, 60)) | beam.Map(by_start)
        merged = keyed | beam.WindowInto(GlobalWindows()) | bs.MergeSketches.PerKey()
        assert_sums(merged, {(-60, None): 111, (0, None): 1111, (60, None): 1000}, "kept apart")
        minutes = (
            keyed | "Minutes" >> beam.WindowInto(FixedWindows(60)) | "Each" >> bs.MergeSketches()
        )
        assert_sums(minutes, {(-60, 0): 111, (0, 60): 1111, (60, 120): 1000}, "by minute")
        longer = (
            keyed | "Longer" >> beam.WindowInto(FixedWindows(120)) | "All" >> bs.MergeSketches()
        )
        assert_sums(longer, {(-60, 0): 111, (0, 0): 1111, (60, 120): 1000}, "longer")


def test_what_cannot_be_undone_is_refused_while_the_graph_is_built(pipeline):
    events = pipeline(streaming=True) | stream_of([])
    count = iter(range(1000))

    def made(window, *steps):
        pcoll = events | f"{next(count)}" >> bs.BuildSketch.Globally(TEMPLATE, window=window)
        for step in steps:
            pcoll |= f"{next(count)}" >> step
        return pcoll

    def same():
        return beam.Map(lambda sketch: sketch)

    def hours(length=3600):
        return beam.WindowInto(FixedWindows(length))

    def ungrouped():
        return beam.FlatMapTuple(lambda _, sketches: sketches)

    regrouped = made(early(ACCUMULATING), beam.WithKeys(0), beam.GroupByKey())
    for_both = [
        made(early(ACCUMULATING, 60, Sessions(5)), hours()),
        made(SlidingWindows(60, 20), hours(100)),
        made(SlidingWindows(60, 25), hours()),
        made(SlidingWindows(60, 25), beam.WindowInto(GlobalWindows())),
        made(FixedWindows(60), beam.WindowInto(SlidingWindows(120, 60)), same(), hours()),
        regrouped | "Twice" >> beam.GroupByKey() | "Flat" >> ungrouped(),
        regrouped | "State" >> beam.GroupIntoBatches(2) | "Flatter" >> ungrouped(),
    ]
    for pcoll in for_both:
        for make in (bs.MergeSketches, lambda: bs.WriteSketches("unused")):
            with pytest.raises(bs.SketchError, match="count events twice"):
                pcoll | f"{next(count)}" >> make()
    with pytest.raises(bs.SketchError, match="count events twice"):
        for_both[0] | bs.CompareSketches()


def test_unlike_windows_are_refused_while_the_graph_is_built(pipeline, tmp_path):
    events = pipeline() | beam.Create([bs.Box(0, 1)])
    kinds = {"all": GlobalWindows(), "minutes": FixedWindows(60), "sliding": SlidingWindows(60, 20)}
    made = {n: events | n >> bs.BuildSketch.Globally(TEMPLATE, window=w) for n, w in kinds.items()}
    for one, other in itertools.permutations(made, 2):
        name = f"{one} {other}"
        both = (made[one], made[other]) | name >> beam.Flatten() | f"Pass {name}" >> beam.Map(copy)
        makes = [bs.MergeSketches, bs.CompareSketches]
        makes += [lambda: bs.WriteSketches(tmp_path)] if "all" in name else []
        for number, make in enumerate(makes):
            with pytest.raises(bs.SketchError, match="same windows"):
                both | f"{name} {number}" >> make()


@pytest.mark.parametrize(
    "window", [FixedWindows(60), SlidingWindows(60, 20), early(ACCUMULATING, 60)]
)
def test_sketches_that_are_totals_already_gain_no_step(pipeline, window):
    sketches = build(pipeline(streaming=True), window)
    assert totals(sketches) is sketches


class _HourAndDay(FixedWindows):
    def assign(self, context):
        return [*super().assign(context), *FixedWindows(86_400).assign(context)]


def test_a_users_own_overlapping_windows_are_not_added_up(pipeline):
    events = pipeline() | beam.Create([("k", bs.Box(0, 1))])
    sketches = events | bs.BuildSketch.PerKey(TEMPLATE, window=_HourAndDay(3600))
    with pytest.raises(bs.SketchError, match="count events twice"):
        sketches | beam.WindowInto(GlobalWindows()) | bs.MergeSketches()
