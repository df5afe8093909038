"""Works out, from the bounds in files' names, the WindowFn that their sketches had."""

import math
from collections.abc import Iterable
from itertools import pairwise

from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    Sessions,
    SlidingWindows,
    WindowFn,
)
from apache_beam.utils.timestamp import Duration, Timestamp

from beam_sketches.transforms.local_days import LocalDays

Span = tuple[int, int]
"""A window's start and end, in microseconds."""


def likely_windows(keyed: Iterable[tuple[str, Span]], zones: Iterable[str]) -> WindowFn:
    """A WindowFn for these keys' windows, which may be the days of one of `zones`.

    Later steps read three things from it: whether windows share events, whether they merge, and
    how far back the one before lies.
    """
    places = sorted(set(keyed))
    if not (spans := sorted({span for _, span in places})):
        return GlobalWindows()
    sizes, first = {end - start for start, end in spans}, spans[0][0]
    size, period = min(sizes), math.gcd(*(start - first for start, _ in spans))
    if len(sizes) > 1 or period % size:
        for days in map(LocalDays, zones):
            if all(days.days.day_at(span[0]) == span for span in spans):
                return days
        if len(sizes) > 1:
            return Sessions(Duration(micros=size))
        overlap = any(key == other and b[0] < a[1] for (key, a), (other, b) in pairwise(places))
        # Any two windows have a period, so it takes a third to show that they skip time.
        if overlap or (period > size and len(spans) > 2):
            offset = Timestamp(micros=first % period)
            return SlidingWindows(Duration(micros=size), Duration(micros=period), offset)
    return FixedWindows(Duration(micros=size), Timestamp(micros=first % size))
