"""Reads dicts, rows and column batches as session records, and sets bad ones aside."""

import dataclasses
import reprlib
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from beam_sketches.errors import InvalidEvent, SketchError
from beam_sketches.intake.event_times import read_event_times
from beam_sketches.model import columns, coordinates
from beam_sketches.model.coordinates import Column, Mask
from beam_sketches.model.groups import Labels, tuples_of
from beam_sketches.model.keys import plain_key
from beam_sketches.transforms.sessions.records import NOT_TEXT, Records

_ABSENT = object()
_SEVERAL = (list, tuple, set, frozenset)
_ID_TYPES = (str, int, float, bytes, uuid.UUID)


class _Table(NamedTuple):
    """The columns that are read, as Arrow or NumPy arrays, and the rows that lack each."""

    values: dict[str, Any]
    absent: dict[str, Mask]
    length: int

    def plain(self, name: str) -> Column:
        return coordinates.as_array(self.values[name])


class Read(NamedTuple):
    """The good records, and each bad one's row, key and fault."""

    records: Records
    faults: list[tuple[int, Any, InvalidEvent]]


@dataclasses.dataclass(frozen=True)
class Fields:
    """Which fields of a record say what. `end` gives each field the values that mean an end."""

    ids: tuple[str, ...]
    time: str
    end: Mapping[str, tuple[Any, ...]]
    keys: tuple[str, ...]
    weight: str | None
    keys_are_tuples: bool

    @classmethod
    def of(cls, id: Any, time: Any, end: Any, key: Any, weight: Any) -> "Fields":
        """Check `TrackSessions`' arguments."""
        if end is not None and not (isinstance(end, Mapping) and end):
            raise SketchError(
                f"end gives a field and its value, as {{'kind': 'stop'}}, not {end!r}"
            )
        stops = {
            name: tuple(map(plain_key, values if isinstance(values, _SEVERAL) else [values]))
            for name, values in (end or {}).items()
        }
        for name, values in stops.items():
            if not values or any(map(callable, values)):
                raise SketchError(f"end needs a value of {name!r}, or a list of them")
        keys = () if key is None else _names("key", key)
        fields = cls(_names("id", id), time, stops, keys, weight, not isinstance(key, str | None))
        for name in (time, *fields.ids, *stops, *keys, *([] if weight is None else [weight])):
            if not isinstance(name, str):
                raise SketchError(f"a field's name must be text, not {name!r}")
        return fields

    @property
    def names(self) -> list[str]:
        """Every field that is read, once each."""
        weight = [] if self.weight is None else [self.weight]
        return list(dict.fromkeys([*self.ids, self.time, *self.end, *self.keys, *weight]))

    def read_singles(self, records: Sequence[Any], encode_key: Callable[[Any], object]) -> Read:
        """Read dicts, rows or any objects with these attributes."""
        table = _Table({}, {}, len(records))
        are_dicts = set(map(type, records)) == {dict}
        for name in self.names:
            if are_dicts:
                values = [record.get(name, _ABSENT) for record in records]
            else:
                values = [_field(record, name) for record in records]
            table.absent[name] = np.array([value is _ABSENT for value in values], bool)
            table.values[name] = np.fromiter(values, object, len(values))
            table.values[name][table.absent[name]] = None
        return self._read(table, encode_key)

    def read_table(self, data: Any, encode_key: Callable[[Any], object]) -> Read:
        """Read a batch of columns. Raises InvalidEvent if it is bad as a whole."""
        there = columns.column_names(data)
        found = {name: _column(data, name, there) for name in self.names if name in there}
        lengths = {len(column) for column in found.values()} or {len(data)}
        if len(lengths) > 1:
            raise InvalidEvent(f"columns differ in length: {sorted(lengths)}")
        (length,) = lengths
        values = {
            name: found[name] if name in found else np.full(length, None) for name in self.names
        }
        absent = {name: np.full(length, name not in found) for name in self.names}
        return self._read(_Table(values, absent, length), encode_key)

    def _read(self, table: _Table, encode_key: Callable[[Any], object]) -> Read:
        ends = np.full(table.length, bool(self.end))
        for name, stops in self.end.items():
            labels = _labels(table.values[name])
            ends &= np.array([_is_among(each, stops) for each in labels.values], bool)[labels.codes]
        # An end needs no key and no weight. Each check is its rows, its words and its field.
        needed = {*self.ids, self.time, *self.end}
        checks = [
            (rows if name in needed else rows & ~ends, "there is no field {name!r}", name)
            for name, rows in table.absent.items()
        ]
        ids = _ids([table.values[name] for name in self.ids])
        no_id = "the record has no id: {name!r} is {value}, where text or a number is needed"
        checks.append((pc.binary_length(ids).fill_null(0).to_numpy() == 0, no_id, self.ids[0]))
        micros, found, _ = read_event_times(table.plain(self.time))
        checks += [(rows, f"the time {{value}} {reason}", self.time) for rows, reason in found]
        weights = np.ones(table.length)
        if self.weight is not None:
            weights, found, _ = coordinates.read_floats(_weights(table.values[self.weight], ends))
            checks += [(rows, f"the weight {{value}} {why}", self.weight) for rows, why in found]
        keys, unusable = self._keys(table, encode_key)
        if self.keys:
            reason = "the key {value} cannot be used: give text, a number, or a tuple of them"
            checks.append((unusable & ~ends, reason, self.keys[0]))

        faults: dict[int, InvalidEvent] = {}
        for rows, reason, name in checks:
            if rows.any():
                column = table.plain(name)
                for row in np.flatnonzero(rows).tolist():
                    words = reason.format(name=name, value=reprlib.repr(column[row]))
                    faults.setdefault(row, InvalidEvent(words, value=column[row]))
        records = Records(ids, micros, ends, weights, keys)
        if faults:
            records = records.take(np.delete(np.arange(table.length), list(faults)))
        return Read(records, [(row, keys.at(row), faults[row]) for row in sorted(faults)])

    def _keys(self, table: _Table, encode_key: Callable[[Any], object]) -> tuple[Labels, Mask]:
        """Each row's key, and the rows whose own could not cross a shuffle and is left out."""
        parts = [_labels(table.values[name]) for name in self.keys]
        if self.keys_are_tuples:
            keys = tuples_of(parts)
        else:
            keys = parts[0] if parts else Labels([None], np.zeros(table.length, np.intp))
        bad = [not _is_usable(key, encode_key) for key in keys.values]
        usable = [None if is_bad else key for key, is_bad in zip(keys.values, bad, strict=True)]
        return Labels(usable, keys.codes), np.array(bad, bool)[keys.codes]

    def as_dict(self, records: Records, row: int) -> dict[str, Any]:
        """A record's fields again, so that it can be sent through once more.

        Of `end`'s fields only whether they matched is known: they hold their first value, or None.
        """
        is_end, whose, key = records.ends[row], records.id_at(row), records.keys.at(row)
        record = {name: values[0] if is_end else None for name, values in self.end.items()}
        record |= zip(self.ids, whose if len(self.ids) > 1 else [whose], strict=False)
        record[self.time] = np.datetime64(int(records.micros[row]), "us").item()
        record |= zip(self.keys, (key or ()) if self.keys_are_tuples else [key], strict=False)
        if self.weight is not None and not is_end:
            record[self.weight] = float(records.weights[row])
        return record


