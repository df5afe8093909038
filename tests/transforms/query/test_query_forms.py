import collections

import apache_beam as beam
import numpy as np
import pytest

import beam_sketches as bs
from beam_sketches.transforms.query.query_ranges import Question, listed, read_question
from tests.support.beam_helpers import (
    DOMAIN,
)
from tests.support.reference import grid

PLANE = grid(10, 10)


@pytest.mark.parametrize(
    ("query", "expected_id"),
    [
        (((1, 2), (3, 4)), 7),
        (bs.Box([1, 2], np.array([3, 4])), 7),
        (({"x1": 2, "x0": 1}, {"x1": 4, "x0": 3}), 7),
        (("q", (1, 2), (3, 4)), "q"),
        (("q", ((1, 2), (3, 4))), "q"),
        ((np.int64(3), bs.Box((1, 2), (3, 4))), 3),
        ({"id": "q", "lo": (1, 2), "hi": (3, 4)}, "q"),
        (beam.Row(id="q", lo=[1, 2], hi=[3, 4]), "q"),
        (listed({("a", 1): ((1, 2), (3, 4))})[0], ("a", 1)),
    ],
)
def test_forms_of_a_range(query, expected_id):
    assert read_question(query, 7, PLANE, "range_sum") == Question(expected_id, (1, 2), (3, 4))


@pytest.mark.parametrize(
    ("query", "domain", "expected"),
    [
        (5, DOMAIN, (7, (5,))),
        (("q", 5), DOMAIN, ("q", (5,))),
        ((1, 2), PLANE, (7, (1, 2))),
        (("q", (1, 2)), PLANE, ("q", (1, 2))),
        (("q", bs.Box((1, 2))), PLANE, ("q", (1, 2))),
        ({"id": "q", "point": (1, 2)}, PLANE, ("q", (1, 2))),
    ],
)
def test_forms_of_a_point(query, domain, expected):
    assert read_question(query, 7, domain, "point") == Question(*expected, None)


def test_a_query_with_two_ids_is_refused():
    """Three values after an id look like (lo, hi, weight), and would be read as (id, lo, hi)."""
    for queries in ({"a": (0, 10, 20)}, [("a", (0, 10, 20))]):
        with pytest.raises(bs.InvalidEvent, match=r"the query 'a' must be \(lo, hi\)"):
            bs.RangeSum(queries)


def test_a_named_tuple_is_a_corner_by_its_names():
    corner = collections.namedtuple("Corner", "x1 x0")
    asked = read_question((corner(2, 1), corner(4, 3)), 7, PLANE, "range_sum")
    assert asked == Question(7, (1, 2), (3, 4))
