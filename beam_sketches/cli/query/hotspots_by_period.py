"""Hot spots whose regions are hours or days by the clock, or that span a family's windows."""

import contextlib
import math
from datetime import timedelta, tzinfo
from typing import Any

import numpy as np

from beam_sketches.cli.flags.arguments import UsageError
from beam_sketches.cli.query.asked_boxes import clock_edges
from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.domain import Domain, require_order, user_corners
from beam_sketches.model.estimate import jointly
from beam_sketches.model.parameters import whole_number
from beam_sketches.model.placement import place_queries
from beam_sketches.sketches.answers import regions
from beam_sketches.sketches.answers.peaks import corners_between


def hotspots(
    answerer: Any,
    frame: Domain,
    whole: tuple[Any, Any],
    count: int,
    period: timedelta | None,
    zone: tzinfo,
    **keywords: Any,
) -> regions.Hotspots:
    """The heaviest regions of the box `whole`.

    On a time axis each region is one `period`, or by default a round length such as an hour. If
    the regions are equal and lie in one sketch, that sketch searches them. Otherwise, as for days
    of 23 hours or for several windows, every region's sum is read.
    """
    require_order(frame, "--hotspots")
    timed = [isinstance(axis, TimeAxis) for axis in frame.axes]
    if period is not None and not any(timed):
        raise UsageError("--by needs a time axis: see --resolution")
    box = place_queries(frame, *whole)
    resolution = keywords.pop("resolution", 64)
    counts, cuts = regions.per_axis("--resolution", resolution, frame.ndim), []
    for axis, first, end, parts in zip(frame.axes, box.lo[0], box.hi[0], counts, strict=True):
        side = -((first - end) // min(parts, regions.MAX_PIXELS))
        edges = np.arange(first, end + side, side)
        if isinstance(axis, TimeAxis) and period is not None:
            edges = clock_edges("--by", axis, first, end, period, zone)
        elif isinstance(axis, TimeAxis):
            with contextlib.suppress(UsageError):  # No round period suits these cells.
                length = _round_period(int(side) * axis.step)
                edges = clock_edges("--by", axis, first, end, length, zone)
        cuts.append(edges)
    if hasattr(answerer, "hotspots") and all(np.ptp(np.diff(edges)) == 0 for edges in cuts):
        own, axes = answerer.domain.axes, list[Any](frame.axes)
        width = [int(e[1] - e[0]) if t else None for e, t in zip(cuts, timed, strict=True)]
        origin = [
            int(edges[0]) + (axis.start - mine.start) // axis.step if is_time else 0
            for edges, is_time, axis, mine in zip(cuts, timed, axes, own, strict=True)
        ]
        found: regions.Hotspots
        found = answerer.hotspots(count, resolution, width=width, origin=origin, **keywords)
        return found
    cuts = [np.clip(*each) for each in zip(cuts, box.lo[0], box.hi[0], strict=True)]
    return _read_all(answerer, frame, cuts, count, **keywords)


def _round_period(longest: timedelta) -> timedelta:
    """The longest familiar period, from a minute to a week, that is at most `longest`."""
    lengths = (timedelta(minutes=minutes) for minutes in (1, 5, 15, 60, 180, 360, 1440, 10_080))
    return max((length for length in lengths if length <= longest), default=longest)


def _read_all(
    answerer: Any, frame: Domain, cuts: list[Ints], count: int, **keywords: Any
) -> regions.Hotspots:
    whole_number("--hotspots", count, 1, regions.MAX_RESULTS)
    if (total := math.prod(len(edges) - 1 for edges in cuts)) > regions.MAX_PIXELS:
        raise UsageError(f"that is {total:,} regions, too many to read: ask for larger ones")
    lo, hi = corners_between(cuts)
    # The intervals must all hold at once, since the regions are picked by their estimates.
    confidence = jointly(keywords.pop("confidence", 0.95), total)
    corners = user_corners(frame, lo), user_corners(frame, hi)
    sums = answerer.range_sum(*corners, confidence=confidence, **keywords)
    order = np.argsort(-np.abs(sums.value), kind="stable")
    kept, rest = order[:count][sums.value[order[:count]] != 0], order[count:]
    floor = float(np.abs([sums.lower[rest], sums.upper[rest]]).max(initial=0))
    complete = floor <= abs(sums.value[order[:count][-1]])
    return regions.hotspots(frame, lo[kept], hi[kept], sums[kept], floor=floor, complete=complete)
