"""Sorts more rows than fit in memory: sorted runs go to a temporary file, and are then merged."""

import heapq
import pickle
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any, Generic, TypeVar

Row = TypeVar("Row")

RUN_BYTES = 2**26
_BLOCKS_A_RUN = 256
"""A merge holds one block of each run, so this many runs take the memory that one did."""


class Sorter(Generic[Row]):
    """Takes rows in any order and gives them back once, in order. Equal rows keep their order."""

    def __init__(self, order: Callable[[Row], Any], size: Callable[[Row], int]) -> None:
        self._order, self._size = order, size
        self._rows: list[Row] = []
        self._bytes = 0
        self._file: IO[bytes] | None = None
        self._runs: list[list[int]] = []

    def add(self, row: Row) -> None:
        """Take one row."""
        self._rows.append(row)
        self._bytes += self._size(row)
        if self._bytes > RUN_BYTES:
            self._spill()

    def __iter__(self) -> Iterator[Row]:
        self._rows.sort(key=self._order)
        if self._file is None:
            yield from self._rows
            return
        with self._file as file:
            runs = [_read_run(file, starts) for starts in self._runs]
            yield from heapq.merge(*runs, self._rows, key=self._order)

    def _spill(self) -> None:
        file = self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
        self._rows.sort(key=self._order)
        starts, step = [], -(-len(self._rows) // _BLOCKS_A_RUN)
        for first in range(0, len(self._rows), step):
            starts.append(file.tell())
            pickle.dump(self._rows[first : first + step], file)
        self._runs.append(starts)
        self._rows, self._bytes = [], 0


def _read_run(file: IO[bytes], starts: list[int]) -> Iterator[Any]:
    for start in starts:
        file.seek(start)
        yield from pickle.load(file)
