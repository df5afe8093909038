from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import beam_sketches as bs
from beam_sketches.model.time.periods import EvenPeriods, ZoneDays


@pytest.mark.parametrize(("size", "period"), [(10, 10), (10, 4), (4, 10)])
def test_even_windows_hold_the_times_between_their_bounds(size, period):
    periods, times, numbers = EvenPeriods(size, period, 3), np.arange(-30, 30), np.arange(-20, 20)
    starts, ends = periods.bounds(numbers)
    for at, first, last in zip(
        times, periods.first_holding(times), periods.number_at(times), strict=True
    ):
        assert numbers[(starts <= at) & (at < ends)].tolist() == list(range(first, last + 1))


@pytest.mark.parametrize(
    ("zone", "year"),
    [
        ("Europe/Paris", 2024),
        ("America/Sao_Paulo", 2017),  # Its clocks changed at midnight.
        ("Australia/Lord_Howe", 2024),  # By half an hour.
        ("Pacific/Apia", 2011),  # It skipped 30 December.
    ],
)
def test_a_times_day_is_its_local_date(zone, year):
    moments = [datetime(year, 1, 2, tzinfo=UTC) + timedelta(minutes=30 * n) for n in range(17_520)]
    micros = np.array([int(moment.timestamp()) * 10**6 for moment in moments])
    dates = np.array([moment.astimezone(ZoneInfo(zone)).date() for moment in moments], "M8[D]")
    days = ZoneDays(zone)
    np.testing.assert_array_equal(numbers := days.number_at(micros), dates.astype(np.int64))
    starts, ends = days.bounds(numbers)
    assert ((starts <= micros) & (micros < ends)).all()
    assert [days.day_at(at) for at in micros.tolist()] == list(zip(starts, ends, strict=True))


def test_an_offset_is_a_zone_and_a_slip_is_named():
    assert ZoneDays("+01:00").span(1) == (23 * 3600 * 10**6, 47 * 3600 * 10**6)
    with pytest.raises(bs.SketchError, match="no time zone 'Paris'"):
        ZoneDays("Paris")
