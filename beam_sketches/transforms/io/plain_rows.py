"""Flat rows of text, numbers and bools, which any sink and any language can read."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, get_args

import apache_beam as beam
import numpy as np
from apache_beam.typehints import typehints
from apache_beam.typehints.native_type_compatibility import convert_to_beam_type
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import named_fields_from_element_type

from beam_sketches.errors import SketchError, with_article
from beam_sketches.model.columns import read_field
from beam_sketches.model.keys import plain_key
from beam_sketches.model.origin import COMBINED, MIXED
from beam_sketches.readers.options import BadRow
from beam_sketches.sketches.base import Sketch, bytes_with_origin, origin_of
from beam_sketches.storage.families import key_text
from beam_sketches.transforms import graph, origins, rejects, rows, upstream
from beam_sketches.transforms.beam_internals import get_note
from beam_sketches.transforms.io.plain_text import as_text
from beam_sketches.transforms.merge.joined import Joined

_TEXT, _WHOLE = rows.nullable(str), rows.nullable(int)
_PYTHON_TYPES: dict[Any, type] = {
    **dict.fromkeys((np.int8, np.int16, np.int32, np.int64), int),
    **dict.fromkeys((np.float32, np.float64), float),
}
_BIGQUERY_TYPES = {str: "STRING", bytes: "BYTES", bool: "BOOL", int: "INT64", float: "FLOAT64"}
_LETTER_FIELDS: rows.Fields = [
    ("reason", str),
    ("axis", _TEXT),
    ("key", _TEXT),
    ("file", _TEXT),
    ("line", _WHOLE),
    ("row", _WHOLE),
    ("event", _TEXT),
]

_Read = Callable[[Any, Any, Any, Any], Sequence[Any]]
"""From an element, its window, its timestamp and its pane to the values of its fields."""


def _key_as_text(key: Any) -> str | None:
    """Text that joins with the names of stored sketches."""
    odd = key is None or isinstance(key, bytes)
    return as_text(key if odd else key_text(key))


def _read_letter(letter: Any, *_: Any) -> Sequence[Any]:
    if isinstance(letter, BadRow):
        return letter.reason, None, None, letter.file, letter.line, None, letter.text
    if isinstance(letter, rejects.Rejected):
        return letter.reason, letter.axis, letter.key, None, None, letter.row, letter.event
    raise SketchError(f"PlainRows expected a dead letter, not {letter!r:.200}")


class _ReadSketch:
    """A sketch's row. Its bytes keep the record of its origin wherever a later sum may need it."""

    def __init__(self, sketches: beam.PCollection) -> None:
        self._presumption = origins.Presumption(upstream.groupings(sketches))
        self._stream = not sketches.is_bounded

    def __call__(self, element: Any, window: Any, timestamp: Any, pane: Any) -> Sequence[Any]:
        _, key, value = graph.split_key(element)

        def stored(sketch: Sketch) -> bytes:
            if (origin := origin_of(sketch)) in (None, COMBINED, MIXED):
                origin = None
                with contextlib.suppress(SketchError):  # Nothing is being added up here.
                    origin = self._presumption.origin(sketch, key, window, timestamp, pane)
            needed = origin is not None and (origin.may_repeat or self._stream)
            return bytes_with_origin(sketch, origin if needed else None)

        data = value.encode(stored) if isinstance(value, Joined) else stored(value)
        return *rows.place(plain_key(key), window, pane).values(), value.kind, data


def _read_row(names: list[str], row: Any, *_: Any) -> Sequence[Any]:
    return [read_field(row, name) for name in names]


def _layout(pcoll: beam.PCollection) -> tuple[rows.Fields, _Read | None]:
    """These elements' fields, and how to read them unless they are sketches.

    An untyped step is taken to pass on what it is given.
    """
    hint = pcoll.element_type
    pair = graph.pair_types(pcoll)
    if pcoll.tag == rejects.REJECTED_TAG or graph.has_type(hint, BadRow, rejects.Rejected):
        return _LETTER_FIELDS, _read_letter
    noted = upstream.is_ours(pcoll) or get_note(pcoll, "sketches")
    if noted or graph.has_type(pair[1] if pair else hint, Sketch, Joined):
        place = [("key", rows.key_field_type(pcoll)), *rows.PLACE_FIELDS]
        return [*place, ("kind", str), ("sketch", bytes)], None
    if isinstance(hint, RowTypeConstraint) or RowTypeConstraint.from_user_type(hint):
        fields = named_fields_from_element_type(hint)
        return fields, functools.partial(_read_row, [name for name, _ in fields])
    untyped = hint in (None, Any, typehints.Any, object) or isinstance(
        hint, typehints.UnionConstraint
    )
    if (untyped or (pair and pair[1] == typehints.Any)) and not upstream.is_grouped(pcoll):
        layouts = [_layout(parent) for parent in upstream.parents(pcoll)]
        if len({tuple(name for name, _ in fields) for fields, _ in layouts}) == 1:
            return _shared_fields([dict(fields) for fields, _ in layouts]), layouts[0][1]
    raise SketchError(
        "PlainRows takes rows with a schema, dead letters or sketches, and cannot tell which of "
        "them this is: apply it sooner, or give the step before it a type with with_output_types"
    )


