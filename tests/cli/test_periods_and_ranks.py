"""--every and --top, and the two queries about how depths are spread."""

from datetime import timedelta
from itertools import pairwise
from pathlib import Path

import pytest

import beam_sketches as bs
from beam_sketches.storage.families import Member
from tests.support.sketch_tables import calls_on, day, write_table

# Paris moves its clocks on 31 March, so that day has 23 hours.
CALLS = """site,began,ended
lyon,2024-03-30 09:00,2024-03-30 11:00
lyon,2024-03-30 10:00,2024-03-30 10:30
lyon,2024-03-30 23:00,2024-04-01 01:00
nice,2024-04-01 08:00,2024-04-01 09:00
nice,2024-04-01 08:00,2024-04-01 09:00
nice,2024-04-01 08:30,2024-04-01 12:00
"""


def columns(rows, *names):
    return [tuple(row[name] for name in names) for row in rows]


def store_days(folder):
    """What `build --key site --window 1d --along at --timezone Europe/Paris` would store."""
    Path(folder).mkdir()
    midnights = ["03-29T23", "03-30T23", "03-31T22", "04-01T22"]
    calls = [line.split(",") for line in CALLS.splitlines()[1:]]
    for first, last in pairwise(midnights):
        axis = bs.TimeAxis(f"2024-{first}:00", f"2024-{last}:00", zone="Europe/Paris")
        for site in ("lyon", "nice"):
            sketch = bs.WaveletSketch(bs.Domain(at=axis), "64KiB")
            for _, *ends in (call for call in calls if call[0] == site):
                sketch.update(
                    *(end + ("+02:00" if "-04-" in end else "+01:00") for end in ends), clip=True
                )
            if not sketch.is_empty:
                sketch.save(Path(folder) / Member(site, (axis.start, axis.stop)).file_name)


def test_every_answers_for_each_local_day_of_each_key(command):
    store_days("days")
    rows = command.rows("query days --range-sum .. --every 1d --unit hours")
    starts = ["2024-03-29T23:00:00Z", "2024-03-30T23:00:00Z", "2024-03-31T22:00:00Z"]
    assert columns(rows, "period_start") == [(start,) for start in starts] * 2
    assert [row["value"] for row in rows] == pytest.approx([3.5, 23, 1, 0, 0, 5.5])
    table = command("query days --key lyon --peak .. --every day")
    assert "2024-03-31T00:00:00+01:00  2024-04-01T00:00:00+02:00" in table
    in_utc = command.rows("query days --key lyon --mean 2024-03-31 --every 1d --timezone UTC")
    assert columns(in_utc, "period_start", "value") == [("2024-03-31T00:00:00Z", 23 / 24)]


def test_periods_go_by_the_clock_and_are_cut_to_the_box(command):
    store_days("days")
    box = "2024-03-30T09:45..2024-03-30T11:10"
    rows = command.rows("query days --key lyon --every hour --peak", box)
    bounds = [(row["period_start"][11:16], row["period_end"][11:16]) for row in rows]
    assert bounds == [("08:45", "09:00"), ("09:00", "10:00"), ("10:00", "10:10")]
    assert [row["value"] for row in rows] == [1, 2, 0]
    assert not command.rows("query days --every 1h --mean 2024-03-30T09:00..2024-03-30T09:00")


def test_top_keeps_the_largest_rows_of_each_question(command):
    store_days("days")
    rows = command.rows("query days --peak .. --range-sum .. --every 1d --top 2 --unit hours")
    assert columns(rows, "query", "key", "value") == [
        ("peak", "nice", 3),
        ("peak", "lyon", 2),
        ("range_sum", "lyon", 23),
        ("range_sum", "nice", 5.5),
    ]


def test_depth_quantiles_and_volume_above_take_within_unit_and_every(command):
    store_days("days")
    morning = "--within 2024-04-01T08:00..2024-04-01T12:00 --key nice"
    rows = command.rows("query days --depth-quantiles 0.5,0.8,0.95", morning)
    assert columns(rows, "share", "value") == [(0.5, 1), (0.8, 2), (0.95, 3)]
    rows = command.rows("query days --volume-above 1 --volume-above 2 --unit minutes", morning)
    assert columns(rows, "argument", "value", "unit") == [(1, 60, "minutes"), (2, 30, "minutes")]
    rows = command.rows("query days --key lyon --volume-above 0 --every 1d --unit hours")
    assert [row["value"] for row in rows] == [3, 23, 1]
    # Every key is measured over the whole family's time, as for a mean.
    rows = command.rows("query days --depth-quantiles 0.9")
    assert columns(rows, "key", "value") == [("lyon", 1), ("nice", 0)]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("line --mean .. --every 1d", "one time axis"),
        ("hours --mean .. --every 90min", "--every: these periods do not begin"),
        ("hours --l2-norm --every 1d", "--every means nothing"),
        ("hours --mean .. --every 1mo", "expected hour, day"),
        ("hours --queries q.csv --every 1d", "not those of --queries"),
        ("hours --mean .. --top 0", "at least 1"),
        ("hours --quantiles 0.5 --top 1", "are places"),
        ("hours --depth-quantiles at=0.5", "give only shares"),
    ],
)
def test_what_cannot_apply_is_refused(command, flags, message):
    hours = bs.TimeAxis("2024-01-01", "2024-01-03", timedelta(hours=1))
    bs.WaveletSketch(bs.Domain(at=hours), "8KiB").save("hours")
    bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 9)), "8KiB").save("line")
    assert message in command.fails("query", flags)


def test_a_table_is_rolled_up_cut_into_days_and_ranked(command):
    depths = {("NO", "phone", 1): 2, ("NO", "tv", 1): 3, ("NO", "tv", 2): 1, ("SE", "tv", 2): 4}
    sketches = {(key[:2], day(key[2])): calls_on(key[2], depth) for key, depth in depths.items()}
    write_table("calls", ["country", "device"], sketches)
    rows = command.rows("query calls --sum-over device --peak .. --every 1d --top 3")
    assert [(row["country"], row["period_start"][:10], row["value"]) for row in rows] == [
        ("NO", "2024-01-01", 5),
        ("SE", "2024-01-02", 4),
        ("NO", "2024-01-02", 1),
    ]


def test_a_key_column_named_like_an_answers_is_kept_beside_it(command):
    write_table("calls", ["value", "query"], {(("high", "q1"), day(1)): calls_on(1, 2)})
    (row,) = command.rows("query calls --peak ..")
    assert columns([row], "key_value", "key_query", "query", "value") == [("high", "q1", "peak", 2)]
