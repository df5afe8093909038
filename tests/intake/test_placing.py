"""What becomes of a row depends on that row alone."""

import math
from collections import defaultdict
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.intake.outcomes import Placed, Singles
from beam_sketches.intake.placing import Intake
from beam_sketches.sketches.box_digest import BoxDigest
from beam_sketches.transforms.build.place_events import make_intake, with_key_type

TEMPLATE = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 20), tag=bs.CategoryAxis(16)), "4KiB")
COLUMNS = bs.Columns(["lo", "tag"], ["hi", None], "weight", key="key", timestamp="at")
INTAKE = with_key_type(make_intake(TEMPLATE, COLUMNS, clip=False, keyed=True), Any)
GAPS = [None, math.nan]
NOON = datetime(2024, 1, 2, 12, tzinfo=UTC)


def mostly(good, others):
    return st.sampled_from([*good * 3, *others])


RECORDS = st.fixed_dictionaries(
    {
        "lo": mostly([0, 3, 5], [3.0, 2.5, -1, "3", *GAPS]),
        "hi": mostly([5, 9, 20], [9.0, 21, math.inf, *GAPS]),
        "tag": mostly([7, 8], [7.0, "7", "a", *GAPS]),
        "weight": mostly([1, 2, -1], [0.5, True, "1", *GAPS]),
        "key": mostly([7, 8], [7.0, 7.5, "7", Decimal(7), NOON, [1], *GAPS]),
        "at": mostly([60, 7200], [60.5, NOON, "2024-01-02T12:00Z", "soon", 1e15, *GAPS]),
    }
)


def as_arrow(records):
    """Arrow refuses some mixed columns, and turns others into one type, which changes the data."""
    kinds = ({type(record[name]) for record in records} - {type(None)} for name in records[0])
    alike = all(len(kind) < 2 or kind == {int, float} for kind in kinds)
    return [pa.RecordBatch.from_pylist(records)] if alike else records


CONTAINERS = {
    "dicts": lambda records: records,
    "arrow": as_arrow,
    "frame": lambda records: [pd.DataFrame(records)],
    "nullable frame": lambda records: [pd.DataFrame(records).convert_dtypes()],
    "columns": lambda records: [
        {name: np.fromiter((row[name] for row in records), object) for name in records[0]}
    ],
}


def outcomes_of(bundles, intake=INTAKE):
    for bundle in bundles:
        singles = Singles()
        for element in bundle:
            if (single := intake.snapshot(element)) is None:
                yield from intake.place_batch((None, element, 0, None))
            else:
                singles.events.append(single)
        yield from intake.place_singles(singles)


def results(bundles, intake):
    """A sketch for each key and time, and each dead letter's record, key and axis."""
    sketches, letters = defaultdict(lambda: bs.WaveletSketch(intake.domain, "4KiB")), []
    for outcome in outcomes_of(bundles, intake):
        if isinstance(outcome, Placed):
            for row, micros in enumerate(outcome.micros.tolist()):
                sketches[repr(outcome.keys.at(row)), micros].update(outcome.events.take([row]))
        else:
            letter = outcome.letter
            key = list(letter.key) if np.ndim(letter.key) else letter.key
            letters.append((letter.event["id"], letter.axis, np.array(key).tolist()))
    return sketches, sorted(letters, key=lambda letter: letter[0])


# Columns so simple that a lone record is placed without arrays.
SIMPLE = Intake(bs.Domain(x=bs.IntAxis(0, 20)), bs.Columns("lo", "hi", "weight", key="key"), False)


@pytest.mark.parametrize("intake", [INTAKE, SIMPLE])
@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.lists(RECORDS, min_size=1, max_size=4), st.sampled_from(list(CONTAINERS))),
        max_size=4,
    )
)
def test_any_split_into_any_containers_gives_the_same_sketches_and_dead_letters(intake, groups):
    numbered = [
        ([record | {"id": 10 * group + row} for row, record in enumerate(records)], name)
        for group, (records, name) in enumerate(groups)
    ]
    everything = [record for records, _ in numbered for record in records]
    alone = results([[record] for record in everything], intake)
    assert results([CONTAINERS[name](records) for records, name in numbered], intake) == alone
    assert results([everything], intake) == alone


