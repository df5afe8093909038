import bz2
import gc
import gzip
import lzma

import pyarrow as pa
import pytest

import beam_sketches as bs
from beam_sketches.readers.formats import blocks
from beam_sketches.readers.formats.table import Chunk

LINE = bs.Domain(x=bs.IntAxis(0, 5000))
COLUMNS = {"lo": "start", "hi": "end", "weight": "load", "key": "place"}
PLAIN = "start,end,load,place\n1,12,0.5,NA\n3,1400,2,01001\n5,6,-1.25,Zürich\n"
EVENTS = [("NA", 1, 12, 0.5), ("01001", 3, 1400, 2.0), ("Zürich", 5, 6, -1.25)]
HEADER, BODY = PLAIN.split("\n", 1)

SAVED = {
    "plain": PLAIN,
    "mark": PLAIN.encode("utf-8-sig"),
    **{name: PLAIN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "crcrlf": PLAIN.replace("\n", "\r\r\n"),
    "no last line end": PLAIN.rstrip(),
    "dos end mark": PLAIN + "\x1a",
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "semicolons": PLAIN.replace(",", ";"),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ",").replace("1400", "1.400"),
    "quoted decimal commas": PLAIN.replace("0.5", '"0,5"').replace("-1.25", '"-1,25"'),
    "thousands": PLAIN.replace("1400", '"1,400"'),
    "spaced thousands": PLAIN.replace("1400", "1\u202f400"),
    "blank rows": "\n" + PLAIN.replace("\n", "\n\n,,,\n  \n"),
    "title": 'Loads, start to end\n"Source: us\n2024,,,\n\n' + PLAIN,
    "sep line": "sep=;\n" + PLAIN.replace(",", ";"),
    "comments": "# made today\n#" + PLAIN + "# 3 rows, in all\n",
    "header case": "START, End ,Lo ad,Place\n" + BODY,
    "padded": PLAIN.replace(",", ", "),
    "all quoted": "".join('"' + row.replace(",", '","') + '"\n' for row in PLAIN.split()),
    "padded quotes": "".join('"' + row.replace(",", '", "') + '"\n' for row in PLAIN.split()),
    "trailing commas": PLAIN.replace("\n", ",\n"),
    "trailing commas in rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing comma in header": HEADER + ",\n" + BODY,
    "floats": PLAIN.replace("12", "12.0").replace("1400", "1.4e3").replace("\n3", "\n+3"),
    "full width": PLAIN.replace("1400", "\uff11\uff14\uff10\uff10"),
    "minus sign": PLAIN.replace("-", "\u2212"),
    "header again": PLAIN.replace("3,14", f"\ufeff{HEADER}\n3,14"),
    "gzip": gzip.compress(PLAIN.encode("utf-16")),
    "gzip members": gzip.compress(PLAIN[:30].encode()) + gzip.compress(PLAIN[30:].encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zstd": pa.compress(PLAIN.encode(), "zstd", asbytes=True),
    "json lines": '{"start":1,"end":12,"load":0.5,"place":"NA"}\n'
    '{"start":3,"end":1400,"load":2,"place":"01001"}\n'
    '{"start":5,"end":6,"load":-1.25,"place":"Z\\u00fcrich"}\n',
    "untidy json lines": '\ufeff{"Start":1,"end":12.0,"load":"0.5","place":"NA"}\r\n\r\n'
    ' {"end":1400,"Start":"3","load":2,"place":"01001","more":[1]}\r\n'
    '{"Start":5,"end":6,"load":-1.25,"place":"Zürich"}',
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("block", [7, 2**21])
def test_every_way_of_saving_gives_the_same_events(read, way, block):
    assert read(SAVED[way], LINE, COLUMNS, block=block, piece=block) == (EVENTS, [])


def test_a_code_page_is_asked_for_only_where_it_matters(read):
    content = PLAIN.encode("cp1252")
    assert read(content, LINE, COLUMNS, encoding="cp1252").events == EVENTS
    assert len(read(content, LINE, {"lo": "start", "hi": "end"}).events) == 3
    with pytest.raises(bs.SketchError, match=r"f.csv, line 4: column 'place'.*encoding="):
        read(content, LINE, COLUMNS)


def test_options_settle_what_a_file_cannot(read):
    names = tuple(HEADER.split(","))
    assert read(BODY, LINE, COLUMNS, names=names).events == EVENTS
    assert read(PLAIN.replace(",", "  "), LINE, COLUMNS, delimiter=" ").events == EVENTS
    found = read(PLAIN.replace("NA", '"NA'), LINE, COLUMNS, quotes=False)
    assert found.events[0][0] == '"NA'


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("begin,end,load,place\n1,2,3,a\n", "no column 'start'.*'begin', 'end', 'load', 'place'"),
        ("A title\nbegin;stop\n1;2\n", "found are 'begin', 'stop'"),
        (BODY, "names="),
        ("start,start,end,load,place\n", "could be any of"),
        ("1,2,3,4\n" + PLAIN, "line 1: this looks like data"),
        (PLAIN.replace("NA", '"NA'), "line 2: a quote opens"),
        (PLAIN.replace("NA", '"NA').replace("Zürich", '"Z"'), "line 2: a quote opens"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], "cut short"),
        (pa.compress(PLAIN.encode(), "zstd", asbytes=True)[:-9], "cut short"),
        (PLAIN.encode("utf-16")[:-1], "not utf-16 text"),
        ('[{"start": 1}]', "not JSON Lines"),
        (b"PK\x03\x04....", "save the sheet as CSV"),
        (b"PAR1\x15\x00 and no more", "cannot read Parquet"),
        ("start;end;load;place\n1;2;1.234;a\n", "line 2: column 'load': '1.234'.*decimal="),
        ('start,end,load,place\n1,"1,234",1,a\n', "line 2: column 'end': '1,234'.*decimal="),
    ],
)
def test_a_file_that_cannot_be_read_says_why(read, content, message):
    with pytest.raises(bs.SketchError, match=message):
        read(content, LINE, COLUMNS)


