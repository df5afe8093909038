import base64
import json
import pickle
from datetime import date

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.model.origin import Holds, Origin
from beam_sketches.sketches.base import bytes_with_origin
from beam_sketches.storage import sorting, table_writing
from beam_sketches.storage.families import Member, key_text
from beam_sketches.storage.stored import members_of, open_family
from beam_sketches.storage.stored_sketches import load_sum
from beam_sketches.storage.table_keys import NamedKey, first_part_text
from tests.support.sketch_tables import calls_on, day, write_table

JANUARY = ("2024-01-01", "2024-02-01")


def loaded(path):
    return {member: load_sum(parts) for member, parts in members_of(str(path)).items()}


@pytest.fixture
def reads(monkeypatch):
    """The columns of each row group that is read. Every row is written as a group of its own."""
    monkeypatch.setattr(table_writing, "ROW_GROUP_BYTES", 1)
    real, calls = pq.ParquetFile.read_row_group, []

    def read_row_group(self, group, columns, **options):
        calls.append(columns)
        return real(self, group, columns, **options)

    monkeypatch.setattr(pq.ParquetFile, "read_row_group", read_row_group)
    return calls


@pytest.mark.parametrize("name", [lambda n: n - 5, lambda n: f'a,"{n}', lambda n: date(2024, 1, n)])
def test_a_timeline_reads_only_the_sketches_that_it_needs(tmp_path, reads, name):
    sketches = {((name(n), "tv"), day(d)): calls_on(d, n * d) for n in range(1, 21) for d in (1, 2)}
    write_table(tmp_path, ["customer", "device"], sketches)
    timeline = bs.Timeline(tmp_path, key=(name(7), "tv"))
    if not isinstance(name(1), date):
        assert len(reads) <= 3
    assert timeline.peak("2024-01-02", "2024-01-03").estimate.value == 14
    assert reads.count(["sketch"]) == 2  # One gave the template.
    assert pickle.loads(pickle.dumps(timeline)).range_sum(*JANUARY).value == 2 * (7 + 14)


def test_a_timeline_names_the_keys_that_there_are(tmp_path):
    write_table(tmp_path, ["id"], {((n,), day(1)): calls_on(1, n) for n in (1, 2)})
    for key in (None, 3):
        with pytest.raises(bs.SketchError, match="give key=, one of '1', '2'"):
            bs.Timeline(tmp_path, key=key)


def test_a_reader_follows_a_file_that_a_stream_replaces(tmp_path):
    write_table(tmp_path, ["id"], {((n,), day(1)): calls_on(1, n) for n in (5, 6)})
    (five,), (six,) = members_of(str(tmp_path)).values()
    write_table(tmp_path, ["id"], {((n,), day(1)): calls_on(1, 10 * n) for n in (1, 2, 5)})
    assert five.load() == calls_on(1, 50)
    with pytest.raises(bs.SketchError, match="was replaced while it was being read"):
        six.load()


def test_a_null_key_and_an_empty_one_stay_apart(tmp_path):
    write_table(tmp_path, ["id"], {((None,), None): calls_on(1, 1), (("",), None): calls_on(1, 2)})
    found = {member.key.parts: sketch for member, sketch in loaded(tmp_path).items()}
    assert found == {(None,): calls_on(1, 1), ("",): calls_on(1, 2)}


@given(st.lists(st.text('a,"\n é'), min_size=1, max_size=3))
def test_a_named_key_is_the_text_that_a_folder_uses(parts):
    key = pickle.loads(pickle.dumps(NamedKey(tuple("xyz"[: len(parts)]), tuple(parts))))
    assert {key_text(tuple(parts) if len(parts) > 1 else parts[0])} == {key}
    assert first_part_text(key, len(parts)) == parts[0]


