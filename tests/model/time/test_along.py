from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.model.placement import Placement
from beam_sketches.model.time import along as module
from beam_sketches.model.time.along import MOST_WINDOWS, Along
from beam_sketches.model.time.periods import EvenPeriods, ZoneDays

SECOND = 10**6


def along_of(size, period, offset=0, longest=0):
    domain = bs.Domain(x=bs.IntAxis(0, 3), at=bs.TimeAxis(0, size, timedelta(seconds=1), epoch="s"))
    return Along(
        domain, "at", EvenPeriods(size * SECOND, period * SECOND, offset * SECOND), longest
    )


def placed(along, spans):
    placement = Placement(
        along.endless, bs.Boxes(*([(side, span[side]) for span in spans] for side in (0, 1)))
    )
    along.reject_misfits(placement)
    return placement


@given(
    st.lists(st.tuples(st.integers(-30, 30), st.integers(1, 40)), min_size=1, max_size=8),
    st.integers(1, 9),
    st.integers(1, 9),
    st.integers(0, 8),
    st.sampled_from([3, 2**20]),
)
def test_pieces_are_each_events_overlap_with_each_window(events, size, period, offset, chunk):
    spans, along = [(lo, lo + length) for lo, length in events], along_of(size, period, offset)
    expected = [
        (start, row, max(lo - start, 0), min(hi - start, size))
        for start in range(offset - 50 * period, 80, period)
        for row, (lo, hi) in enumerate(spans)
        if lo < start + size and start < hi
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_MOST_PIECES", chunk)
        cut = list(along.cut(placed(along, spans).boxes, np.arange(len(spans)) % 2))
    found = [
        (start // SECOND, row, lo[1], hi[1])
        for start, _, pieces, rows in cut
        for row, lo, hi in zip(rows, pieces.lo, pieces.hi, strict=True)
    ]
    assert sorted(found) == expected
    assert all(len(set(pieces.rows % 2)) == 1 for pieces in cut)


def test_no_events_give_no_pieces():
    along = along_of(5, 5)
    assert not list(along.cut(placed(along, [(0, 1)]).boxes.take(slice(0))))


def test_an_event_may_last_the_most_windows_or_as_long_as_was_declared():
    spans = [(0, 5 * MOST_WINDOWS), (0, 5 * MOST_WINDOWS + 1)]
    placement = placed(along_of(5, 5), spans)
    assert placement.rejected.tolist() == [False, True]
    assert "from 1970-01-01T00:00:00" in placement.error(1).reason
    assert not placed(along_of(5, 5, longest=10**6 * SECOND), spans).rejected.any()


def test_a_day_whose_midnight_fits_no_cell_is_refused_by_itself():
    """Until 1911, Paris was 9 minutes and 21 seconds ahead of Greenwich."""
    along = Along(
        bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02")), "at", ZoneDays("Europe/Paris")
    )
    placement = Placement(along.endless, bs.Boxes(["1900-06-01T12:00", "1999-06-01T12:00"]))
    along.reject_misfits(placement)
    assert placement.rejected.tolist() == [True, False]
