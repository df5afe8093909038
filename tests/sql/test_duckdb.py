"""The SQL functions in DuckDB, against the library and against DuckDB's own exact answers."""

import base64
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest

import beam_sketches as bs
from beam_sketches.model.origin import Holds, Origin
from beam_sketches.sketches.answers.queries import queries_of
from beam_sketches.sketches.base import bytes_with_origin
from beam_sketches.sketches.loading import declared_queries

duckdb = pytest.importorskip("duckdb")
register_functions = pytest.importorskip("beam_sketches.duckdb").register_functions

DAY = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02")), "64KiB")
LINE = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 64)), "8KiB")


def connect(*arguments, **settings):
    return duckdb.connect(*arguments, config={"autoinstall_known_extensions": False}, **settings)


def on(day, first_hour, last_hour):
    midnight = datetime(2024, 1, day, tzinfo=UTC)
    lo, hi = (midnight + timedelta(hours=hour) for hour in (first_hour, last_hour))
    return DAY.moved(at=midnight).update(lo, hi)


CALLS = [
    ("NO", "phone", on(1, 9, 11)),
    ("NO", "tablet", on(1, 10, 12)),
    ("NO", "phone", on(3, 0, 6)),
    ("SE", "phone", on(1, 10, 14)),
]


@pytest.fixture(scope="module")
def db():
    with connect() as connection:
        register_functions(connection, unit="hours")
        connection.execute("CREATE TABLE calls (country TEXT, day TIMESTAMPTZ, sketch BLOB)")
        rows = [(country, s.domain["at"].start, s.to_bytes()) for country, _, s in CALLS]
        connection.executemany("INSERT INTO calls VALUES (?, ?, ?)", rows)
        yield connection


def one(connection, expression, *values):
    values = [v.to_bytes() if isinstance(v, bs.Sketch) else v for v in values]
    ((found,),) = connection.execute(f"SELECT {expression}", values).fetchall()
    return found


def test_a_list_adds_equal_windows_and_lays_others_side_by_side(db):
    found = db.sql("""
        SELECT country, sketch_peak(list(sketch)).value, sketch_peak(list(sketch)).time_at,
               sketch_range_sum(list(sketch)).value, sketch_mean(list(sketch)).value
        FROM calls GROUP BY country ORDER BY country""").fetchall()
    ten = datetime(2024, 1, 1, 10, tzinfo=UTC)
    assert found == [("NO", 2, ten, 10, 10 / 72), ("SE", 1, ten, 4, 4 / 24)]


def test_a_list_of_one_window_counts_the_time_outside_it_as_a_longer_list_would(db):
    mean = "sketch_mean({}, DATE '2024-01-01', DATE '2024-01-03').value"
    assert one(db, mean.format("[?]"), on(1, 0, 12)) == 0.25
    assert one(db, mean.format("?"), on(1, 0, 12)) == 0.5


def test_merge_adds_one_window_and_sends_several_to_the_list_form(db):
    query = "SELECT sketch_peak(sketch_merge(sketch)).value FROM calls GROUP BY day ORDER BY day"
    assert db.sql(query).fetchall() == [(3,), (1,)]
    merged = one(db, "sketch_merge(sketch) FROM calls WHERE day < '2024-01-02'")
    assert bs.from_bytes(merged) == CALLS[0][2] + CALLS[1][2] + CALLS[3][2]
    with pytest.raises(duckdb.Error, match=r"different stretches.*sketch_peak\(list\(sketch\)\)"):
        one(db, "sketch_merge(sketch) FROM calls")


def test_nulls_are_passed_over_or_give_null(db):
    assert one(db, "sketch_peak([NULL, ?]).value", on(1, 0, 1)) == 1
    for expression in (
        "sketch_peak(NULL)",
        "sketch_peak([]::BLOB[])",
        "sketch_peak([NULL]::BLOB[])",
        "sketch_heatmap(NULL, 4)",
        "sketch_point(first(sketch), NULL) FROM calls",
        "sketch_inner_product(first(sketch), [NULL]) FROM calls",
        "sketch_merge(NULL)",
        "sketch_merge(sketch) FROM calls WHERE false",
    ):
        assert one(db, expression) is None, expression


def test_base64_text_is_read_as_bytes_are(db):
    text = base64.b64encode(on(1, 0, 3).to_bytes()).decode()
    assert one(db, "sketch_range_sum(?).value", text) == 3
    assert one(db, "sketch_range_sum([$1, $1]).value", text) == 6
    assert bs.from_bytes(one(db, "sketch_merge(?)", text)) == on(1, 0, 3)


