"""For every query that a sketch can declare, a way to ask it and the exact answer.

Each takes a `Case`, and gives an estimate with its truth, or None where the query does not apply.
It also asserts the rules that only that query has.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import pytest

import beam_sketches as bs
from tests.support.data_shapes import Stream, boxes_between

QUERIES = 30


class Case(NamedTuple):
    sketch: bs.Sketch
    stream: Stream
    other: bs.Sketch | None
    other_stream: Stream


def ordered(question):
    """For a query that needs neighbouring cells."""
    return lambda case: None if case.stream.labelled else question(case)


def together(estimates):
    parts = [(each.value, each.lower, each.upper) for each in estimates]
    return bs.Estimate(*np.reshape(parts, (-1, 3)).T)


def corners_of(results, stream):
    lo, hi = ([getattr(each, end) for each in results] for end in ("lo", "hi"))
    return (np.reshape(ends, (-1, len(stream.window))).astype(int) for ends in (lo, hi))


def range_sum(case):
    boxes = case.stream.queries(QUERIES)
    return case.sketch.range_sum(*case.stream.corners(*boxes)), case.stream.sums(*boxes)


def mean(case):
    lo, hi = case.stream.queries(5)
    truth = case.stream.sums(lo, hi) / (hi - lo).prod(axis=1)
    return case.sketch.mean(*case.stream.corners(lo, hi)), truth


def point(case):
    cells, _ = case.stream.queries(QUERIES)
    found = case.sketch.point(case.stream.corners(cells, cells)[0])
    return found, case.stream.depths[tuple(cells.T)]


def count_overlapping(case):
    boxes = case.stream.queries(QUERIES)
    found = case.sketch.count_overlapping(*case.stream.corners(*boxes))
    if not case.stream.signed:
        assert found.upper.max() <= case.stream.events[2].sum() / 100 * (1 + 1e-9)
    return found, case.stream.meeting(*boxes)


def around_the_deepest(depths):
    """The corners of a few hundred cells, and their depths."""
    side = round(200 ** (1 / depths.ndim))
    lo = np.maximum(np.array(np.unravel_index(depths.argmax(), depths.shape)) - side // 2, 0)
    hi = np.minimum(lo + side, depths.shape)
    return lo, hi, depths[tuple(map(slice, lo, hi))]


@ordered
def peak(case):
    lo, hi, depths = around_the_deepest(case.stream.depths)
    return case.sketch.peak(lo, hi).estimate, depths.max()


@ordered
def depth_quantiles(case):
    (lo, hi, depths), shares = around_the_deepest(case.stream.depths), [0.25, 0.5, 0.875]
    truth = np.quantile(depths, shares, method="inverted_cdf")
    return case.sketch.depth_quantiles(shares, lo, hi), truth


@ordered
def volume_above(case):
    """The limit lies between two hundredths, so no depth equals it."""
    lo, hi, depths = around_the_deepest(case.stream.depths)
    limit = round(depths.mean(), 2) + 0.005
    return case.sketch.volume_above(limit, lo, hi), (depths > limit).sum()


@ordered
def quantiles(case):
    if case.stream.signed:
        return None
    shares, depths = [0.137, 0.513, 0.907], case.stream.depths
    masses = depths.reshape(len(depths), -1).sum(axis=1).cumsum()
    found = case.sketch.quantiles(shares, "x0")
    places = bs.Estimate(found.value, found.lower, found.upper)
    return places, np.searchsorted(masses, np.multiply(shares, masses[-1]))


def l2_norm(case):
    return case.sketch.l2_norm(), np.linalg.norm(case.stream.depths)


def l1_norm(case):
    return case.sketch.l1_norm(), np.abs(case.stream.depths).sum()


def union_volume(case):
    found = case.sketch.union_volume()
    assert found.upper <= math.prod(case.stream.domain.shape)
    return found, np.count_nonzero(case.stream.depths)


def moment(case):
    truths = [(np.abs(case.stream.depths) ** k).sum() for k in (1, 2)]
    return together([case.sketch.moment(1), case.sketch.moment(2)]), truths


def inner_product(case):
    truth = (case.stream.depths * case.other_stream.depths).sum()
    return case.sketch.inner_product(case.other), truth


def join_size(case):
    lo, hi, _ = case.other_stream.events
    return case.sketch.join_size(case.other), case.stream.meeting(lo, hi).sum()


def distance(case):
    joint = case.stream.depths / case.stream.depths.sum()
    axes = set(range(joint.ndim))
    marginals = [joint.sum(axis=tuple(axes - {axis})) for axis in sorted(axes)]
    truth = np.linalg.norm(joint - functools.reduce(np.multiply.outer, marginals))
    return case.sketch.distance(), truth


def max_depth(case):
    depths = case.stream.depths
    return case.sketch.max_depth(), max(depths.max(), 0)


@ordered
def heavy_hitters(case):
    depths = case.stream.depths
    try:
        hits = case.sketch.heavy_hitters(0.15)
    except bs.SketchError as refusal:
        assert "cannot single out" in str(refusal)
        assert depths.any(), "dust must not raise"
        return None
    assert depths.any() or not hits, "dust must not be listed"
    cells = [tuple(np.atleast_1d(hit.cell).tolist()) for hit in hits]
    heavy = np.argwhere(np.abs(depths) > 0.17 * np.linalg.norm(depths))
    heavy = heavy[np.abs(case.sketch.point(heavy).value) > 0.17 * np.linalg.norm(depths)]
    assert not hits.complete or set(map(tuple, heavy.tolist())) <= set(cells)
    lo = np.reshape(cells, (-1, depths.ndim)).astype(int)
    return together(hit.estimate for hit in hits), case.stream.sums(lo, lo + 1)


@ordered
def hotspots(case):
    resolution = [max(cells // 8, 1) for cells in case.stream.domain.shape]
    spots = case.sketch.hotspots(3, resolution)
    if not case.stream.depths.any():
        assert all(spot.estimate.contains(0) for spot in spots), "dust must not look certain"
    truth = case.stream.sums(*corners_of(spots, case.stream))
    return together(spot.estimate for spot in spots), truth


@ordered
def heatmap(case):
    found = case.sketch.heatmap(round(100 ** (1 / len(case.stream.window))))
    lo, hi = boxes_between([np.asarray(edges, int) for edges in found.edges])
    cells = (hi - lo).prod(axis=1).reshape(found.value.shape)
    total, gross = case.stream.depths.sum(), np.abs(case.stream.depths).sum()
    assert (found.value * cells).sum() == pytest.approx(total, abs=0.05 * gross + 1e-3)
    return found, case.stream.sums(lo, hi).reshape(cells.shape) / cells


@ordered
def histogram(case):
    """It has no interval, but its buckets must tile the domain and not invent mass."""
    found, gross = case.sketch.histogram(6), np.abs(case.stream.depths).sum()
    cells = np.reshape(found.hi - found.lo, (len(found), -1)).prod(axis=1)
    assert cells.sum() == math.prod(case.stream.domain.shape)
    assert found.depth @ cells == pytest.approx(case.stream.depths.sum(), abs=0.1 * gross + 1e-3)
    assert case.stream.signed or found.depth.min() >= 0


@ordered
def top_coefficients(case):
    found, truths = case.sketch.top_coefficients(4).coefficients, []
    bits = [(cells - 1).bit_length() for cells in case.stream.domain.shape]
    for each in found:
        rest = case.stream.depths
        for start, level, axis_bits in zip(np.atleast_1d(each.lo), each.levels, bits, strict=True):
            width = 1 << (axis_bits - max(level - 1, 0))
            offsets = np.arange(len(rest)) - start
            signs = np.where((level > 0) & (offsets >= width / 2), -1, 1)
            rest = np.tensordot(signs * (offsets >= 0) * (offsets < width) / width**0.5, rest, 1)
        truths.append(rest)
    return together(each.estimate for each in found), truths


QUESTIONS = {
    "range_sum": range_sum,
    "mean": mean,
    "point": point,
    "count_overlapping": count_overlapping,
    "peak": peak,
    "quantiles": quantiles,
    "depth_quantiles": depth_quantiles,
    "volume_above": volume_above,
    "l2_norm": l2_norm,
    "l1_norm": l1_norm,
    "union_volume": union_volume,
    "moment": moment,
    "inner_product": inner_product,
    "join_size": join_size,
    "distance": distance,
    "max_depth": max_depth,
    "heavy_hitters": heavy_hitters,
    "hotspots": hotspots,
    "heatmap": heatmap,
    "histogram": histogram,
    "top_coefficients": top_coefficients,
}
