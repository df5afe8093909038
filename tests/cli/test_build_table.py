from datetime import UTC, date, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import beam_sketches as bs
from tests.support.file_fixtures import parquet, write_files

CALLS = """began,ended,site
2024-01-01 23:59:00,2024-01-02 00:01:00,007
2024-01-02 09:00:00,2024-01-02 09:05:00,7
"""


def rows_of(folder):
    """Each row's columns, with its sketch replaced by the sum of its depths."""
    table = pq.read_table(folder)
    rows = table.to_pylist()
    for row in rows:
        sketch = bs.from_bytes(row["sketch"])
        row["sketch"] = sketch.range_sum(*sketch.domain.axes[0].edges([0, *sketch.domain.shape]))
        row["sketch"] = row["sketch"].value
    return table.schema, [tuple(row.values()) for row in rows]


def test_key_columns_have_the_names_and_types_of_parquets(command):
    keys = {
        "id": pa.array([10, None, 10, 9], pa.int32()),
        "site": pa.array(["007", "b", "007", None]).dictionary_encode(),
        "day": [date(2024, 1, 2)] * 4,
        "paid": [True, False, True, True],
        "hash": pa.array([2**63] * 4, pa.uint64()),
    }
    write_files({"in.parquet": parquet({"a": [1, 2, 3, 4], "b": [5, 5, 5, 5], **keys})})
    command("build in.parquet --axis a..b --table -o out", *(f"--key {name}" for name in keys))
    assert "out: 3 x WaveletSketch" in command.err
    schema, rows = rows_of("out")
    assert schema.names == [*keys, "window_start", "window_end", "sketch"]
    assert schema.types[:5] == [pa.int64(), pa.string(), pa.date32(), pa.bool_(), pa.string()]
    assert {(row[0], row[1], row[3]): row[-1] for row in rows} == {
        (10, "007", True): 6,
        (None, "b", False): 3,
        (9, "", True): 1,
    }


def test_a_key_is_text_unless_every_file_gives_it_one_type(command):
    write_files({"1.parquet": parquet({"a": [1], "k": [7]}), "2.csv": "a,k\n2,007\n3,7\n"})
    command("build 1.parquet 2.csv --axis a --key k --table -o out")
    assert rows_of("out")[1] == [("007", None, None, 1), ("7", None, None, 2)]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--key site", [("007", 1, 2), ("7", 2, 5)]),
        ("--key site --along began", [("007", 1, 1), ("007", 2, 1), ("7", 2, 5)]),
        ("", [(1, 2), (2, 5)]),
    ],
)
def test_a_table_has_a_row_for_each_key_and_window(command, flags, expected):
    Path("in.csv").write_text(CALLS)
    command("build in.csv --axis began..ended --window 1d --table -o out", flags)
    assert sorted(rows_of("out")[1]) == [
        (*key, *(datetime(2024, 1, day + n, tzinfo=UTC) for n in (0, 1)), minutes)
        for *key, day, minutes in expected
    ]


def test_a_failed_build_leaves_the_table_that_was_there(command):
    write_files({"in.csv": "a,k,sketch\n1,x,p\n2,X,q\n", "none.csv": "a,k\n"})
    command("build in.csv --axis a --key k --table -o out")
    assert "look alike" in command.err
    before = rows_of("out")
    assert "rename the key" in command.fails("build in.csv --axis a --key sketch --table -o out")
    assert "no rows" in command.fails("build none.csv --like out --axis a --key k --table -o out")
    assert rows_of("out") == before


@pytest.mark.parametrize(
    ("ended", "flags", "advice"),
    [
        ("23:00:01", "", "a cell of 1min count as overlapping: --step 1s avoids that"),
        ("23:00:00.250", "--step 1s", "a cell of 1s count as overlapping: --step 1ms avoids that"),
        ("23:00:01", "--step 1s", None),
    ],
)
def test_a_build_that_rounds_any_time_names_the_step_that_would_not(command, ended, flags, advice):
    Path("in.csv").write_text(f"a,b\n2024-01-01 01:00:00,2024-01-01 {ended}\n")
    command("build in.csv --axis a..b -o out", flags)
    assert "to sums" not in command.err
    assert advice in command.err if advice else "peaks" not in command.err
