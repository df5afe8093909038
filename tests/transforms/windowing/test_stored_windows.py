import pytest
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    Sessions,
    SlidingWindows,
    WindowFn,
)

import beam_sketches as bs
from beam_sketches.transforms.windowing.stored_windows import likely_windows

DAY, SPRING = 86_400, 1_711_886_400  # Noon on 31 March 2024, when Paris changed its clocks.
PARIS = bs.LocalDays("Europe/Paris")


def windows_from(windows, times, zones=("Asia/Tokyo", "Europe/Paris")):
    assigned = (each for at in times for each in windows.assign(WindowFn.AssignContext(at)))
    return likely_windows((("k", (w.start.micros, w.end.micros)) for w in assigned), zones)


@pytest.mark.parametrize(
    ("windows", "times"),
    [
        (GlobalWindows(), []),
        (FixedWindows(10, 3), [5]),
        (FixedWindows(10, 3), [5, 45, 85]),
        (SlidingWindows(30, 10, 1), [5]),
        (SlidingWindows(24, 9), [5, 1000]),
        (SlidingWindows(10, 25), [5, 30, 105]),
        (PARIS, [SPRING, SPRING + DAY]),
        (PARIS, [SPRING - DAY, SPRING + DAY]),
    ],
)
def test_windows_are_known_by_their_bounds(windows, times):
    assert windows_from(windows, times) == windows


def test_local_days_of_an_unknown_zone_share_no_events():
    assert windows_from(PARIS, [SPRING - DAY, SPRING + DAY], ()) == FixedWindows(DAY, DAY - 3600)
    assert windows_from(PARIS, [SPRING, SPRING + DAY], ()) == Sessions(DAY - 3600)
