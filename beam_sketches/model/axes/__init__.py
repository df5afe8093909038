"""Axes: how coordinates in the user's units map to cells. The maps are part of the format."""

from typing import Any

from beam_sketches.model.axes.base import MAX_CELLS, Axis, Cells
from beam_sketches.model.axes.floats import FloatAxis
from beam_sketches.model.axes.integers import IntAxis
from beam_sketches.model.axes.labels import CategoryAxis
from beam_sketches.model.axes.times import TimeAxis
from beam_sketches.model.time.calendar import EPOCH, MICROSECOND

__all__ = [
    "AXIS_TYPES",
    "MAX_CELLS",
    "Axis",
    "CategoryAxis",
    "Cells",
    "FloatAxis",
    "IntAxis",
    "TimeAxis",
    "axis_from_spec",
]

AXIS_TYPES: dict[str, type[Axis]] = {
    "int": IntAxis,
    "float": FloatAxis,
    "time": TimeAxis,
    "category": CategoryAxis,
}


def axis_from_spec(kind: str, **fields: Any) -> Axis | None:
    """Rebuild a stored axis, or return None if this release does not know its type."""
    if kind == "time":
        fields |= {end: EPOCH + fields[end] * MICROSECOND for end in ("start", "stop")}
        fields["step"] *= MICROSECOND
    return AXIS_TYPES[kind](**fields) if kind in AXIS_TYPES else None
