"""Cuts text into blocks of whole records, and keeps count of lines."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.errors import SketchError
from beam_sketches.kernels.jit import jit

MAX_RECORD_BYTES = 2**24
_LF, _CR, _QUOTE, _SPACE, _BACKSLASH = b'\n\r" \\'
_LINE_END = re.compile(rb"\r\n?|\n")


class Block(NamedTuple):
    """Whole records, each with its line end."""

    data: bytes
    first_line: int
    lines: int


class Quoting(NamedTuple):
    """Where a quote may open: after the delimiter, and in a `padded` file after spaces too."""

    delimiter: str
    padded: bool
    backslashes: bool
    """Whether a backslash in a quoted field escapes what follows it."""
    advice: str
    """What to do about a quote that is never closed."""


def count_lines(data: bytes) -> int:
    """How many line ends there are: LF, CR LF or a lone CR."""
    codes = np.frombuffer(data, np.uint8)
    feeds = codes == _LF
    if b"\r" not in data:
        return int(np.count_nonzero(feeds))
    returns = codes == _CR
    return int(np.count_nonzero(feeds | returns) - np.count_nonzero(returns[:-1] & feeds[1:]))


@jit
def _scan_quotes(
    text: NDArray[np.uint8], delimiter: int, padded: bool, backslashes: bool
) -> tuple[int, int]:
    """Where the last whole record ends, and where a runaway quote opens, or -1.

    A quote opens only at a field's start. It has run away if it spans lines and then closes in
    the middle of a field, since it has most likely swallowed rows. `text` ends with a line end.
    """
    end, at, field_start = 0, 0, True
    while at < len(text):
        code = text[at]
        if code == _QUOTE and field_start:
            opened, spans_lines = at, False
            at += 1
            while at < len(text) and (text[at] != _QUOTE or text[at + 1] == _QUOTE):
                spans_lines |= text[at] == _LF or text[at] == _CR
                at += 2 if text[at] == _QUOTE or (backslashes and text[at] == _BACKSLASH) else 1
            if at >= len(text):
                break
            after = text[at + 1]
            if spans_lines and after != delimiter and after != _LF and after != _CR:
                return end, opened
            field_start = False
        elif code in (_LF, _CR):
            end, field_start = at + 1, True
        else:
            field_start = code == delimiter or (padded and field_start and code == _SPACE)
        at += 1
    return end, -1


def cut_blocks(
    parts: Iterable[bytes], label: str, first_line: int, quoting: Quoting | None = None
) -> Iterator[Block]:
    """Regroup text at record ends. With `quoting`, quoted fields may hold line ends."""
    rest = b""
    for part in _with_last_line_end(parts):
        if not (end := part.rfind(b"\n") + 1) or b'"' in rest or b'"' in part:
            text, after = rest + part, b""
        else:
            text, after = rest + memoryview(part)[:end], part[end:]  # Saves copying twice.
        # A CR at the very end may be half of a CR LF.
        end = text.rfind(b"\n") + 1
        end = max(end, text.rfind(b"\r", end, -1) + 1)
        if quoting is not None and b'"' in text:
            codes = np.frombuffer(text, np.uint8, end)
            delimiter, padded, backslashes, _ = quoting
            end, runaway = _scan_quotes(codes, ord(delimiter), padded, backslashes)
            if runaway >= 0:
                raise _open_quote(label, first_line + count_lines(text[:runaway]), quoting)
        if end:
            data = text[:end]
            yield Block(data, first_line, lines := count_lines(data))
            first_line += lines
        if len(rest := text[end:] + after) > MAX_RECORD_BYTES:
            raise SketchError(
                f"{label}, line {first_line}: the row is longer than the limit of "
                f"{MAX_RECORD_BYTES >> 20} MiB, or has a quote that is never closed"
            )
    if rest and quoting is not None:
        raise _open_quote(label, first_line, quoting)


def first_lines(blocks: Iterable[Block], least_bytes: int) -> bytes:
    """Whole lines from the start, stopping soon after `least_bytes`."""
    text = b""
    for block in blocks:
        text += block.data
        if end := _LINE_END.search(text, least_bytes):
            return text[: end.end()]
    return text


def _with_last_line_end(parts: Iterable[bytes]) -> Iterator[bytes]:
    """Make the text end in a line end, and drop any DOS end-of-file mark."""
    held = b""
    for part in parts:
        if held:
            yield held
        held = part
    if held:
        held = held.removesuffix(b"\x1a")
        yield held if held.endswith(b"\n") else held + b"\n"


def _open_quote(label: str, line: int, quoting: Quoting) -> SketchError:
    return SketchError(
        f"{label}, line {line}: a quote opens and is not closed at the end of a field; "
        f"mend it{quoting.advice}"
    )
