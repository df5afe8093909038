"""Joins batches of events, so that work which has a fixed cost is done once for them all."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from beam_sketches.model.boxes import Boxes

MOST_HELD_BYTES = 2**26
"""How many bytes of events a step keeps in columns before it splits them by key and window."""


def joinable_form(boxes: Boxes) -> Hashable | None:
    """A value that is equal for batches that can be joined. None unless all columns are arrays."""
    lo, hi, weight = boxes.lo, boxes.hi, boxes.weight
    if type(lo) is not np.ndarray or not lo.ndim or type(boxes.inclusive) not in (bool, tuple):
        return None
    if hi is not None and (type(hi) is not np.ndarray or hi.shape != lo.shape):
        return None
    if type(weight) is np.ndarray and weight.shape == lo.shape[:1]:
        weights: tuple[Any, ...] = (weight.dtype.str,)
    elif type(weight) in (int, float):
        weights = type(weight), weight
    else:
        return None
    ends = lo.dtype, lo.shape[1:], hi is None, lo.dtype if hi is None else hi.dtype
    return ends, weights, repr(boxes.inclusive), bool(boxes.spread), bool(boxes.prorate)


def join_boxes(batches: Sequence[Boxes]) -> Boxes:
    """The rows of batches that have one `joinable_form`, one after another."""
    first = batches[0]
    lo, hi, weight = (
        np.concatenate([getattr(batch, name) for batch in batches])
        if isinstance(getattr(first, name), np.ndarray)
        else getattr(first, name)
        for name in ("lo", "hi", "weight")
    )
    return _like(first, lo, hi, weight)


def take_boxes(boxes: Boxes, rows: Any) -> Boxes:
    """Some rows of a batch that has a `joinable_form`."""
    lo, hi, weight = boxes.lo, boxes.hi, boxes.weight
    weight = weight[rows] if isinstance(weight, np.ndarray) else weight
    return _like(boxes, lo[rows], None if hi is None else hi[rows], weight)


def copy_boxes(boxes: Boxes) -> Boxes:
    """A batch that has a `joinable_form`, of the same class, with arrays of its own."""
    twin = object.__new__(type(boxes))
    fields = vars(twin)
    for name, value in vars(boxes).items():
        fields[name] = value.copy() if type(value) is np.ndarray else value
    return twin


def _like(boxes: Boxes, lo: Any, hi: Any, weight: Any) -> Boxes:
    return Boxes(
        lo, hi, weight, inclusive=boxes.inclusive, spread=boxes.spread, prorate=boxes.prorate
    )
