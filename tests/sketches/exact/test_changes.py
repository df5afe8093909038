"""Packed changes against a dictionary of Python integers."""

import collections
import itertools
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.exact.changes import NO_CHANGES, Changes

ROOM = 2**24
SEEDS, COUNTS = st.integers(0, 2**32), st.sampled_from([1, 2, 31, 32, 33, 64, 700])
CELLS, WEIGHTS = st.sampled_from([1, 9, 3000, 2**31, 2**62]), st.sampled_from([1, 9, 2**42])


def intervals(cells, count, seed, most=9, least=None):
    random = np.random.default_rng(seed)
    lo, hi = np.sort(random.integers(0, cells, (2, count, 1)), axis=0)
    lo[0], hi[-1] = 0, cells - 1
    weight = random.integers(-most if least is None else least, most + 1, count)
    return CellBoxes(lo, hi + 1, np.where(weight, weight, 1).astype(float))


def plain_changes(*batches):
    found = collections.Counter()
    for batch in batches:
        for lo, hi, weight in zip(*(part.ravel().tolist() for part in batch), strict=True):
            found[lo] += int(weight)
            found[hi] -= int(weight)
    return sorted((cell, size) for cell, size in found.items() if size)


def plain_runs(changes, lo, hi):
    cuts = [lo, *(cell for cell, _ in changes if lo < cell < hi), hi]
    start = sum(size for cell, size in changes if cell <= lo)
    inside = (size for cell, size in changes if lo < cell < hi)
    return cuts, list(itertools.accumulate(inside, initial=start))


