"""Families whose time axis follows their windows."""

import csv
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import beam_sketches as bs
from beam_sketches.cli import main
from beam_sketches.storage import stored

START = datetime(2024, 3, 29, tzinfo=UTC)
MINUTES = 5 * 1440
PARIS = "Europe/Paris"


def at(minute):
    return (START + timedelta(minutes=int(minute))).isoformat().replace("+00:00", "Z")


@pytest.fixture(scope="module")
def calls(tmp_path_factory):
    """Calls over the days on which Paris changes its clocks, and each site's depth by minute."""
    folder, random = tmp_path_factory.mktemp("calls"), np.random.default_rng(5)
    depths = {site: np.zeros(MINUTES) for site in "ab"}
    lines = ["began,ended,site"]
    for site in "ab" * 60:
        first = random.integers(0 if site == "a" else 1500, MINUTES - 2000)
        end = first + random.integers(1, 2000)
        depths[site][first:end] += 1
        lines.append(f"{at(first)},{at(end)},{site}")
    (folder / "in.csv").write_text("\n".join(lines))
    common = f"build {folder}/in.csv --axis at=began..ended --key site -q"
    for name, flags in {
        "utc": "--window 1d --along at",
        "paris": f"--window 1d --along at --timezone {PARIS}",
        "whole": f"--timezone {PARIS}",
    }.items():
        assert main(f"{common} {flags} -o {folder / name}".split()) == 0
    return folder, depths


def values(rows):
    return [row["value"] for row in rows]


@pytest.mark.parametrize("name", ["utc", "paris"])
def test_answers_span_the_windows(command, calls, name):
    folder, depths = calls
    box, (first, end) = f"{at(700)}..{at(5000)}", (700, 5000)
    asked = f"--range-sum {box} --mean {box} --peak {box} --point {at(3000)} --range-sum .."
    rows = command.rows("query", folder / name, asked)
    assert all("window_start" not in row for row in rows)
    for site, depth in depths.items():
        mine, part = [row for row in rows if row["key"] == site], depth[first:end]
        expected = [part.sum(), part.mean(), part.max(), depth[3000], depth.sum()]
        assert values(mine) == pytest.approx(expected)
        assert mine[2]["at_at"] in map(at, first + np.flatnonzero(part == part.max()))
    total = sum(depths.values())
    both, median = command.rows(
        "query", folder / name, "--sum-over key,window --range-sum .. --quantiles 0.5 --unit hours"
    )
    assert (both["value"], both["unit"]) == (pytest.approx(total.sum() / 60), "depth * hours")
    assert median["value"] == at(np.searchsorted(total.cumsum(), total.sum() / 2))


def test_an_open_end_is_the_whole_familys_and_a_given_one_is_not_clipped(command, calls):
    folder, depths = calls
    days = len({member.window for member in stored.members_of(str(folder / "utc"))})
    rows = command.rows("query", folder / "utc", "--key b --mean .. --mean 2024-03-01..=2024-04-09")
    assert values(rows) == pytest.approx(depths["b"].sum() / np.array([days, 40]) / 1440)


def test_local_days_follow_the_clock_change(command, calls):
    folder, depths = calls
    rows = command.rows("query", folder / "paris", "--key a --per-window --range-sum ..")
    (short,) = [row for row in rows if row["window_start"] == "2024-03-30T23:00:00Z"]
    sunday = depths["a"][2 * 1440 - 60 : 3 * 1440 - 120].sum()
    assert (short["window_end"], short["value"]) == ("2024-03-31T22:00:00Z", sunday)
    assert sum(values(rows)) == depths["a"].sum()
    table = command("query", folder / "paris", "--key a --window 2024-03-31 --range-sum ..")
    assert "2024-03-31T00:00:00+01:00  2024-04-01T00:00:00+02:00" in table
    assert values(command.rows("query", folder / "paris", "--key a --range-sum 2024-03-31")) == [
        sunday
    ]


@pytest.mark.parametrize("name", ["paris", "whole"])
def test_hot_spots_by_local_day_and_by_hour(command, calls, name):
    folder, depths = calls
    midnights = [0, 1380, 2820, 4200, 5640, 7080]
    days = np.add.reduceat(depths["a"], midnights)
    rows = command.rows("query", folder / name, "--key a --hotspots 3 --by day")
    assert values(rows) == sorted(days, reverse=True)[:3]
    assert rows[0]["at_lo"] == at(midnights[days.argmax()])
    hours = depths["a"].reshape(-1, 60).sum(axis=1)
    rows = command.rows("query", folder / name, "--key a --hotspots 2 --by hour")
    assert values(rows) == sorted(hours, reverse=True)[:2]
    assert rows[0]["at_lo"] in map(at, 60 * np.flatnonzero(hours == hours.max()))


