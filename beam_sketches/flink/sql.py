"""Functions for Flink SQL and the Table API. There a sketch is BYTES, in its stored form."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import Any

from pyflink.common import Row
from pyflink.table import AggregateFunction, DataTypes, TableEnvironment
from pyflink.table.udf import udaf, udf, udtf

from beam_sketches.intake.arguments import ColumnNames, Template, checked_template, event_columns
from beam_sketches.sketches.answers.result_rows import ESTIMATES
from beam_sketches.sketches.base import Sketch
from beam_sketches.sql.functions import SqlEvents, SqlQuery, query_functions
from beam_sketches.sql.stored_sketches import Stored, merge_stored, read_sketch
from beam_sketches.transforms.combine import MergeFn

_SQL_TYPES = {float: DataTypes.DOUBLE, int: DataTypes.BIGINT, datetime: DataTypes.TIMESTAMP}


def register_functions(
    table_env: TableEnvironment,
    template: Template,
    *,
    prefix: str = "sketch",
    columns: ColumnNames | None = None,
    clip: bool = False,
    **options: object,
) -> list[str]:
    """Add temporary functions that build, merge and query sketches like `template`.

    They are `SKETCH_BUILD(lo, hi)`, `SKETCH_FAULT(lo, hi)`, `SKETCH_MERGE(sketch)`, and one for
    each query that the template answers, such as `SKETCH_RANGE_SUM(sketch, lo, hi)`.

    Example:
        >>> from pyflink.table import EnvironmentSettings, TableEnvironment
        >>> tables = TableEnvironment.create(EnvironmentSettings.in_streaming_mode())
        >>> template = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
        >>> register_functions(tables, template, prefix="calls")[:4]
        ['calls_build', 'calls_fault', 'calls_merge', 'calls_range_sum']

    Args:
        table_env: Where to register them, in streaming or in batch mode.
        template: An empty sketch of any kind, or its description as `from_dict` takes it.
        prefix: The first word of their names. Each template needs its own.
        columns: A `Columns`, or a dict of its keywords. An event's arguments are then the columns
            that it names: those in `lo`, those in `hi`, and `weight`. Without it they are a `lo`
            for each axis; or that and a `hi` for each axis; or those and a weight.
        clip: Cut boxes to the domain rather than refuse those that reach outside.
        **options: Keywords such as `confidence` or `unit`, for each query that takes them.

    Returns:
        The functions' names.

    Raises:
        SketchError: The template is not an empty sketch, the columns do not fit it, or none of
            its queries takes one of the options.
    """
    template = checked_template(template)
    events = _FlinkEvents(template, event_columns(columns, template), clip)
    stored = DataTypes.BYTES()
    functions = {
        "build": udaf(events.build, result_type=stored, func_type="pandas"),
        "fault": udf(events.fault, result_type=DataTypes.STRING()),
    }
    # Batch mode takes only vectorised aggregates, which in a stream would keep all their input.
    if table_env.get_config().get("execution.runtime-mode", "").upper() == "BATCH":
        functions["merge"] = udaf(_merge_all, result_type=stored, func_type="pandas")
    else:
        functions["merge"] = udaf(
            _MergeStored(), result_type=stored, accumulator_type=DataTypes.ARRAY(stored)
        )
    for name, query in query_functions(template, options).items():
        functions[name] = _query_function(name, query)
    for name, function in functions.items():
        table_env.create_temporary_system_function(f"{prefix}_{name}", function)
    return [f"{prefix}_{name}" for name in functions]


class _FlinkEvents(SqlEvents):
    """See `_plain` for why zones are dropped."""

    def build(self, *series: Any) -> bytes:
        plain = (s.dt.tz_localize(None) if hasattr(s.dtype, "tz") else s for s in series)
        return super().build(*plain)

    def fault(self, *values: Any) -> str | None:
        return super().fault(*map(_plain, values))


def _plain(value: Any) -> Any:
    """PyFlink gives a TIMESTAMP_LTZ as the time in UTC, but labels it with the session's zone."""
    return value.replace(tzinfo=None) if isinstance(value, datetime) else value


class _MergeStored(AggregateFunction):
    """Its accumulator is a list of one sketch or None, which PyFlink pickles."""

    def create_accumulator(self) -> list[Sketch | None]:
        return [None]

    def accumulate(self, accumulator: list[Sketch | None], stored: Stored | None) -> None:
        if stored is not None:
            self.merge(accumulator, [[read_sketch(stored)]])

    def retract(self, accumulator: list[Sketch | None], stored: Stored | None) -> None:
        if stored is not None:
            self.merge(accumulator, [[-read_sketch(stored)]])

    def merge(
        self, accumulator: list[Sketch | None], others: Iterable[list[Sketch | None]]
    ) -> None:
        accumulator[0] = MergeFn().merge_accumulators(each[0] for each in (accumulator, *others))

    def get_value(self, accumulator: list[Sketch | None]) -> bytes | None:
        return None if accumulator[0] is None else accumulator[0].to_bytes()


def _merge_all(series: Any) -> bytes | None:
    return merge_stored(series.dropna(), "SKETCH_MEAN(ARRAY_AGG(sketch))")


def _query_function(name: str, query: SqlQuery) -> Any:
    """A scalar function for one value with its interval, and else a table function."""

    def rows(*given: Any) -> Iterator[Row]:
        yield from (Row(*row.values()) for row in query.rows(*map(_plain, given)) or ())

    row = DataTypes.ROW([DataTypes.FIELD(n, _SQL_TYPES[t]()) for n, t in query.columns.items()])
    if query.kind.layout == ESTIMATES:
        return udf(lambda *given: next(rows(*given), None), result_type=row, name=name)
    # Given as a ROW, the fields would lose their names.
    fields = ", ".join(f"`{f.name.replace('`', '``')}` {f.data_type}" for f in row.fields)
    return udtf(rows, result_types=f"ROW<{fields}>", name=name)
