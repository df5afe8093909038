"""Sweeps along the first of two axes. A box opens at its lower end and closes at its upper one.

The second axis is cut into strips at every box's ends. Weights that are added and taken away
again are summed with compensation, so that a heavy box leaves no trace on light ones.
"""

from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.jit import jit, kernel
from beam_sketches.sketches.core.rounding import FEW_OPERATIONS

# The columns of a step.
AT, FIRST_STRIP, END_STRIP, OPENS, STREAM = range(5)

# The columns of a segment tree's node. Each pair is for the two streams.
_OWN, _OWN_ERROR, _MASS = 0, 2, 4
_BOXES, _WIDTH, _PRODUCT, _COVERED, _DEEPEST = range(6, 11)


class Sweep(NamedTuple):
    """Boxes as steps in the order of the first axis, closings before openings."""

    steps: Ints
    """(2n, 5): the place, the strips [first, end), 1 to open or -1 to close, and the stream."""
    weight: Floats
    """(2n,): negated where a box closes."""
    cuts: Ints
    """The strips' edges."""


def plan_sweep(lo: Ints, hi: Ints, weight: Floats, stream: Ints | int = 0) -> Sweep:
    """Lay out (n, 1) or (n, 2) boxes. One axis is swept as a single strip."""
    count = len(weight)
    sides = (lo[:, 1], hi[:, 1]) if lo.shape[1] == 2 else np.repeat([[0], [1]], count, axis=1)
    cuts, strips = np.unique(np.concatenate(sides), return_inverse=True)
    steps = np.empty((2, count, 5), np.int64)
    steps[..., AT], steps[..., OPENS], steps[..., STREAM] = (
        (hi[:, 0], lo[:, 0]),
        [[-1], [1]],
        stream,
    )
    steps[..., FIRST_STRIP], steps[..., END_STRIP] = strips[:count], strips[count:]
    order = np.argsort(steps[..., AT], axis=None, kind="stable")
    return Sweep(steps.reshape(-1, 5)[order], np.concatenate([-weight, weight])[order], cuts)


@jit
def _two_sum(total: float, error: float, term: float) -> tuple[float, float]:
    """Add to a sum, and keep what rounding lost apart (Knuth's method)."""
    rounded = total + term
    taken = rounded - total
    return rounded, error + ((total - (rounded - taken)) + (term - taken))


@jit
def _is_dust(depth: float, size: float) -> bool:
    """Whether a depth is only what rounding left of open boxes whose weights have this size."""
    is_whole = abs(depth) >= 1 and depth == np.floor(depth)
    return abs(depth) <= FEW_OPERATIONS * abs(size) and not is_whole


@jit
def sweep_moment(steps: Ints, weight: Floats, cuts: Ints, power: float) -> float:
    """The sum of |depth|^power over cells of any depth, visiting every strip of every step."""
    strips = len(cuts) - 1
    depth, error, size = np.zeros(strips), np.zeros(strips), np.zeros(strips)
    since, boxes, total = np.zeros(strips, np.int64), np.zeros(strips, np.int64), 0.0
    for step in range(len(steps)):
        at, opens = steps[step, AT], steps[step, OPENS]
        for strip in range(steps[step, FIRST_STRIP], steps[step, END_STRIP]):
            found = abs(depth[strip] + error[strip])
            if not _is_dust(found, size[strip]):
                term = 1.0 if power == 0 else found * found if power == 2 else found**power
                total += term * (at - since[strip]) * (cuts[strip + 1] - cuts[strip])
            depth[strip], error[strip] = _two_sum(depth[strip], error[strip], weight[step])
            size[strip] = abs(size[strip] + opens * abs(weight[step]))
            since[strip] = at
            boxes[strip] += opens
            if not boxes[strip]:
                depth[strip] = error[strip] = size[strip] = 0.0
    return total


def sweep_line(lo: Ints, hi: Ints, weight: Floats, cells: int) -> tuple[Ints, Floats]:
    """For (n, 1) boxes: cuts from zero to `cells`, and the depth between each and the next."""
    ends = np.concatenate([hi[:, 0], lo[:, 0], [cells]])
    cuts, depths = np.zeros(len(ends) + 1, np.int64), np.empty(len(ends))
    count = _sweep_line(ends, np.concatenate([-weight, weight, [0]]), ends.argsort(), cuts, depths)
    return cuts[: count + 1], depths[:count]


@kernel
def _sweep_line(ends: Ints, weight: Floats, order: Ints, cuts: Ints, depths: Floats) -> int:
    depth = error = size = 0.0
    boxes = count = 0
    for row in order:
        if ends[row] > cuts[count]:
            depths[count] = 0.0 if _is_dust(depth + error, size) else depth + error
            count += 1
            cuts[count] = ends[row]
            if not boxes:
                depths[count - 1] = depth = error = size = 0.0
        opens = -1 if row < len(ends) // 2 else 1
        depth, error = _two_sum(depth, error, weight[row])
        size, boxes = size + opens * abs(weight[row]), boxes + opens
    return count


