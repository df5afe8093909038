import os
import warnings

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, GlobalWindows, Sessions, SlidingWindows
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming, WindowedValue

import beam_sketches as bs
from beam_sketches.storage.families import Member
from beam_sketches.testing import same_sketch
from beam_sketches.transforms.merge import totals
from tests.support.beam_helpers import (
    TEMPLATE,
    assert_windows,
    fails,
    sketch_of,
    some_boxes,
    stream_of,
)

A, B, C = some_boxes(3)


def test_one_bare_sketch_is_a_file_that_the_library_opens(pipeline, tmp_path):
    path = tmp_path / "new" / "one[1].sketch.gz"
    with pipeline() as p:
        p | beam.Create([A, B]) | bs.BuildSketch.Globally(TEMPLATE) | bs.WriteSketches(path)
    assert os.listdir(path.parent) == [path.name]
    assert bs.load(path) == sketch_of([A, B])
    with pipeline() as p:
        assert_that(p | bs.ReadSketches(path), same_sketch(sketch_of([A, B])))


def test_keys_stay_in_the_folder_and_come_back_as_they_were(pipeline, tmp_path):
    texts = ["../up", "/root", "NA", "007", "8", "JFK", "jfk", "é*", "long" * 99, "b,2"]
    texts += [7, -2.5, None, True, b"\xff", ("a", 1), ("é", ("x,y", None))]
    sketches = {key: sketch_of(some_boxes(2, seed)) for seed, key in enumerate(texts)}
    with pipeline() as p:
        p | beam.Create(sketches.items()) | bs.WriteSketches(tmp_path / "family")
    assert os.listdir(tmp_path) == ["family"]
    expected = same_sketch(sketches)
    with pipeline() as p:
        assert_that(p | bs.ReadSketches(tmp_path / "family"), expected)
        assert_that(p | "glob" >> bs.ReadSketches(f"{tmp_path}/fam*/*"), expected, label="globbed")


@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        (FixedWindows(10, 1), {(11, 21): [A, B], (31, 41): [C]}),
        (SlidingWindows(20, 10), {(0, 20): [A, B], (10, 30): [A, B], (20, 40): [C], (30, 50): [C]}),
        (Sessions(5), {(12, 19): [A, B], (33, 38): [C]}),
    ],
)
def test_sketches_come_back_in_their_windows(pipeline, tmp_path, windows, expected):
    records = [
        dict(zip("tabw", (at, *box), strict=True)) for at, box in ((12, A), (14, B), (33, C))
    ]
    build = bs.BuildSketch.Globally(
        TEMPLATE, columns=bs.Columns(*"abw", timestamp="t"), window=windows
    )
    with pipeline() as p:
        p | beam.Create(records) | build | bs.WriteSketches(tmp_path)
    with pipeline() as p:
        merged = p | bs.ReadSketches(tmp_path) | bs.MergeSketches()
        assert_windows(merged, {(None, *window): boxes for window, boxes in expected.items()})


@pytest.mark.parametrize("mode", ["ACCUMULATING", "DISCARDING"])
def test_a_windows_files_add_up_whatever_its_panes(pipeline, tmp_path, mode):
    firing = trigger.AfterWatermark(early=trigger.AfterCount(1))
    into = beam.WindowInto(FixedWindows(10), firing, getattr(trigger.AccumulationMode, mode))
    with pipeline(streaming=True) as p:
        events = p | stream_of([[(1, ("k", A))], 2, [(3, ("k", B))], 4, [(5, ("k", C))]])
        events | bs.BuildSketch.PerKey(TEMPLATE, window=into) | bs.WriteSketches(tmp_path)
    with pipeline() as p:
        assert_windows(p | bs.ReadSketches(tmp_path), {("k", 0, 10): [A, B, C]})


def test_sketches_that_would_share_a_file_are_refused(pipeline, tmp_path):
    with fails("several sketches would be written"), pipeline() as p:
        p | beam.Create([(1, TEMPLATE), ("1", TEMPLATE)]) | bs.WriteSketches(tmp_path)
    assert not os.listdir(tmp_path)


def test_missing_and_damaged_files_are_named(pipeline, tmp_path):
    with pytest.raises(FileNotFoundError, match="no sketches"):
        pipeline() | bs.ReadSketches(tmp_path)
    (tmp_path / "cut.sketch").write_bytes(TEMPLATE.to_bytes()[:-1])
    with fails(r"cut\.sketch: the sketch is truncated"), pipeline() as p:
        p | bs.ReadSketches(tmp_path)


