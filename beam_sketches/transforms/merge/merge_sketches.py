"""Merges sketches, in one stage or in two."""

import random
from collections.abc import Iterator
from typing import Any, Literal

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.typehints import typehints

from beam_sketches.errors import SketchError, with_article
from beam_sketches.model.keys import plain_key
from beam_sketches.model.parameters import whole_number
from beam_sketches.model.time.along import time_axis, time_spans
from beam_sketches.sketches.answers.range_queries import RangeSketch
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.count_once import added
from beam_sketches.transforms import graph, origins, upstream
from beam_sketches.transforms.aliases import Collections, Fanout
from beam_sketches.transforms.beam_internals import get_note, set_note, with_strategy
from beam_sketches.transforms.build.place_events import key_coder
from beam_sketches.transforms.combine import CountOnceFn, MergeFn
from beam_sketches.transforms.local_days import LocalDays
from beam_sketches.transforms.merge import totals
from beam_sketches.transforms.merge.joined import Joined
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
    pairs: beam.PCollection, label: str, key: Any, combine: beam.CombineFn | None = None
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
    pairs: beam.PCollection, key: Any, fanout: Fanout, combine: beam.CombineFn | None = None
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


class _KeyFn(beam.DoFn):
    """Emits (key, sketch) for each sketch that can count. `keyed` is as in `_Merge`."""

    def __init__(self, keyed: bool | None, arrivals: origins.Arrivals, only_text: bool) -> None:
        super().__init__()
        self._keyed, self._arrivals, self._only_text = keyed, arrivals, only_text

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[Any]:
        has_key, given, value = graph.split_key(element)
        if self._keyed and not has_key:
            raise SketchError("MergeSketches.PerKey takes (key, sketch) pairs, not bare sketches")
        key = None if self._keyed is False else plain_key(given)
        if self._only_text:
            graph.refuse_typed_key(key)
        for sketch in value.sketches if isinstance(value, Joined) else (value,):
            admitted = self._arrivals.admit(sketch, given, window, timestamp, pane)
            if admitted is not None:
                yield (has_key, key) if self._keyed is None else key, admitted


def _by_length(pair: Any, along: str) -> Any:
    return (pair[0], time_axis(pair[1].domain, along).cells), pair[1]


def _gathers_local_days(sketches: beam.PCollection) -> bool:
    """Whether one window can hold local days, or profiles of them, of different lengths."""
    made = upstream.noted(sketches, "along")
    days = any(isinstance(each.windowing.windowfn, LocalDays) for each in made)
    moved = days and not isinstance(sketches.windowing.windowfn, LocalDays)
    return moved or any(get_note(each, "several_lengths") for each in made)


def _fanout_of_part(fanout: Fanout, position: int) -> Fanout:
    """The fanout for keys that hold the user's key at this position."""
    return (lambda tagged: fanout(tagged[position])) if callable(fanout) else fanout


class _Merge(beam.PTransform):
    _keyed: bool | None = None
    """Whether to keep keys. None keeps them where there are any."""

    def __init__(
        self,
        *,
        fanout: Fanout = None,
        along: str | None = None,
        times: Literal["join", "overlay"] | None = None,
    ) -> None:
        super().__init__()
        if times not in (None, "join", "overlay"):
            raise SketchError(f'times must be "join" or "overlay", not {times!r}')
        self._fanout, self._along, self._times = checked_fanout(fanout), along, times

    def default_label(self) -> str:
        return type(self).__qualname__

    def expand(self, sketches: Collections) -> beam.PCollection:
        graph.refuse_outputs(self.default_label(), sketches)
        if isinstance(sketches, tuple | list):
            sketches = sketches | "Flatten" >> beam.Flatten()
        graph.check_sketches(self, sketches)
        graph.check_windows(self.default_label(), sketches)
        bare, keyed = graph.is_bare(sketches), self._keyed
        if keyed and bare:
            raise SketchError("MergeSketches.PerKey takes (key, sketch) pairs, not bare sketches")
        if keyed is None and (bare or graph.pair_types(sketches)):
            keyed = not bare
        along, join = self._times_of(sketches)
        _check_templates(graph.known_templates(sketches), along, join, meet=keyed is False)
        merged = self._merge(sketches, keyed, along, join)
        if keyed is None:
            merged |= "Unkey" >> beam.Map(graph.restore_key).with_output_types(Any)
        elif not keyed:
            merged |= "Unkey" >> beam.Values().with_output_types(Sketch)
        if join:
            return graph.describe_output(merged, Joined, None, along=along)
        set_note(merged, "several_lengths", along is not None and _gathers_local_days(sketches))
        kind = (graph.pair_types(sketches) or (None, sketches.element_type))[1]
        kind = kind if graph.has_type(kind, Sketch) else Any
        return graph.describe_output(merged, kind, graph.common_template(sketches), along=along)

    def _times_of(self, sketches: beam.PCollection) -> tuple[str | None, bool]:
        """The time axis that follows the windows, and whether its stretches are to be joined."""
        along = self._along or upstream.along_axis(sketches)
        if self._times == "join" or (self._times is None and upstream.noted(sketches, "joined")):
            return along, True
        if self._times is None:
            advice = (
                'give times="join" to keep them side by side, or times="overlay" if you mean it'
            )
            graph.warn_of_overlay(sketches, along, advice)
        elif along is None:
            raise SketchError('times="overlay" needs the name of the time axis here: give along=')
        return along, False

    def _merge(
        self, sketches: beam.PCollection, keyed: bool | None, along: str | None, join: bool
    ) -> beam.PCollection:
        windowing, key = (
            totals.merge_windowing(sketches),
            graph.key_type(sketches) if keyed else Any,
        )
        again = totals.fires_again(windowing, sketches.is_bounded)
        source = origins.keeping_panes(sketches)
        arrivals = origins.Arrivals(source, forgets=again and not windows.repeats_events(windowing))
        to_pairs = beam.ParDo(
            _KeyFn(keyed, arrivals, graph.has_untyped_keys(sketches))
        ).with_output_types(pair_type(key))
        pairs = with_strategy(source | "Key" >> to_pairs, windowing)
        fanout = _fanout_of_part(self._fanout, 1) if keyed is None else self._fanout
        # A day of 23 hours cannot be laid over any other, so each length is merged apart.
        by_length, group = along is not None and not join, key
        if by_length:
            group, fanout = typehints.Tuple[key, int], _fanout_of_part(fanout, 0)
            pairs |= "Length" >> beam.Map(_by_length, along).with_output_types(pair_type(group))
        shards = merge_shards(pairs, group, fanout, CountOnceFn(along, join=join, first_stage=True))
        merged = merge_pairs(
            shards, "Merge", group, CountOnceFn(along, join=join, complete=not again)
        )
        merged = origins.recorded(merged, key_coder(group, merged.pipeline))
        if by_length:
            merged |= "AnyLength" >> beam.Map(_drop_shard).with_output_types(pair_type(key))
        return merged


