"""Boxes that cross the seam of a circular axis, such as longitude at the antimeridian."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from beam_sketches.model.axes import FloatAxis, IntAxis
from beam_sketches.model.boxes import Boxes
from beam_sketches.model.coordinates import Column
from beam_sketches.model.domain import Domain
from beam_sketches.model.placement import Placement
from beam_sketches.readers.layout import Layout


def unwrap(
    domain: Domain,
    layout: Layout,
    lo: Sequence[Column],
    hi: Sequence[Column],
    weight: Column | None,
) -> tuple[list[Column], list[Column], Column | None, NDArray[np.intp]]:
    """Cut each box that crosses a seam in two. Also returns the row that each box came from."""
    lows, highs, origins = list(lo), list(hi), np.arange(len(lo[0]))
    for index, (columns, axis) in enumerate(zip(layout.axes, domain.axes, strict=True)):
        if not columns.wrap:
            continue
        assert isinstance(axis, IntAxis | FloatAxis)
        start, stop, inclusive = axis.start, axis.stop, columns.covers_hi
        top = stop - 1 if inclusive and isinstance(axis, IntAxis) else stop
        first, last = lows[index], highs[index]
        # The far end is written either on the near side of the seam, or beyond it: -170 or 190.
        beyond = (last > top) & (last - (stop - start) <= first)
        far = np.where(beyond, last - (stop - start), last)
        crossing = np.flatnonzero((beyond | (last < first)) & (first <= top) & (far >= start))
        line = Domain(axis=axis)
        near_part = _cells(line, first[crossing], np.full(len(crossing), top), inclusive)
        far_part = _cells(line, np.full(len(crossing), start), far[crossing], inclusive)
        # Two parts that touch the same cell would count it twice, and are the whole circle.
        whole = near_part + far_part > axis.cells
        if layout.prorate and isinstance(axis, FloatAxis):
            # Each part then has only its own share of that cell.
            near_part, far_part = top - first[crossing], far[crossing] - start
            whole = np.zeros(len(crossing), bool)
        first, last = first.copy(), last.copy()
        first[crossing[whole]], last[crossing] = start, top
        both = near_part + far_part
        split, share = crossing[~whole], (far_part / np.where(both > 0, both, 1))[~whole]
        rows = np.concatenate([np.arange(len(first)), split])
        lows, highs = [column[rows] for column in lows], [column[rows] for column in highs]
        lows[index] = np.concatenate([first, np.full(len(split), start)])
        highs[index] = np.concatenate([last, far[split]])
        origins = origins[rows]
        if weight is not None or layout.spread:
            weight = np.ones(len(rows)) if weight is None else weight[rows]
            if layout.spread:
                weight[len(first) :] *= share
                weight[split] *= 1 - share
    return lows, highs, weight, origins


def _cells(line: Domain, lo: Column, hi: Column, inclusive: bool) -> Column:
    boxes = Placement(line, Boxes(lo, hi, inclusive=inclusive)).boxes
    return (boxes.hi - boxes.lo)[:, 0]
