"""Sketches in DuckDB's SQL. Needs `pip install 'beam-sketches[duckdb]'`.

Python can give DuckDB only scalar functions, and those belong to the whole database. So each one
is registered under a private name, and what users call is a temporary macro in front of it. A
macro belongs to one connection, can be replaced, and can be an aggregate by calling `list`.
"""

import importlib.util
import uuid
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

if importlib.util.find_spec("duckdb") is None:
    raise ModuleNotFoundError(
        "beam_sketches.duckdb needs DuckDB: pip install 'beam-sketches[duckdb]'", name="duckdb"
    )

import duckdb

from beam_sketches.errors import SketchError
from beam_sketches.intake.arguments import ColumnNames, Template, checked_template, event_columns
from beam_sketches.model.domain import MAX_AXES
from beam_sketches.sketches.answers.queries import Takes
from beam_sketches.sketches.answers.result_rows import ESTIMATES, ONE_PLACE, Row
from beam_sketches.sql.functions import SqlEvents, SqlQuery, query_functions
from beam_sketches.sql.stored_sketches import merge_stored

__all__ = ["register_functions"]

_SQL_TYPES = {
    float: "DOUBLE",
    int: "BIGINT",
    datetime: "TIMESTAMPTZ",
    dict: "MAP(VARCHAR, VARCHAR)",
}

_MOST_ARGUMENTS = 2 * MAX_AXES + 3
"""A sketch, an axis's name, a query's own argument and two corners."""


def register_functions(
    connection: duckdb.DuckDBPyConnection,
    template: Template | None = None,
    *,
    prefix: str = "sketch",
    columns: ColumnNames | None = None,
    clip: bool = False,
    **options: object,
) -> list[str]:
    """Add temporary functions that merge and query sketches, and with a template build them.

    They are `sketch_merge(sketch)`, `sketch_build(lo, hi)`, `sketch_fault(lo, hi)`, and one for
    each query, such as `sketch_peak(sketch)`. A query also takes a list of sketches, which it reads
    as a `Timeline`. Nothing is stored in the database, and no extension is loaded.

    Example:
        >>> import duckdb
        >>> connection = duckdb.connect()
        >>> _ = register_functions(connection)
        >>> calls = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440))).update([5, 8], [9, 20])
        >>> connection.execute("SELECT sketch_peak(?).value", [calls.to_bytes()]).fetchall()
        [(2.0,)]

    Args:
        connection: Where to register them. A cursor is a connection of its own.
        template: An empty sketch of any kind, or its description as `from_dict` takes it. With
            one, a place in an answer has a typed field for each axis, as in Flink.
        prefix: The first word of their names. Functions that have these names are replaced.
        columns: A `Columns`, or a dict of its keywords. An event's arguments are then the columns
            that it names: those in `lo`, those in `hi`, and `weight`. Without it they are a `lo`
            for each axis; or that and a `hi` for each axis; or those and a weight.
        clip: Cut boxes to the domain rather than refuse those that reach outside.
        **options: Keywords such as `confidence` or `unit`, for each query that takes them.

    Returns:
        The functions' names.

    Raises:
        SketchError: The template is not an empty sketch, the columns do not fit it, or no query
            takes one of the options.
    """
    empty = None if template is None else checked_template(template)
    if empty is None and (columns is not None or clip):
        raise SketchError("columns and clip say how to build sketches, so they need a template")
    queries = query_functions(empty, options)
    events = None if empty is None else SqlEvents(empty, event_columns(columns, empty), clip)
    macros = _event_macros(connection, events, prefix)
    list_form = f"{prefix}_peak(list(sketch))"
    merge = _private(connection, lambda stored: merge_stored(stored or (), list_form), "BLOB")
    macros["merge"] = [f"(sketch) AS {merge}(list(sketch))"]
    macros |= {name: _query_macro(connection, query) for name, query in queries.items()}
    for name, forms in macros.items():
        name = _quoted(f"{prefix}_{name}")
        connection.execute(f"CREATE OR REPLACE TEMPORARY MACRO {name}{', '.join(forms)}")
    return [f"{prefix}_{name}" for name in macros]


def _event_macros(connection: Any, events: SqlEvents | None, prefix: str) -> dict[str, list[str]]:
    """The forms of `build` and `fault`."""

    def refuse(*_: Any) -> None:
        raise SketchError(
            f"{prefix}_build and {prefix}_fault need a template, which says what to build: call "
            "register_functions(connection, template)"
        )

    def build_each(groups: Any) -> Any:
        import pyarrow as pa

        assert events is not None
        built = [events.build(*rows.values.flatten()) if rows.is_valid else None for rows in groups]
        return pa.array(built, pa.large_binary())

    # Arrow hands a group's events over as whole columns.
    build = _private(connection, refuse if events is None else build_each, "BLOB", type="arrow")
    fault = _private(connection, refuse if events is None else events.fault, "VARCHAR")
    return {
        "build": [
            f"({a}) AS {build}(list(struct_pack({_named(a)})))"
            for a in _parameters(_MOST_ARGUMENTS)
        ],
        "fault": [f"({a}) AS {fault}({a})" for a in _parameters(_MOST_ARGUMENTS)],
    }


def _query_macro(connection: Any, query: SqlQuery) -> list[str]:
    """The forms of a query. One answer is a struct, and any number of them is a list of structs."""
    kind = query.kind
    fields = ", ".join(f"{_quoted(name)} {_SQL_TYPES[t]}" for name, t in query.columns.items())
    times = [name for name, type_ in query.columns.items() if type_ is datetime]

    def rows(*given: Any) -> list[Row] | None:
        found = query.rows(*given)
        for row in found or ():
            row.update((name, row[name].replace(tzinfo=UTC)) for name in times if row[name])
        return found

    ask = _private(connection, rows, f"STRUCT({fields})[]")
    has_corners = kind.within or kind.takes in (Takes.BOX, Takes.CELL)
    calls = _parameters(_MOST_ARGUMENTS if has_corners else 2)
    if kind.takes is not Takes.SHARES or kind.layout.on_axis:
        first = "[1]" * (kind.layout in (ESTIMATES, ONE_PLACE))
        return [f"({a}) AS {ask}({a}){first}" for a in calls]
    # As in DuckDB's own quantiles, one share has one answer and a list of shares has a list.
    forms = [f"(a0) AS {ask}(a0)"]
    for a in calls[1:]:
        listed = a.replace("a1", "a1 DOUBLE[]", 1)
        forms += [f"({a}) AS {ask}({a})[1]", f"({listed}) AS {ask}({a})"]
    return forms


def _private(connection: Any, function: Callable[..., Any], result: str, **settings: str) -> str:
    """Register a function of any arguments, NULLs included, under a new name."""
    name = f"_beam_sketches_{uuid.uuid4().hex}"
    connection.create_function(
        name, lambda *given: function(*given), None, result, null_handling="special", **settings
    )
    return name


def _parameters(most: int) -> list[str]:
    """A macro has no variable arguments, so it is defined once for each number of them."""
    return [", ".join(f"a{index}" for index in range(count + 1)) for count in range(most)]


def _named(parameters: str) -> str:
    return ", ".join(f"{name}_ := {name}" for name in parameters.split(", "))


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
