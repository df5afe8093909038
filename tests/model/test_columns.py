from collections import namedtuple
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import beam_sketches as bs
from beam_sketches.model.columns import as_columns, group_rows, read_keys
from beam_sketches.model.placement import Placement
from tests.support.reference import grid

TABLE = {"start": [1, 4], "end": [3, 9], "miles": [7, 2], "seats": [2.5, -1], "origin": ["a", "b"]}
RECORDS = [dict(zip(TABLE, row, strict=True)) for row in zip(*TABLE.values(), strict=True)]
Flight = namedtuple("Flight", TABLE)


def cells(domain, batch):
    return [part.tolist() for part in Placement(domain, batch).checked().boxes]


@pytest.mark.parametrize(
    "data",
    [
        TABLE,
        RECORDS,
        [Flight(**record) for record in RECORDS],
        pa.table(TABLE),
        pa.RecordBatch.from_pydict(TABLE),
        pd.DataFrame(TABLE, index=[9, 3]),
        pd.DataFrame(TABLE).convert_dtypes(),
        pd.DataFrame(TABLE).to_records(),
    ],
)
def test_every_form_gives_the_same_events(data):
    columns = bs.Columns(["start", "miles"], ["end", None], "seats")
    assert cells(grid(10, 10), columns.boxes(data)) == [
        [[1, 7], [4, 2]],
        [[3, 8], [9, 3]],
        [2.5, -1],
    ]


def test_points_inclusive_ends_and_spread_weights():
    assert cells(grid(10), bs.Columns("start").boxes(RECORDS[0])) == [[[1]], [[2]], [1]]
    closed = bs.Columns("start", "end", inclusive=True, spread=True)
    assert cells(grid(10), closed.boxes(RECORDS[0])) == [[[1]], [[4]], [1 / 3]]


@pytest.mark.parametrize(
    "table",
    [pa.table({"x": [2**60 + 1, None]}), pd.DataFrame({"x": pd.array([2**60 + 1, None], "Int64")})],
)
def test_a_missing_value_is_rejected_and_costs_its_neighbour_no_digit(table):
    placed = Placement(grid(2**61), bs.Columns("x").boxes(table))
    assert placed.rejected.tolist() == [False, True]
    assert placed.boxes.lo[0, 0] == 2**60 + 1


def test_zoned_times_keep_their_instant():
    frame = pd.DataFrame({"at": pd.to_datetime(["2024-01-01T01:05+01:00"])})
    domain = bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02"))
    for table in (frame, pa.table({"at": frame["at"].tolist()})):
        assert cells(domain, bs.Columns("at").boxes(table))[0] == [[5]]


@pytest.mark.parametrize(
    ("column", "keys"),
    [
        (pa.array(["NA", None, "NA"]).dictionary_encode(), ["NA", None]),
        (np.array([7, 8, 7]), [7, 8]),
        (np.array([np.nan, 1.5, np.nan]), [None, 1.5]),
        ([date(2024, 1, 2), None, date(2024, 1, 2)], ["2024-01-02", None]),
    ],
)
def test_keys_are_plain_python_values(column, keys):
    found, codes = read_keys({"k": column}, "k")
    assert [(key, type(key)) for key in found] == [(key, type(key)) for key in keys]
    assert codes.tolist() == [0, 1, 0]


def test_several_key_columns_give_tuples():
    assert read_keys(pa.table(TABLE), ["origin", "miles"]).values == [("a", 7), ("b", 2)]


@pytest.mark.parametrize(
    ("labels", "groups"),
    [
        ([[], []], []),
        ([[4, 4, 4], [1, 1, 1]], [[0, 1, 2]]),
        ([[4, 4, 4], [1, 0, 1]], [[1], [0, 2]]),
        ([[5, 4, 4], [0, 2, 1]], [[2], [1], [0]]),
    ],
)
def test_rows_are_grouped_in_the_order_of_their_labels(labels, groups):
    assert [rows.tolist() for rows in group_rows(*map(np.array, labels))] == groups


@pytest.mark.parametrize("data", [RECORDS[0], Flight(**RECORDS[0]), pa.table(TABLE)])
def test_a_missing_column_is_named_beside_those_present(data):
    with pytest.raises(bs.InvalidEvent, match=r"no column 'begin' among \['start', 'end'"):
        bs.Columns("begin").boxes(data)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"lo": []}, "at least one column"),
        ({"lo": 3}, "must be text"),
        ({"lo": "a", "hi": ["b", "c"]}, "hi names 2"),
        ({"lo": "a", "inclusive": "yes"}, "one bool"),
        ({"lo": "a", "high": "b"}, "may have hi"),
        ({"lo": ["a", "b"]}, "one lo for each of the axes"),
    ],
)
def test_a_bad_mapping_is_refused(keywords, message):
    with pytest.raises(bs.SketchError, match=message):
        as_columns(keywords, grid(10))


@pytest.mark.parametrize(
    ("element", "advice"), [([{"a": 1}], "from_pylist"), (("key", {"a": 1}), "PerKey")]
)
def test_a_record_inside_a_list_or_a_pair_is_refused_with_advice(element, advice):
    with pytest.raises(bs.InvalidEvent, match=advice):
        bs.Columns("a").boxes([element])
