"""A slow, plain stand-in for a sketch, which users' tests take their true answers from."""

import bisect
import itertools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.aliases import Corners
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.domain import user_corner
from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.model.left_out_labels import label_axes, under_first_label
from beam_sketches.model.parameters import probability
from beam_sketches.model.units import cell_measure
from beam_sketches.sketches.answers.depth_distribution import DepthQuantiles
from beam_sketches.sketches.answers.depth_queries import checked_depth
from beam_sketches.sketches.answers.peaks import Peak, place_of
from beam_sketches.sketches.answers.queries import (
    DEPTH_QUANTILES,
    INNER_PRODUCT,
    L1_NORM,
    L2_NORM,
    POINT,
    VOLUME_ABOVE,
)
from beam_sketches.sketches.answers.range_queries import RANGE_QUERIES, RangeSketch, checked_shares
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.core.event_list import EventList
from beam_sketches.sketches.moment import MomentSketch
from beam_sketches.sketches.rectangle_count import HeavyCells, HeavyHitter, RectangleCountSketch

_MOST_PIECES = 2**26
_MOST_HITTERS = 10**6


class ExactSketch(RangeSketch):
    """Keeps every event, and answers the sketches' queries exactly, with intervals of no width.

    Norms, peaks and the like cut each axis at the events' ends, so on several axes they suit a few
    thousand events. It is slow and plain on purpose, and shares no arithmetic with the sketches
    that it checks.

    It can be the template of a transform, so that a test's pipeline gives exact answers. Only a
    process that has imported `beam_sketches.testing` can open a stored one.

    Args:
        domain: The cells that events and queries lie on.
        size: The most bytes of events that can be stored or shuffled. By default 64 MiB.
        seed: Changes no answer.

    Raises:
        SketchError: `domain` is not a Domain.
    """

    kind = "reference"
    _default_size = "64MiB"
    _queries = (
        *RANGE_QUERIES,
        *(POINT, DEPTH_QUANTILES, VOLUME_ABOVE, L2_NORM, L1_NORM, INNER_PRODUCT),
        *(query for query in RectangleCountSketch._queries if query != POINT),
        *MomentSketch._queries,
    )

    def __reduce__(self) -> tuple[Callable[..., Sketch], tuple[Any, ...]]:
        return _unpickled, super().__reduce__()

    def _new_contents(self) -> EventList:
        return EventList(self.domain.shape, self.size)

    def point(
        self, cell: Corners, *, confidence: float = 0.95, nonnegative: bool | None = None
    ) -> Estimate:
        """Read depths.

        Args:
            cell: One point, or many.
            confidence: Only repeated in the answer.
            nonnegative: Changes nothing here.

        Returns:
            The depth at each.

        Raises:
            InvalidEvent: A corner does not fit the domain's axes.
        """
        return self.range_sum(cell, None, confidence=confidence)

    def peak(
        self,
        lo: Corners = None,
        hi: Corners = None,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
    ) -> Peak:
        """Find the greatest depth in one box.

        Args:
            lo: The lower corner. Without corners, the whole domain.
            hi: The upper corner.
            confidence: Only repeated in the answer.
            nonnegative: Changes nothing here.

        Returns:
            The depth, and the first cell that has it.

        Raises:
            SketchError: There are several boxes, or the events cut the box into too many pieces.
        """
        cuts, depths = self._pieces(lo, hi, add_labels=lo is not None)
        if not depths.size:
            return Peak(None, exactly(0.0, confidence))
        piece = np.unravel_index(depths.argmax(), depths.shape)
        cell = np.array([cut[at] for cut, at in zip(cuts, piece, strict=True)])
        return Peak(place_of(self.domain, cell, lo), exactly(depths.max(), confidence))

    def depth_quantiles(
        self,
        q: float | Sequence[float],
        lo: Corners = None,
        hi: Corners = None,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
    ) -> Estimate:
        """Find the least depth that a share of a box's cells do not exceed.

        Args:
            q: One share from 0 to 1, or several.
            lo: The box's lower corner. Without corners, the whole domain.
            hi: Its upper corner.
            confidence: Only repeated in the answer.
            nonnegative: Changes nothing here.

        Returns:
            A depth for each share. With no cells, zero.

        Raises:
            SketchError: A share is not from 0 to 1, there are several boxes, or the events
                cut the box into too many pieces.
        """
        shares, (cuts, depths) = checked_shares(q), self._pieces(lo, hi)
        found, order = np.zeros(shares.shape), np.argsort(depths, axis=None)
        sides = np.ix_(*(np.diff(cut).astype(object) for cut in cuts))
        reached = np.cumsum(np.ravel(math.prod(sides))[order])
        for at, share in np.ndenumerate(shares) if depths.size else ():
            # In exact arithmetic, and as the share is written, so that 7% of 100 cells is 7.
            needed = Fraction(str(share)) * reached[-1]
            found[at] = depths.flat[order[bisect.bisect_left(reached, needed)]]
        level = probability("confidence", confidence)
        return DepthQuantiles(found, found, found, level, shares.tolist())

    def volume_above(
        self,
        depth: float,
        lo: Corners = None,
        hi: Corners = None,
        *,
        confidence: float = 0.95,
        nonnegative: bool | None = None,
        unit: str | None = None,
    ) -> Estimate:
        """Measure how much of a box is deeper than a limit.

        Args:
            depth: The limit. A cell of just this depth does not count.
            lo: The box's lower corner. Without corners, the whole domain.
            hi: Its upper corner.
            confidence: Only repeated in the answer.
            nonnegative: Changes nothing here.
            unit: As for a sketch's `range_sum`. By default the answer is a number of cells.

        Returns:
            The volume.

        Raises:
            SketchError: There are several boxes, or the events cut the box into too many pieces.
        """
        limit, (cuts, depths) = checked_depth(depth), self._pieces(lo, hi)
        by_rounding = np.isclose(depths, limit, rounding.SAME_VALUE, 0) & (depths % 1 != 0)
        cells = _volumes(cuts)[(depths > limit) & ~by_rounding].sum()
        return exactly(cells * cell_measure(self.domain, unit).factor, confidence)

    def moment(self, k: float, *, confidence: float = 0.95) -> Estimate:
        """Sum a power of the depths.

        Args:
            k: The power.
            confidence: Only repeated in the answer.

        Returns:
            The sum of |depth|^k over the cells whose depth is not zero.

        Raises:
            SketchError: The events cut the domain into too many pieces.
        """
        cuts = _cuts(self)
        sizes = np.abs(_depths(self._events(), cuts))
        return exactly((sizes**k * _volumes(cuts))[sizes > 0].sum(), confidence)

    def union_volume(self, *, confidence: float = 0.95) -> Estimate:
        """Measure what is covered.

        Args:
            confidence: Only repeated in the answer.

        Returns:
            The number of cells whose depth is not zero.

        Raises:
            SketchError: The events cut the domain into too many pieces.
        """
        return self.moment(0, confidence=confidence)

    def l1_norm(self, *, confidence: float = 0.95) -> Estimate:
        """Measure the stream in L1.

        Args:
            confidence: Only repeated in the answer.

        Returns:
            The sum of absolute depths.

        Raises:
            SketchError: The events cut the domain into too many pieces.
        """
        return self.moment(1, confidence=confidence)

    def l2_norm(self, *, confidence: float = 0.95) -> Estimate:
        """Measure the stream in L2.

        Args:
            confidence: Only repeated in the answer.

        Returns:
            The root of the sum of squared depths.

        Raises:
            SketchError: The events cut the domain into too many pieces.
        """
        return exactly(math.sqrt(self.moment(2).value), confidence)

    def inner_product(self, other: "ExactSketch", *, confidence: float = 0.95) -> Estimate:
        """Multiply two streams.

        Args:
            other: A reference on the same domain.
            confidence: Only repeated in the answer.

        Returns:
            The sum over cells of this depth times the other's.

        Raises:
            IncompatibleSketches: It is not an ExactSketch on this domain.
        """
        cuts = _cuts(self + other)
        products = _depths(self._events(), cuts) * _depths(other._events(), cuts)
        return exactly((products * _volumes(cuts)).sum(), confidence)

    def max_depth(self, *, confidence: float = 0.95) -> Estimate:
        """Find the deepest cell's depth.

        Args:
            confidence: Only repeated in the answer.

        Returns:
            The greatest depth of any cell.

        Raises:
            SketchError: The events cut the domain into too many pieces.
        """
        depths = _depths(self._events(), _cuts(self))
        return exactly(depths.max(), confidence)

    def heavy_hitters(self, threshold: float, *, confidence: float = 0.95) -> HeavyCells:
        """List the cells that stand out.

        Args:
            threshold: A share of the L2 norm.
            confidence: Only repeated in the answer.

        Returns:
            The cells whose absolute depth reaches it, largest first.

        Raises:
            SketchError: Over a million cells do.
        """
        cuts = _cuts(self)
        depths = _depths(self._events(), cuts)
        heavy = (np.abs(depths) >= threshold * self.l2_norm().value) & (depths != 0)
        if _volumes(cuts)[heavy].sum() > _MOST_HITTERS:
            raise SketchError(f"over {_MOST_HITTERS:,} cells are that heavy: raise the threshold")
        found = []
        for piece in np.argwhere(heavy):
            spans = (range(cut[at], cut[at + 1]) for cut, at in zip(cuts, piece, strict=True))
            depth = exactly(depths[tuple(piece)], confidence)
            for cell in itertools.product(*spans):
                found.append(HeavyHitter(user_corner(self.domain, np.array(cell)), depth))
        return HeavyCells(sorted(found, key=lambda hit: -abs(hit.estimate.value)))

    def _sums(self, lo: Ints, hi: Ints, confidence: float, nonnegative: bool | None) -> Estimate:
        events, sums = self._events(), np.empty(len(lo))
        for row, (first, end) in enumerate(zip(lo, hi, strict=True)):
            sides = np.maximum(np.minimum(events.hi, end) - np.maximum(events.lo, first), 0)
            sums[row] = sides.prod(axis=1, dtype=np.float64) @ events.weight
        return exactly(sums, confidence)

    def _pieces(
        self, lo: Corners, hi: Corners, *, add_labels: bool = True
    ) -> tuple[list[NDArray[np.int64]], NDArray[np.float64]]:
        """Each axis's edges within one box, and the depth between them."""
        first, end, _ = self._boxes(lo, hi)
        if len(first) != 1:
            raise SketchError(f"this query takes one box, not {len(first)}")
        starts, ends, weight = self._events()
        inside = CellBoxes(starts.clip(first, end), ends.clip(first, end), weight)
        inside = inside.take((inside.lo < inside.hi).all(axis=1))
        added = label_axes(self.domain) & (end[0] - first[0] > 1) & add_labels
        inside = under_first_label(inside, added)
        first, end = np.where(added, 0, first), np.where(added, 1, end)
        cuts = _cuts_at(np.vstack([inside.lo, inside.hi, first, end]))
        return cuts, _depths(inside, cuts)

    def _events(self) -> CellBoxes:
        return cast(EventList, self._contents).exact_events()


