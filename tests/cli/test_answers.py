"""Answers in the user's terms: units, places, addresses, and what a sketch cannot promise."""

from pathlib import Path

import numpy as np
import pytest

import beam_sketches as bs

SHORT = "a,b\n2024-03-01 08:00:50,2024-03-01 08:01:05\n2024-03-01 08:05:20,2024-03-01 08:05:30\n"


def values(rows):
    return [row["value"] for row in rows]


def test_an_area_in_cells_and_in_real_units(command):
    domain = bs.Domain(x=bs.FloatAxis(0, 4, 16), y=bs.FloatAxis(0, 2, 16))
    bs.WaveletSketch(domain).update((0, 0), (3, 1.5), 2).save("s")
    assert (
        command("query s --range-sum ..,.. --point 1,1").splitlines()[1].endswith("depth * cells")
    )
    assert "--unit real" in command.err
    assert command("query s --range-sum ..,.. -f csv").splitlines() == [
        "query,argument,value,lower,upper",
        'range_sum,"..,..",288.0,288.0,288.0',
    ]
    rows = command.rows("query s --range-sum ..,.. --point 1,1 --unit real")
    assert [(row["value"], row["unit"]) for row in rows] == [(9, "depth * x * y"), (2, None)]
    assert not command.err
    assert "means nothing" in command.fails("query s --point 1,1 --unit real")


def test_rounding_is_reported_and_prorating_removes_it(command):
    Path("in.csv").write_text(SHORT)
    command("build in.csv --axis a..b -o s")
    assert f"added {180 / 25 - 1:.1%}" in command.err
    assert "--prorate or a finer --step" in command.err
    assert "depth * cells of 1min" in command("query s --range-sum ..")
    command("build in.csv --axis a..b --step 20s -o s")
    assert "--prorate would mend that" in command.err
    assert "--step 1s avoids that" in command.err
    for flags in ("--prorate", "--step 5s"):
        command("build in.csv --axis a..b -o s", flags)
        assert "rounding" not in command.err
        assert values(command.rows("query s --range-sum .. --unit seconds")) == pytest.approx([25])
    assert "leave out --prorate" in command.fails(
        "build in.csv --axis a..b -o s --prorate --sketch join"
    )


def test_peaks_and_quantiles_on_two_axes(command):
    sketch = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 100), y=bs.FloatAxis(1000, 1001, 8)))
    sketch.update([(0, 1000), (40, 1000.5)], [(100, 1001), (41, 1000.625)]).save("s")
    (peak,) = command.rows("query s --peak x=10..")
    assert (peak["x_at"], peak["y_at"], peak["value"]) == (40, 1000.5, 2)
    assert values(command.rows("query s --quantiles x=0.5,1 --within x=50..70")) == [59, 69]
    assert "1000.875" in command("query s --quantiles y=1")
    assert "x=0.5" in command.fails("query s --quantiles 0.5")
    assert "from 0 to 1" in command.fails("query s --quantiles x=50")
    assert "needs a time axis" in command.fails("query s --hotspots 1 --by day")


def test_the_table_shows_addresses_and_json_keeps_numbers(command):
    Path("in.csv").write_text("net\n10.1.0.0/16\n255.255.255.0/24\n")
    command("build in.csv --axis net -o s")
    table = command("query s --hotspots 2 --resolution 256 --peak .. --quantiles 1")
    assert all(
        text in table for text in ("10.0.0.0/8", "255.0.0.0/8", "10.1.0.0", "255.255.255.255")
    )
    assert "0.0.0.0..=85.85.85.84" in command("query s --heatmap 3")
    assert command.rows("query s --hotspots 1 --resolution 256")[0]["net_lo"] == 10 << 24


def test_the_table_is_in_the_sketchs_zone_and_json_keeps_utc(command):
    Path("in.csv").write_text("a,b\n2024-03-01 22:00,2024-03-01 23:00\n")
    command("build in.csv --axis a..b --timezone Asia/Kolkata --bounds 2024-03-01..2024-03-03 -o s")
    assert "2024-03-01T22:00:00+05:30  2024-03-01T23:00:00+05:30" in command(
        "query s --hotspots 1 --by hour"
    )
    assert "2024-03-01T16:30:00Z" in command("query s --peak .. --timezone UTC")
    assert command.rows("query s --peak ..")[0]["a_at"] == "2024-03-01T16:30:00Z"
    assert "time [2024-02-29T18:30:00+00:00" in command("info s -f csv")
    assert "time [2024-03-01T00:00:00+05:30" in command("info s")
    assert "--step" in command.fails("query s --hotspots 1 --by 90s")


def test_info_says_whether_a_sketch_is_exact(command):
    sketch = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 2**20)), "4KiB").update(1, 5)
    sketch.save("held")
    sketch.materialize().save("counted")
    assert [row["exact"] for row in command.rows("info held counted")] == [True, False]
    assert "exact    yes" in command("info held")
    assert "exact    no" in command("info counted")


def test_a_search_that_may_have_missed_something_says_so(command):
    random = np.random.default_rng(0)
    wavelet = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 2**30)), "16KiB")
    wavelet.copy().update([5, 9], weight=[3, 4]).save("few")
    wavelet.update(random.integers(0, 2**30, 5000)).materialize().save("many")
    command("query many --hotspots 5 --resolution 1000000")
    assert "--hotspots: some below" in command.err
    command("query few --hotspots 5 --resolution 1000000")
    assert not command.err


def test_a_sketchs_advice_names_flags(command):
    domain, cells = bs.Domain(x=bs.IntAxis(0, 2**30)), np.arange(5000) * 99_991
    bs.RectangleCountSketch(domain, "16KiB").update(cells).save("s")
    assert "a larger --size or --search" in command.fails("query s --heavy-hitters 0.01")
    bs.WaveletSketch(domain).update([1, 2], weight=[1, -1]).save("s")
    assert "ask for --nonnegative" in command.fails("query s --quantiles 0.5")


def test_rows_that_a_condition_leaves_out_are_counted(command):
    Path("in.csv").write_text("x,k\n1,a\n2,b\n3,b\n")
    command("build in.csv --axis x --where k=a -o s")
    assert "2 rows did not meet --where" in command.err
    assert "no row meets" in command.fails("build in.csv --axis x --bounds 0..9 --where k=c -o s")
