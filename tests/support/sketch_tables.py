"""Small tables of sketches, and a reader of them that knows only Parquet."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow.parquet as pq

import beam_sketches as bs
from beam_sketches.storage.families import Member
from beam_sketches.storage.table_keys import NamedKey
from beam_sketches.storage.table_writing import table_writer

DAY = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02", timedelta(hours=1))))


def day(number):
    start = datetime(2024, 1, number, tzinfo=UTC)
    return start, start + timedelta(days=1)


def calls_on(number, depth):
    """`depth` calls from 09:00 to 11:00 on a day of January."""
    start = day(number)[0]
    hours = (start + timedelta(hours=hour) for hour in (9, 11))
    return DAY.moved(at=start).update(*hours, depth)


def write_table(folder, names, sketches):
    """`sketches` maps (key's parts, window) to a sketch."""
    members = {
        Member(NamedKey(tuple(names), key) if names else None, window): sketch
        for (key, window), sketch in sketches.items()
    }
    with table_writer(str(folder), names, members) as add:
        for member, sketch in members.items():
            add(member, sketch)
    return str(folder)


def rows_in(folder, *keys):
    """(key's parts..., the window's start in seconds) -> sketch. No row may be there twice."""
    found = {}
    for path in Path(folder).glob("**/*.parquet"):
        for row in pq.ParquetFile(path).read().to_pylist():
            start = row["window_start"]
            place = *(row[key] for key in keys), start and start.timestamp()
            assert place not in found
            found[place] = bs.from_bytes(row["sketch"])
    return found
