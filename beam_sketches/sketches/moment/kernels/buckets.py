"""Loops of the moment sketch, which hashes a cell's bits x to y = Mx + c over GF(2).

A dyadic piece of a box frees some bits of x, so its image is a coset of a subspace that depends on
the piece's shape alone. One elimination then serves every piece of that shape.

`columns` is (copies, 64 * axes + 1, words): the columns of M, 64 an axis, and then c. The column
of a free bit is a basis vector whose lowest set bit is its pivot, and no other column has that bit.
`owners` is (copies, bits): the column whose pivot is at each bit of y, or -1.
The private loops take one copy's slice of each. A list is `count` entries of `buckets` and
`amounts`, which have room for twice a level's buckets.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.kernels.bits import top_bit
from beam_sketches.kernels.jit import jit

Bytes: TypeAlias = NDArray[np.uint8]


@jit
def free_bit(columns: Ints, owners: Ints, column: int) -> None:
    """Add one column to every copy's subspace."""
    for copy in range(len(columns)):
        vector, word = columns[copy, column], 0
        while vector[word] == 0:
            word += 1
        pivot = vector[word] & -vector[word]
        owners[copy, 64 * word + top_bit(pivot)] = column
        for other in range(columns.shape[1]):
            if other != column and columns[copy, other, word] & pivot:
                for index in range(word, len(vector)):
                    columns[copy, other, index] ^= vector[index]


@jit
def _window(columns: Ints, column: int, start: int) -> int:
    """64 bits of a column, from bit `start` on. Columns end in a spare word."""
    word, shift = start >> 6, start & 63
    low = np.uint64(columns[column, word]) >> np.uint64(shift)
    return int(np.int64(low) | columns[column, word + 1] << 1 << 63 - shift)


@jit
def _hash_windows(columns: Ints, start: int, corners: Bytes, places: Ints, out: Ints) -> None:
    """Write 64 bits of each piece's reduced hash, a byte of its corner at a time."""
    offset = _window(columns, len(columns) - 1, start)
    for piece in range(len(out)):
        out[piece] = offset
    table = np.zeros(256, np.int64)
    for row, place in enumerate(places):
        for bit in range(8):
            image = _window(columns, 8 * place + bit, start)
            for value in range(1 << bit):
                table[np.uint64((1 << bit) + value)] = table[np.uint64(value)] ^ image
        for piece in range(len(out)):
            out[piece] ^= table[corners[row, piece]]


@jit
def _one_window(columns: Ints, start: int, corners: Bytes, places: Ints, piece: int) -> int:
    window = _window(columns, len(columns) - 1, start)
    for row, place in enumerate(places):
        for bit in range(8):
            if corners[row, piece] >> bit & 1:
                window ^= _window(columns, 8 * place + bit, start)
    return window


@jit
def _gather(table: Floats, buckets: Ints, amounts: Floats, count: int) -> int:
    """Move a table's entries to the end of a list, and return the list's new length."""
    for bucket in range(len(table)):
        buckets[np.uint64(count)], amounts[np.uint64(count)] = bucket, table[bucket]
        count += table[bucket] != 0
        table[bucket] = 0
    return count


@jit
def _fold(buckets: Ints, amounts: Floats, count: int, marked: int, totals: Floats) -> int:
    """Turn a list's buckets into those of the level below, which have a new lowest bit.

    That bit is 1 from entry `marked` on. Entries that land in one bucket are summed.
    `totals` is zero before and after.
    """
    for index in range(count):
        buckets[index] = (buckets[index] << 1 | (index >= marked)) & len(totals) - 1
        totals[np.uint64(buckets[index])] += amounts[index]
    kept = 0
    for index in range(count):
        bucket = np.uint64(buckets[index])
        buckets[np.uint64(kept)], amounts[np.uint64(kept)] = bucket, totals[bucket]
        kept += totals[bucket] != 0
        totals[bucket] = 0
    return kept


