"""Sketches as plain rows and back, so that Beam YAML's own transforms can handle them."""

import base64
import binascii
from typing import Any

import apache_beam as beam
from apache_beam.typehints.schemas import named_fields_from_element_type

from beam_sketches.errors import CorruptSketch, SketchError
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.loading import from_bytes
from beam_sketches.transforms import graph, upstream
from beam_sketches.transforms.beam_internals import get_note
from beam_sketches.transforms.io.plain_rows import PlainRows
from beam_sketches.transforms.merge import joined


def to_rows(sketches: beam.PCollection) -> beam.PCollection:
    """`PlainRows`, with no `key` field where the sketches are known to have none."""
    rows = sketches | PlainRows()
    if graph.is_bare(sketches):
        rows |= "DropKey" >> beam.Select(*(name for name in _fields(rows) if name != "key"))
    return rows


def from_rows(rows: beam.PCollection) -> beam.PCollection:
    """The sketch in each row's field `sketch`, under its field `key` if it has one."""
    fields = _fields(rows)
    if "sketch" not in fields:
        raise SketchError(
            f"expected rows with a field 'sketch', as BuildSketch gives, not with {list(fields)}"
        )
    if "key" not in fields:
        return rows | "Decode" >> beam.Map(_sketch_in).with_output_types(Sketch)
    key = fields["key"] if fields["key"] in (str, int) else Any
    pair = beam.typehints.Tuple[key, Sketch]
    return rows | "Decode" >> beam.Map(_keyed_sketch_in).with_output_types(pair)


def upstream_template(pcoll: beam.PCollection) -> Sketch | None:
    """The template of a build that these rows come from, whatever steps lie between."""
    waiting, seen = [pcoll], set()
    for step in waiting:
        if isinstance(template := get_note(step, "template"), Sketch):
            return template
        if id(step) not in seen:
            seen.add(id(step))
            waiting += upstream.parents(step)
    return None


def _fields(rows: beam.PCollection) -> dict[str, Any]:
    try:
        return dict(named_fields_from_element_type(rows.element_type))
    except (TypeError, ValueError):
        raise SketchError(f"expected rows with a schema, not {rows.element_type}") from None


def _sketch_in(row: Any) -> Any:
    stored = row.sketch
    if not isinstance(stored, str | bytes):
        raise CorruptSketch(f"the field 'sketch' must be bytes or base64 text, not {stored!r:.80}")
    try:
        data = base64.b64decode(stored) if isinstance(stored, str) else stored
    except binascii.Error as error:
        raise CorruptSketch(f"the field 'sketch' is not base64 text: {error}") from None
    if data.startswith(joined.MAGIC):
        return joined.Joined.decode(data, from_bytes)
    return from_bytes(data)


def _keyed_sketch_in(row: Any) -> tuple[Any, Sketch]:
    return row.key, _sketch_in(row)
