"""Every verb opens a table as it opens a folder."""

import os
from pathlib import Path

import pytest

import beam_sketches as bs
from beam_sketches.storage.drafts import replacing
from beam_sketches.storage.families import Member, key_text
from tests.support.sketch_tables import calls_on, day, rows_in, write_table

DEPTHS = {("FR", 1): 1, ("US", 1): 2, ("US", 2): 4}
SKETCHES = {(key, day(n)): calls_on(n, depth * n) for key, depth in DEPTHS.items() for n in (1, 2)}
FIRST, SECOND = (day(n)[0].timestamp() for n in (1, 2))


@pytest.fixture(autouse=True)
def families(command):
    write_table("calls", ["country", "device"], SKETCHES)
    with replacing("folder", family=True) as draft:
        for (key, window), sketch in SKETCHES.items():
            draft.add(Member(key_text(key), window), sketch)


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--key US,2",
        "--per-window",
        "--window 2024-01-02",
        "--sum-over key",
        "--key FR,1 --key US,2 --sum-over key,window --overlay",
    ],
)
def test_a_table_answers_as_a_folder_does(command, flags):
    table, folder = (
        command.rows("query", path, "--peak ..", flags) for path in ("calls", "folder")
    )
    for row in table:
        if "country" in row:
            row["key"] = f"{row.pop('country')},{row.pop('device')}"
    assert table == folder != []


def test_a_key_column_is_summed_over_by_name(command):
    rows = command.rows("query calls --sum-over device --peak ..")
    assert [(row["country"], row["value"]) for row in rows] == [("FR", 2), ("US", 12)]
    rows = command.rows("query calls --sum-over country --peak ..")
    assert [(row["device"], row["value"]) for row in rows] == [(1, 6), (2, 8)]
    assert command.sums("calls --sum-over country,device", "..") == [2 * 3 * 7]
    assert "pane, country, device" in command.fails("query calls --sum-over city --peak ..")
    assert "FR,1" in command.fails("query calls --key DE,1 --peak ..")


def test_merging_tables_gives_a_table(command):
    write_table("more", ["country", "device"], {(("US", "tv"), day(1)): calls_on(1, 10)})
    command("merge calls more --sum-over country -o calls")
    assert rows_in("calls", "device") == {
        ("1", FIRST): calls_on(1, 3),
        ("1", SECOND): calls_on(2, 6),
        ("2", FIRST): calls_on(1, 4),
        ("tv", FIRST): calls_on(1, 10),
        ("2", SECOND): calls_on(2, 8),
    }


def test_a_table_and_a_folder_add_up_and_subtract(command):
    command("merge calls folder -o twice")
    assert bs.Timeline("twice", key=("US", 2)).peak().estimate.value == 16
    assert {row["value"] for row in command.rows("diff calls folder --range-sum ..")} == {0}
    write_table("more", ["country", "device"], {(("US", 2), day(1)): calls_on(1, 10)})
    command("diff more calls -o change")
    assert rows_in("change", "country", "device")["US", 2, FIRST] == calls_on(1, 6)


def test_one_member_of_a_table_becomes_a_file(command):
    command("merge calls --window 2024-01-02 --sum-over key,window --overlay -o one.sketch")
    assert bs.load("one.sketch") == calls_on(2, 14)


def test_info_lists_the_rows(command):
    assert "calls: a family of 6" in command("info calls")
    assert [(r["country"], r["device"]) for r in command.rows("info calls")][::2] == list(DEPTHS)


def test_a_table_is_drawn(command):
    pytest.importorskip("matplotlib")
    command("plot calls --sum-over device -o calls.svg")
    assert all(country in Path("calls.svg").read_text() for country in ("FR", "US"))


def test_a_build_takes_its_template_from_a_table(command):
    Path("in.csv").write_text("a,b\n2024-01-01T09:00,2024-01-01T11:00\n")
    command("build in.csv --axis at=a..b --like calls -o new.sketch")
    assert bs.load("new.sketch") == calls_on(1, 1)


def test_only_a_table_of_sketches_is_replaced(command):
    os.mkdir("data")
    Path("data/all.parquet").write_text("precious")
    assert "name a new folder" in command.fails("merge calls -o data")
    assert Path("data/all.parquet").read_text() == "precious"
