import csv
import inspect
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

import beam_sketches as bs
from beam_sketches.cli.query.query_flags import flag_of
from beam_sketches.sketches.answers.queries import queries_of
from beam_sketches.sketches.answers.range_queries import RangeSketch
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.loading import sketch_classes
from beam_sketches.storage.families import Member

LINE = bs.Domain(x=bs.IntAxis(-8, 8))


def line(lo, hi, weight=1):
    """Small enough to be exact."""
    return bs.WaveletSketch(LINE).update(lo, hi, weight)


def values(rows):
    return [round(row["value"], 6) for row in rows]


def save_family(folder, **sketches):
    Path(folder).mkdir()
    for key, sketch in sketches.items():
        sketch.save(Path(folder, Member(key).file_name))


def test_every_query_of_every_sketch_is_in_the_table():
    for cls in sketch_classes().values():
        methods = {name for name, _ in inspect.getmembers(cls, inspect.isfunction)}
        public = {name for name in methods - set(dir(Sketch)) if name[0] != "_"}
        # A kind need not offer every query that it inherits.
        assert public - {"shrunk", *dir(RangeSketch)} <= set(queries_of(cls)) <= public


@pytest.mark.parametrize("kind", sketch_classes())
def test_every_sketch_is_built_and_answers_as_in_the_library(command, kind):
    Path("in.csv").write_text("a,b\n" + "3,4\n" * 9 + "1,9\n2,15\n")
    axes = "--axis a --axis b" if kind == "independence" else "--axis a..b"
    command("build in.csv -o s --size 32KiB --sketch", kind, axes)
    sketch = bs.load("s")
    assert sketch.kind == kind
    given = {
        "BOX": ("2..5", 2, 5),
        "CELL": ("3", 3),
        "SKETCH": ("s", sketch),
        "SHARE": ("0.5", 0.5),
    }
    given |= {"NOTHING": ("",), "SHARES": ("0.5", 0.5)}
    for question in queries_of(sketch).values():
        text, *arguments = given.get(question.argument or question.takes.name, ("2", 2))
        answer = getattr(sketch, question.method)(*arguments)
        if question.method in ("peak", "quantiles"):
            expected = [getattr(answer, "estimate", answer).value]
        elif isinstance(answer, bs.Estimate) or hasattr(answer, "depth"):
            expected = np.ravel(
                getattr(answer, "depth", None) if hasattr(answer, "depth") else answer.value
            )
        else:
            expected = [record.estimate.value for record in getattr(answer, "coefficients", answer)]
        found = [row["value"] for row in command.rows("query s", flag_of(question), text)]
        assert found == pytest.approx(list(expected))
        assert found


@pytest.mark.parametrize(
    ("flags", "make"),
    [
        ("--search", lambda: bs.WaveletSketch(LINE, search=True)),
        ("--sketch GaussianCube --independence 4", lambda: bs.GaussianCube(LINE, independence=4)),
        ("--sketch ams --generator bch3", lambda: bs.AmsSketch(LINE, generator="bch3")),
        (
            "--sketch rectangle-count --epsilon 0.2",
            lambda: bs.RectangleCountSketch.for_error(LINE, 0.2, 0.05),
        ),
    ],
)
def test_a_sketchs_options_are_flags(command, flags, make):
    Path("in.csv").write_text("x\n")
    command("build in.csv --axis x --bounds -8..8 -o s", flags)
    assert bs.load("s")._header == make()._header


def test_boxes_on_the_command_line(command):
    line(-4, 4).save("s")
    boxes = ["-2..1", "-2..=1", "..0", "0..", "..", "3", "x=1..3", "50..=60", "50.."]
    rows = command.rows("query s", *(f"--range-sum {box}" for box in boxes))
    assert values(rows) == [3, 4, 4, 4, 8, 1, 2, 0, 0]
    assert [row["argument"] for row in rows] == boxes


def test_boxes_of_times_floats_addresses_and_labels(command):
    day = bs.TimeAxis("2024-01-01", "2024-01-05", timedelta(days=1))
    bs.WaveletSketch(bs.Domain(t=day, y=bs.FloatAxis(0, 1, 4))).update(
        ["2024-01-01", 0], ["2024-01-04", 1]
    ).save("s")
    boxes = ["2024-01-02..=2024-01-03,0..0.5", "y=0..=0.5", "y=0.3,t=2024-01-01T05:00+02:00.."]
    assert values(command.rows("query s", *(["--range-sum", box] for box in boxes))) == [4, 9, 3]
    (top,) = command.rows("query s --heatmap 1 --within t=2024-01-03..")
    assert (top["t_lo"], top["y_hi"], round(top["value"], 6)) == ("2024-01-03T00:00:00Z", 1, 0.5)
    assert len(command.rows("query s --histogram 2")) == 2
    bs.WaveletSketch(bs.Domain(ip=bs.IntAxis(0, 2**32))).update(10 << 24, 12 << 24).save("ip")
    assert values(command.rows("query ip --range-sum 10.0.0.0/8")) == [2**24]
    bs.WaveletSketch(bs.Domain(k=bs.CategoryAxis(64))).update(["NA", "NA"]).save("k")
    assert values(command.rows("query k --point NA")) == [2]


