"""Every exact method against an array of all the cells."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.exact.depths import ExactDepths
from tests.support.reference import depths, random_boxes

SHAPES = [(200,), (40, 31), (9, 12, 7), (5, 4, 6, 3)]
SEEDS, COUNTS = st.integers(0, 2**32), st.sampled_from([0, 1, 2, 9, 17, 150])
every_shape = pytest.mark.parametrize("shape", SHAPES, ids=len)


def exact_of(shape, lo, hi, weight):
    lo, hi = (np.array(corners, np.int64).reshape(-1, len(shape)) for corners in (lo, hi))
    return ExactDepths(CellBoxes(lo, hi, np.array(weight, float)), shape)


def stream(shape, count, seed, signed):
    lo, hi, weight = random_boxes(shape, count, seed, signed)
    if seed % 2:
        hi = np.minimum(hi, lo + 3)
    return exact_of(shape, lo, hi, weight), depths(shape, lo, hi, weight)


def part(cells, lo, hi):
    return cells[tuple(map(slice, lo, hi))]


def meeting(exact, lo, hi):
    return ((exact.events.lo < hi) & (lo < exact.events.hi)).all(axis=1) @ exact.events.weight


@every_shape
@given(COUNTS, SEEDS, st.booleans(), st.sampled_from([3, 60]))
def test_sums_and_overlaps_by_scan_and_by_index(shape, count, seed, signed, queries):
    exact, cells = stream(shape, count, seed, signed)
    lo, hi, _ = random_boxes(shape, queries, seed + 1)
    hi[1] = lo[1] + 1
    boxes = list(zip(lo, hi, strict=True))
    assert exact.range_sums(lo, hi).tolist() == [part(cells, *box).sum() for box in boxes]
    assert exact.overlaps(lo, hi).tolist() == [meeting(exact, *box) for box in boxes]
    assert not exact.overlaps(lo, lo).any()


@every_shape
@given(COUNTS, SEEDS, st.booleans())
def test_moments_products_and_joins(shape, count, seed, signed):
    (exact, cells), (other, theirs) = stream(shape, count, seed, signed), stream(shape, 30, 1, True)
    for k in (0, 0.5, 1, 2, 3) if len(shape) <= 2 else (2,):
        assert exact.moment(k) == pytest.approx((np.abs(cells[cells != 0]) ** k).sum(), rel=1e-12)
    assert exact.inner_product(other) == (cells * theirs).sum()
    pairs = sum(
        weight * meeting(exact, lo, hi) for lo, hi, weight in zip(*other.events, strict=True)
    )
    assert exact.join_size(other) == other.join_size(exact) == pairs


@every_shape
@given(COUNTS, SEEDS, st.booleans())
def test_the_deepest_cell_of_a_box(shape, count, seed, signed):
    exact, cells = stream(shape, count, seed, signed and len(shape) <= 2)
    (lo,), (hi,), _ = random_boxes(shape, 1, seed + 1)
    depth, cell = exact.deepest(lo, hi)
    assert depth == cells[tuple(cell)] == part(cells, lo, hi).max()
    assert ((lo <= cell) & (cell < hi)).all()
    assert exact.deepest()[0] == cells.max()


@every_shape
@given(COUNTS, SEEDS, st.booleans(), st.integers(1, 5), st.sampled_from([1, 7, 1000]))
def test_the_heaviest_regions(shape, count, seed, signed, width, k):
    exact, cells = stream(shape, count, seed, signed)
    offset = seed % width
    corners = itertools.product(*(range(-offset, side, width) for side in shape))
    sums = [abs(part(cells, np.maximum(at, 0), np.add(at, width)).sum()) for at in corners]
    lo, hi = exact.heaviest_regions(k, np.full(len(shape), width), offset)
    found = [abs(part(cells, *box).sum()) for box in zip(lo, hi, strict=True)]
    assert found == sorted(filter(None, sums), reverse=True)[:k]
    assert len(np.unique(lo, axis=0)) == len(lo)


@every_shape
@given(COUNTS, SEEDS, st.integers(0, 12))
def test_heavy_pieces_cover_the_heavy_cells(shape, count, seed, least):
    exact, cells = stream(shape, count, seed, True)
    found = depths(shape, *exact.heavy_pieces(least))
    np.testing.assert_array_equal(found, np.where(np.abs(cells) >= least, cells, 0))


@every_shape
@given(COUNTS, SEEDS, st.booleans())
def test_runs_hold_every_depth_of_a_box(shape, count, seed, signed):
    exact, cells = stream(shape, count, seed, signed)
    (lo,), (hi,), _ = random_boxes(shape, 1, seed + 1)
    lengths, levels = exact.runs(lo, hi)
    assert sorted(np.repeat(levels, lengths)) == sorted(part(cells, lo, hi).ravel())


@given(COUNTS, SEEDS)
def test_steps_rebuild_one_axis(count, seed):
    exact, cells = stream(SHAPES[0], count, seed, True)
    cuts, levels = exact.steps()
    np.testing.assert_array_equal(np.repeat(levels, np.diff(cuts)), cells)


def test_a_heavy_box_leaves_no_trace_on_a_light_one():
    exact = exact_of((99, 9), [[0, 0], [5, 0]], [[10, 9], [99, 9]], [1e15 + 0.3, 1e-9])
    assert exact.range_sums(np.array([[20, 0]]), np.array([[21, 1]])) == 1e-9
    assert exact.inner_product(exact_of((99, 9), [50, 0], [51, 1], [1])) == 1e-9
    assert exact.join_size(exact_of((99, 9), [50, 0], [51, 1], [1])) == 1e-9


def test_fractions_that_cancel_leave_nothing():
    lo, hi = [0, 0, 0, 4, 50], [9, 9, 4, 9, 60]
    exact = exact_of((99,), lo, hi, [0.1, 0.2, -0.3, -0.3, 1e-20])
    assert exact.moment(0) == 10
    assert exact.range_sums(np.array([[0]]), np.array([[9]])) == 0
    assert exact.heaviest_regions(99, np.array([1]))[0].ravel().tolist() == list(range(50, 60))


def test_the_largest_domain():
    side = 2**62
    lo, hi = [[0, 0], [side - 9, side - 5]], [[side, side], [side - 2, side - 4]]
    exact = exact_of((side, side), lo, hi, [1, 2])
    depth, cell = exact.deepest()
    assert (depth, cell.tolist()) == (3, lo[1])
    assert exact.moment(0) == 2.0**124
    first, _ = exact.heaviest_regions(9, np.array([1, 1]))
    assert exact.range_sums(first, first + 1).tolist() == [3] * 7 + [1] * 2
    assert dict(zip(*exact.runs(np.zeros(2, int), np.full(2, side))[::-1], strict=True))[3] == 7
