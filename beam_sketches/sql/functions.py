"""The SQL functions, on plain values. In SQL a sketch is bytes, in its stored form."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from beam_sketches.errors import SketchError, with_article
from beam_sketches.intake.outcomes import Refusal
from beam_sketches.intake.placing import Intake
from beam_sketches.intake.single_events import EventCheck
from beam_sketches.model.columns import Columns
from beam_sketches.sketches.answers.queries import QueryKind, Takes, queries_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.loading import from_bytes
from beam_sketches.sql import typed_answers

# A join asks the same sketch many queries in a row.
_decode = functools.lru_cache(maxsize=4)(from_bytes)


class SqlEvents:
    """Reads a function's arguments as events. Their number says which columns they are."""

    def __init__(self, template: Sketch, columns: Columns | None, clip: bool) -> None:
        lo, hi = ([f"{axis}_{end}" for axis in template.domain] for end in ("lo", "hi"))
        forms = [columns] if columns else [Columns(lo), Columns(lo, hi), Columns(lo, hi, "weight")]
        self._template = template
        self._forms = {
            len(form.names): (
                form.names,
                Intake.of(template, form, clip),
                EventCheck(template, form, clip),
            )
            for form in forms
        }

    def _form(self, count: int) -> tuple[Sequence[str], Intake, EventCheck]:
        if count not in self._forms:
            wanted = " or ".join(f"({', '.join(form[0])})" for form in self._forms.values())
            raise SketchError(f"an event's arguments are {wanted}, but {count} were given")
        return self._forms[count]

    def build(self, *columns: Any) -> bytes:
        """The sketch of a group, from a whole column for each argument."""
        names, intake, _ = self._form(len(columns))
        sketch, table = self._template.empty_copy(), dict(zip(names, columns, strict=True))
        for outcome in intake.place_batch((None, table, 0, None)):
            if isinstance(outcome, Refusal):
                raise outcome.error()
            sketch.update(outcome.events)
        return sketch.to_bytes()

    def fault(self, *values: Any) -> str | None:
        """Why one event would be refused, or None."""
        names, _, check = self._form(len(values))
        if (letter := check.fault(dict(zip(names, values, strict=True)))) is None:
            return None
        return letter.reason if letter.axis is None else f"axis {letter.axis!r}: {letter.reason}"


def merge_stored(stored: Iterable[bytes]) -> bytes | None:
    """The sum of some sketches. Like SQL's own SUM, it is NULL if there are none."""
    sketches = map(from_bytes, stored)
    first = next(sketches, None)
    return None if first is None else functools.reduce(Sketch.merge, sketches, first).to_bytes()


class SqlQuery:
    """One query as a function.

    Attributes:
        columns: The names and types of its result's fields.
        is_scalar: Whether it gives one row, and so need not be a table function.
    """

    def __init__(self, template: Sketch, query: QueryKind, options: Mapping[str, Any]) -> None:
        self._query, self._options = query, options
        self.columns = typed_answers.answer_columns(template, query.method)
        self.is_scalar = typed_answers.gives_one_estimate(template, query.method)

    def rows(self, stored: bytes | None, *given: Any) -> Iterator[dict[str, Any]]:
        """The answer's rows. A NULL argument gives none."""
        if stored is None or any(value is None for value in given):
            return iter(())
        sketch = _decode(bytes(stored))
        arguments, keywords = _arguments(self._query, sketch, list(given))
        keywords = {**self._options, **keywords}
        return typed_answers.answer(sketch, self._query.method, arguments, keywords, self.columns)


def query_functions(template: Sketch, options: Mapping[str, Any]) -> dict[str, SqlQuery]:
    """A function for each query of the template, with those of the options that it takes."""
    functions, unused = {}, set(options)
    for name, query in queries_of(template).items():
        taken = typed_answers.keywords_of(template, name) & options.keys()
        functions[name] = SqlQuery(template, query, {key: options[key] for key in taken})
        unused -= taken
    if unused:
        raise SketchError(f"no query of {with_article(type(template))} takes {min(unused)!r}")
    return functions


def _arguments(
    query: QueryKind, sketch: Sketch, given: list[Any]
) -> tuple[Sequence[Any], dict[str, Any]]:
    """SQL's flat list of values, as a method's arguments and keywords."""
    ndim, takes = sketch.domain.ndim, query.takes
    if takes in (Takes.BOX, Takes.CELL) and given:
        if len(given) != (wanted := ndim * (2 if takes is Takes.BOX else 1)):
            raise SketchError(
                f"{query.method} takes a sketch and {wanted} more: a value for each of the axes "
                f"{list(sketch.domain)}, for each corner in turn; {len(given)} were given"
            )
        corners = [tuple(given[first : first + ndim]) for first in range(0, wanted, ndim)]
        return corners if ndim > 1 else given, {}
    if takes is Takes.SKETCH:
        return [_decode(bytes(other)) for other in given], {}
    if takes is Takes.SHARES:
        axis = {"axis": given.pop(0)} if given and isinstance(given[0], str) else {}
        return [list(map(float, given))], axis
    if takes is Takes.PIXELS and len(given) > 1:
        return [tuple(given)], {}
    return list(map(float, given)) if takes is Takes.NUMBER else given, {}