def documented_bytes(changes, unit=1.0):
    """As docs/format.md has it."""
    fields, before = [], -1
    for start in range(0, len(changes), 64):
        cells, sizes = zip(*changes[start : start + 64], strict=True)
        gaps = [cell - last - 1 for last, cell in itertools.pairwise((before, *cells))]
        codes = [2 * (abs(size) - 1) + (size < 0) for size in sizes]
        gap_bits, size_bits, before = max(gaps).bit_length(), max(*codes, 1).bit_length(), cells[-1]
        fields += [(gap_bits, 6), (size_bits, 6), *((gap, gap_bits) for gap in gaps)]
        fields += [(code, size_bits) for code in codes]
    number = bits = 0
    for value, width in fields:
        number, bits = number | value << bits, bits + width
    return struct.pack("<Qd", len(changes), unit) + number.to_bytes((bits + 7) // 8, "little")


def packed(events):
    return NO_CHANGES.plus_events(events, ROOM)


@given(CELLS, COUNTS, COUNTS, SEEDS, WEIGHTS)
def test_any_grouping_gives_the_documented_bytes(cells, count, other_count, seed, most):
    a, b = intervals(cells, count, seed, most), intervals(cells, other_count, seed + 1, most)
    expected = documented_bytes(changes) if (changes := plain_changes(a, b)) else b""
    assert packed(CellBoxes.joined([a, b])).to_bytes() == expected
    assert packed(b).plus_events(a, ROOM).to_bytes() == expected
    assert packed(a).plus(packed(b), ROOM).to_bytes() == expected
    assert packed(a).plus(packed(a).times(-1, ROOM), ROOM).count == 0
    if expected:
        assert Changes.from_bytes(expected, cells).to_bytes() == expected


@given(COUNTS, COUNTS, SEEDS, st.sampled_from([0, 2000, 2999, 3000, 3001]))
def test_lists_that_lie_end_to_end_add_up_in_either_order(count, other_count, seed, shift):
    a, (lo, hi, weight) = intervals(3000, count, seed, least=1), intervals(3000, other_count, seed)
    b = CellBoxes(lo + shift, hi + shift, np.abs(weight))
    for first, second in ((a, b), (b, a)):
        total = packed(first).plus_events(second, ROOM)
        assert total.to_bytes() == documented_bytes(plain_changes(a, b))
        assert total.most == total.steps(0, 7000).depths.max()


@given(CELLS, COUNTS, SEEDS, WEIGHTS)
def test_steps_and_sums_of_any_stretch(cells, count, seed, most):
    events = intervals(cells, count, seed, most, least=1)
    changes, plain = packed(events), plain_changes(events)
    lo, hi, _ = CellBoxes.joined([intervals(cells, 4, seed + 1), events.take(slice(3))])
    for first, end, total in zip(lo[:, 0], hi[:, 0], changes.range_sums(lo, hi), strict=True):
        cuts, depths = plain_runs(plain, int(first), int(end))
        assert [part.tolist() for part in changes.steps(first, end)] == [cuts, depths]
        truth = sum(np.diff(cuts).astype(object) * depths)
        assert total == (truth if truth < 2**53 else pytest.approx(truth, rel=1e-13))
    assert not changes.range_sums(lo, lo).any()


@pytest.mark.parametrize("least", [1, -9])
@pytest.mark.parametrize("count", [1, 500, 80_000])
def test_intervals_make_the_same_changes_and_are_negative_only_if_a_depth_is(count, least):
    changes = packed(intervals(2**30, count, 1, least=least))
    again = CellBoxes.joined(list(changes.intervals()))
    assert packed(again).to_bytes() == changes.to_bytes()
    assert (again.lo < again.hi).all()
    assert (again.weight.min() < 0) == (changes.least < 0)


def test_intervals_of_weight_one_come_back_no_more_numerous():
    (again,) = packed(intervals(10**6, 5000, 0, 1, least=1)).intervals()
    assert len(again.weight) <= 5000


def test_a_heavy_stretch_does_not_round_away_a_light_one():
    lo = np.append(0, 2**61 + 2 * np.arange(500))[:, None]
    hi, weight = np.where(lo, lo + 1, 2**60), np.where(lo[:, 0], 1.0, 2.0**50)
    assert packed(CellBoxes(lo, hi, weight)).range_sums(lo[1:2], hi[-1:]) == 500


def test_what_cannot_be_held_is_refused():
    events = intervals(3000, 100, 0, least=1)
    needed = packed(events).nbytes
    assert NO_CHANGES.plus_events(events, needed).nbytes == needed
    assert NO_CHANGES.plus_events(events, needed - 1) is None
    for weight in (0.5, 2.0**52, 2.0**60, 1e50):
        assert packed(events._replace(weight=np.full(100, weight))) is None


@pytest.mark.parametrize(
    "data",
    [
        documented_bytes([(0, 1), (101, -1)]),
        documented_bytes([(0, 2), (9, -1)]),
        documented_bytes([(0, 2**53 + 1), (9, -(2**53) - 1)]),
        documented_bytes([(0, 2**60), (9, -(2**60))]),
        documented_bytes([(2**62 * step, (-1) ** step) for step in range(4)]),
        documented_bytes([(0, 1), (9, -1)]) + b"\0",
        documented_bytes([(0, 1), (9, -1)])[:-1],
        *(documented_bytes([(0, 9), (9, -9)], unit) for unit in (0, -1, np.nan, np.inf, 1e308)),
        struct.pack("<Qd", 2**63, 1) + bytes(9),
        struct.pack("<Qd", 0, 1) + bytes(9),
        bytes(5),
    ],
)
def test_impossible_bytes_are_refused(data):
    assert Changes.from_bytes(data, 100) is None


@given(SEEDS, CELLS)
def test_damaged_bytes_are_refused_or_stay_on_the_axis(seed, cells):
    data = packed(intervals(cells, 100, seed, least=1)).to_bytes()
    for bit in np.random.default_rng(seed).integers(0, 8 * len(data), 30):
        damaged = bytearray(data)
        damaged[bit // 8] ^= 1 << bit % 8
        if (changes := Changes.from_bytes(damaged, cells)) is not None:
            for lo, hi, weight in changes.intervals():
                assert ((lo >= 0) & (lo < hi) & (hi <= cells)).all()
                assert np.isfinite(weight).all()
