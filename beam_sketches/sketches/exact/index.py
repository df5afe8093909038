"""A k-d tree over boxes, for sums and counts of what meets a query.

A box is a point with 2d coordinates, its lower and its upper ends. The tree is complete and in
heap order, so node i has the children 2i and 2i + 1, and the root is 1. A query stops at a node
if on each axis its boxes all lie inside the query or all cover it.
"""

from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.jit import jit
from beam_sketches.model.boxes import CellBoxes

_LEAF_BOXES = 16
_MOST_DEPTH = 64


class BoxIndex(NamedTuple):
    """The tree. With no nodes, it is a plain list."""

    ends: Ints
    """(n, 2d): lower ends, then upper ends, in the order of the leaves."""
    weight: Floats
    least: Ints
    """(nodes, 2d): the least of each coordinate under a node."""
    most: Ints
    masses: Floats
    """(nodes, 2^d): weight times the product of the sides on each set of axes, as a bit mask."""


def box_list(events: CellBoxes) -> BoxIndex:
    """An index that costs nothing to make, and is scanned whole."""
    ends = np.hstack([events.lo, events.hi])
    return BoxIndex(ends, events.weight, ends[:0], ends[:0], np.empty((0, 0)))


def box_index(events: CellBoxes) -> BoxIndex:
    """Build the tree, a level at a time."""
    plain, (count, ndim) = box_list(events), events.lo.shape
    if count <= _LEAF_BOXES:
        return plain
    leaves = 1 << ((count - 1) // _LEAF_BOXES).bit_length()
    ends, weight = plain.ends, plain.weight.copy()
    least, most = np.zeros((2, 2 * leaves, 2 * ndim), np.int64)
    _arrange(ends, weight, least, most)
    terms = weight[:, None]
    for side in (ends[:, ndim:] - ends[:, :ndim]).T:
        terms = np.hstack([terms, terms * side[:, None]])
    masses = np.zeros((2 * leaves, 2**ndim))
    masses[leaves:] = np.add.reduceat(terms, np.arange(leaves) * count // leaves)
    while leaves := leaves // 2:
        children = masses[2 * leaves : 4 * leaves]
        masses[leaves : 2 * leaves] = children[::2] + children[1::2]
    return BoxIndex(ends, weight, least, most, masses)


@jit
def _arrange(ends: Ints, weight: Floats, least: Ints, most: Ints) -> None:
    """Reorder the boxes so that each node splits at a median, and fill in the nodes' extents."""
    count, width = ends.shape
    level_start, spans = 1, np.ones(width)
    for node in range(1, len(least)):
        if node == 2 * level_start:
            level_start = node
        place = node - level_start
        first, end = place * count // level_start, (place + 1) * count // level_start
        widest, widest_share = 0, -1.0
        for column in range(width):
            low = high = ends[first, column]
            for row in range(first, end):
                low, high = min(low, ends[row, column]), max(high, ends[row, column])
            least[node, column], most[node, column] = low, high
            if node == 1:
                spans[column] += high - low
            if (high - low) / spans[column] > widest_share:
                widest, widest_share = column, (high - low) / spans[column]
        if 2 * node >= len(least):
            continue
        # Hoare's selection of the median.
        middle, left, right = (2 * place + 1) * count // (2 * level_start), first, end - 1
        while left < right:
            pivot, up, down = ends[middle, widest], left, right
            while up <= down:
                while ends[up, widest] < pivot:
                    up += 1
                while ends[down, widest] > pivot:
                    down -= 1
                if up <= down:
                    for column in range(width):
                        ends[up, column], ends[down, column] = ends[down, column], ends[up, column]
                    weight[up], weight[down] = weight[down], weight[up]
                    up, down = up + 1, down - 1
            if down < middle:
                left = up
            if middle < up:
                right = down


@jit
def add_up_overlaps(
    ends: Ints,
    weight: Floats,
    least: Ints,
    most: Ints,
    masses: Floats,
    lo: Ints,
    hi: Ints,
    by_volume: bool,
    sums: Floats,
) -> None:
    """For each query, add up the weights of the boxes that meet it.

    Args:
        ends, weight, least, most, masses: A `BoxIndex`.
        lo, hi: (m, d) queries.
        by_volume: Count each weight once for every cell shared with the query.
        sums: (m,), receives the answers.
    """
    ndim, leaves = lo.shape[1], max(len(least) // 2, 1)
    waiting = np.empty(_MOST_DEPTH, np.int64)
    for query in range(len(lo)):
        total, waiting[0], depth = 0.0, 1, 1
        for axis in range(ndim):
            if lo[query, axis] >= hi[query, axis]:
                depth = 0
        while depth:
            depth -= 1
            node = waiting[depth]
            apart, alike, inner_axes, factor = False, len(least) > 0, 0, 1.0
            for axis in range(ndim if len(least) else 0):
                first, end, upper = lo[query, axis], hi[query, axis], ndim + axis
                apart |= least[node, axis] >= end or most[node, upper] <= first
                if not by_volume:
                    alike &= most[node, axis] < end and least[node, upper] > first
                elif least[node, axis] >= first and most[node, upper] <= end:
                    inner_axes |= 1 << axis
                else:
                    alike &= most[node, axis] <= first and least[node, upper] >= end
                    factor *= end - first
            if apart:
                continue
            if alike:
                total += masses[node, inner_axes] * factor
            elif node < leaves:
                waiting[depth], waiting[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
            else:
                place = node - leaves
                for row in range(place * len(ends) // leaves, (place + 1) * len(ends) // leaves):
                    part = weight[row]
                    for axis in range(ndim):
                        first = max(ends[row, axis], lo[query, axis])
                        shared = max(min(ends[row, ndim + axis], hi[query, axis]) - first, 0)
                        part *= shared if by_volume else min(shared, 1)
                    total += part
        sums[query] = total
