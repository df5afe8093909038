"""Session records as columns, and the plain form in which they are shuffled and kept in state."""

import ast
import contextlib
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketches.kernels.hashing import mix64
from beam_sketches.kernels.jit import jit
from beam_sketches.model.groups import Labels
from beam_sketches.model.time.periods import Ints

NOT_TEXT = b"\xff"
"""Begins an id that is held as its `repr`. No text begins so, and thus 7 is not "7"."""

Packed = tuple[bytes, bytes, bytes, bytes, bytes, bytes, list[Any]]
"""The ids' lengths and bytes, then times, ends, weights, each row's key number, and the keys."""


class Records(NamedTuple):
    """Checked records. `ids` is an Arrow array of large binary, and times are microseconds."""

    ids: Any
    micros: Ints
    ends: NDArray[np.bool_]
    weights: NDArray[np.float64]
    keys: Labels

    def take(self, rows: NDArray[np.intp]) -> "Records":
        """Some of the rows."""
        plain = self.micros[rows], self.ends[rows], self.weights[rows]
        return Records(self.ids.take(rows), *plain, self.keys.take(rows))

    def id_at(self, row: int) -> Any:
        """One id as it was given, or as its `repr` if that cannot be read back."""
        held = self.ids[row].as_py()
        text = held.removeprefix(NOT_TEXT).decode(errors="surrogatepass")
        if held.startswith(NOT_TEXT):
            with contextlib.suppress(ValueError, SyntaxError):
                return ast.literal_eval(text)
        return text

    def shards(self, count: int) -> Ints:
        """A shard for each row that depends only on its id, on any worker and in any release."""
        shards = np.empty(len(self.ids), np.int64)
        _hash_into(shards, *_parts(self.ids), np.uint64(count))
        return shards

    def pack(self) -> Packed:
        """The form that crosses a shuffle. It names only the keys that it uses."""
        offsets, data = _parts(self.ids)
        used = np.zeros(len(self.keys.values), bool)
        used[self.keys.codes] = True
        return (
            np.diff(offsets).astype("<u4").tobytes(),
            data[offsets[0] : offsets[-1]].tobytes(),
            self.micros.astype("<i8", copy=False).tobytes(),
            self.ends.tobytes(),
            self.weights.astype("<f8", copy=False).tobytes(),
            (np.cumsum(used) - 1)[self.keys.codes].astype("<u4").tobytes(),
            [self.keys.values[code] for code in np.flatnonzero(used).tolist()],
        )


def unpack(parcels: Iterable[Packed]) -> Records:
    """All the records of at least one parcel."""
    *columns, keys = zip(*parcels, strict=True)
    lengths, data, micros, ends, weights, _ = map(b"".join, columns)
    offsets = np.append(0, np.cumsum(np.frombuffer(lengths, "<u4"), dtype=np.int64))
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    codes = (np.frombuffer(each, "<u4").astype(np.intp) for each in columns[-1])
    return Records(
        pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers),
        np.frombuffer(micros, "<i8"),
        np.frombuffer(ends, np.bool_),
        np.frombuffer(weights, "<f8"),
        Labels.joined(list(map(Labels, keys, codes))),
    )


def joined(batches: Sequence[Records]) -> Records:
    """All the records of at least one batch."""
    ids, micros, ends, weights, keys = zip(*batches, strict=True)
    return Records(
        pa.concat_arrays(ids),
        np.concatenate(micros),
        np.concatenate(ends),
        np.concatenate(weights),
        Labels.joined(keys),
    )


def _parts(ids: Any) -> tuple[Ints, NDArray[np.uint8]]:
    """Where each id begins and ends, and all their bytes."""
    _, offsets, data = ids.buffers()
    parts = np.frombuffer(offsets, np.int64)[ids.offset :], np.frombuffer(data or b"", np.uint8)
    for part in parts:
        part.flags.writeable = False  # Or the kernel would be compiled for each case.
    return parts[0][: len(ids) + 1], parts[1]


@jit
def _hash_into(shards: Ints, offsets: Ints, data: NDArray[np.uint8], count: np.uint64) -> None:
    """FNV-1a. A running job's state is keyed by these shards, so they must never change."""
    for row in range(len(shards)):
        word = np.uint64(0xCBF29CE484222325)
        for at in range(offsets[row], offsets[row + 1]):
            word = (word ^ np.uint64(data[at])) * np.uint64(0x100000001B3)
        shards[row] = mix64(word) % count
