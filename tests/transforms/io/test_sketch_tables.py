import os
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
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
from beam_sketches.sketches.base import origin_of
from beam_sketches.sketches.count_once import count_once
from beam_sketches.storage import sorting, table_writing
from beam_sketches.storage.stored import members_of
from beam_sketches.testing import same_sketch
from beam_sketches.transforms.io import sketch_tables
from tests.support.beam_helpers import (
    TEMPLATE,
    assert_windows,
    expected_windows,
    fails,
    sketch_of,
    slow,
    some_boxes,
    stream_of,
)
from tests.support.memory_store import stored  # noqa: F401
from tests.support.sketch_tables import rows_in

BOXES = some_boxes(12)
ONE, TWO = sketch_of(BOXES[:1]), sketch_of(BOXES[1:3])


def write(pipeline, path, elements, window=None, **options):
    """With a window, each element is (time, element)."""
    with pipeline() as p:
        sketches = p | beam.Create(elements, reshuffle=False).with_output_types(object)
        if window is not None:
            sketches |= beam.MapTuple(lambda time, element: TimestampedValue(element, time))
            sketches |= beam.WindowInto(window)
        sketches | bs.WriteSketchTable(path, **options)


def types_in(folder):
    (schema,) = {pq.read_schema(path).remove_metadata() for path in folder.glob("*.parquet")}
    return dict(zip(schema.names, schema.types, strict=True))


