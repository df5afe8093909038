"""Chooses histogram buckets that minimise the squared error, from estimated range sums.

With each bucket at its mean, the squared error is the signal's energy less the sum over buckets of
mass^2 / volume. That sum, the explained energy, is what these searches raise.
"""

import heapq
import itertools
from collections.abc import Callable

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.sketches.answers.regions import volumes

MAX_BUCKETS = 1024
_FIRST_TRIES = 64
_LATER_TRIES = 8
_LEAST_PIECES = 512

Sums = Callable[[Ints, Ints], Floats]


def _merge_gain(left: Floats, left_size: Floats, right: Floats, right_size: Floats) -> Floats:
    """The energy that two neighbours explain apart and not together."""
    step = left / left_size - right / right_size
    return np.asarray(step**2 * left_size * (right_size / (left_size + right_size)))


def _best_cut(
    sums: Sums, lo: Ints, hi: Ints, axis: int, known: int | None = None
) -> tuple[float, int]:
    """The gain and place of a box's best cut on one axis, zooming in on the best of even tries.

    With a `known` cut, the result is at least as good as that one.
    """
    total, first, last = sums(lo[None], hi[None]), int(lo[axis]) + 1, int(hi[axis]) - 1
    best, tries = (0.0, first if known is None else known), _FIRST_TRIES
    while first <= last:
        spread = {first + (last - first) * step // tries for step in range(tries + 1)}
        cuts = np.array(sorted(spread | {best[1]}))
        ends = np.tile(hi, (len(cuts), 1))
        ends[:, axis] = cuts
        left, section = sums(np.tile(lo, (len(cuts), 1)), ends), volumes(lo[None], hi[None])
        section /= hi[axis] - lo[axis]
        gains = _merge_gain(
            left, section * (cuts - lo[axis]), total - left, section * (hi[axis] - cuts)
        )
        at = int(gains.argmax())
        if gains[at] > 0:
            best = float(gains[at]), int(cuts[at])
        if last - first <= tries or gains[at] == 0:
            break
        first, last = int(cuts[max(at - 1, 0)]), int(cuts[min(at + 1, len(cuts) - 1)])
        tries = _LATER_TRIES
    return best


def split_greedily(sums: Sums, shape: tuple[int, ...], buckets: int) -> tuple[Ints, Ints]:
    """Keep cutting whichever bucket gains most by a cut, as a regression tree does."""
    heap: list[tuple[float, int, int, int, Ints, Ints]] = []
    serial = itertools.count()

    def consider(lo: Ints, hi: Ints) -> None:
        (gain, cut), axis = max((_best_cut(sums, lo, hi, axis), axis) for axis in range(len(shape)))
        heapq.heappush(heap, (-gain, next(serial), axis, cut, lo, hi))

    consider(np.zeros(len(shape), np.int64), np.array(shape))
    while len(heap) < buckets and heap[0][0] < 0:
        _, _, axis, cut, lo, hi = heapq.heappop(heap)
        on_axis = np.arange(len(shape)) == axis
        consider(lo, np.where(on_axis, cut, hi))
        consider(np.where(on_axis, cut, lo), hi)
    boxes = np.array(sorted((*lo, *hi) for *_, lo, hi in heap))
    return boxes[:, : len(shape)].copy(), boxes[:, len(shape) :].copy()


def _thin(edges: Ints, running: Floats, pieces: int) -> tuple[Ints, Floats]:
    """Drop the edges that matter least until `pieces` pieces remain."""
    while (excess := len(edges) - 1 - pieces) > 0:
        masses, sizes = np.diff(running), np.diff(edges).astype(np.float64)
        gains = _merge_gain(masses[:-1], sizes[:-1], masses[1:], sizes[1:])
        # Never two neighbours at once: each was judged with the other in place.
        rank = np.empty(len(gains), np.int64)
        rank[np.lexsort((np.arange(len(gains)) % 2, gains))] = np.arange(len(gains))
        around = np.pad(rank, 1, constant_values=len(rank))
        weak = (rank < around[:-2]) & (rank < around[2:]) & (rank < max(excess // 2, 1))
        keep = np.pad(~weak, 1, constant_values=True)
        edges, running = edges[keep], running[keep]
    return edges, running


def _optimal_edges(edges: Ints, running: Floats, buckets: int) -> Ints:
    """The best `buckets` pieces whose ends are among `edges`, by dynamic programming."""
    sizes = edges[:, None] - edges
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = np.where(sizes > 0, (running[:, None] - running) ** 2 / sizes, -np.inf)
    # The k-th cut leaves room for those before and after it, so only a band is needed.
    band = len(edges) - buckets
    best, choices = explained[1 : band + 1, 0], []
    for cut in range(1, buckets):
        options = explained[cut + 1 : cut + 1 + band, cut : cut + band] + best
        choices.append(options.argmax(axis=1))
        best = options[np.arange(band), choices[-1]]
    chosen = [len(edges) - 1]
    for cut in range(buckets - 1, 0, -1):
        chosen.append(cut + int(choices[cut - 1][chosen[-1] - cut - 1]))
    return edges[[0, *reversed(chosen)]]


def segment(sums: Sums, known: Ints, buckets: int) -> tuple[Ints, Ints]:
    """Buckets for one axis, given the edges from end to end between which sums are `known`."""
    # The greedy cuts reach detail inside a block, which the grid's edges cannot.
    greedy = split_greedily(sums, (int(known[-1]),), buckets)[0][:, 0]
    edges = np.union1d(known, greedy)
    running = sums(np.zeros((len(edges), 1), np.int64), edges[:, None].copy())
    edges, running = _thin(edges, running, buckets + max(_LEAST_PIECES, buckets))
    edges = _optimal_edges(edges, running, min(buckets, len(edges) - 1))
    for at in range(1, len(edges) - 1):
        edges[at] = _best_cut(sums, edges[at - 1 : at], edges[at + 1 : at + 2], 0, edges[at])[1]
    depths = sums(edges[:-1, None], edges[1:, None]) / np.diff(edges)
    edges = edges[np.pad(np.diff(depths) != 0, 1, constant_values=True)]
    return edges[:-1, None].copy(), edges[1:, None].copy()
