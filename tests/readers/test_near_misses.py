"""A value is read whole and in range, or not at all."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.readers.options import POINT_UNLESS_SHOWN, Ambiguous, ReadOptions
from beam_sketches.readers.values import conversion, durations, numerals, times
from tests.support.file_fixtures import parquet

PLAIN = ReadOptions(decimal=POINT_UNLESS_SHOWN, date_order="dmy")
HOUR = 3600 * 10**9
ALL_TIME = bs.Domain(t=bs.TimeAxis("0001-01-01", "9999-12-31T01:00", timedelta(hours=1)))
SPELLINGS = {
    times.parse_time: [
        "2013-02-03T14:05:06.5+01:30",
        "03/02/2013 2:05:06 PM",
        "3 Feb 2013 14:05:06",
        "03/Feb/2013:14:05:06 +0130",
        "20130203T140506Z",
        "Sun Feb  3 14:05:06 2013",
    ],
    durations.parse_duration: ["2d 3h 4min 5s", "2-03:04:05", "2 days, 3:04:05", "P2DT3H4M5S"],
    numerals.parse_float: ["1,234,567.5", "-12.5e3", "1 234"],
    numerals.parse_integer: ["1234567", "10.20.30.40"],
}
CASES = [(parse, text) for parse, texts in SPELLINGS.items() for text in texts]


def outcome(parse, text):
    try:
        return parse(text, PLAIN)
    except (ValueError, Ambiguous):
        return None


def one_edit_from(text):
    for at in range(len(text) + 1):
        yield text[:at] + text[at + 1 :]
        yield text[:at]
        for scrap in "17:.-+ ,x":
            yield text[:at] + scrap + text[at:]
            yield text[:at] + scrap + text[at + 1 :]


@pytest.mark.parametrize(("parse", "text"), CASES)
def test_no_digit_of_a_near_miss_is_passed_over(parse, text):
    """Whatever is still read must change, or be refused, when any one of its digits does."""
    assert outcome(parse, text) is not None
    for near in set(one_edit_from(text)):
        if (value := outcome(parse, near)) is None or value == 0:
            continue
        for digit in re.finditer(r"\d", near):
            other = f"{near[: digit.start()]}{int(digit[0]) ^ 1}{near[digit.end() :]}"
            assert outcome(parse, other) != value, (near, other)


@pytest.mark.parametrize(("parse", "text"), CASES)
def test_nothing_may_stand_before_or_after_a_value(parse, text):
    for junk in ("x", "~", "?", "1:2:3:", "(", "1/", "\0", "$"):
        assert outcome(parse, junk + text) is None
        assert outcome(parse, text + junk) is None


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("1-02:00:00", 26),
        ("1.02:00:00", 26),
        ("1.02:30:00.0000000", 26.5),
        ("+01 02:00:00.000000", 26),
        ("1 day, 2:00:00", 26),
        ("1d2h", 26),
        ("126:00:00", 126),
        ("1H30M", 1.5),
        ("P1DT2H", 26),
    ],
)
def test_durations_with_days(text, hours):
    assert durations.parse_duration(text, PLAIN) == hours * HOUR


@pytest.mark.parametrize(
    ("parse", "texts"),
    [
        (durations.parse_duration, "1.5:00:00|1-25:00:00|1-02:00|1:30|1:02:03:04|1M|1M 2d|1m2d"),
        (durations.parse_duration, "P1M|1y|1 mon 2 days|1h 1h|2h 1:00:00|-1 days +23:00:00|-1h|P"),
        (durations.parse_duration, f"{'9' * 20}d|{'9' * 21}:00:00|1,5h|1.2.3s"),
        (times.parse_time, "3 Feb 14:05|3 Feb 14:05:06|03/02/14:05|2013-02-03_08-10|2013-02-03:5"),
        (times.parse_time, "2013-02-03 08:00-17:00|2013-02-03 24:00:00.5|2013-02-03 1:2345"),
        (times.parse_time, "0000-01-01|10000-01-01|9999-12-31 23:00-05:00|monkey 2013-02-03"),
        (numerals.parse_integer, f"10.100.100|1'234,567|{2**63}|1e19|1.2.3.4/33|1_000|::1"),
        (numerals.parse_float, "1e309|1,23,4|1 2|1-2|1e|--1|5%"),
    ],
)
def test_known_near_misses_are_refused(parse, texts):
    assert {text: outcome(parse, text) for text in texts.split("|")} == dict.fromkeys(
        texts.split("|")
    )


@pytest.mark.parametrize("year", [1, 1500, 2024, 2263, 9999])
def test_far_int96_times_keep_their_year(read, year):
    time = datetime(year, 12, 31, tzinfo=UTC)
    table = {"t": pa.array([time], pa.timestamp("us"))}
    (event,) = read(parquet(table, use_deprecated_int96_timestamps=True), ALL_TIME, {"lo": "t"})[0]
    assert ALL_TIME["t"].edges(event[0]).item() == time.replace(tzinfo=None)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
@pytest.mark.parametrize(
    "column",
    [
        pa.array([0, 2**63 - 1, -(2**63) + 1, 2**62 // 1000], pa.timestamp("ms")),
        pa.array([0, 2**63 - 1, -(2**63) + 1, 2**60], pa.timestamp("us", "Asia/Tokyo")),
        pa.array([0, 2**31 - 1, -(2**31) + 1, 213_503_982], pa.date32()),
        pa.array([0, 2**63 - 1, -(2**63), 2**64 // 10**6]),
        pa.array([0, 1e300, -1e300, 2.0**64]),
    ],
    ids=lambda column: str(column.type),
)
def test_typed_times_out_of_range_are_bad_rows(read, column, zone):
    found = read(parquet({"t": column}), ALL_TIME, {"lo": "t"}, epoch="s", timezone=zone)
    assert (len(found.events), [row.line for row in found.bad]) == (1, [2, 3, 4])


TEXTS = [
    *("2013-02-03 14:05:00.000000001", "2013-02-03T14:05Z", "2013-11-03 01:30", "9999-01-01"),
    *("2013-03-10 02:30", "2013-02-03 08-10", "2013-02-03T08:00-15:00", "03/02/2013", "", " "),
    *(
        "1359900300",
        "1359900300.5",
        "-1",
        "1e3",
        "nan",
        str(2**53 + 1),
        str(2**63),
        "1:00:00",
        None,
    ),
]
COLUMNS = {
    pa.string(): TEXTS,
    pa.float64(): [1.0, 0.1, 1.2345678901234567e18, float("nan"), -3.0, 1e30, None],
    pa.float32(): [1.0, 0.29, 1.7e9, float("inf"), None],
    pa.uint64(): [1, 2**53 + 1, 2**64 - 1, None],
    pa.timestamp("ns", "America/Caracas"): [1, -(4 * 10**18), 10**18, None],
    pa.timestamp("ms"): [1, 1383442200000, 1362882600000, 2**42, 2**62, None],
    pa.date32(): [0, 15739, 2**31 - 1, None],
    pa.duration("ns"): [1, -1, 2**62, None],
}


@settings(max_examples=400)
@given(
    st.sampled_from(list(COLUMNS)).flatmap(
        lambda kind: st.lists(st.sampled_from(COLUMNS[kind]), min_size=2, max_size=4).map(
            lambda some: pa.array(some, kind)
        )
    ),
    st.sampled_from(["int", "float", "time", "duration"]),
    st.builds(
        ReadOptions,
        decimal=st.just("."),
        date_order=st.just("dmy"),
        timezone=st.sampled_from([None, "America/New_York"]),
        repeated_hour=st.sampled_from([None, "later"]),
        time_format=st.sampled_from([None, None, "%d/%m/%Y"]),
        epoch=st.sampled_from(["s", "ns"]),
        duration_unit=st.sampled_from(["s", "ns"]),
    ),
)
def test_a_value_reads_the_same_whatever_its_neighbours(column, kind, options):
    def each(array):
        found, faults, nanos = conversion.convert(array, kind, options)
        pairs = zip(found, np.broadcast_to(nanos, len(array)), strict=True)
        return [
            "bad" if any(rows[row] for rows, _ in faults) else pair
            for row, pair in enumerate(pairs)
        ]

    assert each(column) == [each(column[row : row + 1])[0] for row in range(len(column))]


def test_nanoseconds_round_outward_even_beside_a_far_date(read):
    rows = ["00:00:00,01:00:00.000000001", "00:00:00.000000005,00:00:00.000000005"]
    rows += ["00:00:00.000000005,00:00:00.000000004"]
    near = "a,b\n" + "".join(
        "2013-01-01 " + row.replace(",", ",2013-01-01 ") + "\n" for row in rows
    )
    for content in (near, near + "9000-01-01,9000-01-01\n"):
        found = read(content, ALL_TIME, {"lo": "a", "hi": "b"})
        assert [hi - lo for lo, hi, _ in found.events[:2]] == [2, 0]
        assert [row.line for row in found.bad] == [4]


def test_addresses_stay_addresses_beside_decimal_commas(read):
    line = bs.Domain(x=bs.IntAxis(0, 2**40))
    content = "a;w\n10.0.0.1;0,5\n192.168.100.200;1\n10.100.100;1\n"
    for options in ({}, {"decimal": ","}):
        found = read(content, line, {"lo": "a", "weight": "w"}, **options)
        assert [event[0] for event in found.events] == [0x0A000001, 0xC0A864C8]
        assert [row.line for row in found.bad] == [4]


def test_a_file_that_mixes_date_orders_is_not_guessed_at(read):
    content = "t\n" + "01/02/2013\n" * 9 + "25/12/2013\n" + "01/02/2013\n" * 9 + "12/25/2013\n"
    for block in (40, 2**21):
        with pytest.raises(bs.InvalidEvent, match="date_order='dmy' or 'mdy'"):
            read(content, ALL_TIME, {"lo": "t"}, block=block, piece=block)
