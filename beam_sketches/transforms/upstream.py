"""What the steps before a PCollection say of it while the graph is built.

It serves early errors and allowed lateness, and the sketches that come without a record of their
origin. The sum of those that have one does not depend on the steps that they passed through.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing

from beam_sketches.transforms.beam_internals import get_note
from beam_sketches.transforms.windowing.windows import repeats_events, share_events


def parents(pcoll: beam.PCollection) -> list[beam.PCollection]:
    """The main inputs of the step that made this PCollection."""
    step = _step_before(pcoll)
    inputs = () if step is None else step.inputs
    return [parent for parent in inputs if isinstance(parent, beam.PCollection)]


def is_grouped(pcoll: beam.PCollection) -> bool:
    """Whether a GroupByKey made this PCollection."""
    return isinstance(transform_before(pcoll), beam.GroupByKey)


def is_ours(pcoll: beam.PCollection) -> bool:
    """Whether this is a build's or a merge's output: one sketch for each key, window and pane."""
    return bool(get_note(pcoll, "one_a_key"))


def _step_before(pcoll: beam.PCollection) -> Any:
    """A Reshuffle counts as one step: it groups inside, but passes every element on as it came."""
    step = outer = pcoll.producer
    while outer is not None:
        if isinstance(outer.transform, beam.Reshuffle):
            return outer
        outer = outer.parent
    return step


def transform_before(pcoll: beam.PCollection) -> Any:
    """The transform that made this PCollection, if any did."""
    return getattr(_step_before(pcoll), "transform", None)


def sources(pcoll: beam.PCollection) -> list[beam.PCollection]:
    """The PCollections whose elements reach this one unchanged, but for their windows."""
    if not isinstance(transform_before(pcoll), beam.Flatten | beam.WindowInto | beam.Reshuffle):
        return [pcoll]
    return [source for parent in parents(pcoll) for source in sources(parent)]


def window_sources(pcoll: beam.PCollection) -> list[beam.PCollection]:
    """Where the elements were put in their windows. A Flatten reports only its first input's."""
    waiting, found = [pcoll], []
    for each in waiting:
        before, transform = parents(each), transform_before(each)
        if isinstance(transform, beam.WindowInto | beam.GroupByKey) or is_ours(each):
            before = []
        if before and before[0].windowing.windowfn is each.windowing.windowfn:
            waiting += (parent for parent in before if parent not in waiting)
        else:
            found.append(each)
    return found


def noted(pcoll: beam.PCollection, name: str) -> list[beam.PCollection]:
    """The nearest PCollections that have this note, looking back as far as a grouping."""
    waiting, found = [pcoll], []
    for each in waiting:
        if get_note(each, name):
            found.append(each)
        elif not (is_ours(each) or is_grouped(each)):
            waiting += (parent for parent in parents(each) if parent not in waiting)
    return found


def along_axis(sketches: beam.PCollection) -> str | None:
    """The axis that follows the window, if some of these sketches are known to have one."""
    return next((get_note(each, "along") for each in noted(sketches, "along")), None)


@dataclass
class Groupings:
    """The last grouping on each path to a PCollection.

    Attributes:
        ours: The outputs of builds and merges.
        foreign: The outputs of the user's own groupings.
        ungrouped: Whether some path has none.
        stateful: Whether a step with state comes after one, or on a path with none.
        rewindowed: Whether a WindowInto does.
        loses_panes: Whether one follows an accumulating grouping of the user's, and so takes
            away the numbers of its panes.
        copies: Whether steps repeat a build's sketches in a way that no pane or window shows.
    """

    ours: list[beam.PCollection] = field(default_factory=list)
    foreign: list[beam.PCollection] = field(default_factory=list)
    ungrouped: bool = False
    stateful: bool = False
    rewindowed: bool = False
    loses_panes: bool = False
    copies: bool = False

    @property
    def windowings(self) -> list[Windowing]:
        """The strategy of each."""
        return [each.windowing for each in (*self.ours, *self.foreign)]


class _Path(NamedTuple):
    """What lies between a PCollection and the one whose past is being read."""

    grouped: bool = False
    regrouped: bool = False
    stateful: bool = False
    rewindowed: bool = False
    loses_panes: bool = False
    copies: bool = False


def groupings(sketches: beam.PCollection) -> Groupings:
    """Find the last groupings."""
    found, regrouped = Groupings(), False
    waiting, seen = [(sketches, _Path())], set()
    for pcoll, path in waiting:
        if (id(pcoll), path) in seen:
            continue
        seen.add((id(pcoll), path))
        transform, before = transform_before(pcoll), parents(pcoll)
        if not path.grouped:
            found.stateful |= path.stateful
            found.rewindowed |= path.rewindowed
        if is_ours(pcoll):
            found.ours += [] if path.grouped else [pcoll]
            found.copies |= path.copies
            regrouped |= path.regrouped
            continue
        if isinstance(transform, beam.GroupByKey):
            found.foreign += [] if path.grouped else [pcoll]
            repeats = repeats_events(pcoll.windowing)
            found.loses_panes |= repeats and path.loses_panes and not path.grouped
            if isinstance(pcoll.producer.parent.transform, beam.CombinePerKey):
                continue
            # An accumulating grouping gives all of its elements again in each pane. Only the
            # pane's number shows that, and state or a further grouping takes it away.
            if repeats:
                path = path._replace(regrouped=True, copies=path.grouped or path.stateful)
            path = path._replace(grouped=True, rewindowed=False)
        elif isinstance(transform, beam.WindowInto) or get_note(pcoll, "rewindowed"):
            spreads = path.rewindowed and share_events(pcoll.windowing.windowfn)
            loses = path.loses_panes or isinstance(transform, beam.WindowInto)
            path = path._replace(rewindowed=True, loses_panes=loses, copies=path.copies or spreads)
        elif isinstance(transform, beam.ParDo) and userstate.is_stateful_dofn(transform.fn):
            path = path._replace(stateful=True)
        found.ungrouped |= not (before or path.grouped)
        waiting += ((parent, path) for parent in before)
    repeating = [repeats_events(each.windowing) for each in found.foreign]
    found.copies |= regrouped and bool(found.ours or not all(repeating))
    return found