def test_a_batch_gives_a_typed_row_for_each_key_and_window(pipeline, tmp_path):
    events = [(n * 20, ((["US", None][n % 2], n % 3), box)) for n, box in enumerate(BOXES)]
    with pipeline() as p:
        timed = p | beam.Create(events) | beam.MapTuple(lambda t, e: TimestampedValue(e, t))
        sketches = timed | bs.BuildSketch.PerKey(TEMPLATE, window=FixedWindows(200))
        sketches | bs.WriteSketchTable(tmp_path, keys=["country", "device"])
    expected = {}
    for time, (key, box) in events:
        expected.setdefault((*key, time // 200 * 200), []).append(box)
    assert rows_in(tmp_path, "country", "device") == {k: sketch_of(v) for k, v in expected.items()}
    assert len(os.listdir(tmp_path)) == 2
    types = types_in(tmp_path)
    assert (types["country"], types["device"]) == (pa.string(), pa.int64())
    assert (types["window_end"], types["sketch"]) == (pa.timestamp("us", "UTC"), pa.binary())


def test_every_file_has_the_types_that_the_whole_batch_needs(pipeline, tmp_path):
    elements = [(0, ((1.0, None), ONE)), (60, ((1.5, 7), TWO))]
    write(pipeline, tmp_path, elements, FixedWindows(60), keys=["rate", "id"])
    assert [types_in(tmp_path)[name] for name in ("rate", "id")] == [pa.float64(), pa.int64()]
    assert rows_in(tmp_path, "rate", "id") == {(1, None, 0): ONE, (1.5, 7, 60): TWO}


def test_declared_types_convert_text(pipeline, tmp_path):
    keys = {"n": int, "day": date, "at": datetime, "on": bool, "name": str}
    elements = [(("7", "2024-01-02", datetime(2024, 1, 2, 3), "true", 5), ONE), (("",) * 5, TWO)]
    write(pipeline, tmp_path, elements, keys=keys)
    first = 7, date(2024, 1, 2), datetime(2024, 1, 2, 3, tzinfo=UTC), True, "5", None
    assert rows_in(tmp_path, *keys) == {first: ONE, (None, None, None, None, "", None): TWO}


class Site(NamedTuple):
    device: str
    country: str


def test_a_key_with_named_fields_goes_by_name(pipeline, tmp_path):
    elements = [(Site("tv", "US"), ONE), (beam.Row(device="pc", country="FR"), TWO)]
    write(pipeline, tmp_path, elements, keys=["country", "device"])
    assert rows_in(tmp_path, "country") == {("US", None): ONE, ("FR", None): TWO}


def test_by_default_the_key_is_one_column_or_none(pipeline, tmp_path):
    write(pipeline, tmp_path / "keyed", [(("a", 1), ONE)])
    assert rows_in(tmp_path / "keyed", "key") == {("a,1", None): ONE}
    write(pipeline, tmp_path / "bare", [ONE, TWO])
    assert rows_in(tmp_path / "bare") == {(None,): ONE + TWO}
    assert "key" not in types_in(tmp_path / "bare")


def test_rows_that_do_not_fit_in_memory_are_still_sorted_and_added(pipeline, tmp_path, monkeypatch):
    monkeypatch.setattr(sorting, "RUN_BYTES", 20_000)
    monkeypatch.setattr(sketch_tables, "_PACK_BYTES", 9_000)
    write(pipeline, tmp_path, [(n * 37 % 200, ONE) for n in range(400)], keys=["id"])
    assert list(rows_in(tmp_path, "id").items()) == [((n, None), ONE * 2) for n in range(200)]


def test_a_run_replaces_its_windows_whatever_their_shards(pipeline, tmp_path):
    many = [(time, (n, ONE)) for n in range(20) for time in (0, 60)]
    write(pipeline, tmp_path, many, FixedWindows(60), shards=3)
    assert len(os.listdir(tmp_path)) == 6
    kept = {(n, 60): ONE for n in range(20)}
    for shards in (3, 2):
        write(pipeline, tmp_path, [(0, (5, TWO))], FixedWindows(60), shards=shards)
        assert rows_in(tmp_path, "key") == kept | {(5, 0): TWO}


def test_a_crash_while_writing_leaves_the_old_file_whole(pipeline, tmp_path, monkeypatch):
    if os.environ.get("PRISM_LOCATION"):
        pytest.skip("the fault is planted in this process")
    write(pipeline, tmp_path, [("a", ONE)])
    real, calls = table_writing._as_arrow, []

    def second_group_fails(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise OSError("no space")
        return real(*arguments)

    monkeypatch.setattr(table_writing, "ROW_GROUP_BYTES", 1)
    monkeypatch.setattr(table_writing, "_as_arrow", second_group_fails)
    with fails("no space"):
        write(pipeline, tmp_path, [("a", TWO), ("b", TWO)])
    assert os.listdir(tmp_path) == ["all.parquet"]
    assert rows_in(tmp_path, "key") == {("a", None): ONE}
    write(pipeline, tmp_path, [("a", TWO), ("b", TWO)])
    assert rows_in(tmp_path, "key") == {("a", None): TWO, ("b", None): TWO}


def test_a_batch_of_sessions_shares_one_file(pipeline, tmp_path):
    events = [(0, ("a", BOXES[0])), (500, ("a", BOXES[1])), (3, ("b", BOXES[2]))]
    with pipeline() as p:
        timed = p | beam.Create(events) | beam.MapTuple(lambda t, e: TimestampedValue(e, t))
        timed | bs.BuildSketch.PerKey(TEMPLATE, window=Sessions(60)) | bs.WriteSketchTable(tmp_path)
    assert os.listdir(tmp_path) == ["all.parquet"]
    assert rows_in(tmp_path, "key") == {(k, t): sketch_of([box]) for t, (k, box) in events}


def test_a_table_on_an_object_store(pipeline, stored):  # noqa: F811
    if os.environ.get("PRISM_LOCATION"):
        pytest.skip("the store is in this process")
    for sketch in (ONE, TWO):
        write(pipeline, "memory://b/calls/run", [("a", sketch)])
    assert list(stored) == ["memory://b/calls/run/all.parquet"]
    for path in ("memory://b/calls", "memory://b/calls/run/", "memory://b/calls/*/*.parquet"):
        assert {m.key: parts[0].load() for m, parts in members_of(path).items()} == {"a": TWO}


def test_a_table_is_read_back_into_its_keys_and_windows(pipeline, tmp_path, monkeypatch):
    monkeypatch.setattr(table_writing, "ROW_GROUP_BYTES", 500)
    events = [(n * 20, ((["US", None][n % 2], n % 3), box)) for n, box in enumerate(BOXES)]
    elements = [(time, (key, sketch_of([box]))) for time, (key, box) in events]
    write(pipeline, tmp_path, elements, FixedWindows(200), keys=["country", "device"], shards=2)
    with pipeline() as p:
        sketches = p | bs.ReadSketches(tmp_path)
        assert sketches.windowing.windowfn == FixedWindows(200)
        timed = [(key, time, box) for time, (key, box) in events]
        assert_windows(sketches, expected_windows(FixedWindows(200), timed))


def test_sliding_windows_count_once_on_the_way_in_and_out(pipeline, tmp_path):
    events = [(n * 20, (7, box)) for n, box in enumerate(BOXES)]
    with pipeline() as p:
        timed = p | beam.Create(events) | beam.MapTuple(lambda t, e: TimestampedValue(e, t))
        sliding = timed | bs.BuildSketch.PerKey(TEMPLATE, window=SlidingWindows(120, 60))
        sliding | "Each" >> bs.WriteSketchTable(tmp_path / "each")
        sliding | beam.WindowInto(GlobalWindows()) | "All" >> bs.WriteSketchTable(tmp_path / "all")
    assert rows_in(tmp_path / "all", "key") == {(7, None): sketch_of(BOXES)}
    assert origin_of(rows_in(tmp_path / "all", "key")[7, None]) is None
    assert count_once(rows_in(tmp_path / "each", "key").values()) == [sketch_of(BOXES)]
    with pipeline() as p:
        stored = p | bs.ReadSketches(tmp_path / "each") | beam.WindowInto(GlobalWindows())
        assert_that(stored | bs.MergeSketches(), same_sketch({7: sketch_of(BOXES)}))


def test_plain_sql_is_right_for_a_stream_of_accumulating_panes(pipeline, tmp_path):
    duckdb = pytest.importorskip("duckdb")
    from beam_sketches.duckdb import register_functions

    minute = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis(0, 60, timedelta(seconds=1), epoch="s")))

    def call(country, device, start, end):
        return start, ((country, device), bs.Box(start, end))

    steps = [[call("US", 1, 5, 20)], 6, [call("US", 1, 10, 70), call("FR", 1, 12, 15)], 13]
    steps += [[call("US", 2, 18, 30)], 65, [call("US", 1, 19, 22), call("FR", 2, 66, 68)]]
    window = panes("ACCUMULATING", FixedWindows(60))
    with pipeline(streaming=True) as p:
        sketches = p | stream_of(steps) | bs.BuildSketch.PerKey(minute, window=window, along="at")
        sketches | bs.WriteSketchTable(tmp_path, keys=["country", "device"])
    register_functions(db := duckdb.connect(config={"autoinstall_known_extensions": False}))
    rows = f"FROM '{tmp_path}/**/*.parquet'"
    across = f"SELECT country, sketch_peak(list(sketch)).value {rows} GROUP BY 1 ORDER BY 1"
    assert db.execute(across).fetchall() == [("FR", 1), ("US", 4)]
    each = f"SELECT sketch_peak(sketch_merge(sketch)).value {rows} GROUP BY window_start"
    assert db.execute(f"{each} ORDER BY window_start").fetchall() == [(4,), (2,)]


def panes(mode, windowfn):
    firing = trigger.AfterWatermark(early=trigger.AfterCount(1), late=trigger.AfterCount(1))
    mode = getattr(trigger.AccumulationMode, mode)
    return beam.WindowInto(windowfn, firing, mode, allowed_lateness=1000)


@pytest.mark.parametrize(
    ("window", "shards"),
    [
        (panes("ACCUMULATING", FixedWindows(60)), 1),
        (panes("DISCARDING", FixedWindows(60)), 2),
        slow(beam.WindowInto(FixedWindows(60), allowed_lateness=1000), 2),
        slow(panes("ACCUMULATING", GlobalWindows()), 1),
        slow(panes("DISCARDING", GlobalWindows()), 1),
    ],
)
def test_a_stream_leaves_each_event_in_one_row(pipeline, tmp_path, window, shards):
    times = [1, 2, 3, 70, 4, 5, 6, 71, 72, 7, 8, 130]
    events = [(time, ("abc"[n % 3], BOXES[n])) for n, time in enumerate(times)]
    steps = [events[:2], 10, events[2:4], 20, events[4:6], 65, events[6:9], 125, events[9:]]
    with pipeline(streaming=True) as p:
        sketches = p | stream_of(steps) | bs.BuildSketch.PerKey(TEMPLATE, window=window)
        sketches | bs.WriteSketchTable(tmp_path, keys=["site"], shards=shards)
    endless, expected = isinstance(window.windowing.windowfn, GlobalWindows), {}
    for time, (key, box) in events:
        expected.setdefault((key, None if endless else time // 60 * 60), []).append(box)
    assert rows_in(tmp_path, "site") == {k: sketch_of(boxes) for k, boxes in expected.items()}


def test_a_stream_adds_up_keys_that_their_column_makes_equal(pipeline, tmp_path):
    steps = [[(1, ("7", BOXES[0]))], 5, [(6, ("007", BOXES[1]))], 70, [(2, ("7", BOXES[2]))]]
    build = bs.BuildSketch.PerKey(TEMPLATE, window=panes("ACCUMULATING", FixedWindows(60)))
    with pipeline(streaming=True) as p:
        p | stream_of(steps) | build | bs.WriteSketchTable(tmp_path, keys={"id": int})
    assert rows_in(tmp_path, "id") == {(7, 0): sketch_of(BOXES[:3])}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["sketch"], "own use"),
        (["Window_Start"], "own use"),
        (["a", "A"], "twice"),
        ([1], "must be text"),
        ({"a", "b"}, "in order"),
        ({"a": list}, "must be one of"),
    ],
)
def test_bad_names_are_refused_at_once(keys, message):
    with pytest.raises(bs.SketchError, match=message):
        bs.WriteSketchTable("calls", keys=keys)


