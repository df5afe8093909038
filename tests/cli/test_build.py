import csv
import gzip
import io
import os
import signal
import subprocess
import sys
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import pyarrow.csv
import pytest

import beam_sketches as bs
from beam_sketches.storage import drafts, stored
from beam_sketches.transforms.beam_internals import LOCAL_RUNNER
from beam_sketches.transforms.io import read_boxes

ROOT = Path(__file__).parents[2]
FLIGHTS = ROOT / "pipelines/data/flights_january.csv.gz"
SHARED = ROOT.parent / "shared/data"
SMALL = "start,end,k\n1,5,a\n3,9,A\n4,6,a\n"
COMMAND = [sys.executable, "-m", "beam_sketches.cli"]


@pytest.fixture
def small(command):
    Path("in.csv").write_text(SMALL)
    return bs.WaveletSketch(bs.Domain(start=bs.IntAxis(1, 9))).update([1, 3, 4], [5, 9, 6])


def family(path):
    return {member: part.load() for member, (part,) in stored.members_of(path).items()}


def test_build_equals_the_library_and_says_what_it_did(command):
    command("build", FLIGHTS, "--axis minute=start..end -o f.sketch --size 16KiB --seed 7")
    table = pyarrow.csv.read_csv(FLIGHTS)
    start, end = table["start"].to_numpy(), table["end"].to_numpy()
    domain = bs.Domain(minute=bs.IntAxis(start.min(), end.max()))
    assert bs.load("f.sketch") == bs.WaveletSketch(domain, "16KiB", 7).update(start, end)
    assert f"from {len(start):,} rows" in command.err
    assert os.listdir() == ["f.sketch"]


@pytest.mark.slow
def test_two_worker_processes_give_the_same_counters_and_the_same_clean_error(command, monkeypatch):
    Path("f.csv").write_bytes(plain := gzip.decompress(FLIGHTS.read_bytes()))
    command("build f.csv --axis start..end -o one")
    Path("f.csv").write_bytes(plain + plain.partition(b"\n")[2] * 4)
    monkeypatch.setattr(read_boxes, "PIECE_BYTES", 2**20)
    command("build f.csv --axis start..end -o two --workers 2")
    assert bs.load("two") == 5 * bs.load("one")
    flags = "build f.csv --axis start..end --bounds 0..1000 -o two --workers 2"
    done = subprocess.run([*COMMAND, *flags.split()], capture_output=True, text=True, timeout=200)
    (message,) = [line for line in done.stderr.splitlines() if not line.startswith("sketching")]
    assert done.returncode == 1
    assert message.startswith("beam-sketches: f.csv, line 14: axis 'start': 1043 is outside")


BOX = "--axis lon_min..=lon_max --axis lat_min..=lat_max"


@pytest.mark.skipif(not SHARED.is_dir(), reason="needs the full data sets")
@pytest.mark.parametrize(
    ("name", "flags", "total"),
    [
        ("flights_nyc_2013.csv.gz", "--axis start..end", 59_560_261),
        ("chr1_refseq_exons.bed.gz", "", 13_596_083),
        ("chr1_simple_repeats.bed.gz", "--no-key", 7_840_523),
        ("ipv4_country_ranges.csv.gz", "--axis first..=last", 3_686_958_928),
        ("us_counties_bbox.csv.gz", f"{BOX} --spread", 3233),
        ("na_rivers_bbox.csv.gz", f"{BOX} --spread", 5260),
        ("atlantic_storm_boxes.csv.gz", f"{BOX} --axis hour_start..hour_end --spread", 7764),
    ],
)
def test_each_real_file_takes_one_command(command, name, flags, total):
    command("build", SHARED / name, flags, "-o out")
    (row,) = command.rows("query out --range-sum", ",".join([".."] * (flags.count("--axis") or 1)))
    assert row["value"] == pytest.approx(total, rel=1e-9)


