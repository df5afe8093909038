"""Any value as text that a sink can hold and a person can read."""

import base64
import dataclasses
import json
import math
from collections.abc import Mapping
from datetime import UTC, date, datetime
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.utils.timestamp import Timestamp

from beam_sketches.model.time.calendar import time_at
from beam_sketches.sketches.base import Sketch


def as_text(value: Any) -> str | None:
    """Text stays itself, and what has parts becomes JSON. A time outside the calendar is None."""
    try:
        plain = _plain(value)
    except Exception:  # A dead letter holds whatever broke the step before, and must not fail here.
        plain = object.__repr__(value)
    if plain is None:
        return None
    text = plain if isinstance(plain, str) else json.dumps(plain, ensure_ascii=False)
    # Half of a surrogate pair is not UTF-8.
    return text.encode(errors="backslashreplace").decode()


def _plain(value: Any) -> Any:
    """The same in JSON's types."""
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype("datetime64[us]") if value.dtype.kind == "M" else value).tolist()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, Timestamp | date):
        return _time(value)
    if isinstance(value, bytes | Sketch):
        return base64.b64encode(value if isinstance(value, bytes) else value.to_bytes()).decode()
    if (fields := _fields(value)) is not None:
        return {as_text(name): _plain(part) for name, part in fields.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(part) for part in value]
    return str(value)


def _time(value: Any) -> str | None:
    if value != value:  # pandas' NaT
        return None
    if isinstance(value, Timestamp):
        try:
            value = time_at(value.micros)
        except OverflowError:
            return None
    if not isinstance(value, datetime):
        return str(value.isoformat())
    naive = value if value.tzinfo is None else value.astimezone(UTC).replace(tzinfo=None)
    return f"{naive.isoformat()}Z"


def _fields(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, beam.Row):
        return dict(value.as_dict())
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "to_pydict"):
        return dict(value.to_pydict())
    if hasattr(value, "iloc"):
        return dict(value.to_dict("list") if value.ndim == 2 else value.to_dict())
    return None