@pytest.mark.parametrize(
    ("keys", "names", "message"),
    [
        ([("a", 1)], ["site"], "names 1 of a key's parts"),
        ([7, "7"], ["site"], "would hold int and str"),
        ([(("a", "b"),)], ["site"], "store it as text"),
        (["x"], {"site": int}, "holds int, and 'x' is none"),
        ([("a", "b")], ["site", "gate"], r"has the key columns \(site: int\)"),
        ([1.5], ["site"], r"need \(site: float\)"),
    ],
)
def test_keys_that_do_not_fit_leave_the_table_as_it_was(pipeline, tmp_path, keys, names, message):
    write(pipeline, tmp_path, [(0, (1, ONE))], FixedWindows(60), keys=["site"])
    with fails(message):
        write(pipeline, tmp_path, [(60, (k, TWO)) for k in keys], FixedWindows(60), keys=names)
    assert rows_in(tmp_path, "site") == {(1, 0): ONE}
    assert len(os.listdir(tmp_path)) == 1


@pytest.mark.parametrize("name", ["all.parquet", "key=a.sketch"])
def test_a_folder_of_something_else_is_left_alone(pipeline, tmp_path, name):
    pq.write_table(pa.table({"precious": [1]}), tmp_path / name)
    with fails("name a new folder"):
        write(pipeline, tmp_path, [("a", ONE)])
    assert pq.read_table(tmp_path / name).column_names == ["precious"]


def test_a_stream_of_growing_sessions_is_refused(pipeline):
    events = pipeline(streaming=True) | stream_of([])
    sketches = events | bs.BuildSketch.PerKey(TEMPLATE, window=panes("ACCUMULATING", Sessions(5)))
    with pytest.raises(bs.SketchError, match="use discarding panes"):
        sketches | bs.WriteSketchTable("calls")
