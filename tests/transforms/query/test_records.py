import apache_beam as beam
import pytest

import beam_sketches as bs
from beam_sketches.transforms.query.ask_each_sketch import key_and_sketch
from tests.support.answer_rows import (
    assert_rows,
)
from tests.support.beam_helpers import TEMPLATE


def box_of(row):
    return bs.Box(0, row.size)


def test_a_sketch_beside_further_aggregates_is_queried_under_the_groups_key(pipeline):
    reads = [beam.Row(site="a", disk=1, size=3), beam.Row(site="a", disk=2, size=4)]
    groupings = {
        ("site",): [("a", 7)],
        ("site", "disk"): [(("a", 1), 3), (("a", 2), 4)],
        (): [(None, 7)],
    }
    with pipeline() as p:
        rows = p | beam.Create(reads)
        for names, expected in groupings.items():
            grouped = rows | f"Group {names}" >> (
                beam.GroupBy(*names)
                .aggregate_field("size", sum, "total")
                .aggregate_field(box_of, bs.SketchCombineFn(TEMPLATE), "sketch")
                .aggregate_field("size", max, "largest")
            )
            large = grouped | f"Filter {names}" >> beam.Filter(lambda row: row.total)
            answers = large | f"Ask {names}" >> bs.RangeSum()
            assert_rows(answers, lambda row: (row.key, row.value), expected, str(names))


def test_without_a_grouping_the_other_fields_are_the_key():
    assert key_and_sketch(beam.Row(sketch=TEMPLATE, site="a"), None) == ("a", TEMPLATE)
    assert key_and_sketch({"site": "a", "day": 3, "s": TEMPLATE}, ("x",)) == (("a", 3), TEMPLATE)
    with pytest.raises(bs.SketchError, match=r"sketches \['a', 'b'\]: pick one"):
        key_and_sketch(beam.Row(site=1, a=TEMPLATE, b=TEMPLATE), None)
    with pytest.raises(bs.SketchError, match="expected a sketch"):
        key_and_sketch(beam.Row(site=1), None)