@pytest.mark.parametrize(
    ("expression", "values", "message"),
    [
        ("sketch_peak([?, ?])", [DAY, DAY.moved(at="2024-01-01T12:00")], "overlap"),
        ("sketch_peak([?, ?])", [DAY, bs.WaveletSketch(DAY.domain, "64KiB", 1)], "differ in seed"),
        ("sketch_peak([?, ?])", [DAY, LINE], "differ in domain"),
        ("sketch_l2_norm(list(sketch)) FROM calls", [], "no answer across windows"),
        ("sketch_union_volume(?)", [DAY], "cannot answer union_volume"),
        ("sketch_peak('hello, world')", [], "is not a sketch in base64"),
        ("sketch_peak('hello'::BLOB)", [], "this is not a sketch"),
        ("sketch_peak(7)", [], "expected a sketch"),
        ("sketch_peak([[?]])", [DAY], "expected a sketch or a list"),
        ("sketch_point(?, 'noon')", [DAY], "'noon' is not an ISO 8601 time"),
        ("sketch_build(1, 2)", [], "need a template"),
    ],
)
def test_errors_name_their_cause_in_one_line(db, expression, values, message):
    with pytest.raises(duckdb.Error, match=message) as raised:
        one(db, expression, *values)
    assert "Traceback" not in str(raised.value)


def test_times_are_instants_whatever_the_session_zone():
    with connect() as tokyo:
        tokyo.execute("SET TimeZone = 'Asia/Tokyo'")
        register_functions(tokyo)
        nine = on(1, 9, 10)
        for time in ("TIMESTAMPTZ '2024-01-01 18:00'", "TIMESTAMP '2024-01-01 09:00'"):
            assert one(tokyo, f"sketch_point(?, {time}).value", nine) == 1
        assert one(tokyo, "sketch_peak(?).time_at::TEXT", nine) == "2024-01-01 18:00:00+09"
        same = "p.place_at['at']::TIMESTAMPTZ = p.time_at FROM (SELECT sketch_peak(?) AS p)"
        assert one(tokyo, same, nine)
        always = "sketch_range_sum([?], '-infinity'::TIMESTAMPTZ, 'infinity'::TIMESTAMPTZ).value"
        assert one(tokyo, always, nine) == 60


def test_places_on_any_axes_keep_every_digit_without_a_template(db):
    far = 2**60 + 1
    domain = bs.Domain(id=bs.IntAxis(far - 4, far + 4), size=bs.FloatAxis(0, 1, 4))
    sketch = bs.WaveletSketch(domain, "8KiB").update((far, 0.25))
    peak = one(db, "sketch_peak(?)", sketch)
    assert (peak["time_at"], peak["place_at"]) == (None, {"id": str(far), "size": "0.25"})


def test_queries_with_many_answers_unnest_into_rows(db):
    rows = db.sql("""
        SELECT time_lo, value FROM (
          SELECT unnest(sketch_heatmap(list(sketch), 3), recursive := true)
          FROM calls WHERE country = 'NO')""").fetchall()
    assert [(time.astimezone(UTC).day, 24 * mean) for time, mean in rows] == [
        (1, 4),
        (2, 0),
        (3, 6),
    ]
    (median,) = one(db, "sketch_quantiles(?, 0.5)", on(1, 0, 2))
    assert (median["share"], median["time_at"]) == (0.5, datetime(2024, 1, 1, 0, 59, tzinfo=UTC))


def test_built_sketches_give_the_peaks_of_a_window_query():
    random = np.random.default_rng(1)
    began = np.datetime64("2024-01-01", "us") + random.integers(0, 1300, 3000).astype("m8[m]")
    ended = began + random.integers(1, 120, 3000).astype("m8[m]")
    with connect() as db:
        register_functions(db, DAY)
        db.register("c", pa.table({"who": random.integers(0, 20, 3000), "lo": began, "hi": ended}))
        exact = db.sql("""
            SELECT who, max(depth), arg_min(t, (-depth, t)) FROM (
              SELECT who, t, sum(sum(step)) OVER (PARTITION BY who ORDER BY t) AS depth
              FROM (SELECT who, lo AS t, 1 AS step FROM c UNION ALL SELECT who, hi, -1 FROM c)
              GROUP BY who, t)
            GROUP BY who ORDER BY who""").fetchall()
        found = db.sql("""
            SELECT who, p.value, p.at_at AT TIME ZONE 'UTC'
            FROM (SELECT who, sketch_peak(sketch_build(lo, hi)) AS p FROM c GROUP BY who)
            ORDER BY who""").fetchall()
    assert found == exact