def _unpickled(restore: Callable[..., Sketch], arguments: tuple[Any, ...]) -> Sketch:
    """Names this module in a pickle, so that a worker imports it before it meets the kind."""
    return restore(*arguments)


def depths_side_by_side(*references: ExactSketch) -> list[NDArray[np.float64]]:
    """Each one's depths, on the same pieces of their domain."""
    cuts = _cuts(sum(references[1:], references[0]))
    return [_depths(each._events(), cuts) for each in references]


def _cuts(exact: ExactSketch) -> list[NDArray[np.int64]]:
    """Each axis's edges, between which no depth changes."""
    lo, hi, _ = exact._events()
    return _cuts_at(np.vstack([lo, hi, [0] * lo.shape[1], exact.domain.shape]))


def _cuts_at(corners: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    cuts = list(map(np.unique, corners.T))
    if (pieces := math.prod(map(len, cuts))) > _MOST_PIECES:
        raise SketchError(
            f"these events cut the domain into {pieces:,} pieces, and an exact answer handles "
            f"{_MOST_PIECES:,}: use fewer events or coarser axes"
        )
    return cuts


def _volumes(cuts: Sequence[NDArray[np.int64]]) -> NDArray[np.float64]:
    sides = np.ix_(*(np.diff(cut).astype(np.float64) for cut in cuts))
    return np.asarray(math.prod(sides))


def _depths(events: CellBoxes, cuts: Sequence[NDArray[np.int64]]) -> NDArray[np.float64]:
    depths = np.zeros([len(cut) for cut in cuts])
    for corner in itertools.product((0, 1), repeat=len(cuts)):
        at = (np.searchsorted(cuts[axis], events[end][:, axis]) for axis, end in enumerate(corner))
        np.add.at(depths, tuple(at), events.weight * (-1) ** sum(corner))
    for axis in range(len(cuts)):
        np.cumsum(depths, axis, out=depths)
    if (events.weight != np.rint(events.weight)).any():
        # Running sums of fractions leave crumbs where the depth is zero.
        depths[
            np.abs(depths) < rounding.SAME_VALUE * np.abs(events.weight[events.weight != 0]).min()
        ] = 0
    return depths[(slice(-1),) * len(cuts)]
