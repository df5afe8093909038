"""Random and damaged files. BEAM_SKETCHES_FUZZ=20000 runs that many examples of each test."""

import contextlib
import csv
import io
import os

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.readers.formats.delimited import DelimitedTable
from beam_sketches.readers.formats.json_lines import JsonLinesTable
from beam_sketches.readers.options import POINT_UNLESS_SHOWN, ReadOptions
from beam_sketches.readers.values import conversion

fuzz = settings(max_examples=int(os.environ.get("BEAM_SKETCHES_FUZZ", 120)))

PLANE = bs.Domain(x=bs.IntAxis(0, 100), t=bs.TimeAxis("2013-01-01", "2014-01-01"))
COLUMNS = {"lo": ["start", "t"], "hi": ["end", None], "weight": "w", "key": "k"}
SAMPLES = {
    "f.csv": b"start,end,t,w,k\n1,5,2013-02-03 04:05,1.5,a\n"
    b'2,7,2013-03-04,2,"b\n,"\n3,9,2013-05-06,1,c\n',
    "f.jsonl": b'{"start":1,"end":5,"t":"2013-02-03","w":1.5,"k":"a"}\n' * 3,
    "f.bed": b"track x\n" + b"chr1\t1\t5\t2013-02-03\t1.5\n" * 3,
}
SCRAPS = [bytes([code]) for code in b'\0\t\n\r "#,-.019:;[\\ex{}\xff\x1a']
SCRAPS += [b"\xef\xbb\xbf", b"null", b"1e999", b"\\ud800", b"9" * 20, b'""', b"0x", b"\r\n"]
edits = st.lists(
    st.tuples(st.integers(0, 170), st.integers(0, 3), st.sampled_from(SCRAPS)), max_size=5
)


def outcome(read, name, content, **cuts):
    names = ("k", "start", "end", "t", "w") if name == "f.bed" else None
    try:
        events, bad = read(content, PLANE, COLUMNS, name, names=names, **cuts)
    except bs.SketchError:
        return "refused"
    return events, [row.line for row in bad]


@contextlib.contextmanager
def without_arrow():
    with pytest.MonkeyPatch.context() as patch:
        for table in (DelimitedTable, JsonLinesTable):
            patch.setattr(table, "_parse_quickly", lambda *_: None)
        patch.setattr(conversion, "_cast", lambda *_: None)
        yield


def check_damaged(read, name, content, block=9):
    with without_arrow():
        expected = outcome(read, name, content)
    assert outcome(read, name, content) == expected
    assert outcome(read, name, content, block=block, piece=block) == expected


@fuzz
@given(st.sampled_from(list(SAMPLES)), edits, st.integers(1, 40))
def test_a_damaged_file_reads_the_same_by_every_path_or_is_refused(read, name, changes, block):
    content = SAMPLES[name]
    for at, removed, scrap in changes:
        content = content[:at] + scrap + content[at + removed :]
    check_damaged(read, name, content, block)


@fuzz
@given(
    st.lists(st.text('a",;\t\r\n #é\\0'), min_size=1, max_size=8),
    st.sampled_from(",;\t"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.integers(1, 40),
)
def test_any_keys_survive_writing_and_cutting(read, keys, delimiter, quoting, block):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerows([("k", "x"), *((key, row) for row, key in enumerate(keys))])
    line = bs.Domain(x=PLANE["x"])
    found = read(text.getvalue(), line, {"lo": "x", "key": "k"}, block=block, piece=block)
    assert found == ([(key, row, row + 1, 1) for row, key in enumerate(keys)], [])


numerals = st.text("0019.,-+e xinf", max_size=7) | st.from_regex(
    r"-?[19]{15,20}(\.0)?", fullmatch=True
)
dates = st.from_regex(
    r"(0001|1600|2013|2040|9999)-(03|11|13)-(03|10|31)"
    r"([T ](01|02|24)(:[36]0(:[06]0(\.[05]{1,10})?)?)?"
    r"(Z|[-+](01|15|25)(:?[37]0)?)?)?",
    fullmatch=True,
) | st.from_regex(r"[03]?[12][/.][01]?[23][/.]20(13)?( [02]?[24]:[06]5(:07)?)?", fullmatch=True)


@fuzz
@given(
    st.lists(numerals, min_size=1, max_size=2) | st.lists(dates, min_size=1, max_size=2),
    st.sampled_from(["int", "float", "time"]),
    st.builds(
        ReadOptions,
        decimal=st.sampled_from([None, ".", ",", POINT_UNLESS_SHOWN]),
        date_order=st.sampled_from([None, "dmy", "mdy"]),
        timezone=st.sampled_from([None, "America/New_York", "-03:30"]),
        repeated_hour=st.sampled_from([None, "earlier", "later"]),
        epoch=st.sampled_from([None, "s", "ns", "d", "excel"]),
    ),
)
def test_arrows_casts_agree_with_the_plain_parsers(texts, kind, options):
    def convert():
        try:
            found, faults, nanos = conversion.convert(pa.array(texts), kind, options)
        except conversion.AmbiguousRow:
            return "ambiguous"
        reasons = {reason: rows for rows, reason in faults if rows.any()}
        return found, reasons, np.broadcast_to(nanos, len(texts))

    with without_arrow():
        expected = convert()
    np.testing.assert_equal(convert(), expected)