def _names(argument: str, names: Any) -> tuple[str, ...]:
    if not (several := tuple(names) if isinstance(names, list | tuple) else (names,)):
        raise SketchError(f"{argument} must name at least one field")
    return several


def _field(record: Any, name: str) -> Any:
    try:
        return columns.read_field(record, name)
    except InvalidEvent:
        return _ABSENT


def _column(data: Any, name: str, there: list[Any]) -> Any:
    """Text stays in Arrow, since making Python's strings would cost more than all the rest."""
    if there.count(name) == 1:
        column = data[name]
        if hasattr(column, "iloc") and getattr(column.dtype, "storage", None) == "pyarrow":
            column = pa.array(column)
        if isinstance(column, pa.ChunkedArray):
            column = column.combine_chunks()
        if isinstance(column, pa.DictionaryArray):
            column = column.dictionary_decode()
        if isinstance(column, pa.Array) and _is_plain(column.type):
            return column
    return columns.read_column(data, name)


def _is_plain(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.float64()) or pa.types.is_integer(kind)


def _in_arrow(column: Any) -> Any:
    """A column of nothing but text, or nothing but whole numbers, in Arrow. Otherwise None."""
    if isinstance(column, pa.Array):
        return None if column.type == pa.float64() else column
    types = set(map(type, column)) - {type(None)} if column.dtype == object else None
    try:
        if column.dtype.kind in "iuU" or types in ({str}, {int}):
            found = pa.array(column)
            return found.combine_chunks() if isinstance(found, pa.ChunkedArray) else found
    except (OverflowError, UnicodeError, pa.ArrowException):
        pass
    return None


def _labels(column: Any) -> Labels:
    return columns.read_keys({"": column}, "")


def _ids(parts: Sequence[Any]) -> Any:
    """Ids as bytes that do not depend on what held them. A bad one is null or empty."""
    if len(parts) > 1 or (arrow := _in_arrow(parts[0])) is None:
        found = tuples_of(list(map(_labels, parts))) if len(parts) > 1 else _labels(parts[0])
        return pa.array(map(_id_bytes, found.values), pa.large_binary()).take(found.codes)
    ids = arrow.cast(pa.large_string()).cast(pa.large_binary())
    if pa.types.is_integer(arrow.type):
        before, between = (pa.scalar(text, ids.type) for text in (NOT_TEXT, b""))
        return pc.binary_join_element_wise(before, ids, between)
    return ids


def _id_bytes(value: Any) -> bytes | None:
    if isinstance(value, str):
        return value.encode(errors="surrogatepass")
    parts = value if type(value) is tuple else (value,)
    if parts and all(isinstance(part, _ID_TYPES) and part != "" for part in parts):
        return NOT_TEXT + repr(value).encode()
    return None


def _weights(column: Any, ends: Mask) -> NDArray[Any]:
    """The column with a 1 for each end, whose own weight is often missing and is never read."""
    if isinstance(column, pa.Array) and column.type not in (pa.string(), pa.large_string()):
        column = column.to_numpy(zero_copy_only=False)
    column = coordinates.as_array(column)
    return np.where(ends, 1, column if column.dtype.kind in "iuf" else column.astype(object))


def _is_among(value: Any, stops: tuple[Any, ...]) -> bool:
    return not isinstance(value, np.ndarray) and value in stops


def _is_usable(key: Any, encode_key: Callable[[Any], object]) -> bool:
    if type(key) is str and key.isascii():
        return True
    try:
        hash(key)
        encode_key(key)
    except Exception:  # A coder may raise anything.
        return False
    return True
