"""A table's keys: their parts, the types of their columns, and their text."""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping
from datetime import UTC, date, datetime
from typing import Any, NamedTuple, Self

from beam_sketches.errors import SketchError, with_article
from beam_sketches.model.keys import plain_key
from beam_sketches.storage.families import key_text
from beam_sketches.storage.stored_sketches import Window
from beam_sketches.storage.table_layout import PLAIN_KEY, is_reserved

# A subclass comes before its base: bool before int, and datetime before date.
KEY_TYPES: dict[str, type] = {
    kind.__name__: kind for kind in (str, bool, int, float, bytes, datetime, date)
}

KeyTypes = dict[str, type | None]
"""The type of each key column, in order. None where no value but None has been seen."""


def utc_time(text: str) -> datetime:
    """Read ISO 8601, or BigQuery's `2024-01-01 00:00:00 UTC`. A time with no zone is in UTC."""
    time = datetime.fromisoformat(text.removesuffix(" UTC"))
    return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)


_PARSERS: dict[type, Callable[[str], Any]] = {
    bool: lambda text: {"true": True, "false": False}[text.lower()],
    int: int,
    float: float,
    bytes: str.encode,
    datetime: utc_time,
    date: date.fromisoformat,
}


class WindowedKey(NamedTuple):
    """A key that carries its own window, for windows that are not Beam's."""

    parts: tuple[Any, ...]
    window: Window


class NamedKey(str):
    """A table's key. It is the text that a folder would file it under, so the two compare equal.

    Attributes:
        names: The key's columns.
        parts: Their values.
    """

    names: tuple[str, ...]
    parts: tuple[Any, ...]

    def __new__(cls, names: tuple[str, ...], parts: tuple[Any, ...]) -> Self:
        key = super().__new__(cls, text_of(parts))
        key.names, key.parts = names, parts
        return key

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.names, self.parts

    def __eq__(self, other: object) -> bool:
        # A null and an empty string have the same text, but are different keys.
        alike = str.__eq__(self, other) is True
        return alike and (not isinstance(other, NamedKey) or self._nulls() == other._nulls())

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    def _nulls(self) -> list[int]:
        return [place for place, part in enumerate(self.parts) if part is None]

    @property
    def columns(self) -> dict[str, Any]:
        """The value in each column."""
        return dict(zip(self.names, self.parts, strict=True))

    def without(self, dropped: Iterable[str]) -> "NamedKey | None":
        """The key that the other columns make, or None if none is left."""
        kept = {name: part for name, part in self.columns.items() if name not in dropped}
        return NamedKey(tuple(kept), tuple(kept.values())) if kept else None


def text_of(parts: tuple[Any, ...]) -> str:
    """The text of the key that has these parts."""
    if len(parts) == 1 and type(parts[0]) is str:
        return parts[0]
    return key_text(plain_key(parts[0] if len(parts) == 1 else parts))


def first_part_text(text: str, width: int) -> str:
    """From the text of a key with `width` parts, the text of its first."""
    if width == 1:
        return text
    quoted = re.match(r'"((?:[^"]|"")*)"', text)
    return quoted[1].replace('""', '"') if quoted else text.partition(",")[0]


def declared_keys(keys: Any) -> KeyTypes:
    """Check the names, and any types, that a user gave for the key columns."""
    if isinstance(keys, str):
        keys = [keys]
    if isinstance(keys, set | frozenset | bytes) or not isinstance(keys, Iterable):
        raise SketchError(f"keys must list the names of the key's parts in order, not {keys!r}")
    types: KeyTypes = {}
    for name in keys:
        if not isinstance(name, str) or not name:
            raise SketchError(f"a key column's name must be text, not {name!r}")
        if is_reserved(name):
            raise SketchError(f"a table has its own use for the column {name!r}: rename the key")
        if name.lower() in map(str.lower, types):
            raise SketchError(f"the key column {name!r} is named twice: SQL ignores capitals")
        types[name] = keys[name] if isinstance(keys, Mapping) else None
        if types[name] not in (None, *KEY_TYPES.values()):
            raise SketchError(
                f"the type of the key column {name!r} must be one of {', '.join(KEY_TYPES)}, "
                f"not {types[name]!r}"
            )
    return types


def type_of(name: str, part: Any) -> type | None:
    """The type of column that one part of a key needs."""
    kind = next((kind for kind in KEY_TYPES.values() if isinstance(part, kind)), None)
    if kind is None and part is not None:
        raise SketchError(
            f"the key column {name!r} cannot hold {with_article(type(part))} such as "
            f"{part!r:.100}: {as_text_advice(name)}"
        )
    return kind


def converted(name: str, kind: type, part: Any) -> Any:
    """One part of a plain key, as a value of the type declared for its column.

    Text is parsed, since that is how files and times give keys. Empty text then means null.
    """
    if part is None or (part == "" and kind not in (str, bytes)):
        return None
    with contextlib.suppress(ValueError, LookupError, OverflowError):
        if kind is str:
            return key_text(part)
        value = _PARSERS[kind](part) if isinstance(part, str) else part
        if kind is float and type(value) is int:
            return float(value)
        if type_of(name, value) is kind:
            return value
    raise SketchError(f"the key column {name!r} holds {kind.__name__}, and {part!r:.100} is none")


def types_of(keys: Iterable[tuple[Any, ...]], declared: KeyTypes | None) -> KeyTypes:
    """The columns that hold these keys. With none `declared`, a key has one part or none."""
    # One key of each mix of types stands for the rest. Too large an integer is met when written.
    samples = {tuple(map(type, key)): key for key in keys}.values()
    found = []
    for key in samples:
        names = [PLAIN_KEY] * len(key) if declared is None else declared
        found.append({name: type_of(name, part) for name, part in zip(names, key, strict=True)})
    return common_types(found if declared is None else [declared, *found])


def common_types(tables: Iterable[KeyTypes]) -> KeyTypes:
    """The columns that can hold the keys of all these."""
    first, *others = tables
    if any(list(other) != list(first) for other in others):
        raise SketchError("only some of the sketches have a key, so they fit no one table")
    types: KeyTypes = {}
    for name in first:
        kinds = {kind for each in (first, *others) if (kind := each[name]) is not None}
        if len(kinds) > 1 and kinds != {int, float}:
            shown = " and ".join(sorted(kind.__name__ for kind in kinds))
            raise SketchError(f"the key column {name!r} would hold {shown}: {as_text_advice(name)}")
        types[name] = float if len(kinds) > 1 else next(iter(kinds), None)
    return types


def as_text_advice(name: str) -> str:
    """What to do about a column whose values fit no other type."""
    return f"store it as text, with keys={{{name!r}: str}}"
