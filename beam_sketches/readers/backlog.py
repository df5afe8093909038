"""Keeps the batches that were read in columns, so that each key's rows can leave together."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from beam_sketches.model.batches import MOST_HELD_BYTES, join_boxes, joinable_form
from beam_sketches.model.boxes import Boxes
from beam_sketches.model.coordinates import Column
from beam_sketches.model.groups import Labels
from beam_sketches.readers.events import Batch

# What a value in a column of Python objects, such as a label, takes beyond its pointer.
_OBJECT_BYTES = 64


class Joined(NamedTuple):
    """Boxes, their texts in each key column, and their values in the column that sets windows."""

    boxes: Boxes
    keys: list[Labels]
    stamps: Column


class Backlog:
    """Batches that wait, with their columns `key_names`. The rest of their chunks is let go."""

    def __init__(self, key_names: tuple[str, ...]) -> None:
        self._key_names = key_names
        self._clear()

    def __bool__(self) -> bool:
        return bool(self._boxes)

    def has_room_for(self, batch: Batch) -> bool:
        """Whether a batch may join those that wait."""
        return not self._boxes or (
            self._bytes < MOST_HELD_BYTES
            and joinable_form(batch.boxes) == joinable_form(self._boxes[0])
        )

    def add(self, batch: Batch) -> None:
        """Keep a batch."""
        boxes, keys = batch.boxes, [batch.label(name) for name in self._key_names]
        stamps = np.zeros(0, np.int64) if batch.source.stamps is None else batch.stamps()
        self._boxes.append(boxes)
        self._keys.append(keys)
        self._stamps.append(stamps)
        for column in (boxes.lo, boxes.hi, np.asarray(boxes.weight), stamps):
            self._bytes += column.nbytes + column.size * _OBJECT_BYTES * column.dtype.hasobject
        self._bytes += sum(texts.nbytes + codes.nbytes for texts, codes in keys)

    def take_all(self) -> Joined:
        """Everything that waits, as one batch."""
        keys = [_join_texts(*zip(*column, strict=True)) for column in zip(*self._keys, strict=True)]
        joined = Joined(join_boxes(self._boxes), keys, np.concatenate(self._stamps))
        self._clear()
        return joined

    def _clear(self) -> None:
        self._boxes: list[Boxes] = []
        self._keys: list[list[tuple[Any, Column]]] = []
        self._stamps: list[Column] = []
        self._bytes = 0


def _join_texts(texts: tuple[Any, ...], codes: tuple[Column, ...]) -> Labels:
    """Like `Labels.joined`, but in Arrow, so that only the distinct texts become Python's."""
    coded = pa.concat_arrays(texts).dictionary_encode()
    renumbered = np.split(coded.indices.to_numpy(), np.cumsum([len(each) for each in texts[:-1]]))
    rows = [numbers[own] for numbers, own in zip(renumbered, codes, strict=True)]
    return Labels(coded.dictionary.to_pylist(), np.concatenate(rows))