@given(st.lists(st.tuples(st.integers(0, 5), st.integers())))
def test_the_sorter_is_a_stable_sort_however_often_it_spills(rows):
    sorter = sorting.Sorter(lambda row: row[0], lambda row: sorting.RUN_BYTES // 3)
    for row in rows:
        sorter.add(row)
    assert list(sorter) == sorted(rows, key=lambda row: row[0])


def plain_row(key, number, depth, pane=0, holds=None):
    origin = None if holds is None else Origin(9, 9, str(key).encode(), pane=pane, holds=holds)
    start, end = (bound.isoformat().replace("+00:00", "Z") for bound in day(number))
    stored = base64.b64encode(bytes_with_origin(calls_on(number, depth), origin)).decode()
    place = {"key": key, "window_start": start, "window_end": end, "pane": pane, "timing": "EARLY"}
    return place | {"kind": "wavelet", "sketch": stored, "loaded_by": f"job {pane}"}


def as_json_lines(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def as_parquet(path, rows):
    pq.write_table(pa.Table.from_pylist(rows, pa.Table.from_pylist(panes()).schema), path)


def panes():
    return [
        plain_row("grows", 1, 5, 2, Holds.SO_FAR),
        plain_row("parts", 1, 1, 0),
        plain_row("grows", 1, 1, 0, Holds.SO_FAR),
        plain_row("grows", 2, 7, 0, Holds.SO_FAR),
        plain_row("parts", 1, 2, 1),
        plain_row("grows", 1, 3, 1, Holds.SO_FAR),
    ]


@pytest.mark.parametrize("sink", [as_json_lines, as_parquet])
def test_another_sinks_rows_count_each_pane_once(tmp_path, sink, command):
    (folder := tmp_path / "rows").mkdir()
    for shard, rows in enumerate((panes()[:3], [], panes()[3:])):
        sink(folder / f"out-0000{shard}-of-00003", rows)
    (folder / "_SUCCESS").touch()
    (folder / "beam-temp-out").mkdir()
    sink(folder / "beam-temp-out" / "abandoned", panes())
    expected = {("grows", 1): 5, ("grows", 2): 7, ("parts", 1): 3}
    expected = {Member(key, day(n)): calls_on(n, depth) for (key, n), depth in expected.items()}
    assert loaded(folder) == loaded(folder / "out-*") == expected
    command("merge rows/out-* -o merged")
    assert loaded("merged") == expected
    assert bs.Timeline(folder, key="grows").range_sum(*JANUARY).value == 2 * (5 + 7)


def test_plain_rows_of_bare_sketches_have_no_key(tmp_path):
    as_json_lines(tmp_path / "rows.jsonl", [plain_row(None, n, n) for n in (1, 2)])
    assert list(loaded(tmp_path / "rows.jsonl")) == [Member(None, day(1)), Member(None, day(2))]


def test_what_sql_wrote_has_its_other_columns_for_a_key(tmp_path):
    duckdb = pytest.importorskip("duckdb")
    sketches = {((c, d), day(1)): calls_on(1, 2) for c in ("US", "FR") for d in ("tv", "pc")}
    write_table(tmp_path / "calls", ["country", "device"], sketches)
    sql = duckdb.connect(config={"autoinstall_known_extensions": False}).execute
    rows = f"SELECT * EXCLUDE (device) FROM '{tmp_path}/calls/**/*.parquet'"
    sql(f"COPY ({rows}) TO '{tmp_path}/countries.parquet'")
    assert open_family(str(tmp_path / "countries.parquet")).key_names == ("country",)
    assert loaded(tmp_path / "countries.parquet") == {
        Member(country, day(1)): calls_on(1, 4) for country in ("US", "FR")
    }
    sql(f"COPY ({rows}) TO '{tmp_path}/split' (FORMAT parquet, PARTITION_BY country)")
    with pytest.raises(bs.SketchError, match="partitioned into folders by 'country'"):
        loaded(tmp_path / "split")


def cut_short(file):
    file.write_bytes(file.read_bytes()[:-20])


def from_the_future(file):
    table = pq.read_table(file)
    footer = {"beam_sketches.table": json.dumps({"version": 2})}
    pq.write_table(table.replace_schema_metadata(footer), file)


def with_column(name, value):
    def change(file):
        table = pq.read_table(file).drop_columns(name).replace_schema_metadata()
        pq.write_table(table if value is None else table.append_column(name, [[value]]), file)

    return change


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (cut_short, "the table's file is damaged"),
        (lambda file: file.write_bytes(b""), "the table's file is damaged"),
        (from_the_future, "a newer release"),
        (with_column("sketch", None), "no column 'sketch'"),
        (with_column("sketch", b"junk"), r"\(key 'a'\): this is not a sketch"),
        (with_column("sketch", b"timeline:"), "before they are joined"),
        (with_column("sketch", 5), "not bytes or base64"),
        (with_column("window_end", None), "a key or window cannot be read"),
        (with_column("window_end", "soon"), "a key or window cannot be read"),
        (lambda file: (file.parent / "_delta_log").mkdir(), "log says which of its files count"),
        (lambda file: (file.parent / "all.sketch").touch(), "both a table and files"),
        (
            lambda file: write_table(file.parent / "b", [], {((), None): calls_on(1, 1)}),
            "one table",
        ),
    ],
)
def test_what_is_no_sound_table_is_refused(tmp_path, spoil, message):
    write_table(tmp_path, ["id"], {(("a",), day(1)): calls_on(1, 1)})
    spoil(*tmp_path.iterdir())
    with pytest.raises(bs.SketchError, match=message):
        loaded(tmp_path)