def test_a_window_from_milliseconds_taken_as_seconds_is_refused_by_name(pipeline, tmp_path):
    with fails("give the events timestamps"), pipeline() as p:
        (
            p
            | beam.Create([bs.Box(1, 2)])
            | beam.Map(lambda box: beam.window.TimestampedValue(box, 1_700_000_000_000))
            | bs.BuildSketch.Globally(TEMPLATE, window=FixedWindows(60))
            | bs.WriteSketches(tmp_path)
        )


def early(mode, length=10):
    firing = trigger.AfterWatermark(early=trigger.AfterCount(1))
    return beam.WindowInto(FixedWindows(length), firing, getattr(trigger.AccumulationMode, mode))


THREE_PANES = [[(1, ("k", A))], 2, [(3, ("k", B))], 4, [(5, ("k", C))]]


@pytest.mark.parametrize("mode", ["ACCUMULATING", "DISCARDING"])
def test_panes_that_pass_a_window_into_count_once(pipeline, tmp_path, mode):
    with pipeline(streaming=True) as p:
        built = p | stream_of(THREE_PANES) | bs.BuildSketch.PerKey(TEMPLATE, window=early(mode))
        built | beam.WindowInto(FixedWindows(20)) | bs.WriteSketches(tmp_path)
    (path,) = tmp_path.iterdir()
    assert bs.load(path) == sketch_of([A, B, C])


def test_flattened_streams_do_not_overwrite_each_other(pipeline, tmp_path):
    with pipeline(streaming=True) as p:
        events = p | stream_of(THREE_PANES)
        both = [
            events | name >> bs.BuildSketch.PerKey(TEMPLATE, window=FixedWindows(10))
            for name in ("one", "other")
        ]
        both | beam.Flatten() | bs.WriteSketches(tmp_path)
    (path,) = tmp_path.iterdir()
    assert bs.load(path) == sketch_of([A, B, C] * 2)


def test_a_replay_in_fewer_panes_counts_nothing_twice(pipeline, tmp_path):
    for steps in (THREE_PANES, [[(1, ("k", A)), (3, ("k", B)), (5, ("k", C))]]):
        with pipeline(streaming=True) as p:
            build = bs.BuildSketch.PerKey(TEMPLATE, window=early("DISCARDING"))
            p | stream_of(steps) | build | bs.WriteSketches(tmp_path)
    with pipeline() as p:
        assert_windows(p | bs.ReadSketches(tmp_path), {("k", 0, 10): [A, B, C]})


def test_a_file_for_each_pane_is_still_read_and_gives_way_to_the_whole(pipeline, tmp_path):
    for pane, box in ((0, A), (1, B), (3, C)):
        sketch_of([box]).save(tmp_path / Member("k", None, pane).file_name)
    with pipeline() as p:
        assert_that(p | bs.ReadSketches(tmp_path), same_sketch({"k": sketch_of([A, B, C])}))
    with pipeline() as p:
        p | beam.Create([("k", sketch_of([A]))]) | bs.WriteSketches(tmp_path)
    assert os.listdir(tmp_path) == ["key=k.sketch"]


def test_days_that_are_read_back_still_follow_their_windows(pipeline, tmp_path):
    day = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02")))
    with pipeline() as p:
        events = p | beam.Create([bs.Box("2024-01-01T23:00", "2024-01-02T02:00")])
        build = bs.BuildSketch.Globally(day, window=FixedWindows(86_400), along="at")
        events | build | bs.WriteSketches(tmp_path)
    with pipeline() as p:
        days = p | bs.ReadSketches(tmp_path) | beam.WindowInto(beam.window.GlobalWindows())
        minutes = days | bs.MergeSketches() | beam.Map(lambda s: s.mean().value * 1440)
        assert_that(minutes | beam.Map(round), equal_to([180]))


class _LaterPaneFirst(beam.DoFn):
    """Delivers two panes as Prism sometimes does."""

    def process(self, _, window=beam.DoFn.WindowParam, pane=beam.DoFn.PaneInfoParam):
        for index, boxes in [(1, [A, B]), (0, [A])] if pane.is_first else []:
            made = PaneInfo(not index, False, PaneInfoTiming.LATE, index, index)
            yield WindowedValue(("k", sketch_of(boxes)), window.max_timestamp(), (window,), made)