GOOD = {"lo": 0, "hi": 5, "tag": "a", "weight": 1, "key": "k", "at": "2024-01-02T12:00Z"}


class Broken:
    def __getattr__(self, name):
        if name in GOOD:
            raise RuntimeError("the connection is closed")
        raise AttributeError(name)


def year_50_000():
    return (
        pa.Table.from_pylist([GOOD])
        .drop_columns("at")
        .append_column("at", pa.array([15 * 10**11], pa.timestamp("s")))
    )


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (GOOD | {"at": math.nan}, "the event time nan is not finite"),
        (GOOD | {"key": ["k"]}, "must be hashable"),
        (GOOD | {"key": "\ud800"}, "cannot be encoded"),
        (GOOD | {"key": object()}, "cannot be encoded"),
        (GOOD | {"weight": np.ones(2)}, "is not a number"),
        (Broken(), "RuntimeError: the connection is closed"),
        ((row for row in ()), "there is no column"),
        (year_50_000(), "not within the years"),
        (
            {name: [value] for name, value in (GOOD | {"lo": -1}).items()} | {"x": [[1], []]},
            "outside",
        ),
    ],
)
def test_one_bad_element_is_refused_alone_and_with_its_reason(bad, reason):
    outcomes = list(outcomes_of([[GOOD, GOOD, bad, GOOD]]))
    (refusal,) = (each for each in outcomes if not isinstance(each, Placed))
    assert reason in refusal.letter.reason
    assert sum(each.accepted for each in outcomes if isinstance(each, Placed)) == 3


def test_what_a_kind_of_sketch_cannot_take_is_a_bad_event():
    domain = bs.Domain(x=bs.FloatAxis(0, 10, 10))
    digest, join = (
        make_intake(kind(domain), None, False, False) for kind in (BoxDigest, bs.JoinSketch)
    )
    refusal, placed = outcomes_of([[bs.Boxes([1, 2], [3, 4], [1, -1])]], digest)
    assert (refusal.letter.row, placed.accepted) == (1, 1)
    (refusal,) = outcomes_of([[bs.Boxes([1.5], [3.5], prorate=True)]], join)
    assert "prorate" in refusal.letter.reason
    with pytest.raises(bs.SketchError, match="JoinSketch counts whole boxes"):
        bs.BuildSketch.Globally(bs.JoinSketch(domain), columns={"lo": "a", "prorate": True})


def test_a_prorated_rows_boxes_keep_its_key():
    template = bs.WaveletSketch(bs.Domain(x=bs.FloatAxis(0, 10, 10)), "4KiB")
    intake = make_intake(template, bs.Columns("a", "b", key="k", prorate=True), False, True)
    *_, placed = outcomes_of([[{"a": [9, 0.5, 4], "b": [1, 3.25, 4.5], "k": list("xyz")}]], intake)
    lengths = defaultdict(float)
    for row, (lo, hi, weight) in enumerate(zip(*placed.events, strict=True)):
        lengths[placed.keys.at(row)] += (hi[0] - lo[0]) * weight
    assert (lengths, placed.accepted) == ({"y": 2.75, "z": 0.5}, 2)


@pytest.mark.parametrize(("good", "bad"), [("a", "\ud800"), (7, 2**70)])
def test_a_key_that_its_coder_refuses_is_found_among_others(good, bad):
    line = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 20)))
    intake = with_key_type(make_intake(line, None, False, True), type(good))
    singles, batch = Singles(), bs.Boxes(np.array([1]), np.array([2]))
    singles.keys, singles.events = [good, bad], [bs.Box(1, 2)] * 2
    batches = [(key, batch, 0, None) for key in (good, bad)]
    for refusal, *_, placed in (
        intake.place_singles(singles),
        intake.place_together(batches, False),
    ):
        assert refusal.letter.key == bad and "cannot be encoded" in refusal.letter.reason
        assert (placed.accepted, placed.keys.at(0)) == (1, good)