def _check_templates(templates: list[Sketch], along: str | None, join: bool, meet: bool) -> None:
    for template in templates:
        if along is not None:
            time_axis(template.domain, along)
        if not join and meet:
            added(templates[0].empty_copy(), template, along)
        if join and not (isinstance(template, RangeSketch) and time_spans(template.domain)):
            raise SketchError(
                'times="join" needs sketches with a time axis and range sums, not '
                f"{with_article(type(template))} on {template.domain}"
            )


class MergeSketches(_Merge):
    """Adds up the sketches of each window: per key if they have keys, else all into one.

    Each event counts once, even if panes accumulate or sliding windows have been windowed again.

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
        along: The time axis that follows the windows. By default the one that `BuildSketch` was
            given.
        times: What to do with sketches of different stretches of that axis. "join" keeps them
            side by side, and gives a `Timeline`, which the queries take. "overlay" moves them
            onto the earliest, so that days add up to a daily profile. By default they are
            overlaid, with a warning.

    Returns:
        Applied to a PCollection of sketches or `(key, sketch)` pairs, or to a tuple of such
        PCollections, one for each key and window.

    Raises:
        SketchError: The inputs have unlike windows, or repeat events in a way that no sum undoes.
        IncompatibleSketches: Two sketches to be added differ in kind, domain, size or seed.
    """

    class Globally(_Merge):
        """Adds up all the sketches of each window, dropping any keys.

        Args:
            fanout: Merge in this many shards first, which spreads a hot key over workers. Or a
                function from a key to that number.
            along: The time axis that follows the windows. By default the one that `BuildSketch` was
                given.
            times: What to do with sketches of different stretches of that axis. "join" keeps them
                side by side, and gives a `Timeline`, which the queries take. "overlay" moves them
                onto the earliest, so that days add up to a daily profile. By default they are
                overlaid, with a warning.

        Returns:
            Applied to a PCollection of sketches or `(key, sketch)` pairs, or to a tuple of such
            PCollections, one sketch for each window that has any.

        Raises:
            SketchError: The inputs have unlike windows, or repeat events in a way that no sum
                undoes.
            IncompatibleSketches: Two sketches to be added differ in kind, domain, size or seed.
        """

        _keyed = False

    class PerKey(_Merge):
        """Adds up the sketches of each key and window.

        Args:
            fanout: Merge in this many shards first, which spreads a hot key over workers. Or a
                function from a key to that number.
            along: The time axis that follows the windows. By default the one that `BuildSketch` was
                given.
            times: What to do with sketches of different stretches of that axis. "join" keeps them
                side by side, and gives a `Timeline`, which the queries take. "overlay" moves them
                onto the earliest, so that days add up to a daily profile. By default they are
                overlaid, with a warning.

        Returns:
            Applied to a PCollection of `(key, sketch)` pairs, or to a tuple of such PCollections,
            one pair for each key and window.

        Raises:
            SketchError: The inputs have no keys or unlike windows, or repeat events in a way that
                no sum undoes.
            IncompatibleSketches: Two sketches to be added differ in kind, domain, size or seed.
        """

        _keyed = True
