"""Keeps a key's type in its file, whose name has only the key's text: 7 is not "7"."""

import ast
import csv
import math
from typing import Any

from beam_sketches.storage.families import key_text

_MOST_BYTES = 2**14


def key_literal(key: object) -> bytes:
    """A plain key as a Python literal. Empty if its text says it all, or it has no such form."""
    if (isinstance(key, str) and not key.lstrip("-").isdigit()) or not _is_literal(key):
        return b""
    literal = ascii(_as_tuples(key)).encode()
    return literal if len(literal) <= _MOST_BYTES else b""


def _is_literal(key: object) -> bool:
    if isinstance(key, tuple):
        return all(map(_is_literal, key))
    if type(key) is float:
        return math.isfinite(key)
    return key is None or type(key) in (str, int, bool, bytes)


def _as_tuples(key: object) -> object:
    return tuple(map(_as_tuples, key)) if isinstance(key, tuple) else key


def stored_key(text: str, literal: bytes, neighbour: bytes = b"") -> Any:
    """The key that is filed under `text`.

    Args:
        text: What the file's name says.
        literal: What the file itself says. It is passed over if the file has been renamed.
        neighbour: The literal in another file of the folder. Earlier releases stored none, so
            their keys are given the types of this one where they can be.
    """
    try:
        if not 0 < len(given := literal or neighbour) <= _MOST_BYTES:
            return text
        key = ast.literal_eval(given.decode("ascii"))
        key = key if literal else _like(key, text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError, csv.Error):
        return text
    return key if _is_literal(key) and key_text(key) == text else text


def _like(example: Any, text: str) -> Any:
    if isinstance(example, tuple):
        (parts,) = csv.reader([text])
        return tuple(_like(*pair) for pair in zip(example, parts, strict=True))
    return text if isinstance(example, str | None) else ast.literal_eval(text)


def may_be_typed(text: str) -> bool:
    """Whether a key that is no text could be filed under this."""
    return text in ("", "True", "False") or text[0] in "-0123456789" or "," in text or "'" in text
