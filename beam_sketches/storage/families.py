"""How a family of sketches, one for each key and window, is named in a folder and found again.

    key=ewr,window=20130101T000000Z_20130102T000000Z.sketch

A key is percent-encoded, so it cannot leave the folder. If it has capitals, `+` and a bit mask of
their places follow, so that `JFK` and `jfk` stay apart where file names ignore case. A key too
long for a name is written as `keyhash=...`, and its text goes in a `.key` file of the same stem.
"""

import hashlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from urllib.parse import quote, unquote

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.model.time.calendar import time_at

SUFFIX = ".sketch"
_KEY_SUFFIX = ".key"
_WHOLE = "all"
_MAX_KEY_CHARACTERS = 120
"""Leaves room, within 255 bytes, for a window, a pane and a writer's temporary suffix."""

_NAME = re.compile(
    r"(?:(?:key=(?P<key>[^,+]*)(?:\+[0-9a-f]+)?|keyhash=(?P<hash>[0-9a-f]{64})),?)?"
    r"(?:window=(?P<start>[-0-9T.Z]+)_(?P<end>[-0-9T.Z]+),?)?"
    r"(?:pane=(?P<pane>[0-9]+))?"
)

Bound = datetime | int
"""One end of a window: a time with a zone, or a number where the windows cut a numeric column."""


@dataclass(frozen=True)
class Member:
    """A sketch's place in its family. `pane` counts a window's firings from zero."""

    key: str | None = None
    window: tuple[Bound, Bound] | None = None
    pane: int = 0

    @property
    def file_name(self) -> str:
        """The name of the sketch's file."""
        parts = [] if self.key is None else [_key_part(self.key)]
        if self.window is not None:
            parts.append(f"window={'_'.join(map(_write_bound, self.window))}")
        if self.pane:
            parts.append(f"pane={self.pane}")
        return (",".join(parts) or _WHOLE) + SUFFIX

    def files(self, sketch_bytes: bytes) -> list[tuple[str, bytes]]:
        """The names and contents to write into the family's folder, in this order."""
        files = [(self.file_name, sketch_bytes)]
        if self.key is not None and (part := _key_part(self.key)).startswith("keyhash="):
            files.insert(0, (part + _KEY_SUFFIX, _encode(self.key)))
        return files

    @classmethod
    def from_file_name(cls, name: str, read_sibling: Callable[[str], bytes]) -> "Member | None":
        """The member that a file's base name stands for, or None if the name is not of a family.

        `read_sibling` reads another file of the same folder, and is called only for a long key.
        """
        stem = name.removesuffix(SUFFIX)
        if not (match := _NAME.fullmatch("" if stem == _WHOLE else stem)):
            return None
        try:
            key = match["key"] and unquote(match["key"], errors="surrogatepass")
            window = match["start"] and (_read_bound(match["start"]), _read_bound(match["end"]))
        except ValueError:
            return None
        if match["hash"]:
            key = _read_long_key(match["hash"], read_sibling)
        member = cls(key, window or None, int(match["pane"] or 0))
        return member if member.file_name == name else None

    def order(self) -> tuple[str, tuple[float, ...], int]:
        """Sorts members by key, window and pane."""
        bounds = (b.timestamp() if isinstance(b, datetime) else b for b in self.window or ())
        return self.key or "", tuple(bounds), self.pane


def time_bounds(start: int, end: int) -> tuple[datetime, datetime]:
    """A member's window, from microseconds since 1970."""
    try:
        return time_at(start), time_at(end)
    except OverflowError:
        raise SketchError(
            f"the window at {np.datetime64(start, 'us')} leaves the years 1 to 9999, so it cannot "
            "name a file: give the events timestamps within them (a number counts seconds since "
            "1970)"
        ) from None


def key_text(key: object) -> str:
    """The text that a key is filed under. A tuple is written as a row of CSV: `JFK,UA`."""
    if not isinstance(key, tuple):
        return "" if key is None else str(key)
    parts = (key_text(part).replace('"', '""') for part in key)
    return ",".join(f'"{part}"' if re.search('[,"]', part) else part for part in parts)


def is_family_file(name: str) -> bool:
    """Whether a base name has the shape of those that `Member.files` gives."""
    stem, dot, suffix = name.rpartition(".")
    known = stem == _WHOLE or bool(stem and _NAME.fullmatch(stem))
    return known and dot + suffix in (SUFFIX, _KEY_SUFFIX)


def _encode(key: str) -> bytes:
    return key.encode(errors="surrogatepass")


def _key_part(key: str) -> str:
    text = quote(_encode(key), safe="")
    if len(text) <= _MAX_KEY_CHARACTERS:
        capitals = sum(1 << place for place, letter in enumerate(key) if "A" <= letter <= "Z")
        text += f"+{capitals:x}" if capitals else ""
    if len(text) <= _MAX_KEY_CHARACTERS:
        return f"key={text}"
    return f"keyhash={hashlib.sha256(_encode(key)).hexdigest()}"


def _read_long_key(digest: str, read_sibling: Callable[[str], bytes]) -> str:
    name = f"keyhash={digest}{_KEY_SUFFIX}"
    try:
        text = read_sibling(name)
    except OSError as error:
        raise SketchError(f"cannot read {name}, which holds a long key: {error}") from error
    if hashlib.sha256(text).hexdigest() != digest:
        raise SketchError(f"{name} is damaged: it does not hold the key that its name stands for")
    return text.decode(errors="surrogatepass")


def _write_bound(bound: Bound) -> str:
    if not isinstance(bound, datetime):
        return str(bound)
    return re.sub("[-:]", "", bound.astimezone(UTC).replace(tzinfo=None).isoformat()) + "Z"


def _read_bound(text: str) -> Bound:
    return datetime.fromisoformat(text) if text.endswith("Z") else int(text)