def test_hot_spots_across_windows_are_of_a_round_length(command, calls):
    folder, depths = calls
    (top,) = command.rows("query", folder / "utc", "--key a --hotspots 1")
    assert top["value"] == depths["a"].reshape(-1, 60).sum(axis=1).max()


def test_a_norm_is_each_windows_own_and_a_file_of_queries_spans(command, calls):
    folder, depths = calls
    rows = command.rows("query", folder / "utc", "--key a --l2-norm")
    norms = np.linalg.norm(depths["a"].reshape(-1, 1440), axis=1)
    assert values(rows) == pytest.approx(norms[norms > 0])
    Path("q.csv").write_text(f"key,lo,hi\na,{at(100)},{at(4000)}\nz,{at(100)},{at(4000)}\n")
    asked = "query", folder / "utc", "--queries q.csv --inclusive"
    assert values(command.rows(*asked)) == [0, depths["a"][100:4001].sum()]
    assert sum(values(command.rows(*asked, "--per-window"))) == depths["a"][100:4001].sum()


def test_windows_merge_with_a_later_build_and_overlay_to_a_profile(command, calls):
    folder, depths = calls
    like = "--axis at=began..ended --key site --window 1d --along at -o again --like"
    command("build", folder / "in.csv", like, folder / "paris")
    command("merge again", folder / "paris", "-o twice")
    assert values(command.rows("query twice --key b --range-sum ..")) == [2 * depths["b"].sum()]
    assert "--overlay" in command.fails("merge", folder / "utc", "--sum-over window -o day")
    command("merge", folder / "utc", "--key a --sum-over key,window --overlay -o day")
    assert (
        bs.load("day").heatmap(1440).value.tolist() == depths["a"].reshape(-1, 1440).sum(0).tolist()
    )
    one, other = sorted((folder / "utc").iterdir())[:2]
    assert "--overlay" in command.fails("diff", one, other)
    change = command.rows("diff", one, other, "--overlay --range-sum ..")
    assert values(change) == [depths["a"][:1440].sum() - depths["a"][1440:2880].sum()]


def test_info_describes_the_moving_axis_once(command, calls):
    text = command("info", calls[0] / "paris")
    assert text.count(f"at: time, as each window, cells of 0:01:00, in {PARIS}") == 1


def test_an_event_that_touches_too_many_windows_is_rejected(command):
    Path("in.csv").write_text("a,b\n2024-01-01 08:00,2024-01-01 09:00\n1970-01-01,9000-01-01\n")
    flags = "build in.csv --axis a..b --window 1h --along a -o out"
    assert "windows" in command.fails(flags)
    command(flags, "--rejects bad.csv")
    assert "from 1 row\n" in command.err
    (row,) = csv.DictReader(Path("bad.csv").read_text().splitlines())
    assert row["line"] == "3"


def test_plain_windows_stay_in_utc_and_say_so(command):
    Path("in.csv").write_text("t\n2024-01-01 00:30\n2024-01-01 12:00\n")
    command(f"build in.csv --axis t --window 1d --timezone {PARIS} -o out")
    assert "begin by UTC" in command.err
    starts = [
        command.rows("query out --range-sum .. --window", asked)[0]["window_start"]
        for asked in ("2024-01-01", "2024-01-01T00:30")
    ]
    assert starts == ["2024-01-01T00:00:00Z", "2023-12-31T00:00:00Z"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--along t", "--window 1d"),
        ("--along t --window 10", "only times"),
        ("--along t --window 1d --window-column t", "leave out --window-column"),
        ("--along u --window 1d", "u"),
        ("--along t --window 1d --step 7min", "no whole number of cells"),
    ],
)
def test_windows_that_an_axis_cannot_follow_are_refused(command, flags, message):
    Path("in.csv").write_text("t\n2024-01-01 00:30\n")
    assert message in command.fails("build in.csv --axis t -o out", flags)
    assert os.listdir() == ["in.csv"]
