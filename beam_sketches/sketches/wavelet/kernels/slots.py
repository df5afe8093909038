"""Scratch space for adding many boxes at once, and the loop that adds it to a table.

Boxes are taken BLOCK at a time. A *slot* holds one coefficient of each of them, such as that of
their lower ends at one level. They go through one table at a time, so the table stays in cache.
Hashing is kept apart from adding, in loops with no branches that become vector instructions.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints, Words
from beam_sketches.kernels.bits import signed
from beam_sketches.kernels.jit import inline, spliced
from beam_sketches.kernels.pointers import CACHE_LINE, Pointer, pointer_to, stack_room
from beam_sketches.sketches.wavelet.kernels.tables import (
    SECOND_ROW,
    THIRD_ROW,
    bucket_of,
)

BLOCK = 128
# Picking a box out costs about as much as taking this many in turn.
_PICKING_COST = 3

Terms: TypeAlias = tuple[Pointer, Pointer, Pointer]
"""One coefficient of each box in a block: its position, its word for hashing, and its value."""


class Slots(NamedTuple):
    """Scratch space, as (slots, boxes) but for the last."""

    position: Ints
    word: Words
    value: Floats
    live: Ints
    """The boxes whose value is not zero, listed only if `alive` is less than all."""
    alive: Ints
    """(slots,): how many boxes to take. Where many have a value, all are taken."""


def new_slots(table_shape: tuple[int, ...], boxes: int) -> Slots:
    """Room for adding so many boxes."""
    shape = 2 * sum(table_shape), min(boxes, BLOCK)
    room = np.empty(4 * shape[0] * shape[1] + CACHE_LINE // 8, np.int64)
    room = room[-room.__array_interface__["data"][0] % CACHE_LINE // 8 :]
    position, word, value, live = room[: 4 * shape[0] * shape[1]].reshape(4, *shape)
    alive = np.empty(shape[0], np.int64)
    return Slots(position, word.view(np.uint64), value.view(np.float64), live, alive)


@inline
def terms_of(slots: Slots, slot: int) -> Terms:
    position, word, value, _, _ = slots
    return pointer_to(position, slot), pointer_to(word, slot), pointer_to(value, slot)


@inline
def list_live(value: Pointer, live: Pointer, boxes: int) -> int:
    """Return how many boxes to take, and list them if that is not all."""
    count = 0
    for box in range(boxes):
        count += value[box] != 0
    if _PICKING_COST * count >= boxes:
        return boxes
    listed = box = 0
    while listed < count:
        live[listed] = box
        listed += value[box] != 0
        box += 1
    return count


@spliced
def fill_cells(terms: Terms, cells: Pointer, boxes: int, below: int) -> None:
    """One level of single cells, which have one coefficient each, of size one."""
    position, _, value = terms
    for box in range(boxes):
        position[box], value[box] = cells[box] >> below >> 1, 1 - 2 * (cells[box] >> below & 1)


@spliced
def scatter(
    counters: Floats,
    table: tuple[np.uint64, np.uint64, np.uint64],
    spots: int,
    lead: Terms,
    last: Terms,
    live: Pointer,
    count: int,
    boxes: int,
) -> None:
    """Add the products of the leading axes' terms and the last axis's to one table."""
    offset, width, rows = table
    (lead_position, lead_word, lead_value), (position, word, value) = lead, last
    if rows == 0:
        exact = pointer_to(counters, offset)
        for entry in range(count):
            box = entry if count == boxes else live[entry]
            exact[lead_position[box] * spots + position[box]] += lead_value[box] * value[box]
    bucket, amount = stack_room(np.uint64, BLOCK), stack_room(np.float64, BLOCK)
    for row in range(rows):
        factor = np.uint64(1) if row == 0 else SECOND_ROW if row == 1 else THIRD_ROW
        buckets = pointer_to(counters, offset + row * width)
        if count < boxes:
            # In one loop, since a vector instruction is slow to gather from a list.
            for entry in range(count):
                box = live[entry]
                hashed = lead_word[box] * word[box] * factor
                buckets[bucket_of(hashed, width)] += signed(lead_value[box] * value[box], hashed)
            continue
        for box in range(count):
            hashed = lead_word[box] * word[box] * factor
            bucket[box] = bucket_of(hashed, width)
            amount[box] = signed(lead_value[box] * value[box], hashed)
        for box in range(count):
            buckets[bucket[box]] += amount[box]
