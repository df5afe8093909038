"""Districts share out all the mass, in parts that stay small where boxes span the data."""

import math

import numpy as np
import pytest

from beam_sketches.sketches.box_digest.kernels.rows import HI, LO, WEIGHT, amounts, new_rows
from beam_sketches.sketches.box_digest.partitioning import DISTRICT_ENTRIES, districts
from tests.sketches.box_digest.reference import assert_certain, dense, digest_of


def spanning(shape, count):
    random = np.random.default_rng(0)
    ends = np.sort(random.integers(0, shape, (2, count, len(shape))), axis=0)
    return ends[0], ends[1] + 1, random.integers(1, 9, count)


@pytest.mark.parametrize("shape", [(5000,), (90, 70), (20, 30, 10)])
@pytest.mark.parametrize("light", [0.0, 2000.0, math.inf])
def test_the_districts_together_hold_every_depth(shape, light):
    events = spanning(shape, 20_000)
    blocks = digest_of(shape, events, "1MiB")._contents._blocks()
    regions, depths = districts(blocks, np.ones(len(shape)), 30, light), np.zeros(shape)
    assert 1 < len(regions) <= 30
    for region in regions:
        rows = new_rows(blocks.entries, len(shape))
        count, joined = blocks.gather(region, light, rows)
        assert blocks.gather(region, light, rows[:0]) == (count, joined)
        rows = rows[:count]
        depths += dense(shape, (rows[:, LO::2], rows[:, HI::2], amounts(rows)[:, WEIGHT]))
    assert np.array_equal(depths, dense(shape, events))


def test_boxes_that_span_the_data_leave_no_district_crowded():
    shape = (2**16, 2**16)
    blocks = digest_of(shape, spanning(shape, 50_000), "1MiB")._contents._blocks()
    regions = districts(blocks, np.ones(2), 256, math.inf)
    counts = [blocks.gather(region, math.inf, new_rows(0, 2))[0] for region in regions]
    assert max(counts) < 1.25 * DISTRICT_ENTRIES


def test_intervals_hold_where_fractional_pieces_cover_whole_districts():
    lo, hi, weight = spanning((2**30,), 30_000)
    events = lo, hi, weight / 7
    digest = digest_of((2**30,), events, "32KiB")
    assert not digest.is_exact
    assert_certain(digest, events, 3)