def test_a_row_over_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(blocks, "MAX_RECORD_BYTES", 1000)
    with pytest.raises(bs.SketchError, match="line 5: the row is longer than the limit"):
        read(PLAIN + "1,2,3," + "x" * 2000, LINE, COLUMNS, block=100)


def test_a_long_field_is_read(read):
    found = read(PLAIN + "\n,,,\n1,2,3," + "x" * 300_000, LINE, COLUMNS)
    assert len(found.events[-1][0]) == 300_000


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("block", [5, 64, 2**21])
def test_bad_rows_have_their_lines_however_the_file_is_cut(read, end, block):
    rows = [
        "Title",
        HEADER,
        '1,2,1,"a',
        '7,8,1,b""',
        'c"',
        "",
        "x,2,1,a",
        '1,2,1,5" pipe',
        "9,2,1,a",
    ]
    rows += ["1,2", "1,9999,1,a", "1,2,nan,a", "1.5,2,1,a", ",2,1,a", "0x1,2,1,a", "#N/A,2,1,a"]
    found = read(end.join(rows), LINE, COLUMNS, block=block, piece=block)
    assert [event[0] for event in found.events] == [f'a{end}7,8,1,b"{end}c', '5" pipe']
    assert [(bad.line, bad.reason.split(";")[0]) for bad in found.bad] == [
        (7, "column 'start': 'x' is not a number"),
        (9, "axis 'x': the bounds are reversed: lo 9 is above hi 2"),
        (10, "the row has 2 fields, but there are 4 columns"),
        (11, "axis 'x': 9999 is outside the domain [0, 5000)"),
        (12, "column 'load': 'nan' is not a number"),
        (13, "column 'start': '1.5' is not a whole number"),
        (14, "column 'start': '' is empty"),
        (15, "column 'start': '0x1' is not a number"),
        (16, "column 'start': '#N/A' is not a number"),
    ]
    assert all(bad.text == rows[bad.line - 1] for bad in found.bad)


def test_a_bad_row_is_text_that_a_sink_can_write(read):
    (bad,) = read(b"start,note\nx,\xe9\n", LINE, {"lo": "start"}).bad
    assert bad.text == "x,\\xe9"
    found = read('{"a":1,"k":"\\ud83d"}\n{"a":2,"k":"b"}\n', LINE, {"lo": "a", "key": "k"}, "f")
    assert (found.events, [row.line for row in found.bad]) == ([("b", 2, 3, 1)], [1])


def test_json_lines_nest_and_name_bad_lines(read):
    lines = ['{"a":{"x":1},"k":1.50}', "[1]", '{"a":{"x":2}', '{"k":7}', '{"a":{"x":3},"k":null}']
    lines += ['{"a":{"x":1,"x":2}}', '{"a":' * 5000]
    found = read("\n".join(lines), LINE, {"lo": "a.x", "key": "k"}, "f.jsonl")
    assert found.events == [("1.50", 1, 2, 1), ("", 3, 4, 1)]
    assert [bad.line for bad in found.bad] == [2, 3, 4, 6, 7]


@pytest.mark.parametrize("name", ["f.bed", "standard input"])
@pytest.mark.parametrize("gap", ["\t", " "])
def test_bed_skips_tracks_and_comments_and_may_be_ragged(read, name, gap):
    rows = ["browser position chr1", 'track name="a b"', "chr1\t1\t5\tx", "#chr1\t2\t3\tx"]
    rows += ["track name=b", 'chrX\t0\t2\t"y\t0\t+', "01\t7\t9", "chr2\t7"]
    columns = {"lo": "start", "hi": "end", "key": "chrom"}
    found = read("\n".join(rows).replace("\t", gap), LINE, columns, name)
    assert found.events == [("chr1", 1, 5, 1), ("chrX", 0, 2, 1), ("01", 7, 9, 1)]
    assert [bad.line for bad in found.bad] == [8]


def test_a_commented_bed_row_among_regular_ones_is_skipped(read):
    found = read("chr1\t1\t5\n#chr1\t2\t3\n", LINE, {"lo": "start", "hi": "end"}, "f.bed")
    assert found == ([(1, 5, 1)], [])


def test_rows_that_were_read_are_freed_without_the_garbage_collector(read):
    """The command seldom collects, so a cycle would keep a whole file in memory."""

    def chunks():
        return sum(type(each) is Chunk for each in gc.get_objects())

    gc.disable()
    try:
        before = chunks()
        domain = bs.Domain(x=bs.IntAxis(0, 9))
        found = read("a,b\n" + "1,5\n" * 500, domain, {"lo": "a", "hi": "b"}, block=64)
        assert len(found.events) == 500
        assert chunks() <= before
    finally:
        gc.enable()
