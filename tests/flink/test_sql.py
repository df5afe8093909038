from datetime import datetime, timedelta

import pytest
from pyflink.table import EnvironmentSettings, StreamTableEnvironment, TableEnvironment
from pyflink.table.expressions import call, col

import beam_sketches as bs
from beam_sketches.flink import register_functions, sql
from beam_sketches.sketches.answers.queries import queries_of
from beam_sketches.sketches.loading import sketch_classes
from tests.support import flink_jobs as jobs
from tests.support.reference import grid

NOON = datetime(2024, 6, 1, 12)
LINE = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 64)), "8KiB")


@pytest.fixture
def tables():
    return TableEnvironment.create(EnvironmentSettings.in_streaming_mode())


def test_the_table_api_in_batch_mode_with_a_digest_of_zoned_times_and_floors():
    template = bs.BoxDigest(bs.Domain(at=bs.TimeAxis(), floor=bs.IntAxis(0, 8)), "16KiB")
    columns = bs.Columns(["came", "floor"], ["went", None], "people")
    settings = {"execution.runtime-mode": "BATCH", "table.local-time-zone": "America/New_York"}
    tables = StreamTableEnvironment.create(jobs.environment(1, **settings))
    register_functions(tables, template, prefix="visits", columns=columns, unit="hours")
    # New York is four hours behind UTC. A digest takes no deletions, so the last visit is bad too.
    rows = [
        ("a", "08:00", "10:00", 1, 2.5),
        ("b", "09:00", "09:30", 1, 1.0),
        ("b", "09:00", "10:00", 5, 1.0),
        ("b", "09:00", "10:00", None, 1.0),
        ("b", "09:00", "10:00", 1, -1.0),
    ]
    names = ["door", "came", "went", "level", "people"]
    tables.create_temporary_view("visits", tables.from_elements(rows, names))
    visits = tables.sql_query("""
        SELECT door, level, people,
               CAST('2024-06-01 ' || came || ':00' AS TIMESTAMP_LTZ(3)) AS came,
               CAST('2024-06-01 ' || went || ':00' AS TIMESTAMP_LTZ(3)) AS went
        FROM visits""")
    event = [col(name) for name in ("came", "level", "went", "people")]
    merged = (
        visits.where(call("visits_fault", *event).is_null)
        .group_by(col("door"))
        .select(col("door"), call("visits_build", *event).alias("sketch"))
        .select(call("visits_merge", col("sketch")).alias("sketch"))
    )
    tables.create_temporary_view("merged", merged)
    with tables.execute_sql("""
        SELECT sketch, at_at, floor_at, `value`, visits_range_sum(
          sketch, TIMESTAMP '2024-06-01 12:00:00', 0, TIMESTAMP '2024-06-01 13:30:00', 2)
        FROM merged, LATERAL TABLE(visits_peak(sketch))""").collect() as results:
        ((stored, at, floor, peak, hours),) = results

    def visit(came, went, floor):
        return (NOON + timedelta(hours=came), floor), (NOON + timedelta(hours=went), floor + 1)

    expected = template.copy().update(*visit(0, 2, 1), 2.5).update(*visit(1, 1.5, 1))
    assert bs.from_bytes(stored) == expected.update(*visit(1, 2, 5))
    assert (at, floor, peak) == (NOON + timedelta(hours=1), 1, 3.5)
    assert tuple(hours) == pytest.approx([2.5 * 1.5 + 0.5] * 3)


def test_a_query_takes_an_array_of_windows_and_optional_corners():
    day = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-06-01", "2024-06-02")), "8KiB")
    settings = {"execution.runtime-mode": "BATCH"}
    tables = StreamTableEnvironment.create(jobs.environment(1, **settings))
    register_functions(tables, day, unit="hours")
    noons = [NOON + timedelta(days=days) for days in (0, 0, 1)]
    calls = [day.moved(at=at.date()).update(at, at + timedelta(hours=6)) for at in noons]
    rows = [(bytearray(sketch.to_bytes()),) for sketch in calls]
    tables.create_temporary_view("days", tables.from_elements(rows, ["sketch"]))
    with tables.execute_sql("""
        SELECT SKETCH_VOLUME_ABOVE(windows, 0).`value`, SKETCH_VOLUME_ABOVE(windows, 1,
          TIMESTAMP '2024-06-01 17:00:00', TIMESTAMP '2024-06-03 00:00:00').`value`, share, `value`
        FROM (SELECT ARRAY_AGG(sketch) AS windows FROM days),
          LATERAL TABLE(SKETCH_DEPTH_QUANTILES(windows, ARRAY[0.80, 0.95]))""").collect() as found:
        assert sorted(map(tuple, found)) == [(12, 1, 0.8, 1), (12, 1, 0.95, 2)]


@pytest.mark.parametrize("cls", sketch_classes().values())
def test_every_kind_gets_a_function_for_each_of_its_queries(tables, cls):
    template = cls(grid(*[16] * cls._axis_counts[0]))
    names = register_functions(tables, template)
    wanted = {f"sketch_{name}" for name in ("build", "fault", "merge", *queries_of(template))}
    assert set(names) == wanted == set(tables.list_user_defined_functions())


def test_an_option_that_no_query_takes_is_refused(tables):
    with pytest.raises(bs.SketchError, match="takes 'confidance'"):
        register_functions(tables, LINE, confidance=0.9)
    assert not tables.list_user_defined_functions()


def test_merging_passes_over_nulls_and_takes_back_a_retracted_sketch():
    merge, parts = sql._MergeStored(), [LINE.copy().update(cell) for cell in range(3)]
    total, other = merge.create_accumulator(), merge.create_accumulator()
    assert merge.get_value(total) is None
    for stored in (parts[0].to_bytes(), None, parts[1].to_bytes()):
        merge.accumulate(total, stored)
    merge.accumulate(other, parts[2].to_bytes())
    merge.merge(total, [other])
    merge.retract(total, parts[0].to_bytes())
    assert bs.from_bytes(merge.get_value(total)) == parts[1] + parts[2]
