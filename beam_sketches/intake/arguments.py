"""Checks the template and the columns that a transform or a function is given."""

import warnings
from collections.abc import Mapping
from typing import Any, TypeAlias

from beam_sketches.errors import SketchError
from beam_sketches.model.columns import Columns, as_columns
from beam_sketches.model.domain import Domain
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.core.templates import from_dict

Template: TypeAlias = Sketch | Mapping[str, Any]
"""An empty sketch, or one described as plain data, as `from_dict` takes it."""

ColumnNames: TypeAlias = Columns | Mapping[str, object]
"""A `Columns`, or a dict of its keywords."""

ELEMENT_LIMIT = 80 * 10**6
"""Dataflow's limit on one streaming value, in bytes."""


def checked_template(template: object) -> Sketch:
    """A private, empty sketch. Warns if a runner could refuse so large an element."""
    if isinstance(template, Mapping) and not isinstance(template, Domain):
        template = from_dict(template)
    if not isinstance(template, Sketch):
        raise SketchError(
            f"the template must be an empty sketch such as WaveletSketch(domain), not {template!r}"
        )
    if not template.is_empty:
        raise SketchError("the template must be empty: merge existing sketches with MergeSketches")
    if template.nbytes > ELEMENT_LIMIT:
        warnings.warn(
            f"a sketch of {template.nbytes:,} bytes may exceed a runner's element limit: Dataflow "
            "allows 80 MB for a streaming value, and a Flink record must fit its sort buffer",
            stacklevel=3,
        )
    return template.empty_copy()


def event_columns(columns: ColumnNames | None, template: Sketch) -> Columns | None:
    """Check the columns of a function whose engine does the grouping."""
    if columns is None:
        return None
    columns = as_columns(columns, template.domain)
    if columns.key or columns.timestamp:
        raise SketchError(
            "SQL or Flink decides keys and times, by GROUP BY or key_by and by its timestamps: "
            "leave key and timestamp out of columns"
        )
    return columns
