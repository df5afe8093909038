"""Every verb on a kind that has no counters and needs no bounds."""

from pathlib import Path

import numpy as np
import pytest

import beam_sketches as bs
from beam_sketches.cli.build import inputs

BUILD = "--axis x=a..b --sketch box_digest"


@pytest.fixture(autouse=True)
def digests(command, monkeypatch):
    monkeypatch.setattr(inputs, "survey", None)  # A pass for bounds would fail.
    Path("one.csv").write_text("a,b\n100,200\n150,160\n")
    Path("two.csv").write_text("a,b\n-900,-800\n190,300\n")
    for name in ("one", "two"):
        command(f"build {name}.csv -o {name}", BUILD)


def values(rows):
    return [row["value"] for row in rows]


def test_digests_of_unrelated_files_merge_and_open_ends_are_the_datas(command):
    assert "x: int, no bounds" in command("info one")
    assert values(command.rows("query one --mean .. --mean 0..1000 --peak ..")) == [1.1, 0.11, 2]
    assert [row["x_lo"] for row in command.rows("query one --heatmap 2")] == [100, 150]
    command("merge one two -o both")
    assert values(command.rows("query both --range-sum .. --range-sum ..0")) == [320, 100]


def test_a_difference_is_answered_within_certain_bounds_but_not_stored(command):
    assert values(command.rows("diff one two")) == [110, 210, -100]
    assert values(command.rows("diff one two --point 155 --range-sum 195..")) == [2, -100]
    assert "--sketch wavelet" in command.fails("diff one two -o d")
    assert "the difference of two BoxDigests" in command.fails("diff one two --peak ..")
    points = np.random.default_rng(0).integers(0, 10**6, (2, 5000))
    for name, cells in zip("ab", points, strict=True):
        bs.BoxDigest(bs.Domain(x=bs.IntAxis()), "4KiB").update(cells).save(name)
    (row,) = command.rows("diff a b --range-sum ..333333")
    assert row["lower"] <= -np.diff((points < 333_333).sum(axis=1))[0] <= row["upper"]
    assert 0 < row["upper"] - row["lower"] < 500


def test_a_picture_covers_the_data(command):
    from matplotlib.figure import Figure

    one, two = bs.load("one"), bs.load("two")
    assert bs.plot.curve(one, ax=Figure().subplots()).get_xlim() == (100, 200)
    assert bs.plot.difference(one, two, ax=Figure().subplots()).get_xlim() == (-900, 300)
    command("plot one --minus two -o p.png")
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_across_windows_a_further_axis_follows_the_data(command):
    Path("in.csv").write_text("t,x\n2024-01-01 10:00,100\n2024-01-02 10:00,199\n")
    command("build in.csv --axis t --axis x --sketch box_digest --window 1d --along t -o days")
    mean, pixel = command.rows("query days --mean ..,.. --heatmap 1")
    assert (pixel["x_lo"], pixel["x_hi"]) == (100, 200)
    assert values([mean, pixel]) == pytest.approx([2 / (2880 * 100)] * 2)
