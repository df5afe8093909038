from pathlib import Path

import pytest


@pytest.fixture
def hours(command):
    Path("in.csv").write_text("a,b\n2024-03-01 09:00,2024-03-01 12:00\n")
    command("build in.csv --axis a..b --step 1h -o out")


def test_a_range_that_cuts_cells_is_said_to_be_widened(command, hours):
    assert command.sums("out", "2024-03-01T09:15..2024-03-01T09:45") == [1]
    assert "whole cells, which cover 100.0% more" in command.err
    Path("q.csv").write_text("lo,hi\n2024-03-01 09:00,2024-03-01 10:36\n")
    assert command.rows("query out --queries q.csv")[0]["value"] == 2
    assert "q.csv: the answer is for whole cells, which cover 25.0% more" in command.err


def test_a_mean_beyond_the_bounds_is_said_to_be_of_the_part_within(command, hours):
    assert command.rows("query out --mean 2024-03-01")[0]["value"] == 1
    assert "--mean 2024-03-01: the mean is of the part within" in command.err


def test_boxes_that_are_answered_as_asked_get_no_word(command, hours):
    boxes = "..", "2024-03-01", "2024-03-01T09:30", "2024-03-01T10:00..", "..=2024-03-05"
    assert command.sums("out", *boxes) == [3, 3, 1, 2, 3]
    assert not command.err
    command("query out --mean .. --mean 2024-03-01T10:00..2024-03-01T12:00")
    assert not command.err


def test_a_range_across_the_antimeridian_is_said_not_to_wrap(command):
    Path("in.csv").write_text("w,e,y,n\n170,-170,0,8\n")
    command(
        "build in.csv --axis lon=w..e --axis y --wrap lon --cells 36 --weight n --spread -o out"
    )
    assert command.sums("out", "lon=170..190") == [4]
    assert "queries do not wrap round" in command.err
    assert command.sums("out", "..", "lon=-999..999") == [8, 8]
    assert not command.err
