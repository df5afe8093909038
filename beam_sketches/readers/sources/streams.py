"""Opens a file as UTF-8 bytes, whatever its compression and encoding."""

import bz2
import codecs
import contextlib
import functools
import gzip
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from beam_sketches.errors import SketchError
from beam_sketches.readers.formats.blocks import cut_blocks, first_lines
from beam_sketches.readers.options import ReadOptions
from beam_sketches.storage.files import open_file

BLOCK_BYTES = 2**21
_HEAD_BYTES = 2**18
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"[(]\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
# The last four patterns are ASCII text with no byte-order mark.
_ENCODINGS = {
    b"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    b"\xff\xfe|\xfe\xff": "utf-16",
    b"([^\0]\0\0\0){2}": "utf-32-le",
    b"(\0\0\0[^\0]){2}": "utf-32-be",
    b"([^\0]\0){2}": "utf-16-le",
    b"(\0[^\0]){2}": "utf-16-be",
}


class Source(NamedTuple):
    """A file of events.

    Attributes:
        label: The name that messages give it.
        partition: The columns that its table's log holds for it.
        sparse: JSON fields that this file may lack, because another file of the run has them.
    """

    path: str
    label: str
    partition: tuple[tuple[str, str], ...] = ()
    sparse: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """The file's own name, in lower case."""
        return re.split(r"[/\\]", self.label)[-1].lower()

    def partition_values(self) -> dict[str, str]:
        """The columns that are the same in all its rows, as folders such as `site=A` give them."""
        folders = (folder.partition("=") for folder in re.split(r"[/\\]", self.path)[:-1])
        values = {unquote(name): unquote(value) for name, mark, value in folders if name and mark}
        values |= dict(self.partition)
        return {name: "" if value == _HIVE_NULL else value for name, value in values.items()}


class TextStream:
    """A file's text as UTF-8. Text that needs no decoding is not checked.

    Attributes:
        size: The file's bytes as stored.
        splittable: Whether offsets in the text are offsets in the file, but for a byte-order mark.
    """

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source, self._options = source, options
        with open_file(source.path) as file:
            magic = file.read(10)
            file.seek(0, os.SEEK_END)
            self.size = file.tell()
        found = (opener for start, opener in _DECOMPRESSORS.items() if re.match(start, magic))
        self._decompress = next(found, None)
        with self._open() as file:
            start = file.read(8)
        self._mark = len(codecs.BOM_UTF8) if start.startswith(codecs.BOM_UTF8) else 0
        shown = next((name for mark, name in _ENCODINGS.items() if re.match(mark, start)), None)
        encoding = "utf-8" if self._mark else shown or options.encoding or "utf-8"
        self._encoding = codecs.lookup(encoding).name
        self.splittable = self._decompress is None and self._encoding == "utf-8"

    @contextlib.contextmanager
    def _open(self) -> Iterator[Any]:
        with open_file(self._source.path) as file:
            if self._decompress is None:
                yield file
                return
            try:
                with self._decompress(file) as inflated:
                    yield inflated
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                reason = f"the compressed file is cut short or damaged ({error})"
                raise SketchError(f"{self._source.label}: {reason}") from error

    def read(self, start: int = 0, stop: int | None = None) -> Generator[bytes, None, None]:
        """The text from `start` in parts. Only a splittable stream takes a `stop`."""
        with self._open() as file:
            if self.splittable:
                file.seek(self._mark + start)
                left = sys.maxsize if stop is None else stop - start
                while left and (part := file.read(min(BLOCK_BYTES, left))):
                    left -= len(part)
                    yield part
                return
            file.read(self._mark)
            for part in self._decoded(iter(lambda: file.read(BLOCK_BYTES), b"")):
                if rest := part[start:]:
                    yield rest
                start = max(start - len(part), 0)

    @functools.cached_property
    def start(self) -> bytes:
        """The first bytes, which may end inside a line."""
        text = b""
        with contextlib.closing(self.read()) as parts:
            while len(text) < _HEAD_BYTES and (part := next(parts, b"")):
                text += part
        return text[:_HEAD_BYTES]

    @functools.cached_property
    def head(self) -> bytes:
        """The first lines, enough to hold any header."""
        with contextlib.closing(self.read()) as parts:
            return first_lines(cut_blocks(parts, self._source.label, 1), _HEAD_BYTES)

    def _decoded(self, parts: Iterator[bytes]) -> Iterator[bytes]:
        if self._encoding == "utf-8":
            yield from parts
            return
        try:
            yield from (text.encode() for text in codecs.iterdecode(parts, self._encoding))
        except UnicodeError as error:
            advice = self._options.advise(": give its encoding with {}", "encoding")
            raise SketchError(
                f"{self._source.label}: this is not {self._encoding} text "
                f"({getattr(error, 'reason', error)}){advice}"
            ) from error
