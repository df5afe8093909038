"""Merges sketches, in one stage or in two."""

import random
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.typehints import typehints

from beam_sketches.errors import SketchError
from beam_sketches.model.keys import plain_key
from beam_sketches.model.parameters import whole_number
from beam_sketches.model.time.along import time_axis
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import graph, lineage
from beam_sketches.transforms.aliases import Collections, Fanout
from beam_sketches.transforms.beam_internals import get_note, set_note, with_strategy
from beam_sketches.transforms.combine import MergeFn
from beam_sketches.transforms.local_days import LocalDays
from beam_sketches.transforms.merge import latest_panes, panes
from beam_sketches.transforms.windowing import windows


def checked_fanout(fanout: Fanout) -> Fanout:
    """None for no fanout, else a number of shards or a function from a key to one."""
    if fanout is None or callable(fanout):
        return fanout
    return shards if (shards := whole_number("fanout", fanout, 1, 2**31)) > 1 else None


def pair_type(key: Any) -> Any:
    """The type of (key, sketch), which gives the sketch its own coder."""
    return typehints.Tuple[key, Sketch]


def merge_pairs(
    pairs: beam.PCollection, label: str, key: Any, combine: MergeFn | None = None
) -> beam.PCollection:
    """One sketch for each key and pane that has any."""
    merged = pairs | label >> beam.CombinePerKey(combine or MergeFn())
    return merged | f"After{label}" >> beam.FlatMap(_unless_empty).with_output_types(pair_type(key))


def _unless_empty(pair: Any) -> Any:
    return () if pair[1] is None else (pair,)


class _ShardFn(beam.DoFn):
    def __init__(self, fanout: Fanout) -> None:
        super().__init__()
        self._fanout = fanout

    def start_bundle(self) -> None:
        # One shard for a whole bundle, so that the runner can still combine before the shuffle.
        self._ticket = random.getrandbits(31)

    def process(self, pair: Any) -> Iterator[Any]:
        key, sketch = pair
        shards = self._fanout(key) if callable(self._fanout) else self._fanout
        yield (key, self._ticket % max(int(shards or 1), 1)), sketch


def _drop_shard(pair: Any) -> Any:
    return pair[0][0], pair[1]


def merge_shards(
    pairs: beam.PCollection, key: Any, fanout: Fanout, combine: MergeFn | None = None
) -> beam.PCollection:
    """Spread each key over shards and merge those, leaving a few sketches a key to merge.

    Beam's own fanout refuses sliding windows, shortens sessions and drops late data.
    """
    final: Windowing = pairs.windowing
    if fanout is None or windows.counts_elements(final):
        return pairs
    sharded_key = typehints.Tuple[key, int]
    shards = pairs | "Shard" >> beam.ParDo(_ShardFn(fanout)).with_output_types(
        pair_type(sharded_key)
    )
    with_strategy(shards, windows.first_stage(final, pairs.is_bounded))
    merged = merge_pairs(shards, "MergeShards", sharded_key, combine)
    return with_strategy(
        merged | "Unshard" >> beam.Map(_drop_shard).with_output_types(pair_type(key)), final
    )


def _without_key(element: Any) -> Any:
    return None, graph.split_key(element)[2]


def _with_key(element: Any) -> Any:
    keyed, key, sketch = graph.split_key(element)
    if not keyed:
        raise SketchError("MergeSketches.PerKey takes (key, sketch) pairs, not bare sketches")
    return plain_key(key), sketch


def _by_length(pair: Any, along: str) -> Any:
    return (pair[0], time_axis(pair[1].domain, along).cells), pair[1]


class _MergeAlongFn(MergeFn):
    def __init__(self, along: str) -> None:
        super().__init__()
        self._along = along

    def add_input(self, accumulator: Sketch | None, element: Sketch) -> Sketch:
        return latest_panes.added(accumulator, element, self._along)


def _merge_along(pairs: beam.PCollection, key: Any, fanout: Fanout, along: str) -> beam.PCollection:
    """Move sketches onto one another. A day of 23 hours fits no other, so each length is apart."""
    tagged, combine = typehints.Tuple[key, int], _MergeAlongFn(along)
    pairs |= "Length" >> beam.Map(_by_length, along).with_output_types(pair_type(tagged))
    shards = merge_shards(pairs, tagged, _fanout_of_part(fanout, 0), combine)
    merged = merge_pairs(shards, "Merge", tagged, combine)
    return merged | "AnyLength" >> beam.Map(_drop_shard).with_output_types(pair_type(key))


def _gathers_local_days(sketches: beam.PCollection) -> bool:
    """Whether one window can hold local days, or profiles of them, of different lengths."""
    for branch in lineage.branches(sketches):
        made = (windowing.windowfn for windowing in (branch.source.windowing, *branch.groupings))
        days = any(isinstance(windowfn, LocalDays) for windowfn in made)
        if get_note(branch.source, "several_lengths") or (
            days and not isinstance(branch.windowfn, LocalDays)
        ):
            return True
    return False