@jit
def _spread(
    counters: Floats,
    level: int,
    columns: Ints,
    owners: Ints,
    buckets: Ints,
    amounts: Floats,
    moves: Ints,
) -> float:
    """Add to one level every cell of the cosets that start at the listed buckets.

    If the cosets cover all buckets equally, nothing is added. The amount for each is returned.
    """
    last, size = len(counters) - 1, counters.shape[1]
    start = min(level + 1, last)
    stop, free, cells = start + top_bit(size), 0, 1.0
    for bit in range(start, len(owners)):
        if owners[bit] >= 0:
            free, cells = (free + 1, cells) if bit < stop else (free, 2 * cells)
    if 1 << free == size:
        return float(amounts.sum() * cells)
    shared = level < last and owners[level] >= 0
    moves[0], reach = _window(columns, owners[level], start) & size - 1 if shared else 0, 1
    for bit in range(start, stop):
        if owners[bit] >= 0:
            move = _window(columns, owners[bit], start) & size - 1
            for index in range(reach):
                moves[np.uint64(reach + index)] = moves[np.uint64(index)] ^ move
            reach *= 2
    table = counters[level]
    for entry, bucket in enumerate(buckets):
        amount = amounts[entry] * cells
        for index in range(reach):
            table[np.uint64(bucket ^ moves[np.uint64(index)])] += amount
    return 0.0


@jit
def add_pieces(
    counters: Floats,
    even: Floats,
    pending: Floats,
    columns: Ints,
    owners: Ints,
    corners: Bytes,
    places: Ints,
    weight: Floats,
) -> None:
    """Add pieces of one shape to (copies, levels, buckets) counters.

    A piece has cells on its `end`, the level of its reduced hash's lowest set bit, and on the level
    of each pivot below that. Pieces are summed by end and bucket, and the sums are spread.

    Args:
        even: (copies, levels), receives amounts that the caller adds to all buckets of a level.
        pending: (levels + 1, buckets) of zeros, as room to work in.
        corners: (bytes, pieces). `places` numbers these bytes among the 8 of each axis.
        weight: (pieces,).
    """
    last, size = counters.shape[1] - 1, counters.shape[2]
    windows, moves = np.empty(len(weight), np.int64), np.empty(size, np.int64)
    buckets, amounts = np.empty(2 * size + 1, np.int64), np.empty(2 * size + 1)
    for copy in range(len(counters)):
        tables, basis, pivots = counters[copy], columns[copy], owners[copy]
        # Pieces end on `base` or above. One that ends on `clear` or above has one cell there.
        base, clear = 0, 0
        while base < last and pivots[base] >= 0:
            base += 1
        for bit in range(len(pivots)):
            if pivots[bit] >= 0:
                clear = min(bit, last) + 1
        _hash_windows(basis, base, corners, places, windows)
        for piece in range(len(windows)):
            window: int = windows[piece]
            stopped = window | -(1 << 63)
            end = min(base + top_bit(stopped & -stopped), last)
            bucket, carried = window >> min(end + 1, last) - base, window >> (clear - base & 63)
            if end + top_bit(size) - base > 62:
                # Once in 2^40 pieces or so, the window is too short.
                end = base
                while end < last and not _one_window(basis, end, corners, places, piece) & 1:
                    end += 1
                bucket = _one_window(basis, min(end + 1, last), corners, places, piece)
                carried = _one_window(basis, clear, corners, places, piece)
            # Arithmetic stands in for a branch that no processor could predict.
            alone = np.int64(end >= clear)
            tables[np.uint64(end), np.uint64(bucket & size - 1)] += weight[piece] * alone
            slot = (bucket + (carried - bucket) * alone) & size - 1
            pending[np.uint64(min(end, clear)), np.uint64(slot)] += weight[piece]

        # Going down, the list holds the pieces that end above the level, by their bucket on it.
        count = _gather(pending[clear], buckets, amounts, 0)
        for level in range(clear - 1, -1, -1):
            first, above = 0, count
            if level == last or pivots[level] < 0:
                first, count = count, _gather(pending[level], buckets, amounts, count)
            if count > first:
                even[copy, level] += _spread(
                    tables, level, basis, pivots, buckets[first:count], amounts[first:count], moves
                )
            if level < last:
                count = _fold(buckets, amounts, count, above, pending[clear])