def test_bad_events_fail_a_build_unless_fault_has_filtered_them():
    events = "FROM (VALUES (1, 5, 1.5), (9, 3, 1), (2, NULL, 1), (60, 99, 2)) AS t (lo, hi, w)"
    with connect() as db:
        names = register_functions(db, LINE, clip=True)
        assert set(names) == {f"sketch_{n}" for n in ("build", "fault", "merge", *queries_of(LINE))}
        with pytest.raises(duckdb.Error, match="the bounds are reversed"):
            one(db, f"sketch_build(lo, hi, w) {events}")
        built = one(db, f"sketch_build(lo, hi, w) {events} WHERE sketch_fault(lo, hi, w) IS NULL")
        assert bs.from_bytes(built) == LINE.copy().update([1, 60], [5, 64], [1.5, 2])
        assert one(db, f"sketch_build(lo, hi) {events} WHERE false") is None


def test_functions_belong_to_a_connection_and_leave_its_file_alone(tmp_path):
    connect(path := str(tmp_path / "db")).close()
    with connect(path, read_only=True) as db:
        names = register_functions(db)
        assert {f"sketch_{name}" for name in declared_queries()} < set(names)
        with db.cursor() as cursor:
            register_functions(cursor, unit="hours")
            assert one(cursor, "sketch_range_sum(?).value", on(1, 0, 1)) == 1
        assert one(db, "sketch_range_sum(?).value", on(1, 0, 1)) == 60
        register_functions(db, unit="seconds")
        assert one(db, "sketch_range_sum(?).value", on(1, 0, 1)) == 3600


def test_names_are_only_names():
    odd = bs.WaveletSketch(bs.Domain(**{'a "b", c': bs.IntAxis(0, 8)}), "8KiB")
    with connect() as db:
        register_functions(db, odd, prefix='my "own"')
        assert one(db, '"my ""own""_peak"(?)', odd.copy().update(3))['a "b", c_at'] == 3


def test_settings_that_cannot_apply_are_refused():
    with connect() as db:
        with pytest.raises(bs.SketchError, match="no query takes 'confidance'"):
            register_functions(db, confidance=0.9)
        with pytest.raises(bs.SketchError, match="need a template"):
            register_functions(db, clip=True)


def test_depth_quantiles_and_volume_above_take_optional_corners(db):
    morning = "TIMESTAMP '2024-01-01 08:00', TIMESTAMP '2024-01-01 12:00'"

    def of_all(call):
        return one(db, f"sketch_{call.format('list(sketch)', morning)} FROM calls")

    assert of_all("depth_quantiles({}, 0.95).value") == 1
    assert of_all("depth_quantiles({}, 0.75, {}).value") == 2
    listed = of_all("depth_quantiles({}, [0.25, 1], {})")
    assert [(row["share"], row["value"]) for row in listed] == [(0.25, 0), (1, 3)]
    assert of_all("volume_above({}, 0).value") == 11
    assert of_all("volume_above({}, 1.5, {}).value") == 2
    assert of_all("depth_quantiles({}, NULL)") is None
    with pytest.raises(duckdb.Error, match="a list, for several"):
        of_all("depth_quantiles({}, 0.5, 0.9)")


def test_a_later_pane_replaces_an_earlier_and_sliding_windows_are_refused(db):
    def stored(hours, **record):
        return bytes_with_origin(on(1, 0, hours), Origin(build=7, **record))

    panes = [stored(pane + 1, window=(0, 10), pane=pane, holds=Holds.SO_FAR) for pane in (1, 0)]
    assert one(db, "sketch_range_sum([?, ?, ?]).value", *panes, on(1, 5, 6)) == 2 + 1
    first, second, third = (
        stored(1, window=(start, start + 10), period=5, tile=start != 5) for start in (0, 5, 10)
    )
    assert one(db, "sketch_range_sum([?, ?]).value", first, third) == 2
    with pytest.raises(duckdb.Error, match="windows overlap"):
        one(db, "sketch_range_sum([?, ?])", second, third)


def test_a_list_of_digests_with_no_bounds_is_about_the_time_that_their_data_spans(db):
    digest = bs.BoxDigest(bs.Domain(at=bs.TimeAxis()), "16KiB")
    digest.update("2024-01-01T09:00", "2024-01-01T11:00")
    assert one(db, "sketch_mean([$1, $1]).value", digest) == (digest + digest).mean().value
    assert one(db, "sketch_range_sum([$1, $1]).value", digest) == 4
    assert one(db, "sketch_mean([?], '2024-01-01', '2024-01-01T12:00').value", digest) == 1 / 6
