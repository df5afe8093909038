import uuid
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from beam_sketches.model.columns import read_keys
from beam_sketches.model.keys import number_keys, plain_key

NOON = datetime(2024, 1, 2, 12)
PARIS_NOON = datetime(2024, 1, 2, 13, tzinfo=timezone(timedelta(hours=1)))


@pytest.mark.parametrize(
    ("forms", "plain"),
    [
        ([7, 7.0, np.uint8(7), np.float32(7), Decimal("7.00")], 7),
        ([0, -0.0], 0),
        ([0.1, np.float64(0.1), Decimal("0.10"), Decimal.from_float(0.1)], 0.1),
        (
            [Decimal("0.123456789012345678901"), Decimal("0.1234567890123456789010")],
            "0.123456789012345678901",
        ),
        ([None, np.nan, Decimal("NaN"), pd.NA, pd.NaT, np.datetime64("NaT")], None),
        ([True, np.True_], True),
        ([date(2024, 1, 2), np.datetime64("2024-01-02")], "2024-01-02"),
        ([NOON, PARIS_NOON, pd.Timestamp(NOON), np.datetime64(NOON, "ns")], "2024-01-02T12:00:00"),
        ([pd.Timestamp(1), np.datetime64(1, "ns")], "1970-01-01T00:00:00.000000001"),
        ([timedelta(hours=1), pd.Timedelta("1h"), np.timedelta64(3600 * 10**9, "ns")], "1:00:00"),
        ([time(9, 30)], "09:30:00"),
        ([("a", 7.0), (np.str_("a"), np.int64(7))], ("a", 7)),
    ],
)
def test_equal_keys_have_one_plain_form(forms, plain):
    assert [repr(plain_key(form)) for form in forms] == [repr(plain)] * len(forms)


@pytest.mark.parametrize(
    "key",
    [
        7,
        2.5,
        "a",
        b"a",
        True,
        date(2024, 1, 2),
        NOON,
        NOON.replace(tzinfo=UTC),
        timedelta(1),
        time(9),
        Decimal("1.5"),
    ],
)
@pytest.mark.parametrize("gap", [False, True])
def test_a_key_is_the_same_in_every_container_and_beside_a_gap(key, gap):
    column = [key, None if gap else key]
    frame = pd.DataFrame({"k": column})
    tables = [{"k": column}, pa.table({"k": column}), frame, frame.convert_dtypes()]
    tables += [
        frame.astype("category"),
        pa.table({"k": column}).to_pandas(types_mapper=pd.ArrowDtype),
    ]
    for table in tables:
        found = read_keys(table, "k").values
        assert repr(found) == repr([plain_key(key), None][: 1 + gap])


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="this pyarrow has no type for UUIDs")
def test_a_uuid_column_gives_uuids():
    key = uuid.UUID(int=7)
    assert read_keys(pa.table({"k": pa.array([key.bytes], pa.uuid())}), "k").values == [key]


def test_a_key_that_cannot_be_hashed_leaves_its_neighbours_alone():
    values, codes = number_keys([7.0, [1], 7, [1]])
    assert (values, codes.tolist()) == ([7, [1], [1]], [0, 1, 0, 2])
