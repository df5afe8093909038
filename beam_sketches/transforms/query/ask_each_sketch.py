"""What the query transforms share: each sketch gives rows that keep its key, window and pane."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import named_fields_from_element_type

from beam_sketches.errors import SketchError
from beam_sketches.model.columns import column_names, read_field
from beam_sketches.model.keys import plain_key
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import graph, rows, upstream

Answers: TypeAlias = Iterator[dict[str, Any]]

Answerer: TypeAlias = Callable[[Sketch, Any, Any], Answers]
"""From a sketch, its window and any side input to the fields of its rows. It must pickle."""

KeyFields: TypeAlias = tuple[str, ...] | None
"""The fields that records were grouped by, as by `GroupBy(...).aggregate_field`, if known."""


def key_fields(records: beam.PCollection) -> KeyFields:
    """Read from the graph, since a record cannot tell its key from its other aggregates."""
    while not upstream.is_grouped(records) and (inputs := upstream.parents(records)):
        records = inputs[0]
    key = (graph.pair_types(records) or (None,))[0]
    if not upstream.is_grouped(records) or not isinstance(key, RowTypeConstraint):
        return None
    return tuple(name for name, _ in named_fields_from_element_type(key))


def key_and_sketch(element: Any, grouped_by: KeyFields) -> tuple[Any, Sketch]:
    """Split a sketch, a pair, or a record with one sketch. Several key fields give a tuple."""
    names = [] if isinstance(element, Sketch) else column_names(element)
    values = {name: read_field(element, name) for name in names}
    sketches = [name for name, value in values.items() if isinstance(value, Sketch)]
    if not sketches:
        return graph.split_key(element)[1:]
    if len(sketches) > 1:
        raise SketchError(
            f"a record has the sketches {sketches}: pick one first, as in "
            f"beam.Map(lambda row: (row.{names[0]}, row.{sketches[0]}))"
        )
    sketch = values.pop(sketches[0])
    known = grouped_by is not None and set(grouped_by) <= set(values)
    key = tuple(values[name] for name in (grouped_by or () if known else values))
    return (key if len(key) > 1 else key[0] if key else None), sketch


class _AnswerFn(beam.DoFn):
    def __init__(self, answer: Answerer, key_fields: KeyFields) -> None:
        super().__init__()
        self._answer, self._key_fields = answer, key_fields

    def process(
        self,
        element: Any,
        queries: Iterable[Any] | None,
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[beam.Row]:
        key, sketch = key_and_sketch(element, self._key_fields)
        place = rows.place(plain_key(key), window, pane)
        for fields in self._answer(sketch, window, queries):
            yield beam.Row(**place, **fields)


class Ask(beam.PTransform):
    """Applies `_answer` to each sketch."""

    _answer: Answerer
    _side_input: beam.PCollection | None = None

    def _fields(self, template: Sketch | None) -> rows.Fields:
        raise NotImplementedError

    def _check(self, template: Sketch) -> None:
        """Raise now what a sketch like this would raise on a worker."""
        list(self._answer(template, None, None))

    def expand(self, sketches: beam.PCollection) -> beam.PCollection:
        graph.check_sketches(self, sketches)
        for template in graph.known_templates(sketches):
            self._check(template)
        fields = self._fields(graph.common_template(sketches))
        # A list, since a singleton side input fails on a window with several panes.
        side = None if self._side_input is None else beam.pvalue.AsList(self._side_input)
        step = beam.ParDo(_AnswerFn(self._answer, key_fields(sketches)), side)
        return sketches | "Answer" >> step.with_output_types(
            rows.row_type(rows.key_field_type(sketches), fields)
        )