@jit
def _refresh(tree: Floats, node: int) -> None:
    """Work out a node's sums from its children's and from the boxes that cover it whole."""
    ours = tree[node, _OWN] + tree[node, _OWN_ERROR]
    theirs = tree[node, _OWN + 1] + tree[node, _OWN_ERROR + 1]
    width, left, right = tree[node, _WIDTH], 2 * node, 2 * node + 1
    our_mass = their_mass = product = covered = deepest = 0.0
    if left < len(tree):
        our_mass = tree[left, _MASS] + tree[right, _MASS]
        their_mass = tree[left, _MASS + 1] + tree[right, _MASS + 1]
        product = tree[left, _PRODUCT] + tree[right, _PRODUCT]
        covered = tree[left, _COVERED] + tree[right, _COVERED]
        deepest = max(tree[left, _DEEPEST], tree[right, _DEEPEST])
    tree[node, _PRODUCT] = product + ours * their_mass + theirs * (our_mass + ours * width)
    tree[node, _MASS], tree[node, _MASS + 1] = our_mass + ours * width, their_mass + theirs * width
    tree[node, _COVERED] = width if tree[node, _BOXES] else covered
    tree[node, _DEEPEST] = deepest + ours if width else -np.inf


@jit
def sweep_tree(
    steps: Ints, weight: Floats, cuts: Ints, mirror: bool
) -> tuple[float, float, float, int, int]:
    """Sweep with a segment tree over the strips, in n log n steps.

    Returns:
        The inner product of the two streams, or with `mirror` of the first with itself; the cells
        under any box; and the first stream's greatest depth among the boxes' span, with its cell.
    """
    leaves = 1
    while leaves < len(cuts) - 1:
        leaves *= 2
    tree = np.zeros((2 * leaves, _DEEPEST + 1))
    for node in range(2 * leaves - 1, 0, -1):
        if node < leaves:
            tree[node, _WIDTH] = tree[2 * node, _WIDTH] + tree[2 * node + 1, _WIDTH]
        elif node - leaves < len(cuts) - 1:
            tree[node, _WIDTH] = cuts[node - leaves + 1] - cuts[node - leaves]
        _refresh(tree, node)
    product = covered = 0.0
    deepest, deepest_at, deepest_strip = -np.inf, 0, 0
    for step in range(len(steps) - 1):
        first, end = leaves + steps[step, FIRST_STRIP], leaves + steps[step, END_STRIP]
        left, right = first, end
        while left < right:
            for node in (left if left & 1 else 0, right - 1 if right & 1 else 0):
                if not node:
                    continue
                tree[node, _BOXES] += steps[step, OPENS]
                for stream in range(2):
                    own, error = _OWN + stream, _OWN_ERROR + stream
                    if not tree[node, _BOXES]:
                        tree[node, own] = tree[node, error] = 0.0
                    elif mirror or stream == steps[step, STREAM]:
                        both = _two_sum(tree[node, own], tree[node, error], weight[step])
                        tree[node, own], tree[node, error] = both
                _refresh(tree, node)
            left, right = (left + 1) // 2, right // 2
        left, right = first // 2, (end - 1) // 2
        while left:
            _refresh(tree, left)
            if right != left:
                _refresh(tree, right)
            left, right = left // 2, right // 2
        length = steps[step + 1, AT] - steps[step, AT]
        product += length * tree[1, _PRODUCT]
        covered += length * tree[1, _COVERED]
        if length and tree[1, _DEEPEST] > deepest:
            node = 1
            while node < leaves:
                node = 2 * node + int(tree[2 * node + 1, _DEEPEST] > tree[2 * node, _DEEPEST])
            deepest, deepest_at, deepest_strip = tree[1, _DEEPEST], steps[step, AT], node - leaves
    return product, covered, deepest, deepest_at, cuts[deepest_strip]


@jit
def sweep_join(steps: Ints, weight: Floats, cuts: Ints) -> float:
    """The sum of weight times weight over the pairs, one from each stream, that share a cell.

    A box that opens meets the other stream's open boxes that begin below its end, less those that
    end by its start. Fenwick trees count both.
    """
    # By stream, by begun or ended, by node: a sum and its error.
    trees, total = np.zeros((2, 2, len(cuts) + 1, 2)), 0.0
    for step in range(len(steps)):
        first, end, stream = steps[step, FIRST_STRIP], steps[step, END_STRIP], steps[step, STREAM]
        met = error = 0.0
        for side in range(2):
            node = first + 1 if side else end
            while node and steps[step, OPENS] > 0:
                for part in range(2):
                    term = (1 - 2 * side) * trees[1 - stream, side, node, part]
                    met, error = _two_sum(met, error, term)
                node &= node - 1
            node = (end if side else first) + 1
            while node <= len(cuts):
                sums = trees[stream, side, node]
                sums[0], sums[1] = _two_sum(sums[0], sums[1], weight[step])
                node += node & -node
        total += weight[step] * (met + error)
    return total
