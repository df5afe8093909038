"""Makes each event count once when sketches of several panes, sources or windows are added.

Where the sketches as they arrive are not enough, these functions go back to the PCollections
before a Flatten or WindowInto, where panes and windows are still those of the grouping.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows, TimestampCombiner
from apache_beam.typehints import typehints
from apache_beam.utils.timestamp import Duration
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming

from beam_sketches.errors import SketchError
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import graph, lineage
from beam_sketches.transforms.beam_internals import get_note, with_strategy
from beam_sketches.transforms.lineage import Branch
from beam_sketches.transforms.merge import latest_panes
from beam_sketches.transforms.windowing import rewindowing, windows

Reader: TypeAlias = Callable[[Any, PaneInfo], tuple[int, int, Any]]
"""From an element and its pane to an origin, a version, and a sketch or (key, sketch)."""

_ACCUMULATING = trigger.AccumulationMode.ACCUMULATING
_USE_DISCARDING = (
    "these sketches come from accumulating panes that cannot be told apart here, so adding them "
    "up would count events twice: build them with discarding panes, and accumulate in a "
    "WindowInto just before MergeSketches"
)


def addable(sketches: beam.PCollection) -> beam.PCollection:
    """Sketches with the same sum in each key and window, in which no event is repeated."""
    found = lineage.branches(sketches)
    if not rewindowing.counts_overlap(found) and not any(branch.repeats for branch in found):
        return sketches
    parts = [_disjoint(branch, f"Parts{number}") for number, branch in enumerate(found)]
    return rewindowing.rejoined(sketches, found, parts, "")


def versioned(sketches: beam.PCollection, label: str) -> tuple[beam.PCollection, Reader]:
    """Elements for `TallyFn`, and how to read them. `label` starts the label of any new step."""
    found = lineage.branches(sketches)
    for branch in found:
        if branch.repeats and not _keeps_versions(branch):
            raise SketchError(_USE_DISCARDING)
    overlap = rewindowing.counts_overlap(found)
    if not overlap and not any(branch.repeats for branch in found):
        return sketches, _read_part
    if found[0].source is sketches:
        return sketches, functools.partial(_read_pane, found[0].punctual)
    stamped = []
    for number, branch in enumerate(found):
        stamp = beam.ParDo(_StampFn(number, branch))
        stamp = stamp.with_output_types(typehints.Tuple[int, int, Any])
        stamped.append(branch.source | f"{label}Stamp{number}" >> stamp)
    return rewindowing.rejoined(sketches, found, stamped, label), _read_stamped


def totals(sketches: beam.PCollection) -> beam.PCollection:
    """The whole of each key and window so far, such that a later pane replaces an earlier one.

    Bounded sketches that have no panes are not added up, so two may still share a key and window.
    """
    found = lineage.branches(sketches)
    if sketches.is_bounded and not any(branch.has_panes for branch in found):
        return addable(sketches)
    if len(found) == 1 and _are_totals(found[0], sketches):
        return sketches
    elements, read = versioned(sketches, "")
    pairs = elements | "Version" >> beam.ParDo(_KeyVersionsFn(read)).with_output_types(
        typehints.Tuple[Any, typehints.Tuple[int, int, Sketch]]
    )
    with_strategy(pairs, _accumulating(sketches, found))
    summed = pairs | "Total" >> beam.CombinePerKey(
        latest_panes.TallyFn(lineage.along_axis(sketches))
    )
    return summed | "AfterTotal" >> beam.FlatMap(_as_it_came).with_output_types(Any)


def lateness(sketches: beam.PCollection) -> Duration:
    """How late one of these sketches may come. A WindowInto resets that, and a Flatten picks."""
    made = [grouping for branch in lineage.branches(sketches) for grouping in branch.groupings]
    return max(windowing.allowed_lateness for windowing in (sketches.windowing, *made))


def patient_windowing(sketches: beam.PCollection) -> Windowing:
    """These sketches' windowing, kept open for the late panes of all their sources."""
    own, longest = sketches.windowing, lateness(sketches)
    endless = isinstance(own.windowfn, GlobalWindows)
    if sketches.is_bounded or endless or longest == own.allowed_lateness:
        return own
    firing = own.triggerfn
    if isinstance(firing, trigger.AfterWatermark) and firing.late is None:
        early = firing.early and firing.early.underlying
        firing = trigger.AfterWatermark(early=early, late=trigger.AfterCount(1))
    return Windowing(own.windowfn, firing, own.accumulation_mode, own.timestamp_combiner, longest)


