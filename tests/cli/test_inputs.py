"""From files and flags to a domain, and from typed queries to boxes."""

import json
import re
from datetime import date, datetime, timedelta

import pyarrow as pa
import pytest

import beam_sketches as bs
from beam_sketches.cli.build import axis_types, inputs
from beam_sketches.cli.flags.arguments import Parser, UsageError
from beam_sketches.cli.progress import showing_progress
from beam_sketches.readers.options import ReadOptions
from tests.support.file_fixtures import parquet, write_files

HOUR = bs.TimeAxis("2024-03-01T08:00", "2024-03-01T09:00")
TIMES = {"a": [datetime(2024, 3, 1, 8)], "b": [datetime(2024, 3, 1, 9)]}


@pytest.fixture
def domain_of(tmp_path, monkeypatch):
    """The axes that `build` would choose, without running a pipeline."""
    monkeypatch.chdir(tmp_path)

    def choose(contents, flags, progress=lambda: showing_progress("", quiet=True), **options):
        write_files({f"in/{number}": content for number, content in enumerate(contents)})
        inputs.add_input_flags(parser := Parser())
        with inputs.open_inputs(parser.parse(["in", *flags.split()])) as found:
            return found.choose_domain(progress, **options).axes

    return choose


@pytest.mark.parametrize(
    "empty",
    ["", "a,b\n", "a,b\n,\n", parquet(pa.table(TIMES)[:0]), parquet({})],
    ids=["no bytes", "header", "blank row", "no rows", "no columns"],
)
def test_types_come_from_the_first_file_with_rows(domain_of, empty):
    assert domain_of([empty, parquet(TIMES)], "--axis a..b") == (HOUR,)


def test_types_and_bounds_come_from_the_rows_that_pass_the_conditions(domain_of):
    content = "v,net\n" + "6,2001:db8::/48\n" * 6000 + "4,10.0.0.0/8\n"
    (axis,) = domain_of([content], "--axis net --where v=4")
    assert (axis, axis.notation) == (bs.IntAxis(0, 2**32), "ipv4")
    with pytest.raises(bs.SketchError, match="no row meets"):
        domain_of([content], "--axis net --where v=5")


@pytest.mark.parametrize(
    ("look", "texts"),
    [
        ("an IPv6 address", "2001:db8::/48|::1|fe80::1%eth0|::ffff:10.0.0.1"),
        ("an address", "10.0.0.1:443|10.0.0.1-10.0.0.9|10.0.0.*|10.1/16|[::1]:80"),
        ("an address", "10.0.0.0/255.0.0.0"),
        ("a time", "08:00|8:00:00 PM|2024-03|2024-W10|2024-Q1|Mar 1 08:00:00|1. März 2024|Mar-24"),
        (
            "a time",
            "2024-03-01 08:00:00 Europe/Paris|2024年3月1日|/Date(1709280000000)/|1-02:00:00",
        ),
        ("a time", "2024-03-01T08-00-00|+12024-03-01|PT1H|2024-03-01/2024-03-02"),
        ("a number", "$1,200.50|12 €|5%|(12)|12 km|12.5kg|1.2M|0x1F|1_000|<5|40°26'N|90s|12-"),
        ("a number", "100k|4000M|12,50 zł|R$ 12,50|SEK 1.200,00|1.5D+03|\u0661\u0662"),
        ("a geometry", "POINT (1 2)|MULTIPOLYGON(((" + "1 2, " * 50 + ")))"),
    ],
)
def test_nothing_becomes_a_label_for_being_unreadable(look, texts):
    options = ReadOptions(unused=frozenset({"time_format"}))
    for text in texts.split("|"):
        with pytest.raises(UsageError, match=f"looks like {look}.*--type x=category"):
            axis_types.type_of("x", [text, "N/A", text, "other"], options, ranged=False)


def test_real_labels_stay_labels():
    labels = "JFK|N14228|12A|1st|/a/b|NA|1.2.3|00:1a:2b:33:44:55|00:11:22:33:44:55|9E|May|A-1|"
    labels += f"123e4567-e89b-12d3-a456-426614174000|0x{'ab' * 20}|555-0100|chr1:100-200|SW1A 1AA|"
    labels += "978-3-16-148410-0|http://example.org:8080/a|4 Main St|a@example.org|true|1e5f3a"
    for text in labels.split("|"):
        assert axis_types.type_of("x", [text], ReadOptions(), ranged=False) == "category", text
    seats = [f"12{letter}" for letter in "ABCDEFGHJK"]
    assert axis_types.type_of("x", seats, ReadOptions(), ranged=False) == "category"


def test_the_way_out_works_and_numbers_among_missing_values_are_numbers(domain_of):
    assert domain_of(["a\n::1\n"], "--axis a --type category") == (bs.CategoryAxis(),)
    sparse = "a\n" + "N/A\n" * 2000 + "5\n"
    assert domain_of([sparse], "--axis a --rejects r") == (bs.IntAxis(5, 6),)


FLOATS = parquet({"a": [10.0], "b": [12.0]})


