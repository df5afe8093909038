"""A query may leave an axis of labels out of its corners, and is then about all of its labels."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from beam_sketches.errors import InvalidEvent
from beam_sketches.model.axes import CategoryAxis
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.coordinates import Mask
from beam_sketches.model.corners import split_columns
from beam_sketches.model.domain import Domain


class _EveryLabel(str):
    """Text, so that it is placed like any label. Only its type tells it from a user's own."""

    __slots__ = ()


EVERY_LABEL = _EveryLabel("(every label)")
"""Stands in a corner for an axis of labels that was left out."""


def label_axes(domain: Domain) -> Mask:
    """Which axes hold labels."""
    return np.array([isinstance(axis, CategoryAxis) for axis in domain.axes])


def with_every_label(corners: Any, domain: Domain) -> Any:
    """Corners with EVERY_LABEL on the label axes that they leave out. Any others as they are.

    Named corners may leave out any label axis. One unnamed corner may leave out all of them. A
    batch must be named, since two values on one axis would look like one corner on two.
    """
    ordered = [name for name, axis in domain.items() if not isinstance(axis, CategoryAxis)]
    if corners is None or len(ordered) == domain.ndim:
        return corners
    named = isinstance(corners, Mapping) or hasattr(corners, "columns")
    given = list(getattr(corners, "column_names", None) or corners) if named else ordered
    if set(ordered) <= set(given) < set(domain):
        if not given:
            return dict.fromkeys(domain, EVERY_LABEL) if named else corners
        with contextlib.suppress(InvalidEvent):
            columns, single = split_columns(corners, given)
            if single or named:
                every = np.array([EVERY_LABEL] * len(columns[0]), object)
                found = dict.fromkeys(domain, every) | dict(zip(given, columns, strict=True))
                return {name: column[0] for name, column in found.items()} if single else found
    return corners


def widen_to_every_label(boxes: CellBoxes, lo: Any, domain: Domain) -> None:
    """Make each placed box span the label axes on which its corner `lo` has EVERY_LABEL."""
    if len(labels := np.flatnonzero(label_axes(domain))):
        columns = split_columns(lo, domain.names)[0]
        for index in labels:
            rows = np.array([type(label) is _EveryLabel for label in columns[index]], bool)
            boxes.lo[rows, index], boxes.hi[rows, index] = 0, domain.shape[index]


def under_first_label(events: CellBoxes, axes: Mask) -> CellBoxes:
    """The events with all their labels on these axes replaced by the one in cell zero."""
    labels = np.where(axes, events.hi - events.lo, 1).prod(axis=1, dtype=np.float64)
    lo, hi = np.where(axes, 0, events.lo), np.where(axes, 1, events.hi)
    return CellBoxes(lo, hi, events.weight * labels)