@pytest.mark.parametrize(
    ("rows", "flags", "axis"),
    [
        ("1,12.0", "", bs.IntAxis(1, 12)),
        ("1,12", "--inclusive", bs.IntAxis(1, 13)),
        ("1,2\n" * 30_000 + "1,2.5", "", bs.FloatAxis(1, 2.5)),
        ("1,2", "--cells 10 --bounds -5..5", bs.FloatAxis(-5, 5, 10)),
        ("170,-170", "--wrap a", bs.FloatAxis(-180, 180)),
        ("10.0.0.1,10.0.0.9", "", bs.IntAxis(0, 2**32)),
        ("10.0.0.1,10.0.0.9", "--bounds 10.0.0.0/8", bs.IntAxis(10 << 24, 11 << 24)),
        ("2024-01-01,2024-01-05", "", bs.TimeAxis("2024-01-01", "2024-01-05", timedelta(days=1))),
        ("90,200", "--epoch s", bs.TimeAxis("1970-01-01T00:01", "1970-01-01T00:04")),
        ("1,2\nx,0.5\n9,3", "--rejects r.csv", bs.IntAxis(1, 2)),
    ],
    ids=range(10),
)
def test_an_axis_is_worked_out_from_the_flags_and_the_rows(command, rows, flags, axis):
    Path("in.csv").write_text(f"a,b\n{rows}\n")
    command("build in.csv --axis a..b -o out", flags)
    assert bs.load("out").domain == bs.Domain(a=axis)


def test_globs_folders_and_standard_input(command, small, monkeypatch):
    Path("parts").mkdir()
    Path("parts/_SUCCESS").write_text("done")
    Path("parts/empty.csv").touch()
    Path("parts/a[1].csv").write_text("start,end\n1,5\n")
    Path("parts/b.jsonl").write_text('{"start":3,"end":9}\n{"start":4,"end":6}\n')
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(SMALL.encode()))))
    for files in ("parts", "parts/a[1].csv parts/*.*", "-"):
        command("build", files, "--axis start..end -o out")
        assert bs.load("out") == small


def test_rejected_rows_are_written_and_counted(command, small):
    Path("in.csv").write_text(SMALL + "=1+1,2,z\n7,2,z\n")
    message = command.fails("build in.csv --axis start..end -o out")
    assert "in.csv, line 5: column 'start': '=1+1' is not a number" in message
    command("build in.csv --axis start..end -o out --rejects r.csv -q")
    assert command.err == "2 rows rejected: r.csv\n"
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert [(row["line"], row["text"]) for row in rows] == [("5", "'=1+1,2,z"), ("6", "7,2,z")]
    assert bs.load("out") == small


def test_clipping_and_like(command, small):
    command("build in.csv --axis start..end --bounds 2..7 --clip -o a")
    assert "2 of the rows reached outside" in command.err
    command("build in.csv --axis end --like a --clip -o b")
    assert bs.load("b") == bs.WaveletSketch(bs.load("a").domain).update([5, 6])


