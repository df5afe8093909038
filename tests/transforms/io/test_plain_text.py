import math
from datetime import datetime

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.utils.timestamp import Timestamp

import beam_sketches as bs
from beam_sketches.transforms.io.plain_text import as_text


@pytest.mark.parametrize(
    ("value", "text"),
    [
        ("007", "007"),
        (np.int64(7), "7"),
        (None, None),
        ("\ud800é", "\\ud800é"),
        (b"\xff", "/w=="),
        (Timestamp(micros=1_500_000), "1970-01-01T00:00:01.500000Z"),
        (Timestamp(-(10**12)), None),
        (datetime.fromisoformat("2024-03-01T01:00+01:00"), "2024-03-01T00:00:00Z"),
        (np.datetime64("2024-03-01T09:30", "ns"), "2024-03-01T09:30:00Z"),
        ((datetime(2024, 3, 1), 0.5), '["2024-03-01T00:00:00Z", 0.5]'),
        (bs.Box(1, math.nan), '{"lo": 1, "hi": "nan", "weight": 1}'),
        (beam.Row(a=np.array([1, 2])), '{"a": [1, 2]}'),
        (pa.table({"a": [1, None]}), '{"a": [1, null]}'),
    ],
)
def test_values_as_text(value, text):
    assert as_text(value) == text


def test_a_value_that_holds_itself_is_still_text():
    loop = []
    loop.append(loop)
    assert as_text(loop).startswith("<list object")
