import math

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import assert_that, equal_to
from scipy import stats

import beam_sketches as bs
from beam_sketches.variates import RandomWalkHash


@pytest.mark.parametrize("width", [1, 2, 7, 30])
def test_the_collision_probability_is_the_sum_over_the_walks_ends(width):
    expected = [
        sum(
            math.comb(2 * d, ups) / 4**d * max(0, 1 - abs(2 * ups - 2 * d) / width)
            for ups in range(2 * d + 1)
        )
        for d in range(60)
    ]
    found = RandomWalkHash(8, width=width).collision_probability(np.arange(60))
    np.testing.assert_allclose(found, expected, rtol=1e-10)
    assert (np.diff(found) < 0).all()


def test_the_exact_probability_meets_its_normal_limit():
    before, after = RandomWalkHash(8, width=10**5).collision_probability([2**32 - 1, 2**32])
    assert before == pytest.approx(after, rel=1e-7)


@pytest.mark.parametrize("independence", [None, 2])
@pytest.mark.parametrize(("side", "width", "unit"), [(1000, 12, 1), (2**61, 2**27, 2**46)])
def test_collision_rates_follow_the_theory(side, width, unit, independence):
    moves = np.array([[0, 0, 0], [1, 0, 0], [2, -3, 0], [-20, 20, 0], [0, 0, 40], [99, -200, 300]])
    points = side // 3 + unit * moves
    functions = [
        RandomWalkHash((side,) * 3, 100, seed, width=width, independence=independence)
        for seed in range(30)
    ]
    buckets = np.hstack([function(points) for function in functions])
    chances = functions[0].collision_probability(unit * abs(moves).sum(axis=1))
    for row, chance in zip(buckets[1:], chances[1:], strict=True):
        assert stats.binomtest(int((row == buckets[0]).sum()), len(row), chance).pvalue > 1e-4


def test_the_transform_keys_each_element_once_a_table(pipeline):
    hashes = RandomWalkHash((100, 100), copies=6, width=20)
    places = [("a", (3, 4)), ("b", (3, 5)), ("c", (99, 0))]
    expected = [
        ((table, *hashes(place[1])[0, 2 * table : 2 * table + 2].tolist()), place)
        for place in places
        for table in range(3)
    ]
    with pipeline() as root:
        keyed = root | beam.Create(places) | bs.HashPoints(hashes, tables=3, point=lambda p: p[1])
        regrouped = (
            keyed
            | beam.GroupByKey()
            | beam.FlatMapTuple(lambda bucket, found: [(bucket, place) for place in found])
        )
        assert_that(regrouped, equal_to(expected))


def test_the_transform_refuses_several_points_in_one_element(pipeline):
    with pytest.raises(Exception, match="one point, not 2"), pipeline() as root:
        root | beam.Create([(1, 2)]) | bs.HashPoints(RandomWalkHash(9, width=4))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RandomWalkHash(8, width=0), "width"),
        (lambda: RandomWalkHash(2**62, width=4), "cells must be"),
        (lambda: RandomWalkHash((8, 8), width=4)((1, -1)), "outside the universe"),
        (lambda: RandomWalkHash(8, width=4).collision_probability(-1), "not negative"),
        (lambda: RandomWalkHash(8, width=4).collision_probability(0.5), "whole number"),
        (lambda: bs.HashPoints(RandomWalkHash(8, 5, width=4), tables=2), "divide equally"),
        (lambda: bs.HashPoints(RandomWalkHash(8, width=4), point="x"), "function"),
        (lambda: bs.HashPoints(None), "needs a variates.RandomWalkHash"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(bs.SketchError, match=message):
        make()
