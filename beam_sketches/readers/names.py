"""Finds columns by name, forgiving letter case, spaces and punctuation."""

import difflib
import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence

from beam_sketches.errors import SketchError
from beam_sketches.readers.options import ReadOptions, quoted

_MOST_LISTED = 60
_IGNORED = "[\\s_\\-.#\ufeff\u200b]"


@functools.lru_cache(2**12)
def simplify(name: str) -> str:
    """A name without case or punctuation, so that 'Lon Min', 'lon_min' and '#lonMin' match."""
    return re.sub(_IGNORED, "", unicodedata.normalize("NFKC", name).casefold())


def loose_pattern(name: str) -> str:
    """A regular expression, for Python or Arrow, of the spellings of a name. Ignore case in it."""
    letters = re.sub(_IGNORED, "", name)
    escaped = (re.escape(letter) if letter.isascii() else letter for letter in letters)
    return f"{_IGNORED}*".join(["", *escaped, ""])


def _places(name: str, found: Iterable[str]) -> list[int]:
    simple = simplify(name)
    exact = [place for place, other in enumerate(found) if other == name]
    return exact or [at for at, other in enumerate(found) if simple and simplify(other) == simple]


def has_column(name: str, found: Iterable[str]) -> bool:
    """Whether some column matches `name`, exactly or once both are simplified."""
    return bool(_places(name, found))


def find_name(name: str, found: Iterable[str]) -> str | None:
    """The first of some names that matches `name`."""
    names = list(found)
    return next((names[place] for place in _places(name, names)), None)


def list_columns(found: Sequence[str]) -> str:
    """Column names for a message."""
    listed = [quoted(name) for name in found[:_MOST_LISTED]]
    return ", ".join(listed + ["..."] * (len(found) > _MOST_LISTED)) or "none"


def find_columns(
    wanted: Iterable[str],
    found: Sequence[str],
    label: str,
    options: ReadOptions,
    others: Sequence[str] = (),
) -> dict[str, int]:
    """The place of each wanted column. `others` are further columns for a message to list."""
    places = {}
    for name in wanted:
        matches = _places(name, found)
        if not matches:
            raise SketchError(
                f"{label}: there is no column {name!r}; the columns found are "
                f"{list_columns([*found, *others])}{_advice(name, found, options)}"
            )
        if len(matches) > 1:
            rivals = list_columns([found[place] for place in matches])
            raise SketchError(f"{label}: {name!r} could be any of the columns {rivals}")
        places[name] = matches[0]
    return places


def _advice(name: str, found: Sequence[str], options: ReadOptions) -> str:
    if any(re.search("[\udc80-\udcff]", other) for other in found):
        advice = options.advise(": give the file's encoding, such as {}", "encoding", "cp1252")
        return f" (these are not UTF-8{advice})"
    if any(re.fullmatch(r"[-+]?[0-9][-0-9.,:/ TZ]*", other.strip()) for other in found):
        return options.advise(" (if the file has no header, name its columns with {})", "names")
    if len(found) == 1 and has_column(name, re.split(r"[^\w.-]+", found[0])):
        return options.advise(" (name the character between them, as in {})", "delimiter", " ")
    close = difflib.get_close_matches(name, [other[:100] for other in found[:1000]], 1)
    return f" (did you mean {close[0]!r}?)" if close else ""
