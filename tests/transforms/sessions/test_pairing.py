"""Reading and pairing records, without a runner."""

import pickle
from collections import Counter
from datetime import UTC, datetime

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from beam_sketches.transforms.sessions import pairing, records
from beam_sketches.transforms.sessions.fields import Fields
from tests.support import session_reference as reference
from tests.support.session_reference import SPAN, T0, record

FIELDS = Fields.of(**reference.FIELDS)
SECOND = 10**6


def read(data, fields=FIELDS):
    reader = fields.read_singles if isinstance(data, list) else fields.read_table
    return reader(data, pickle.dumps)


@settings(max_examples=100)
@given(
    reference.some_records(),
    reference.TIMEOUTS,
    st.sampled_from([1, 15, 60]),
    st.sampled_from([7, 10, 60, SPAN]),
)
def test_stretches_of_any_length_give_the_depths_of_the_rule(rows, timeout, step, every):
    """The parcels hold the records backwards, and some of them twice."""
    known = records.unpack(read(part).records.pack() for part in (rows[::-1], rows[::3]))
    blank, depths, counts = reference.template(SPAN, step), Counter(), np.zeros(2, int)
    for start in range(T0 * SECOND, (T0 + SPAN) * SECOND, every * SECOND):
        stop = start + every * SECOND
        ripe, rest = np.flatnonzero(known.micros < stop), np.flatnonzero(known.micros >= stop)
        if len(ripe):
            stretch = pairing.pair(known.take(ripe), start, stop, timeout * SECOND)
            for key, boxes in pairing.by_key([stretch.ranges]):
                on_cells = boxes.on(blank.domain)
                for lo, hi, weight in zip(on_cells.lo, on_cells.hi, on_cells.weight, strict=True):
                    for cell in range(*(int(at.astype(int)) // SECOND for at in (lo, hi)), step):
                        depths[key, cell] += weight
            counts += stretch.unmatched_ends, stretch.timed_out
            known = known.take(np.append(rest, ripe[stretch.still_open]))
    assert depths == reference.true_depths(rows, timeout, step)
    assert tuple(counts) == reference.true_counts(rows, timeout)
    assert not len(known.micros)


def test_many_ids_over_a_very_long_stretch():
    """Too many for an id and a time to share one number."""
    count, far = 5000, 4 * 10**9
    at = np.append(np.full(count, far), np.zeros(count, int))
    table = {"id": np.tile(np.arange(count), 2), "at": at, "stop": at > 0}
    good, _ = read(table, Fields.of("id", "at", {"stop": True}, None, None))
    ranges = pairing.pair(good, 0, 2 * far * SECOND, 2 * far * SECOND).ranges
    assert (ranges.hi - ranges.lo).tolist() == [far * SECOND] * count


def contents(good):
    return [FIELDS.as_dict(good, row) for row in range(len(good.micros))], good.shards(64).tolist()


CONTAINERS = {
    "rows": lambda table: [beam.Row(**row) for row in table.to_pylist()],
    "arrow": lambda table: table,
    "chunks": lambda table: pa.concat_tables([table[:1], table[1:]]),
    "slice": lambda table: pa.concat_tables([table, table]).combine_chunks().to_batches()[0][4:],
    "categories": lambda table: pa.table(
        {name: table[name].dictionary_encode() for name in table.column_names}
    ),
    "lists": lambda table: table.to_pydict(),
    "pandas": lambda table: table.to_pandas(),
    "nullable": lambda table: table.to_pandas().convert_dtypes(),
    "numpy": lambda table: table.to_pandas().to_records(index=False),
}


@pytest.mark.parametrize("ids", [(7, 2**40, None), ("7", "é", None), ("a", "b", "")])
@pytest.mark.parametrize("container", CONTAINERS)
def test_a_record_reads_the_same_in_any_container(container, ids):
    one, two, none = ids
    rows = [
        record(one, 0, rate=2),
        record(two, 5, site="b"),
        record(none, 6),
        record(one, 9, "stop"),
    ]
    expected, found = read(rows), read(CONTAINERS[container](pa.Table.from_pylist(rows)))
    assert contents(found.records) == contents(expected.records)
    assert [each["id"] for each in contents(found.records)[0]] == [one, two, one]
    assert [(row, "no id" in fault.reason) for row, _, fault in found.faults] == [(2, True)]


def test_times_may_be_written_in_several_ways():
    moment = datetime.fromtimestamp(T0, UTC)
    times = [T0, float(T0), moment, moment.isoformat(), pd.Timestamp(moment)]
    good, faults = read([{**record(1, 0), "at": each} for each in times])
    assert (good.micros.tolist(), faults) == ([T0 * SECOND] * len(times), [])


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ({"at": T0, "kind": "stop"}, "no field 'id'"),
        ({"id": 1, "kind": "stop"}, "no field 'at'"),
        ({"id": 1, "at": T0, "site": "a", "rate": 1}, "no field 'kind'"),
        ({"id": 1, "at": T0, "kind": "start", "rate": 1}, "no field 'site'"),
        (record(float("nan"), 0), "no id"),
        (record([1], 0), "no id"),
        (record(object(), 0), "no id"),
        ({**record(1, 0), "at": None}, "the time None"),
        ({**record(1, 0), "at": 1000 * T0}, "seconds since 1970"),
        (record(1, 0, rate=None), "the weight None"),
        (record(1, 0, rate="3"), "the weight '3'"),
        (record(1, 0, site=["a"]), "the key ['a']"),
        ("text", "no field 'id'"),
    ],
)
def test_a_bad_record_is_set_aside_with_its_reason(bad, message):
    good, [(row, _, fault)] = read([record(1, 0), bad, record(2, 0, "stop")])
    assert (row, len(good.micros)) == (1, 2)
    assert message in fault.reason


def test_several_fields_make_an_id_a_key_or_an_end():
    fields = Fields.of(
        ["user", "tab"], "at", {"kind": ["stop", "kill"], "final": True}, ["a"], None
    )
    names = "user", "tab", "at", "kind", "final", "a"
    rows = [("u", 1, 0, "kill", True, "x"), ("u", 2, 0, "stop", False, "y")]
    good, _ = read([dict(zip(names, row, strict=True)) for row in rows], fields)
    assert [(good.id_at(row), good.keys.at(row), good.ends[row]) for row in (0, 1)] == [
        (("u", 1), ("x",), True),
        (("u", 2), ("y",), False),
    ]


def test_shards_are_even_and_never_change():
    good, _ = read(
        {"id": np.arange(8000), "at": np.zeros(8000)}, Fields.of("id", "at", *[None] * 3)
    )
    assert np.ptp(np.bincount(good.shards(8))) < 200
    assert good.shards(8)[:12].tolist() == [7, 2, 3, 3, 7, 5, 6, 3, 0, 7, 1, 3]
