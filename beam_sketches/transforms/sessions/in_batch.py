"""Sessions of bounded input, with one shuffle and no state.

Time is cut into stretches that are longer than the timeout. Each record goes to its own stretch,
and also to the next if it can reach that far. Each shard's stretch then stands alone.
"""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import typehints
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.model.time.calendar import DAY
from beam_sketches.transforms.build.place_events import apply_with_rejects
from beam_sketches.transforms.rejects import Outputs
from beam_sketches.transforms.sessions import pairing, reading, records
from beam_sketches.transforms.sessions.fields import Fields
from beam_sketches.transforms.sessions.records import Records


class _SplitFn(reading.ReadFn):
    timeout: int
    length: int

    def emit(self, good: Records) -> Iterator[WindowedValue]:
        own, reached = good.micros // self.length, (good.micros + self.timeout) // self.length
        again = np.flatnonzero(own != reached)
        rows, stretches = np.append(np.arange(len(own)), again), np.append(own, reached[again])
        for shard, stretch, some in self.split(good, rows, stretches):
            yield GlobalWindows.windowed_value(((shard, stretch), some.pack()))


class _TimedSplitFn(reading.Timed, _SplitFn):
    pass


class _PairFn(beam.DoFn):
    """Gathers the pieces of many groups, so that each key gets few and large batches."""

    def __init__(self, timeout: int, length: int) -> None:
        super().__init__()
        self._timeout, self._length = timeout, length

    def start_bundle(self) -> None:
        self._found: list[pairing.Ranges] = []
        self._rows = 0

    def process(self, group: Any) -> Iterator[WindowedValue]:
        (_, number), packed = group
        start = number * self._length
        stretch = pairing.pair(records.unpack(packed), start, start + self._length, self._timeout)
        reading.count(stretch)
        self._found.append(stretch.ranges)
        self._rows += len(stretch.ranges.lo)
        if self._rows >= reading.MOST_WAITING_ROWS:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        found, self._found, self._rows = self._found, [], 0
        if found:
            yield from map(GlobalWindows.windowed_value, pairing.by_key(found))


def track(
    pcoll: beam.PCollection, fields: Fields, timeout: int, shards: int, dead_letters: bool
) -> Outputs:
    """(key, SessionBoxes) pairs, and dead letters."""
    split = (_TimedSplitFn if dead_letters else _SplitFn)(fields, shards, dead_letters)
    # At most a quarter of the records are sent twice.
    split.timeout, split.length = timeout, max(4 * timeout, DAY)
    parcel = typehints.Tuple[typehints.Tuple[int, int], Any]
    found, rejected = apply_with_rejects(pcoll, "Split", split, parcel, dead_letters)
    pair = beam.ParDo(_PairFn(timeout, split.length)).with_output_types(Any)
    return Outputs(found | "Group" >> beam.GroupByKey() | "Pair" >> pair, rejected)