def _shared_fields(inputs: list[dict[str, Any]]) -> rows.Fields:
    """The types that all the inputs agree on, but for the key's, which a step may have changed."""
    return [
        (name, kind if name != "key" and all(each[name] == kind for each in inputs) else Any)
        for name, kind in inputs[0].items()
    ]


def _unwrapped(hint: Any) -> tuple[Any, bool]:
    """A field's type without its None, and whether it is never None."""
    options = get_args(hint) if typehints.is_nullable(convert_to_beam_type(hint)) else (hint,)
    kinds = [kind for kind in options if kind is not type(None)]
    kind = kinds[0] if len(kinds) == 1 else Any
    return _PYTHON_TYPES.get(kind, kind), len(options) == 1


def _column(name: str, hint: Any, binary: bool) -> tuple[Any, Callable[[Any], Any]]:
    """A field's plain type, and what converts a value that is not None."""
    kind, required = _unwrapped(hint)
    if kind in (bool, int, float) or (kind is bytes and binary):
        return kind if required else rows.nullable(kind), kind
    text = str if required and kind in (str, bytes) else _TEXT
    return text, _key_as_text if name == "key" else as_text


class _FlattenFn(beam.DoFn):
    def __init__(self, read: _Read, converters: dict[str, Callable[[Any], Any]]) -> None:
        super().__init__()
        self._read, self._converters = read, converters

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[beam.Row]:
        fields = self._read(element, window, timestamp, pane)
        values = zip(self._converters.items(), fields, strict=True)
        yield beam.Row(**{name: None if v is None else plain(v) for (name, plain), v in values})


class PlainRows(beam.PTransform):
    """Turns answers, dead letters or sketches into flat rows that Beam's sinks can write.

    Numbers, bools and text stay as they are. A time becomes ISO 8601 text in UTC, bytes become
    base64, and a list or a record becomes JSON. A field whose type is not known while the graph
    is built, such as a key from a column, becomes text.

    Example:
        >>> sketch = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440))).update(60, 90)
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     answers = p | beam.Create([(("JFK", "UA"), sketch)]) | bs.RangeSum([(0, 360)])
        ...     _ = answers | bs.PlainRows() | beam.Map(lambda row: print(row.key, row.value))
        JFK,UA 30.0

    Args:
        binary: Keep bytes, such as a sketch's, as bytes. That suits Parquet, Avro and BigQuery,
            but not CSV or JSON.

    Returns:
        Applied to answers, rows with the same fields. Applied to dead letters, rows with
        `reason`, `axis`, `key`, `file`, `line`, `row` and `event`. Applied to sketches, rows with
        `key`, `window_start`, `window_end`, `pane`, `timing`, `kind` and `sketch`, its stored form.
        That keeps the record by which a merge of the rows counts each event once.

    Raises:
        SketchError: The graph does not show which of the three the input holds.
    """

    def __init__(self, *, binary: bool = False) -> None:
        super().__init__()
        self._binary = binary

    @staticmethod
    def bigquery_schema(plain: beam.PCollection) -> dict[str, list[dict[str, str]]]:
        """Describe plain rows as a BigQuery table, without contacting BigQuery.

        Args:
            plain: The output of `PlainRows`.

        Returns:
            A schema in the form that `WriteToBigQuery` takes.

        Raises:
            SketchError: The rows are not plain.
        """
        hint = plain.element_type
        named = named_fields_from_element_type(hint) if isinstance(hint, RowTypeConstraint) else []
        columns = [(name, *_unwrapped(kind)) for name, kind in named]
        if not columns or any(kind not in _BIGQUERY_TYPES for _, kind, _ in columns):
            raise SketchError("these rows are not plain: apply PlainRows first")
        modes = ("NULLABLE", "REQUIRED")
        return {
            "fields": [
                {"name": name, "type": _BIGQUERY_TYPES[kind], "mode": modes[required]}
                for name, kind, required in columns
            ]
        }

    def expand(self, pcoll: beam.PCollection) -> beam.PCollection:
        graph.refuse_outputs("PlainRows", pcoll)
        if not isinstance(pcoll, beam.PCollection):
            raise SketchError(f"PlainRows takes one PCollection, not {with_article(type(pcoll))}")
        fields, read = _layout(pcoll)
        columns = {name: _column(name, hint, self._binary) for name, hint in fields}
        schema = RowTypeConstraint.from_fields([(name, c[0]) for name, c in columns.items()])
        converters = {name: column[1] for name, column in columns.items()}
        flatten = _FlattenFn(read or _ReadSketch(pcoll), converters)
        return pcoll | "Plain" >> beam.ParDo(flatten).with_output_types(schema)
