"""The schema rows in which answers come."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, Optional

import apache_beam as beam
from apache_beam.transforms.window import IntervalWindow
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import PaneInfoTiming

from beam_sketches.model.time.calendar import time_at
from beam_sketches.sketches.answers.result_rows import ESTIMATE_COLUMNS
from beam_sketches.transforms import graph, portable

Fields = Sequence[tuple[str, Any]]


def nullable(kind: Any) -> Any:
    """The type of a field that may be None, spelt as every supported release of Beam reads it."""
    return Optional[kind]  # noqa: UP045


ESTIMATE_FIELDS: Fields = [(name, float) for name in ESTIMATE_COLUMNS]

PLACE_FIELDS: Fields = [
    ("window_start", nullable(Timestamp)),
    ("window_end", nullable(Timestamp)),
    ("pane", int),
    ("timing", str),
]


def field_type(hint: Any) -> Any:
    """A type that other languages and sinks can read, where the hint is one; else Any."""
    return hint if hint in (str, int, bytes, bool) else Any


def key_field_type(sketches: beam.PCollection) -> Any:
    """The type of the `key` field, which is always None for bare sketches."""
    if graph.is_bare(sketches):
        return nullable(str)
    return field_type(graph.key_type(sketches))


def row_type(key: Any, fields: Fields) -> RowTypeConstraint:
    """The schema of rows that hold a key, a window and a pane, and then `fields`."""
    return portable.row_type([("key", key), *PLACE_FIELDS, *fields])


def window_times(window: Any) -> tuple[datetime, datetime] | None:
    """A window's start and end, if it has them within the calendar."""
    if not isinstance(window, IntervalWindow):
        return None
    try:
        return time_at(window.start.micros), time_at(window.end.micros)
    except OverflowError:
        return None


def place(key: Any, window: Any, pane: Any) -> dict[str, Any]:
    """The fields that say which sketch an answer is about."""
    bounded = isinstance(window, IntervalWindow)
    return {
        "key": key,
        "window_start": window.start if bounded else None,
        "window_end": window.end if bounded else None,
        "pane": max(pane.index, 0),
        "timing": PaneInfoTiming.to_string(pane.timing),
    }
