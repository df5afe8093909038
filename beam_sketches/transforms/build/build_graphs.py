"""The graphs behind BuildSketch, from events to a sketch for each key and window."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.transforms.window import GlobalWindows, SlidingWindows, TimestampCombiner
from apache_beam.typehints import typehints

from beam_sketches.intake.placing import Intake
from beam_sketches.model.time.along import Along
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.aliases import Fanout
from beam_sketches.transforms.beam_internals import with_strategy
from beam_sketches.transforms.build import late_pieces, partial_sketches, place_events
from beam_sketches.transforms.build.packed_events import (
    PART_TYPE,
    SPAN_TYPE,
    MakeSketchFn,
    ToWindowFn,
)
from beam_sketches.transforms.build.stateful_merge import Fold
from beam_sketches.transforms.combine import MergeFn, SketchCombineFn
from beam_sketches.transforms.merge.merge_sketches import merge_pairs, merge_shards, pair_type
from beam_sketches.transforms.rejects import Outputs
from beam_sketches.transforms.windowing import waiting, windows


@dataclasses.dataclass(frozen=True)
class Builder:
    """One use of BuildSketch. Each method gives (key, sketch) in `windowing`, and rejects."""

    template: Sketch
    intake: Intake
    pairs: bool
    key_type: Any
    windowing: Windowing
    fanout: Fanout
    stateful: bool
    dead_letters: bool

    def in_own_windows(self, pcoll: beam.PCollection) -> Outputs:
        """Leave events in the windows that they are in."""
        fn = self._sketching(pcoll, reads_stamps=False).keeping_windows(self.windowing.windowfn)
        fn.packs = packs = self._can_pack(pcoll)
        found, rejected = self._apply(pcoll, "Sketch", fn, self._parts_type(packs))
        return Outputs(self._merge(self._condense(found), packs), rejected)

    def in_new_windows(self, pcoll: beam.PCollection, timestamp_column: bool) -> Outputs:
        """Window events by their timestamps, or by their column of times."""
        fn = self._sketching(pcoll, reads_stamps=not timestamp_column)
        fn.split_by = windowfn = self.windowing.windowfn
        sliced = type(windowfn) is SlidingWindows and not windows.counts_elements(self.windowing)
        fn.packs = packs = self._can_pack(pcoll) and not sliced
        found, rejected = self._apply(pcoll, "Sketch", fn, self._parts_type(packs))
        if sliced:
            found = self._through_slices(found)
        else:
            found = self._condense(found | windows.window_into(self.windowing))
        return Outputs(self._merge(found, packs), rejected)

    def along(self, pcoll: beam.PCollection, name: str, wait: int) -> Outputs:
        """Cut events on the axis `name`. In a stream, each window waits `wait` microseconds."""
        periods = windows.periods_of(self.windowing.windowfn)
        along = Along(self.template.domain, name, periods, wait)
        starts, ends = periods.samples()
        longest = (ends - starts).argmax()  # A day of 25 hours must fit the template's size too.
        self.template.empty_copy(along.domain_between(int(starts[longest]), int(ends[longest])))
        cutter = dataclasses.replace(
            self, intake=dataclasses.replace(self.intake, domain=along.endless, along=along)
        )
        if not pcoll.windowing.is_default():
            pcoll |= "Unwindow" >> beam.WindowInto(GlobalWindows())
        if not pcoll.is_bounded:
            parts, rejected = cutter._cut_stream(pcoll, along, wait)
        elif self._can_pack(pcoll) and isinstance(self.windowing.triggerfn, DefaultTrigger):
            return cutter._cut_with_windows_in_keys(pcoll, along)
        else:
            stamped, rejected = cutter._cut(pcoll, along, packs=False, output_type=Any)
            parts = self._condense(self._window(stamped, self.windowing))
        # Each window has a domain of its own, so there is no one template to merge into.
        return Outputs(merge_pairs(parts, "Merge", self.key_type), rejected)

    def _cut_with_windows_in_keys(self, pcoll: beam.PCollection, along: Along) -> Outputs:
        """Each window fires once, so it can be part of the key, which is far quicker to group."""
        key = typehints.Tuple[self.key_type, SPAN_TYPE]
        parts, rejected = self._cut(pcoll, along, True, typehints.Tuple[key, PART_TYPE])
        # Stamped with the end of time, the sketches would be late for their own windows.
        earliest = TimestampCombiner.OUTPUT_AT_EARLIEST
        with_strategy(parts, Windowing(GlobalWindows(), timestamp_combiner=earliest))
        merged = merge_pairs(parts, "Merge", key, MakeSketchFn(self.template, along))
        to_window = beam.ParDo(ToWindowFn()).with_output_types(pair_type(self.key_type))
        return Outputs(with_strategy(merged | "Window" >> to_window, self.windowing), rejected)

    def _cut(self, pcoll: beam.PCollection, along: Along, packs: bool, output_type: Any) -> Outputs:
        fn = self._make(
            partial_sketches.SketchPiecesFn
            if self.dead_letters
            else partial_sketches.SketchUntimedPiecesFn
        )
        fn.along, fn.packs = along, packs
        return self._apply(pcoll, "Cut", fn, output_type)

    def _cut_stream(self, pcoll: beam.PCollection, along: Along, wait: int) -> Outputs:
        final, fn = self.windowing, self._make(late_pieces.PackPiecesFn)
        fn.along, fn.patience = along, waiting.patience_of(final, wait)
        parcels, rejected = self._apply(pcoll, "Cut", fn, Any)
        gated = late_pieces.group_at_deadlines(parcels, along, final)
        # Parts that wait are merged once, so a window gives one pane even if it is late.
        parts_wait = wait > 0 and not windows.fires_early(final)
        admit = late_pieces.AdmitFn(
            self.template, along, wait if parts_wait else 0, self.dead_letters
        )
        stamped, late = self._apply(gated, "Admit", admit, Any)
        if self.dead_letters:
            late |= "UnwindowLate" >> beam.WindowInto(GlobalWindows())
            rejected = (rejected, late) | "Rejected" >> beam.Flatten()
        hold = "Wait" >> waiting.Wait(self.template, along.periods, wait, final, self.key_type)
        if parts_wait:
            found = self._condense(self._window(stamped, waiting.longer_windows(final)))
            return Outputs((gated, found) | hold, rejected)
        found = self._condense(self._window(stamped, waiting.after_waiting(final, wait)))
        if wait:
            found = (found, (gated,) | hold) | "Held" >> beam.Flatten()
        return Outputs(found, rejected)

    def _through_slices(self, found: beam.PCollection) -> beam.PCollection:
        sliding, pair = self.windowing.windowfn, pair_type(self.key_type)
        found |= "Slice" >> windows.window_into(windows.slices_of(self.windowing))
        slices = self._condense(found) | "Slices" >> beam.CombinePerKey(MergeFn())
        overlap = sliding.size.micros / sliding.period.micros
        slices |= "Count" >> beam.FlatMap(materialize_slice, overlap).with_output_types(pair)
        slices |= windows.window_into(self.windowing)
        return slices | "FoldSlices" >> Fold(self.key_type, None) if self.stateful else slices

    def _can_pack(self, pcoll: beam.PCollection) -> bool:
        """Whether parts may be packed events. Not in a stream, whose coders must not change."""
        return bool(pcoll.is_bounded) and self.fanout is None and not self.stateful

    def _parts_type(self, packs: bool) -> Any:
        return typehints.Tuple[self.key_type, PART_TYPE] if packs else pair_type(self.key_type)

    def _merge(self, parts: beam.PCollection, packs: bool) -> beam.PCollection:
        # Without keys the parts are under None already, which CombineGlobally would do again.
        combine = MakeSketchFn(self.template, None) if packs else SketchCombineFn(self.template)
        return parts | "Merge" >> beam.CombinePerKey(combine)

    def _condense(self, found: beam.PCollection) -> beam.PCollection:
        """Leave few parts for the next merge, if that was asked for."""
        if self.stateful:
            return found | "Fold" >> Fold(self.key_type, self.fanout)
        return merge_shards(found, self.key_type, self.fanout)

    def _sketching(self, pcoll: beam.PCollection, reads_stamps: bool) -> Any:
        timed = reads_stamps or self.dead_letters
        timed = timed or not (pcoll.is_bounded and pcoll.windowing.is_default())
        return self._make(
            partial_sketches.SketchEventsFn if timed else partial_sketches.SketchUntimedEventsFn
        )

    def _make(self, kind: type[partial_sketches.PartsFn]) -> Any:
        return kind(self.template, self.intake, self.pairs, self.dead_letters, self.windowing)

    def _apply(self, pcoll: beam.PCollection, label: str, fn: Any, output_type: Any) -> Outputs:
        return place_events.apply_with_rejects(pcoll, label, fn, output_type, self.dead_letters)

    def _window(self, stamped: beam.PCollection, windowing: Windowing) -> beam.PCollection:
        return windows.into_windows(stamped, "Window", windowing, pair_type(self.key_type))


def materialize_slice(pair: Any, overlap: float) -> Iterator[Any]:
    """Turn a slice's events into counters now, if every one of its windows would have to.

    On one axis there is no telling: slices that change depth in the same cells add up to little
    more than one of them, so their window may well stay exact.
    """
    key, sketch = pair
    if sketch is None:  # An empty pane.
        return
    if sketch.domain.ndim > 1 and sketch.is_exact and sketch.held_bytes * overlap > sketch.nbytes:
        sketch = sketch.copy().materialize()
    yield key, sketch
