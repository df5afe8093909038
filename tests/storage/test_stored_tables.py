"""Tables that earlier releases wrote must open as they did. Never rewrite one of these samples."""

from datetime import UTC, date, datetime
from pathlib import Path

import beam_sketches as bs
from beam_sketches.sketches.count_once import count_once
from beam_sketches.storage.families import Member
from beam_sketches.storage.stored import members_of
from beam_sketches.storage.table_files import own_key_types
from tests.support.sketch_tables import calls_on, day, write_table

SAMPLES = Path(__file__).parents[1] / "stored" / "tables" / "v1"
DAYS = {
    Member("US,1", day(1)): calls_on(1, 2),
    Member("US,1", day(2)): calls_on(2, 3),
    Member(",2", day(1)): calls_on(1, 5),
}


def loaded(name):
    return {member: part.load() for member, (part,) in members_of(str(SAMPLES / name)).items()}


def test_a_table_of_days_opens_whole():
    assert (found := loaded("days")) == DAYS
    assert {member.key.parts for member in found} == {("US", 1), (None, 2)}
    assert (
        bs.Timeline(SAMPLES / "days", key=("US", 1))
        .range_sum("2024-01-01", "2024-04-01", unit="hours")
        .value
        == 10
    )
    for file in (SAMPLES / "days").iterdir():
        assert own_key_types(str(file)) == {"country": str, "device": int}


def test_an_old_table_merges_with_a_new_one(command):
    write_table("new", ["country", "device"], {(("US", 1), day(2)): calls_on(2, 4)})
    command("merge new -o both", SAMPLES / "days")
    assert bs.Timeline("both", key=("US", 1)).peak().estimate.value == 7


def test_every_type_of_key_comes_back():
    ((member, sketch),) = loaded("key_types").items()
    times = date(2024, 1, 2), datetime(2024, 1, 2, 3, tzinfo=UTC)
    assert member.key.parts == ("é", 7, 1.5, True, b"\xff", *times)
    assert (member.window, sketch) == (None, calls_on(1, 1))


def test_sliding_windows_still_say_that_they_overlap():
    assert len(found := loaded("sliding")) == 2
    assert count_once(found.values()) == [calls_on(1, 4)]


def test_rows_from_a_sink_open_whole():
    assert loaded("rows_of_release_0.1.jsonl") == DAYS
    assert loaded("accumulating_panes.jsonl") == {Member("a", day(1)): calls_on(1, 7)}
