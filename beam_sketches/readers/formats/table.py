"""What every file format offers: named columns, read in chunks, from pieces of the file."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beam_sketches.readers.names import find_columns, find_name, has_column
from beam_sketches.readers.options import POINT_UNLESS_SHOWN, BadRow, Kind, ReadOptions
from beam_sketches.readers.sources.streams import Source
from beam_sketches.readers.values import split_times
from beam_sketches.readers.values.conversion import as_text


class Piece(NamedTuple):
    """A part of a file that one worker reads: bytes of text, or row groups of Parquet."""

    start: int
    stop: int | None
    first_line: int


class Record(NamedTuple):
    """A row's line number and text.

    A `filler` holds no data, such as `,,,` or the header again. One that `reorders` is the
    header again with its columns moved.
    """

    line: int
    text: str
    filler: bool = False
    reorders: bool = False


@dataclass(frozen=True)
class Chunk:
    """Some rows as Arrow arrays. `record` finds one's place, which is slow and rarely needed."""

    columns: Mapping[str, Any]
    record: Callable[[int], Record]
    malformed: Sequence[BadRow] = ()

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def take(self, rows: NDArray[np.intp]) -> "Chunk":
        """Some of the rows, and all that are malformed."""
        columns = {name: column.take(rows) for name, column in self.columns.items()}
        return Chunk(columns, lambda row: self.record(int(rows[row])), self.malformed)


class Derived(NamedTuple):
    """A column that the file does not store. `compute` takes the columns named in `inputs`."""

    inputs: Sequence[str]
    compute: Callable[..., Any]


class Table(ABC):
    """An opened file.

    Attributes:
        found: The names of all the columns that it stores.
        aliases: Further names for some of them, which count where no column has that name.
        declared: The type of axis that the file itself gives some of them.
        key_types: The Python type that the file itself gives some of them, as keys.
        decimal: The decimal mark that the format fixes or suggests.
        default_axes: The axes (name, lo, hi, inclusive) to use if the caller names none.
        default_key: The key column to use if the caller names none.
    """

    unit = "line"
    fixed_decimal: ClassVar[bool] = True
    default_key: str | None = None
    default_axes: Sequence[tuple[str, str, str, bool]] = ()
    decimal: str | None = POINT_UNLESS_SHOWN
    found: Sequence[str]
    aliases: Mapping[str, str] = {}
    declared: Mapping[str, str] = {}
    key_types: Mapping[str, type] = {}
    _from_one: Collection[str] = ()

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self.source, self.options = source, options
        self._constants = source.partition_values()

    @abstractmethod
    def pieces(self, piece_bytes: int) -> Iterator[Piece]:
        """Cut the file into parts of about this size, where it can be cut."""

    @abstractmethod
    def _chunks(
        self, kinds: Mapping[str, Kind], piece: Piece | None, decimal: str | None
    ) -> Generator[Chunk, None, None]:
        """`chunks`, for stored columns."""

    @abstractmethod
    def _first_chunk(self, names: Sequence[str]) -> Chunk | None:
        """A few thousand rows of some stored columns."""

    def chunks(
        self, kinds: Mapping[str, Kind], piece: Piece | None = None, decimal: str | None = None
    ) -> Generator[Chunk, None, None]:
        """The wanted columns of a piece or of the whole file, typed where that is safe."""
        with contextlib.closing(self._chunks(self._stored(kinds), piece, decimal)) as chunks:
            yield from (self._with_derived(chunk, kinds) for chunk in chunks)

    def first_chunk(self, names: Sequence[str]) -> Chunk | None:
        """The first rows of some columns, or None if there are none."""
        chunk = self._first_chunk(list(self._stored(dict.fromkeys(names, "label"))))
        return None if chunk is None else self._with_derived(chunk, names)

    def sample(self, names: Sequence[str]) -> dict[str, list[str]]:
        """The first values of some columns, as text."""
        chunk = self.first_chunk(names)
        return {name: as_text(chunk.columns[name]).to_pylist() if chunk else [] for name in names}

    def own_name(self, name: str) -> str | None:
        """What the file calls the stored column that matches `name`, if it has one."""
        return find_name(name, self.found) or self.aliases.get(find_name(name, self.aliases) or "")

    def has(self, name: str) -> bool:
        """Whether some column, stored or derived, matches `name`."""
        return self.own_name(name) is not None or self._derive(name) is not None

    def counts_from_one(self, name: str) -> bool:
        """Whether a column holds positions that count from 1, and include their ends."""
        return bool(self._from_one) and self.own_name(name) in self._from_one

    def places(self, names: Iterable[str]) -> dict[str, int]:
        """Where each of these stored columns stands among those found."""
        meant = {n: n if has_column(n, self.found) else self.own_name(n) or n for n in names}
        places = find_columns(
            meant.values(), self.found, self.source.label, self.options, list(self._constants)
        )
        return {name: places[own] for name, own in meant.items()}

    def _derive(self, name: str) -> Derived | None:
        """How to make a column that is not stored: from a folder's name, or as `date+time`."""
        if (constant := find_name(name, self._constants)) is not None:
            value = pa.scalar(self._constants[constant], pa.string())
            return Derived((), lambda: value)
        if len(parts := split_times.parts_of(name)) > 1 and all(map(self.has, parts)):
            return Derived(parts, lambda *columns: split_times.join(columns, self.options))
        return None

    def _stored(self, kinds: Mapping[str, Kind]) -> dict[str, Kind]:
        """The stored columns needed to make these. Never none, or rows could not be counted."""
        stored: dict[str, Kind] = {}
        waiting = list(kinds.items())
        for name, kind in waiting:
            if self.own_name(name) is None and (derived := self._derive(name)):
                waiting += [(part, "label") for part in derived.inputs]
            else:
                stored[name] = kind if stored.get(name, kind) == kind else "label"
        return stored or dict.fromkeys(self.found[:1], "label")

    def _with_derived(self, chunk: Chunk, names: Iterable[str]) -> Chunk:
        return replace(
            chunk, columns={name: self._stored_or_derived(chunk, name) for name in names}
        )

    def _stored_or_derived(self, chunk: Chunk, name: str) -> Any:
        if name in chunk.columns or not (derived := self._derive(name)):
            return chunk.columns[name]
        made = derived.compute(*(self._stored_or_derived(chunk, part) for part in derived.inputs))
        return made if derived.inputs else pa.repeat(made, len(chunk))