@pytest.mark.parametrize(
    ("content", "flags", "axis"),
    [
        (FLOATS, "--axis a..=b", bs.FloatAxis(10, 12)),
        (FLOATS, "--axis a..=b --bounds 0..90", bs.FloatAxis(0, 90)),
        (FLOATS, "--axis a..=b --type int", bs.IntAxis(10, 13)),
        (FLOATS, "--axis a..b", bs.IntAxis(10, 12)),
        (FLOATS, "--axis a", bs.IntAxis(10, 11)),
        ("lon_min,lon_max\n10.0,12.0\n", "--axis lon_min..=lon_max", bs.FloatAxis(10, 12)),
        ("lon_min,lon_max\n10,12\n", "--axis lon_min..=lon_max", bs.IntAxis(10, 13)),
        ("first,last\n10.0,12.0\n", "--axis first..=last", bs.IntAxis(10, 13)),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_whole_floats_are_no_cells_where_that_would_add_one(domain_of, content, flags, axis):
    assert domain_of([content], flags) == (axis,)


def test_geometries_have_float_axes_even_in_whole_degrees(domain_of):
    pytest.importorskip("shapely")
    line = {"type": "LineString", "coordinates": [[10, 40], [12, 42]]}
    box = {"xmin": 10.0, "ymin": 40.0, "xmax": 12.0, "ymax": 42.0}
    for content in (json.dumps({"type": "Feature", "geometry": line}), parquet({"bbox": [box]})):
        assert domain_of([content], "") == (bs.FloatAxis(10, 12), bs.FloatAxis(40, 42))


def test_the_last_day_of_9999_fits_an_axis_or_the_message_has_the_way_out(domain_of):
    (axis,) = domain_of(["a\n2024-01-01\n9999-12-31\n"], "--axis a")
    assert axis == bs.TimeAxis("2024-01-01", "9999-12-31T00:01")
    with pytest.raises(bs.SketchError, match="--until"):
        domain_of(["a,b\n2024-01-01,9999-12-31 23:59:59\n"], "--axis a..b")


def no_pass():
    raise AssertionError("the files were searched for bounds")


def test_unbounded_and_followed_axes_need_no_pass_for_bounds(domain_of):
    content = "t,n,f,k\n2024-03-01T08:00,1,1.5,a\n"
    flags = "--axis t --axis n --axis f --axis k --timezone Europe/Paris"
    axes = domain_of([content], flags, no_pass, unbounded=True)
    assert axes == (bs.TimeAxis(), bs.IntAxis(), bs.FloatAxis(), bs.CategoryAxis())
    flags += " --bounds n=0..9 --bounds f=0..9"
    time, *others = domain_of([content], flags, no_pass, along=("t", timedelta(days=1)))
    assert (time.cells, time.zone, others[0]) == (1440, "Europe/Paris", bs.IntAxis(0, 9))
    with pytest.raises(UsageError, match="--step"):
        domain_of([content], flags, no_pass, along=("t", timedelta(seconds=90)))


DAYS = "a,b\n" + "".join(f"2024-03-0{d}T22:00,2024-03-0{d}T22:{d}0\n" for d in (1, 2, 3))


@pytest.mark.parametrize("zone", ["", "--timezone America/New_York"])
def test_a_bare_date_is_a_whole_day_in_the_sketchs_own_zone(command, zone):
    write_files({"in.csv": DAYS, "q.csv": "lo,hi\n2024-03-01,2024-03-02\n"})
    write_files({"q.parquet": parquet({"lo": [date(2024, 3, 1)], "hi": [date(2024, 3, 2)]})})
    command("build in.csv --axis a..b -o out", zone)
    boxes = "2024-03-02", "2024-03-01..=2024-03-02", "..2024-03-02", "..=2024-03-02T22:04"
    assert command.sums("out", *boxes) == [20, 30, 10, 15]
    for file in ("q.csv", "q.parquet"):
        assert command.rows("query out --inclusive --queries", file)[0]["value"] == 30
    assert command.rows("query out --queries q.csv --axis hi")[0]["query"] == "point"
    assert "a=hi..=hi asks for whole days" in command.err
    assert command.rows("query out --queries q.csv --axis a=hi..=hi")[0]["value"] == 20
    (row,) = command.rows("query out --range-sum 2024-03-02 --timezone Asia/Tokyo")
    assert row["value"] == 10
    assert command.rows("query out --point 2024-03-02")[0]["value"] == 0


def test_the_new_options_reach_the_reader_and_the_bounds(command):
    rows = ["11/03/2024|01:00|02:00|ok", "11/03/2024|03:00||ok", "11/03/2024|x|y|failed"]
    write_files({"in.txt": "day|from|to|state\n" + "\n".join(rows), "in.csv": "a,b\n1,\n"})
    flags = "--date-order mdy --timezone America/New_York --repeated-hour earlier --where state=ok"
    assert "--until" in command.fails("build in.csv --axis a..b -o out")
    command("build in.txt --axis t=day+from..day+to -o out --until 2024-11-03T03:30", flags)
    assert command.sums("out", "..") == [120 + 30]


@pytest.mark.parametrize(
    ("value", "flags", "named"),
    [
        ("2024-03-01 08:00 EST", "", "--timezone"),
        ("2024-03-01 08:00 EST", "--timezone Asia/Tokyo", None),
        ("2024-11-03 01:30", "--timezone America/New_York", "--repeated-hour"),
        ("2024-03-10 02:30", "--timezone America/New_York --repeated-hour later", None),
        ("08h00", "", "--time-format"),
        ("08h00", "--time-format %Y", None),
        ("1.5", "--decimal , --type float", None),
        ("1.5", "--type int", None),
        ("50", "--bounds 0..9", "--clip"),
        ("2024-03-01,1", "--step 1h --type int", None),
        ("\udce9", "", "--encoding"),
        ("\udce9", "--encoding utf-8", None),
    ],
)
def test_an_error_names_the_flag_that_would_settle_it_and_none_that_was_given(
    command, value, flags, named
):
    write_files({"in.csv": f"a\n{value}\n".encode(errors="surrogateescape")})
    message = command.fails("build in.csv --axis a -o out", flags)
    mentioned = set(re.findall(r"--[a-z-]+", message))
    assert not mentioned & set(flags.split()), message
    assert named in (None, *mentioned), message
