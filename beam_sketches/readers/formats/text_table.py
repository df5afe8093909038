"""The base class of the text formats, which are read in blocks of lines."""

import contextlib
import functools
from abc import abstractmethod
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import pyarrow as pa

from beam_sketches.errors import SketchError
from beam_sketches.readers.formats.blocks import (
    Block,
    Quoting,
    count_lines,
    cut_blocks,
    first_lines,
)
from beam_sketches.readers.formats.table import Chunk, Piece, Record, Table
from beam_sketches.readers.options import BadRow, Kind, ReadOptions
from beam_sketches.readers.sources.streams import Source, TextStream

_SAMPLE_BYTES = 2**16


class TextTable(Table):
    """A text file of records. A subclass sets where the data starts and parses a block."""

    _quoting: Quoting | None = None
    _data = Piece(0, None, 1)

    def __init__(self, source: Source, options: ReadOptions, stream: TextStream) -> None:
        super().__init__(source, options)
        self._stream = stream

    @abstractmethod
    def _parse_quickly(
        self, block: Block, kinds: Mapping[str, Kind], decimal: str | None
    ) -> Chunk | None:
        """Parse with Arrow. None means that the block needs `_parse_slowly`."""

    @abstractmethod
    def _parse_slowly(self, block: Block, names: Sequence[str]) -> Chunk:
        """Parse in Python, to text, setting malformed rows aside."""

    def _blocks(self, piece: Piece) -> Iterator[Block]:
        with contextlib.closing(self._stream.read(piece.start, piece.stop)) as parts:
            yield from cut_blocks(parts, self.source.label, piece.first_line, self._quoting)

    def pieces(self, piece_bytes: int) -> Iterator[Piece]:
        # Only a pass from the start can know whether a line end is quoted, and count the lines.
        piece, at = self._data, self._data.start
        if self._stream.splittable and self._stream.size > piece_bytes:
            for block in self._blocks(self._data):
                if at - piece.start >= piece_bytes:
                    yield piece._replace(stop=at)
                    piece = Piece(at, None, block.first_line)
                at += len(block.data)
        yield piece

    def _parse(self, block: Block, kinds: Mapping[str, Kind], decimal: str | None) -> Chunk:
        chunk = self._parse_quickly(block, kinds, decimal)
        return self._parse_slowly(block, list(kinds)) if chunk is None else chunk

    def _chunks(
        self, kinds: Mapping[str, Kind], piece: Piece | None, decimal: str | None
    ) -> Generator[Chunk, None, None]:
        self.places(kinds)
        parse = functools.partial(self._parse, kinds=kinds, decimal=decimal)
        blocks = self._blocks(piece or self._data)
        if not self.options.read_ahead:
            yield from map(parse, blocks)
            return
        with ThreadPoolExecutor(self.options.read_ahead) as pool:
            waiting: deque[Future[Chunk]] = deque()
            for block in blocks:
                waiting.append(pool.submit(parse, block))
                if len(waiting) > self.options.read_ahead:
                    yield waiting.popleft().result()
            yield from (future.result() for future in waiting)

    @functools.cached_property
    def _first_block(self) -> Block:
        data = first_lines(self._blocks(self._data), _SAMPLE_BYTES)
        return Block(data, self._data.first_line, count_lines(data))

    def _first_chunk(self, names: Sequence[str]) -> Chunk:
        return self._parse(self._first_block, dict.fromkeys(names, "label"), None)

    def _text_chunk(
        self,
        names: Sequence[str],
        rows: Sequence[Sequence[str]],
        records: Sequence[Record],
        malformed: Sequence[BadRow],
    ) -> Chunk:
        """A chunk from rows of the wanted fields."""
        columns = {}
        for place, name in enumerate(names):
            texts = [row[place] for row in rows]
            try:
                columns[name] = pa.array(texts, pa.string())
            except UnicodeEncodeError as error:
                line = records[texts.index(error.object)].line
                advice = self.options.advise(
                    ": give its encoding, such as {}", "encoding", "cp1252"
                )
                raise SketchError(
                    f"{self.source.label}, line {line}: column {name!r}: "
                    f"{error.object[:80].encode(errors='replace').decode()!r} is not UTF-8{advice}"
                ) from None
        return Chunk(columns, records.__getitem__, malformed)


def decode_lines(data: bytes) -> list[str]:
    """Lines with their ends. Bytes that are not UTF-8 matter only where a column is used."""
    return [line.decode(errors="surrogateescape") for line in data.splitlines(keepends=True)]
