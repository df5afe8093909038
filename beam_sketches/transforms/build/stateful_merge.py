"""Adds up parts in keyed state, for runners that would keep all of a combiner's inputs."""

# Beam finds a DoFn's state and timers in its parameters' defaults.
# ruff: noqa: B008

import random
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms import userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.timeutil import TimeDomain
from apache_beam.transforms.window import TimestampCombiner

from beam_sketches.errors import SketchError
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.aliases import Fanout
from beam_sketches.transforms.build import place_events
from beam_sketches.transforms.combine import MergeFn, SketchCoder
from beam_sketches.transforms.merge.merge_sketches import pair_type
from beam_sketches.transforms.windowing import windows

_SHARD_BYTES = 4

_WITHOUT_TIMER_HOLDS = ("BundleBasedDirectRunner", "SwitchingDirectRunner", "TestDirectRunner")
"""These let the watermark pass a timer that has yet to fire, so its output could be dropped."""


def check_foldable(windowing: Windowing) -> None:
    """Refuse a strategy that state which is emptied at the window's end cannot serve."""
    if windowing.windowfn.is_merging():
        raise SketchError("stateful=True cannot take sessions: Beam's state does not merge windows")
    if windows.fires_early(windowing):
        raise SketchError(
            "stateful=True gives nothing before a window ends, so it takes no early firings: "
            "discarding ones already empty the runner's state each time"
        )
    if windowing.timestamp_combiner != TimestampCombiner.OUTPUT_AT_EOW:
        raise SketchError("stateful=True stamps a sketch at its window's end: drop the combiner")


class FoldFn(beam.DoFn):
    """Appends parts to a bag, and replaces them by their sum when they outweigh a sketch.

    So the state holds about two sketches at most, and a small part costs only a small write.
    """

    PARTS = userstate.BagStateSpec("parts", SketchCoder())
    APPENDED = userstate.ReadModifyWriteStateSpec("appended", beam.coders.VarIntCoder())
    END = userstate.TimerSpec("end", TimeDomain.WATERMARK)

    def process(
        self,
        pair: tuple[bytes, Sketch],
        window: Any = beam.DoFn.WindowParam,
        parts: Any = beam.DoFn.StateParam(PARTS),
        appended: Any = beam.DoFn.StateParam(APPENDED),
        end: Any = beam.DoFn.TimerParam(END),
    ) -> None:
        part = pair[1]
        if (before := appended.read()) is None:
            end.set(window.max_timestamp())
        if (after := (before or 0) + SketchCoder().estimate_size(part)) > part.nbytes:
            part, after = _total([*parts.read(), part]), 0
            parts.clear()
        parts.add(part)
        appended.write(after)

    @userstate.on_timer(END)
    def flush(
        self,
        key: Any = beam.DoFn.KeyParam,
        parts: Any = beam.DoFn.StateParam(PARTS),
        appended: Any = beam.DoFn.StateParam(APPENDED),
    ) -> Iterator[tuple[bytes, Sketch]]:
        total = _total(parts.read())
        parts.clear()
        appended.clear()
        if total is not None:
            yield key, total


def _total(parts: Iterable[Sketch]) -> Any:
    merge = MergeFn()
    return merge.add_inputs(merge.create_accumulator(), parts)


class Fold(beam.PTransform):
    """Gives a (key, sketch) for each key, shard and window when it ends, and for late data.

    State is keyed by the key's bytes, since some runners encode a timer's key in their own way.
    """

    def __init__(self, key_type: Any, fanout: Fanout) -> None:
        super().__init__()
        self._key_type, self._fanout = key_type, fanout

    def expand(self, parts: beam.PCollection) -> beam.PCollection:
        if (runner := type(parts.pipeline.runner).__name__) in _WITHOUT_TIMER_HOLDS:
            warnings.warn(
                "stateful=True is ignored on Beam's direct runner, which can drop what a timer "
                "emits. The sketches are the same. To test the state itself, name PrismRunner or "
                "FnApiRunner",
                stacklevel=2,
            )
            return parts
        coder, encoded = place_events.key_coder(self._key_type, parts.pipeline), pair_type(bytes)
        parts |= "Encode" >> beam.Map(_encode, coder, self._fanout).with_output_types(encoded)
        if runner == "FnApiRunner":
            # It would fuse this step with an earlier one that has timers, and never fire ours.
            parts |= "Apart" >> beam.Reshuffle()
        folded = parts | "Add" >> beam.ParDo(FoldFn()).with_output_types(encoded)
        decode = beam.Map(_decode, coder).with_output_types(pair_type(self._key_type))
        return folded | "Decode" >> decode


def _encode(pair: Any, coder: Any, fanout: Any) -> Any:
    key, sketch = pair
    shards = max(int((fanout(key) if callable(fanout) else fanout) or 1), 1)
    return random.randrange(shards).to_bytes(_SHARD_BYTES) + coder.encode(key), sketch


def _decode(pair: Any, coder: Any) -> Any:
    return coder.decode(pair[0][_SHARD_BYTES:]), pair[1]
