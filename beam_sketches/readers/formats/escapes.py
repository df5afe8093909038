r"""Quotes inside quoted fields. Most tools double them, but Spark and MySQL write \"."""

import contextlib
import csv
import re
from collections.abc import Sequence

_QUOTED = r'(?<![^\r\n {}])"((?:[^"\\]++|\\.|"")*+)"'
_ESCAPE = re.compile(rb'\\([\\"])')


def doubled(data: bytes, delimiter: str) -> bytes:
    """Rewrite the escapes in quoted fields as doubled quotes and plain backslashes."""

    def rewrite(field: re.Match[bytes]) -> bytes:
        return b'"%s"' % _ESCAPE.sub(lambda got: b'""' if got[1] == b'"' else got[1], field[1])

    quoted = _QUOTED.format(re.escape(delimiter)).encode()
    return re.sub(quoted, rewrite, data, flags=re.DOTALL) if b"\\" in data else data


def shows_backslashes(lines: Sequence[str], delimiter: str, width: int) -> bool:
    """Whether more lines are well formed if a backslash escapes a quote than if it does not."""
    if not any('\\"' in line for line in lines):
        return False
    data = doubled("".join(lines).encode(errors="surrogateescape"), delimiter)
    rewritten = [line.decode(errors="surrogateescape") for line in data.splitlines(keepends=True)]
    return _good_lines(rewritten, delimiter, width) > _good_lines(lines, delimiter, width)


def _good_lines(lines: Sequence[str], delimiter: str, width: int) -> int:
    reader = csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=True)
    count = before = 0
    with contextlib.suppress(csv.Error):
        for fields in reader:
            if len(fields) >= width and not any(fields[width:]):
                count += reader.line_num - before
            before = reader.line_num
    return count