def _fanout_of_part(fanout: Fanout, position: int) -> Fanout:
    """The fanout for keys that hold the user's key at this position."""
    return (lambda tagged: fanout(tagged[position])) if callable(fanout) else fanout


class _Merge(beam.PTransform):
    _keyed: bool | None = None
    """Whether to keep keys. None keeps them where there are any."""

    def __init__(self, *, fanout: Fanout = None, along: str | None = None) -> None:
        super().__init__()
        self._fanout, self._along = checked_fanout(fanout), along

    def default_label(self) -> str:
        return type(self).__qualname__

    def expand(self, sketches: Collections) -> beam.PCollection:
        graph.refuse_outputs(self.default_label(), sketches)
        if isinstance(sketches, tuple | list):
            sketches = sketches | "Flatten" >> beam.Flatten()
        graph.check_sketches(self, sketches)
        bare, keyed = graph.has_type(sketches.element_type, Sketch), self._keyed
        if keyed and bare:
            raise SketchError("MergeSketches.PerKey takes (key, sketch) pairs, not bare sketches")
        if keyed is None and (bare or graph.pair_types(sketches)):
            keyed = not bare
        along = self._along or lineage.along_axis(sketches)
        _check_templates(graph.known_templates(sketches), along, meet=keyed is False)
        kind = (graph.pair_types(sketches) or (None, sketches.element_type))[1]
        kind = kind if graph.has_type(kind, Sketch) else Any
        key = graph.key_type(sketches) if keyed else Any

        to_pair = {True: _with_key, False: _without_key, None: graph.with_any_key}[keyed]
        pairs = panes.addable(sketches) | "Key" >> beam.Map(to_pair).with_output_types(
            pair_type(key)
        )
        with_strategy(pairs, panes.patient_windowing(sketches))
        fanout = _fanout_of_part(self._fanout, 1) if keyed is None else self._fanout
        if along is None:
            merged = merge_pairs(merge_shards(pairs, key, fanout), "Merge", key)
        else:
            merged = _merge_along(pairs, key, fanout, along)
        if keyed is None:
            merged |= "Unkey" >> beam.Map(graph.restore_key).with_output_types(Any)
        elif not keyed:
            merged |= "Unkey" >> beam.Values().with_output_types(Sketch)
        set_note(merged, "several_lengths", along is not None and _gathers_local_days(sketches))
        template, parts = graph.common_template(sketches), None if keyed is None else pairs
        return graph.describe_output(merged, kind, template, along=along, parts=parts)


def _check_templates(templates: list[Sketch], along: str | None, meet: bool) -> None:
    for template in templates:
        if along is not None:
            time_axis(template.domain, along)
        if meet:
            latest_panes.added(templates[0].empty_copy(), template, along)


class MergeSketches(_Merge):
    """Adds up the sketches of each window: per key if they have keys, else all into one.

    Example:
        >>> empty = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
        >>> parts = [("JFK", empty.copy().update(0, 30)), ("JFK", empty.copy().update(20, 60))]
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     merged = p | beam.Create(parts) | bs.MergeSketches()
        ...     _ = merged | beam.MapTuple(lambda key, sketch: print(key, sketch.point(25).value))
        JFK 2.0

    Args:
        fanout: Merge in this many shards first, which spreads a hot key over workers. Or a
            function from a key to that number.
        along: A time axis on which sketches are first moved onto the earliest, so that days add
            up to a daily profile. By default the axis that `BuildSketch` was given.

    Returns:
        Applied to a PCollection of sketches or `(key, sketch)` pairs, or to a tuple of such
        PCollections, one for each key and window.

    Raises:
        SketchError: Panes or windows repeat events in a way that cannot be undone.
        IncompatibleSketches: Two sketches to be added differ in kind, domain, size or seed.
    """

    class Globally(_Merge):
        """Adds up all the sketches of each window, dropping any keys.

        Args:
            fanout: Merge in this many shards first, which spreads a hot key over workers. Or a
                function from a key to that number.
            along: A time axis on which sketches are first moved onto the earliest, so that days
                add up to a daily profile. By default the axis that `BuildSketch` was given.

        Returns:
            Applied to a PCollection of sketches or `(key, sketch)` pairs, or to a tuple of such
            PCollections, one sketch for each window that has any.

        Raises:
            SketchError: Panes or windows repeat events in a way that cannot be undone.
            IncompatibleSketches: Two sketches to be added differ in kind, domain, size or seed.
        """

        _keyed = False

    class PerKey(_Merge):
        """Adds up the sketches of each key and window.

        Args:
            fanout: Merge in this many shards first, which spreads a hot key over workers. Or a
                function from a key to that number.
            along: A time axis on which sketches are first moved onto the earliest, so that days
                add up to a daily profile. By default the axis that `BuildSketch` was given.

        Returns:
            Applied to a PCollection of `(key, sketch)` pairs, or to a tuple of such PCollections,
            one pair for each key and window.

        Raises:
            SketchError: The sketches have no keys, or their panes or windows repeat events in a
                way that cannot be undone.
            IncompatibleSketches: Two sketches to be added differ in kind, domain, size or seed.
        """

        _keyed = True