def _are_totals(branch: Branch, sketches: beam.PCollection) -> bool:
    if branch.stateful or not branch.groupings:
        # The user's own code says what each sketch holds, and the latest stands.
        return not rewindowing.counts_overlap([branch])
    ours = branch.source is sketches and get_note(sketches, "one_a_key")
    return bool(ours) and (branch.repeats or not branch.has_panes)


def _accumulating(sketches: beam.PCollection, found: list[Branch]) -> Windowing:
    # Sessions that merged again would report the same events under two windows.
    windowfn = windows.without_merging(sketches.windowing).windowfn
    if sketches.is_bounded:
        return Windowing(windowfn)
    made = [sketches.windowing, *(grouping for branch in found for grouping in branch.groupings)]
    eager = any(map(windows.fires_early, made)) or isinstance(windowfn, GlobalWindows)
    firing = trigger.Repeatedly(trigger.AfterCount(1)) if eager else trigger.DefaultTrigger()
    return Windowing(windowfn, firing, _ACCUMULATING, allowed_lateness=lateness(sketches))


def _keeps_panes(branch: Branch) -> bool:
    """Whether each of a source's sketches still has the pane of an accumulating grouping."""
    alike = all(windows.repeats_events(made) for made in branch.groupings)
    return alike and not (branch.ungrouped or branch.loses_panes or branch.stateful)


def _keeps_versions(branch: Branch) -> bool:
    """Whether all the panes that replace one another will meet, in one window."""
    stay = all(
        not made.windowfn.is_merging()
        and made.timestamp_combiner == TimestampCombiner.OUTPUT_AT_EOW
        for made in branch.groupings
    )
    return _keeps_panes(branch) and (stay or not branch.rewindows)


def _ends_on_time(made: Windowing, bounded: bool) -> bool:
    """Whether each window has an on-time pane."""
    ends = bounded or not isinstance(made.windowfn, GlobalWindows)
    by_watermark = isinstance(made.triggerfn, trigger.AfterWatermark | trigger.DefaultTrigger)
    return ends and by_watermark


def _disjoint(branch: Branch, label: str) -> beam.PCollection:
    source = branch.source
    if not branch.repeats:
        return source
    if not branch.rewindows and (parts := get_note(source, "parts")) is not None:
        if graph.pair_types(source):
            return parts
        return parts | label >> beam.Values().with_output_types(Sketch)
    final = all(_ends_on_time(made, source.is_bounded) for made in branch.groupings)
    if not (final and branch.punctual and _keeps_panes(branch)):
        raise SketchError(_USE_DISCARDING)
    return source | label >> beam.Filter(_is_on_time)


def _is_on_time(_: Any, pane: Any = beam.DoFn.PaneInfoParam) -> bool:
    if pane.timing == PaneInfoTiming.UNKNOWN:
        raise SketchError(_USE_DISCARDING)
    return bool(pane.timing == PaneInfoTiming.ON_TIME)


def _read_part(element: Any, pane: PaneInfo) -> tuple[int, int, Any]:
    return 0, latest_panes.FIRST, element


def _read_pane(punctual: bool, element: Any, pane: PaneInfo) -> tuple[int, int, Any]:
    return 0, latest_panes.version_of(pane, punctual), element


def _read_stamped(element: Any, pane: PaneInfo) -> tuple[int, int, Any]:
    return element[0], element[1], element[2]


class _StampFn(beam.DoFn):
    """Notes a sketch's source, window and pane, before a Flatten or WindowInto loses them."""

    def __init__(self, source: int, branch: Branch) -> None:
        super().__init__()
        self._source, self._rewindowed = source, bool(branch.rewindows)
        self._repeats, self._punctual = branch.repeats, branch.punctual

    def process(
        self, element: Any, window: Any = beam.DoFn.WindowParam, pane: Any = beam.DoFn.PaneInfoParam
    ) -> Iterator[tuple[int, int, Any]]:
        origin = self._source
        if self._repeats and self._rewindowed:
            start = getattr(window, "start", window.end)
            place = f"{origin} {start.micros} {window.end.micros}".encode()
            origin = int.from_bytes(hashlib.sha256(place).digest()[:7])
        version = (
            latest_panes.version_of(pane, self._punctual) if self._repeats else latest_panes.FIRST
        )
        yield origin, version, element


class _KeyVersionsFn(beam.DoFn):
    def __init__(self, read: Reader) -> None:
        super().__init__()
        self._read = read

    def process(self, element: Any, pane: Any = beam.DoFn.PaneInfoParam) -> Iterator[Any]:
        origin, version, element = self._read(element, pane)
        key, sketch = graph.with_any_key(element)
        yield key, (origin, version, sketch)


def _as_it_came(pair: Any) -> list[Any]:
    return [] if pair[1] is None else [graph.restore_key(pair)]
