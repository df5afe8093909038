"""Sketches as plain rows and back, so that Beam YAML's own transforms can handle them."""

import base64
import binascii
from typing import Any

import apache_beam as beam
from apache_beam.typehints.schemas import named_fields_from_element_type

from beam_sketches.errors import CorruptSketch, SketchError
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.loading import from_bytes
from beam_sketches.transforms import graph, lineage
from beam_sketches.transforms.beam_internals import get_note, set_note
from beam_sketches.transforms.io.plain_rows import PlainRows
from beam_sketches.transforms.windowing import rewindowing


def to_rows(sketches: beam.PCollection) -> beam.PCollection:
    """`PlainRows`, with no `key` field where the sketches are known to have none."""
    rows = sketches | PlainRows()
    if graph.has_type(sketches.element_type, Sketch):
        rows |= "DropKey" >> beam.Select(*(name for name in _fields(rows) if name != "key"))
    set_note(rows, "our_rows", True)
    return rows


def without_overlap(rows: beam.PCollection) -> beam.PCollection:
    """Of our rows in sliding windows that were windowed again, those that lie end to end.

    The step that made the rows read their windows, and would pass for one that kept them apart.
    """
    found = lineage.branches(rows)
    ours = [branch for branch in found if get_note(branch.source, "our_rows")]
    for branch in ours:
        branch.sees_overlap = False
    if not rewindowing.counts_overlap(ours):
        return rows
    rewindowing.counts_overlap(found)  # No later step will check the other sources.
    tiles = rewindowing.rejoined(rows, found, [branch.source for branch in found], "Rows")
    tiles.element_type = rows.element_type
    set_note(tiles, "tiled", True)
    return tiles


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
            waiting += lineage.parents(step)
    return None


def _fields(rows: beam.PCollection) -> dict[str, Any]:
    try:
        return dict(named_fields_from_element_type(rows.element_type))
    except (TypeError, ValueError):
        raise SketchError(f"expected rows with a schema, not {rows.element_type}") from None


def _sketch_in(row: Any) -> Sketch:
    stored = row.sketch
    if not isinstance(stored, str | bytes):
        raise CorruptSketch(f"the field 'sketch' must be bytes or base64 text, not {stored!r:.80}")
    try:
        return from_bytes(base64.b64decode(stored) if isinstance(stored, str) else stored)
    except binascii.Error as error:
        raise CorruptSketch(f"the field 'sketch' is not base64 text: {error}") from None


def _keyed_sketch_in(row: Any) -> tuple[Any, Sketch]:
    return row.key, _sketch_in(row)
