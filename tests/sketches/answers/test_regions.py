import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.sketches.answers import regions
from tests.support.reference import grid


@given(st.integers(1, 200), st.integers(1, 300), st.integers(-1000, 1000), st.integers(1, 9))
def test_a_tiling_cuts_where_its_origin_says(cells, width, origin, group):
    tiles = regions.tiling(grid(cells), 64, width, origin)
    lo, hi = tiles.boxes(np.arange(tiles.counts[0])[:, None])
    inner = [cell for cell in range(1, cells) if (cell - origin) % width == 0]
    assert (lo.ravel().tolist(), hi.ravel().tolist()) == ([0, *inner], [*inner, cells])
    assert tiles.cuts(np.array([group]))[0].tolist() == [*lo.ravel()[::group], cells]


def test_an_axis_without_a_width_keeps_its_resolution():
    tiles = regions.tiling(grid(1000, 1000), 64, (None, 60))
    assert tiles.widths.tolist() == [8, 60]


@pytest.mark.parametrize("options", [{"width": 0}, {"width": (1, 2)}, {"origin": 0.5}])
def test_bad_widths_and_origins_are_named(options):
    with pytest.raises(bs.SketchError, match=next(iter(options))):
        regions.tiling(grid(1000), 64, **options)


@pytest.mark.parametrize(
    ("whole", "values"),
    [((9, 9), [5, 1, 3]), ((19, 19), [5, 5, 9]), ((0, 99), [5, 2, 6]), ((0, 0), [5, 0, 0])],
)
def test_parts_move_within_their_intervals_to_what_the_whole_allows(whole, values):
    parts = bs.Estimate([5, 2, 6], [5, 0, 0], [5, 8, 12])
    assert regions.balance(parts, bs.Estimate(whole[0], *whole)).value.tolist() == values
