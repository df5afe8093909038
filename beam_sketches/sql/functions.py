"""The SQL functions, on plain values. In SQL a sketch is bytes, in its stored form."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from beam_sketches.errors import SketchError, with_article
from beam_sketches.intake.outcomes import Refusal
from beam_sketches.intake.placing import Intake
from beam_sketches.intake.single_events import EventCheck
from beam_sketches.model.axes import CategoryAxis
from beam_sketches.model.columns import Columns
from beam_sketches.sketches.answers.difference import extent_of
from beam_sketches.sketches.answers.queries import QueryKind, Takes, queries_of
from beam_sketches.sketches.answers.result_rows import Row
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.loading import sketch_classes
from beam_sketches.sql import typed_answers
from beam_sketches.sql.query_arguments import corners_of, split_call
from beam_sketches.sql.stored_sketches import answerer_of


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


class SqlQuery:
    """One query as a function.

    Attributes:
        kind: Its declaration.
        columns: The names and types of its result's fields. Only a template names the axes.
    """

    def __init__(
        self, template: Sketch | None, kind: QueryKind, options: Mapping[str, Any]
    ) -> None:
        self.kind, self._options, self._has_template = kind, options, template is not None
        self.columns = (
            typed_answers.any_domain_columns(kind.layout)
            if template is None
            else typed_answers.answer_columns(template, kind.method)
        )

    def rows(self, stored: Any, *given: Any) -> list[Row] | None:
        """The answer's rows, from a sketch or a list of them. A NULL argument gives None."""
        kind = self.kind
        if any(value is None for value in given):
            return None
        if (answerer := answerer_of(stored, kind.method, has_corners=len(given) > 1)) is None:
            return None
        arguments, keywords, values = split_call(kind, answerer.domain.ndim, given)
        if any(argument is None for argument in arguments):
            return None
        names, required = _parameters(getattr(type(answerer), kind.method))
        keywords = {n: value for n, value in self._options.items() if n in names} | keywords
        if values and kind.within:
            keywords["lo"], keywords["hi"] = corners_of(kind, answerer.domain, values)
        elif values or kind.takes is Takes.CELL:
            arguments = corners_of(kind, answerer.domain, values)
        elif required and kind.takes is Takes.BOX:
            arguments = _whole_box(answerer)
        if len(arguments) < required:
            wanted = (kind.argument or kind.takes.name).lower()
            raise SketchError(f"{kind.method} needs its argument after the sketch: {wanted}")
        found: Iterator[Row] = (
            typed_answers.answer(answerer, kind.method, arguments, keywords, self.columns)
            if self._has_template
            else typed_answers.any_domain_answer(answerer, kind.method, arguments, keywords)
        )
        return list(found)


def query_functions(template: Sketch | None, options: Mapping[str, Any]) -> dict[str, SqlQuery]:
    """A function for each query of the template, or without one for those of every kind."""
    kinds = list(sketch_classes().values()) if template is None else [type(template)]
    functions, unused = {}, set(options)
    for cls in kinds:
        for name, query in queries_of(cls).items():
            functions[name] = SqlQuery(template, query, options)
            unused -= _parameters(getattr(cls, name))[0]
    if unused:
        whose = "" if template is None else f" of {with_article(type(template))}"
        raise SketchError(f"no query{whose} takes {min(unused)!r}")
    return functions


@functools.cache
def _parameters(method: Callable[..., Any]) -> tuple[frozenset[str], int]:
    """The names of a query's arguments, and how many of them have no default."""
    _, *parameters = inspect.signature(method).parameters.values()
    required = sum(each.default is each.empty for each in parameters)
    return frozenset(each.name for each in parameters), required


def _whole_box(answerer: Any) -> list[dict[str, Any]]:
    """The corners of everything, with any labels left out so that they are summed."""
    ends = zip(answerer.domain.items(), extent_of(answerer), strict=True)
    ordered = {name: pair for (name, axis), pair in ends if not isinstance(axis, CategoryAxis)}
    return [{name: pair[side] for name, pair in ordered.items()} for side in range(2)]