def test_keys_stay_text_and_inside_the_folder(command):
    keys = ["../up", "/abs", "NA", "na", "01001", "", "=cmd()", "a\nb\x1b[2J", "é" * 300, "CON"]
    with open("in.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("k", "x"), *zip(keys, range(10), strict=True)])
    command("build in.csv --axis x --key k -o out")
    assert "kept apart, such as 'NA' and 'na'" in command.err
    assert sorted(os.listdir()) == ["in.csv", "out"]
    assert [row["key"] for row in command.rows("query out --l2-norm")] == sorted(keys)
    assert "\n'=cmd()," in command("query out --l2-norm -f csv")
    assert "a\\nb\\x1b[2J" in command("query out --l2-norm")
    assert command.rows("query out --key 01001 --point 4")[0]["value"] == pytest.approx(1)


def test_windows_by_time_and_by_number(command):
    Path("in.csv").write_text(
        "t,n,k\n2024-01-01 23:59,-1,a\n2024-01-02 00:00,5,a\n2024-01-02,9,b\n"
    )
    command("build in.csv --axis n --window 1d --window-column t --key k -o out")
    rows = command.rows("query out --range-sum .. --window 2024-01-02T12:00 --sum-over key")
    assert [(row["window_start"], round(row["value"])) for row in rows] == [
        ("2024-01-02T00:00:00Z", 2)
    ]
    command("build in.csv --axis n --window 10 -o out")
    assert {member.window for member in family("out")} == {(-10, 0), (0, 10)}
    command("build in.csv --axis n --window 1500us --window-column t -o out")
    assert [end - start for start, end in (m.window for m in family("out"))] == [
        timedelta(microseconds=1500)
    ] * 2


def test_a_window_past_the_last_year_is_named(command):
    """Found by fuzzing."""
    Path("in.csv").write_text("t,n\n9999-12-31 23:59:59,1\n")
    flags = "build in.csv --axis n --window 1d --window-column t -o out"
    assert "the window at 9999-12-31T00:00" in command.fails(flags)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "as in --axis start..end"),
        ("--axis start..stop", "the columns found are 'start', 'end', 'k'"),
        ("--axis start..end --wieght k", "no flag --wieght; try --weight"),
        ("--axis start..end --direct_num_worker=2", "try --direct_num_workers"),
        ("--axis start..end --runner NoSuchRunner", "NoSuchRunner"),
        ("--axis start..end --bounds 2..9", "in.csv, line 2: axis 'start': 1 is outside"),
        ("--axis start..k", "line 2: column 'k': 'a' is not a number"),
        ("--axis start..end --weight k --rejects r.csv", "every row is bad"),
        ("--axis start..end --size 8", "the smallest size that works"),
        ("--axis start..end --independence 4", "--independence is for --sketch gaussian_cube"),
        ("--axis start..end --window 1d", "needs a column of times"),
        ("--axis start..end --bounds x=1..2", "the axes are start"),
        ("--axis start..end --timezone Mars", "no time zone"),
        ("--axis start..end --rejects in.csv", "is an input"),
        ("--axis start..end -o in.csv", "is no sketch, so it is not replaced"),
        ("--axis start..end --key k -o .", "is of no family"),
        ("--axis start..end missing.csv", "missing.csv: no such file"),
    ],
)
def test_an_error_is_one_line_and_leaves_nothing_behind(command, small, flags, message):
    assert message in command.fails("build in.csv -o out", flags)
    assert os.listdir() == ["in.csv"]
    assert Path("in.csv").read_text() == SMALL


def test_beams_flags_reach_beam(command, small):
    command(f"build --direct_num_workers 2 in.csv --axis start..end -o out --runner={LOCAL_RUNNER}")
    assert bs.load("out") == small
    assert "NoSuch" in command.fails("build in.csv --axis start -o out -- --runner=NoSuch")


@pytest.mark.parametrize(
    "verb", ["build in.csv --axis start..end --key k --seed 1", "merge out out"]
)
@pytest.mark.parametrize("step", ["write", "move aside", "move in"])
def test_an_interrupt_at_any_step_leaves_a_family_whole(command, small, monkeypatch, verb, step):
    command("build in.csv --axis start..end --key k -o out")
    before, calls = family("out"), []
    name, fatal = {"write": ("fsync", 2), "move aside": ("rename", 1), "move in": ("rename", 2)}[
        step
    ]
    real = getattr(os, name)

    def interrupt(*arguments):
        calls.append(arguments)
        if len(calls) == fatal:
            raise OSError(28, "No space left on device") if step == "write" else KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(drafts.os, name, interrupt)
    assert command.status(verb, "-o out") != 0
    assert family("out") == before
    assert sorted(os.listdir()) == ["in.csv", "out"]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_build_leaves_its_output_whole(command, small, stop):
    small.save("out")
    Path("big.gz").write_bytes(gzip.compress(b"a,b\n") + gzip.compress(b"1,999999\n" * 10**6) * 300)
    flags = "build big.gz --axis a..b --bounds 0..1000000 -o out -q"
    with subprocess.Popen([*COMMAND, *flags.split()], stderr=subprocess.PIPE, text=True) as run:
        try:
            while not list(Path().glob(".draft-*")) and run.poll() is None:
                time.sleep(0.02)
            time.sleep(1)
            run.send_signal(stop)
            message = run.communicate(timeout=60)[1]
        finally:
            run.kill()
    assert np.array_equal(bs.load("out").counters, small.counters)
    if stop == signal.SIGTERM:
        assert (run.returncode, message) == (130, "beam-sketches: interrupted\n")
        assert not list(Path().glob(".draft-*"))