def test_queries_from_a_file(command):
    save_family("fam", chr1=line(0, 4), chr2=line(0, 4, 10))
    Path("q.csv").write_text("id;X lo;X hi\n007;0;2\n;;\n=a;3;99\n")
    rows = list(csv.reader(command("query fam --key chr2 --queries q.csv -f csv").splitlines()))
    assert [row[:3] for row in rows[1:]] == [
        ["chr2", "range_sum", "007"],
        ["chr2", "range_sum", "'=a"],
    ]
    assert [float(row[3]) for row in rows[1:]] == pytest.approx([20, 10])
    Path("q.bed").write_text("chr2\t0\t1\nchr1\t0\t3\nchrY\t0\t3\n")
    rows = command.rows("query fam --queries q.bed")
    assert sorted(zip([row["id"] for row in rows], values(rows), strict=True)) == [
        (1, 10),
        (2, 3),
        (3, 0),
    ]
    Path("q.csv").write_text("at\n3\n99\n")
    assert values(command.rows("query fam --sum-over key --queries q.csv --axis at")) == [11, 0]
    Path("q.csv").write_text("lo,hi\n\n3,1\n")
    assert "q.csv, line 3: the bounds are reversed" in command.fails("query fam --queries q.csv")


def test_cells_outside_the_domain_in_a_file_have_no_depth(command):
    bs.RectangleCountSketch(LINE).update([3, -8, 7], weight=5).save("s")
    Path("q.csv").write_text("x\n3\n99\n-99\n")
    assert values(command.rows("query s --queries q.csv")) == [5, 0, 0]


def test_merge_adds_files_and_families(command):
    a, b, c = line(0, 1), line(0, 2), line(0, 3)
    save_family("one", p=a, q=b)
    save_family("two", q=c, r=a)
    command("merge one two -o one")
    assert values(command.rows("query one --range-sum ..")) == [1, 5, 1]
    command("merge one --sum-over key --key p --key q -o s")
    assert bs.load("s") == a + b + c
    command("merge two/*.sketch s -o s")
    assert bs.load("s") == 2 * a + b + 2 * c
    assert "--sum-over" in command.fails("merge one s -o mixed")


def test_a_failed_merge_names_the_difference_and_leaves_its_output(command):
    line(0, 1).save("a")
    bs.WaveletSketch(LINE, seed=5).save("b")
    Path("c").write_bytes(Path("a").read_bytes()[:-1])
    assert "a and b: the sketches differ in seed (0 and 5)" in command.fails("merge a b -o a")
    assert "c: the sketch is truncated" in command.fails("merge a c -o a")
    assert bs.load("a") == line(0, 1)


def test_diff_measures_and_answers_and_stores(command):
    save_family("one", p=line(0, 4), q=line(0, 4, 2))
    save_family("two", p=line(0, 3))
    rows = command.rows("diff one two -o d")
    assert values(rows) == pytest.approx([2, 3**0.5, 1, 4, 0, 4])
    assert values(command.rows("query d --point 3")) == [1, 2]
    assert values(command.rows("diff two one --key q --point 3")) == [-2]
    assert values(command.rows("query one --inner-product two")) == [3, 0]


def test_info(command):
    save_family("fam", JFK=line(0, 1))
    text = command("info fam")
    assert all(part in text for part in ("family of 1", "x: int [-8, 8)", "--range-sum", "JFK"))
    (facts,) = command.rows("info fam")
    assert facts["axes"] == [{"name": "x", "type": "int", "start": -8, "stop": 8, "cells": 16}]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "this sketch answers --range-sum"),
        ("--l1-norm", "does not answer --l1-norm"),
        ("--l1-norm", "build with --sketch cauchy"),
        ("--range-sum 1-5", "write a range as LO..HI"),
        ("--range-sum 5..1", "reversed"),
        ("--range-sum y=1..5", "no axis 'y'"),
        ("--point 1..5", "one cell"),
        ("--l2-norm --confidence 95", "between 0 and 1"),
        ("--l2-norm --tolerance 1", "means nothing"),
        ("--l2-norm --key a", "no sketch has the key 'a'"),
        ("--top-coefficients 99999999", "must be from 1"),
        ("--l2norm", "try --l2-norm"),
    ],
)
def test_a_bad_query_gets_one_line(command, flags, message):
    line(0, 1).save("s")
    assert message in command.fails("query s", flags)
    assert not command.out


def test_query_imports_neither_beam_nor_arrow_nor_other_kinds(command):
    line(0, 4).save("s")
    code = (
        "import sys; from beam_sketches.cli import main; main(['query', 's', '--range-sum', '..']);"
        "sys.exit(sorted({'apache_beam', 'pyarrow', 'pandas', 'beam_sketches.sketches.join'}"
        " & set(sys.modules)) or None)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "range_sum" in done.stdout