@pytest.mark.parametrize("windows", [FixedWindows(10), Sessions(10)])
def test_a_pane_that_is_overtaken_does_not_replace_its_successor(
    pipeline, tmp_path, monkeypatch, windows
):
    monkeypatch.setattr(totals, "totals", lambda sketches: sketches | beam.ParDo(_LaterPaneFirst()))
    into = beam.WindowInto(windows, allowed_lateness=100)
    with pipeline(streaming=True) as p:
        events = p | stream_of([[(0, ("k", A))], 50])
        events | bs.BuildSketch.PerKey(TEMPLATE, window=into) | bs.WriteSketches(tmp_path)
    assert [bs.load(path) for path in tmp_path.iterdir()] == [sketch_of([A, B])]


@pytest.mark.parametrize(
    ("dates", "compared"),
    [
        (["03-29", "03-30", "03-31", "04-01", "04-02"], ["03-29T23", "04-01T22"]),
        (["03-29", "03-30", "04-01", "04-02"], ["03-29T23", "04-01T22"]),
    ],
)
def test_stored_local_days_are_compared_with_the_day_before(pipeline, tmp_path, dates, compared):
    day = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02")), "4KiB")
    calls = [bs.Box(f"2024-{at}T09:00", f"2024-{at}T09:09", n) for n, at in enumerate(dates, 1)]
    build = bs.BuildSketch.Globally(day, window=bs.LocalDays("Europe/Paris"), along="at")
    with pipeline() as p:
        p | beam.Create(calls) | build | bs.WriteSketches(tmp_path)
    with pipeline() as p:
        rows = p | bs.ReadSketches(tmp_path) | bs.CompareSketches(skip_missing=True)
        found = rows | beam.Map(lambda r: (r.window_start.to_rfc3339()[5:13], round(r.distance)))
        assert_that(found, equal_to([(start, 3) for start in compared]))


def weekly_profiles(p, days):
    day = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02", epoch="s")), "4KiB")
    # Paris changes its clocks on the third of these days.
    starts = [1_711_702_800 + 86_400 * n for n in range(4)]
    calls = p | stream_of([[(start, bs.Box(start, start + 600))] for start in starts])
    sketches = calls | bs.BuildSketch.Globally(day, window=days, along="at")
    return sketches | beam.WindowInto(FixedWindows(7 * 86_400)) | bs.MergeSketches()


@pytest.mark.parametrize("merged_again", [False, True])
def test_a_stream_warns_that_local_days_of_two_lengths_would_share_a_file(
    pipeline, tmp_path, merged_again
):
    profiles = weekly_profiles(pipeline(streaming=True), bs.LocalDays("Europe/Paris"))
    if merged_again:
        profiles |= "Fortnights" >> beam.WindowInto(FixedWindows(14 * 86_400))
        profiles |= "Again" >> bs.MergeSketches(along="at")
    with pytest.warns(UserWarning, match="23 or 25 hours"):
        profiles | bs.WriteSketches(tmp_path)


@pytest.mark.parametrize(
    ("days", "by_length", "minutes"),
    [
        (bs.LocalDays("Europe/Paris"), True, {1380: 10, 1440: 30}),
        (FixedWindows(86_400), False, {1440: 40}),
    ],
)
def test_profiles_with_files_of_their_own_are_all_kept(
    pipeline, tmp_path, days, by_length, minutes
):
    with pipeline(streaming=True) as p, warnings.catch_warnings():
        warnings.filterwarnings("error", ".*23 or 25 hours")
        profiles = weekly_profiles(p, days)
        if by_length:
            profiles |= beam.WithKeys(lambda sketch: sketch.domain["at"].cells)
        profiles | bs.WriteSketches(tmp_path)
    axes = {sketch.domain["at"]: sketch for sketch in map(bs.load, tmp_path.iterdir())}
    assert {
        at.cells: each.range_sum(at.start, at.stop).value for at, each in axes.items()
    } == minutes


def test_stored_sessions_of_one_length_do_not_pass_for_sliding_windows(pipeline, tmp_path):
    with pipeline(streaming=True) as p:
        events = p | stream_of([[(0, ("a", A)), (7, ("b", B)), (107, ("a", C))]])
        events | bs.BuildSketch.PerKey(TEMPLATE, window=Sessions(30)) | bs.WriteSketches(tmp_path)
    with pipeline() as p:
        together = p | bs.ReadSketches(tmp_path) | beam.WindowInto(GlobalWindows())
        assert_that(together | bs.MergeSketches.Globally(), same_sketch(sketch_of([A, B, C])))


def test_keyed_sketches_name_the_file_that_is_in_their_folders_place(pipeline, tmp_path):
    (path := tmp_path / "out").write_text("kept")
    with fails("out is a file, but these sketches need a folder"), pipeline() as p:
        p | beam.Create([("k", TEMPLATE)]) | bs.WriteSketches(path)
    assert path.read_text() == "kept"
