"""Assigns new windows to sketches without counting an event once for each of its old ones.

Of sliding windows, those that lie end to end hold every event once. The others are left out.
"""

import math
import warnings
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    SlidingWindows,
    WindowFn,
)

from beam_sketches.errors import SketchError
from beam_sketches.transforms import lineage
from beam_sketches.transforms.beam_internals import with_strategy
from beam_sketches.transforms.lineage import Branch
from beam_sketches.transforms.windowing import windows


def counts_overlap(found: list[Branch]) -> bool:
    """Whether overlapping windows are assigned new ones. Raises if `rejoined` cannot mend that."""
    return True in [_counts_overlap(branch) for branch in found]


def _counts_overlap(branch: Branch) -> bool:
    windowfns = [windowing.windowfn for windowing in (branch.source.windowing, *branch.rewindows)]
    own = bool(branch.rewindows) and lineage.overlaps(windowfns[0])
    # A Flatten takes its first input's windowing, whatever windows the others' sketches are in.
    made = [grouping.windowfn for grouping in branch.groupings] if branch.rewindows else []
    mixed = any(each != windowfns[0] for each in made) and (own or any(map(lineage.overlaps, made)))
    hidden = branch.hides_overlap or mixed
    if branch.sees_overlap and (own or hidden):
        warnings.warn(
            "sketches of overlapping windows are windowed again: unless the step that reads their "
            "windows keeps them apart, their sum counts an event once for each window",
            stacklevel=2,
        )
    elif hidden or (own and branch.ungrouped and windowfns[0] != windowfns[1]):
        raise _overlap_error()
    return (own and not branch.sees_overlap) or any(map(lineage.overlaps, windowfns[1:-1]))


def _overlap_error() -> SketchError:
    return SketchError(
        "these sketches' windows overlap, so adding them up would count events twice: "
        "build them in fixed windows, and assign sliding ones just before MergeSketches"
    )


def rejoined(
    sketches: beam.PCollection, found: list[Branch], heads: list[beam.PCollection], label: str
) -> beam.PCollection:
    """Take stand-ins for the sources through the same WindowIntos and Flatten."""
    tails = []
    for number, (branch, pcoll) in enumerate(zip(found, heads, strict=True)):
        for step, target in enumerate(branch.rewindows):
            name, current = f"{number}.{step}", pcoll.windowing.windowfn
            if lineage.overlaps(current) and (step or not branch.sees_overlap):
                if current == target.windowfn:
                    continue
                phase = _phase(current, target.windowfn)
                tiles = beam.Filter(_is_tile, current.size.micros, phase)
                pcoll |= f"{label}Tiles{name}" >> tiles
            pcoll |= f"{label}Rewindow{name}" >> windows.window_into(target)
        tails.append(pcoll)
    return with_strategy(tails | f"{label}Rejoin" >> beam.Flatten(), sketches.windowing)


def _phase(sliding: WindowFn, target: WindowFn) -> int:
    """A start of sliding windows that lie end to end and make up each of the target's."""
    if not isinstance(sliding, SlidingWindows):
        raise _overlap_error()
    size, period, offset = sliding.size.micros, sliding.period.micros, sliding.offset.micros
    if isinstance(target, GlobalWindows):
        start, stride = offset, size
    elif isinstance(target, FixedWindows | SlidingWindows):
        start = target.offset.micros
        stride = math.gcd(target.size.micros, getattr(target, "period", target.size).micros)
    else:
        raise _overlap_error()
    if size % period or stride % size or (start - offset) % period:
        raise _overlap_error()
    return int(start)


def _is_tile(_: Any, size: int, phase: int, window: Any = beam.DoFn.WindowParam) -> bool:
    return not (window.start.micros - phase) % size
