"""Reads from the graph where a PCollection's sketches were made, and what befell them since.

A PCollection's own windowing says how it would be grouped next. Whether its sketches share events
depends on how they were grouped last, which a WindowInto or a Flatten hides.
"""

from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import SlidingWindows, WindowFn

from beam_sketches.transforms.beam_internals import get_note
from beam_sketches.transforms.windowing.windows import has_panes, overlap, repeats_events


@dataclass
class Branch:
    """One of the PCollections whose elements reach another unchanged, and its past.

    Attributes:
        source: The PCollection.
        rewindows: The windowing of each WindowInto between the two, in order.
        groupings: The windowing of the last grouping on each path to the source.
        ungrouped: Whether some path has no grouping.
        loses_panes: Whether a WindowInto lies between a grouping and the source.
        stateful: Whether a step with state does.
        hides_overlap: Whether that WindowInto took its sketches from overlapping windows.
        sees_overlap: Whether a step looked at overlapping windows, and so may have dealt with them.
        along: The time axis that follows the window, if the sketches were built with one.
    """

    source: beam.PCollection
    rewindows: tuple[Windowing, ...]
    groupings: list[Windowing] = field(default_factory=list)
    ungrouped: bool = False
    loses_panes: bool = False
    stateful: bool = False
    hides_overlap: bool = False
    sees_overlap: bool = False
    along: str | None = None

    @property
    def repeats(self) -> bool:
        """Whether some panes hold the events of earlier ones again."""
        return any(map(repeats_events, self.groupings))

    @property
    def has_panes(self) -> bool:
        """Whether some window can have fired more than once."""
        return any(map(has_panes, self.groupings))

    @property
    def punctual(self) -> bool:
        """Whether no event can have joined a window after its on-time pane."""
        allowed = (grouping.allowed_lateness.micros for grouping in self.groupings)
        return bool(self.source.is_bounded) or not any(allowed)

    @property
    def windowfn(self) -> WindowFn:
        """What assigned the windows in which the sketches arrive."""
        return (self.rewindows[-1] if self.rewindows else self.source.windowing).windowfn


def overlaps(windowfn: WindowFn) -> bool:
    """Whether an event lies in several of these windows."""
    if isinstance(windowfn, SlidingWindows):
        return bool(windowfn.size > windowfn.period)
    return overlap(windowfn)


def sources(pcoll: beam.PCollection) -> list[tuple[beam.PCollection, tuple[Windowing, ...]]]:
    """The PCollections whose elements reach this one unchanged, and the WindowIntos on the way."""
    step = _step_before(pcoll)
    passes = beam.Flatten | beam.WindowInto | beam.Reshuffle
    if step is None or not isinstance(step.transform, passes):
        return [(pcoll, ())]
    last = (pcoll.windowing,) if isinstance(step.transform, beam.WindowInto) else ()
    found = (source for parent in step.inputs for source in sources(parent))
    return [(source, (*rewindows, *last)) for source, rewindows in found]


def branches(sketches: beam.PCollection) -> list[Branch]:
    """Every way by which sketches reach this PCollection."""
    return [_traced(Branch(*source)) for source in sources(sketches)]


def along_axis(sketches: beam.PCollection) -> str | None:
    """The axis that follows the window, if some of these sketches are known to have one."""
    return next((branch.along for branch in branches(sketches) if branch.along), None)


def parents(pcoll: beam.PCollection) -> list[beam.PCollection]:
    """The main inputs of the step that made this PCollection."""
    step = _step_before(pcoll)
    inputs = () if step is None else step.inputs
    return [parent for parent in inputs if isinstance(parent, beam.PCollection)]


def is_grouped(pcoll: beam.PCollection) -> bool:
    """Whether a GroupByKey made this PCollection."""
    step = _step_before(pcoll)
    return step is not None and isinstance(step.transform, beam.GroupByKey)


def _step_before(pcoll: beam.PCollection) -> Any:
    """A Reshuffle counts as one step: it groups inside, but passes every element on as it came."""
    step = outer = pcoll.producer
    while outer is not None:
        if isinstance(outer.transform, beam.Reshuffle):
            return outer
        outer = outer.parent
    return step


def _traced(branch: Branch) -> Branch:
    waiting, seen = [(branch.source, False, False)], set()
    while waiting:
        pcoll, rewindowed, tiled = waiting.pop()
        if (id(pcoll), rewindowed, tiled) in seen:
            continue
        seen.add((id(pcoll), rewindowed, tiled))
        tiled = tiled or bool(get_note(pcoll, "tiled"))
        branch.along = branch.along or get_note(pcoll, "along")
        overlapping = overlaps(pcoll.windowing.windowfn)
        branch.hides_overlap |= overlapping and rewindowed and not tiled
        if is_grouped(pcoll):
            branch.groupings.append(pcoll.windowing)
            branch.loses_panes |= rewindowed
        elif not (inputs := parents(pcoll)):
            branch.ungrouped = True
        else:
            transform = _step_before(pcoll).transform
            if isinstance(transform, beam.WindowInto):
                rewindowed = True
            elif isinstance(transform, beam.ParDo):
                branch.stateful |= userstate.is_stateful_dofn(transform.fn)
                given = overlaps(inputs[0].windowing.windowfn)
                branch.sees_overlap |= given and not tiled and _reads_window(transform.fn)
            waiting += [(parent, rewindowed, tiled) for parent in inputs]
    return branch


def _reads_window(fn: beam.DoFn) -> bool:
    _, defaults = fn.get_function_arguments("process")
    wanted = (beam.DoFn.WindowParam, beam.DoFn.TimestampParam)
    return any(type(given) is type(one) and given == one for given in defaults for one in wanted)
