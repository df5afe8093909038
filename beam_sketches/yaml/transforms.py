"""The library's transforms, with plain data for arguments and plain rows between them."""

import inspect
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any, TypeAlias

import apache_beam as beam

from beam_sketches.errors import SketchError
from beam_sketches.intake.arguments import checked_template
from beam_sketches.model.aliases import PlainData
from beam_sketches.model.columns import as_columns
from beam_sketches.model.time.lengths import read_length
from beam_sketches.sketches.answers.queries import Takes, method_of, queries_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.sql import typed_answers
from beam_sketches.storage import files
from beam_sketches.storage.families import key_text
from beam_sketches.transforms import graph, rows, upstream
from beam_sketches.transforms.aliases import Collections
from beam_sketches.transforms.build.build_sketch import BuildSketch
from beam_sketches.transforms.io.plain_rows import PlainRows
from beam_sketches.transforms.io.read_boxes import ReadBoxes
from beam_sketches.transforms.io.read_sketches import ReadSketches
from beam_sketches.transforms.io.sketch_files import WriteSketches
from beam_sketches.transforms.merge.joined import Joined
from beam_sketches.transforms.merge.merge_sketches import MergeSketches
from beam_sketches.transforms.query.ask_each_sketch import Ask
from beam_sketches.yaml import config, sketch_rows

Setting: TypeAlias = Any
"""A value from a YAML file: text, a number, a bool, or a list or mapping of them."""


def _with_errors(good: beam.PCollection, bad: beam.PCollection, name: str) -> Collections:
    return {"good": good, name: bad | "PlainErrors" >> PlainRows()}


@beam.ptransform_fn
def read_boxes(
    begin: Collections,
    path: Setting,
    template: PlainData,
    columns: PlainData,
    window: Setting = None,
    error_handling: Setting = None,
    **options: Setting,
) -> Collections:
    """Reads events from CSV, TSV, JSON Lines, Parquet or BED files, for BuildSketch alone.

    Args:
        begin: The pipeline.
        path: A file, glob or folder, or a list of them.
        template: The sketch that will be built, whose axes decide how columns are read.
        columns: The columns `lo`, and if need be `hi`, `weight`, `key` and `timestamp`.
        window: The windows for the times in the `timestamp` column.
        error_handling: `output` names an output for bad rows, which otherwise fail the job.
        **options: Further keywords of `beam_sketches.ReadBoxes`, such as `timezone`.

    Returns:
        Batches of events.
    """
    config.check_options(ReadBoxes, options)
    errors = config.error_output(error_handling)
    read = begin | ReadBoxes(
        path,
        checked_template(template),
        columns,
        window=config.read_window(window),
        dead_letters=errors is not None,
        **options,
    )
    return read if errors is None else _with_errors(read.accepted, read.rejected, errors)


@beam.ptransform_fn
def build_sketch(
    events: Collections,
    template: PlainData,
    columns: Setting = None,
    window: Setting = None,
    longest: Setting = None,
    error_handling: Setting = None,
    **options: Setting,
) -> Collections:
    """Builds a sketch for each key and window.

    Args:
        events: Rows, or what ReadBoxes gives.
        template: The sketch to build: `domain`, and if need be `kind`, `size` and `seed`.
        columns: For rows, the fields `lo`, and if need be `hi`, `weight`, `key` and `timestamp`.
        window: Windows in place of the input's, such as `{type: fixed, size: 1d}`.
        longest: Under `along`, how long a window waits for events that reach back into it.
        error_handling: `output` names an output for bad events, which otherwise fail the job.
        **options: Further keywords of `beam_sketches.BuildSketch`, such as `clip` or `along`.

    Returns:
        A row for each sketch, whose field `sketch` holds its stored form in base64.
    """
    config.check_options(BuildSketch.PerKey, options)
    errors = config.error_output(error_handling)
    keyed = graph.pair_types(events) is not None or (columns and as_columns(columns).key)
    built = events | (BuildSketch.PerKey if keyed else BuildSketch.Globally)(
        template,
        columns=columns,
        window=config.read_window(window),
        longest=None if longest is None else read_length("longest", longest),
        dead_letters=errors is not None,
        **options,
    )
    if errors is None:
        return sketch_rows.to_rows(built)
    return _with_errors(sketch_rows.to_rows(built.accepted), built.rejected, errors)


@beam.ptransform_fn
def merge_sketches(
    sketches: Collections, globally: bool = False, **options: Setting
) -> Collections:
    """Adds up the sketches of each key and window.

    Args:
        sketches: Rows with the field `sketch`, and perhaps `key`.
        globally: Drop the keys, and so add up all the sketches of a window.
        **options: Further keywords of `beam_sketches.MergeSketches`, such as `fanout`, or
            `times: join` to keep hours side by side when they are rolled up to a day.

    Returns:
        Rows like BuildSketch's.
    """
    config.check_options(MergeSketches, options)
    config.check_switch("globally", globally)
    decoded = sketch_rows.from_rows(sketches)
    keyed = not globally and graph.pair_types(decoded) is not None
    merge = MergeSketches.PerKey if keyed else MergeSketches.Globally
    return sketch_rows.to_rows(decoded | merge(**options))


@beam.ptransform_fn
def query_sketch(
    sketches: Collections,
    query: str,
    cases: Setting = None,
    template: Setting = None,
    **arguments: Setting,
) -> Collections:
    """Asks each sketch a query.

    Args:
        sketches: Rows with the field `sketch`, and perhaps `key`.
        query: The name of a sketch's query, such as `range_sum`, `peak` or `hotspots`.
        cases: To ask it several times, a mapping from a name to the arguments of each.
        template: What the sketches are like, if they were not built in this pipeline.
        **arguments: The query's own, such as `lo`, `hi` and `confidence`, for every case.

    Returns:
        Rows with `key`, the window, `query_id`, any place that was found, and `value`, `lower`
        and `upper`.
    """
    found = sketch_rows.upstream_template(sketches) if template is None else template
    if found is None:
        raise SketchError("these sketches were built elsewhere, so give their template")
    cases = {query: {}} if cases is None else cases
    if not isinstance(cases, Mapping) or not all(isinstance(c, Mapping) for c in cases.values()):
        raise SketchError(f"cases must map each name to the query's arguments, not {cases!r}")
    asked = {str(name): {**arguments, **case} for name, case in cases.items()}
    ask = _AskByName(
        checked_template(found), query, asked, bool(upstream.noted(sketches, "joined"))
    )
    return sketch_rows.from_rows(sketches) | "Ask" >> ask | PlainRows()


class _AskByName(Ask):
    def __init__(
        self, template: Sketch, query: str, cases: dict[str, dict[str, Any]], joined: bool
    ) -> None:
        super().__init__()
        signature = inspect.signature(method_of(template, query))
        if queries_of(template)[query].takes is Takes.SKETCH:
            raise SketchError(f"{query} needs a second sketch, so ask it in Python")
        for arguments in cases.values():
            try:
                signature.bind(**arguments)
            except TypeError as error:
                takes = ", ".join(signature.parameters)
                raise SketchError(f"{query} takes {takes}: {error}") from None
        self._columns = columns = typed_answers.answer_columns(template, query)
        single = typed_answers.gives_one_estimate(template, query)

        def answer(sketch: Sketch, window: Any, side: Any) -> Iterator[dict[str, Any]]:
            for name, arguments in cases.items():
                found = list(typed_answers.answer(sketch, query, (), arguments, columns))
                if single and len(found) != 1:
                    raise SketchError(f"{query} takes one place here: for several, use cases")
                yield from ({"query_id": name, **row} for row in found)

        self._answer = answer
        # Sketches that come as rows have no known template for `Ask` to try the query on.
        like: Any = Joined([template], None) if joined else template
        self._check(like)

    def _fields(self, template: Sketch | None) -> rows.Fields:
        # A row's schema has no type for a datetime. PlainRows will make it text.
        types = {float: rows.nullable(float), int: rows.nullable(int), datetime: Any}
        return [("query_id", str), *((name, types[kind]) for name, kind in self._columns.items())]


@beam.ptransform_fn
def read_sketches(begin: Collections, path: str, window: Setting = None) -> Collections:
    """Reads the files of WriteSketches, of the library or of the command.

    Args:
        begin: The pipeline.
        path: A file, a folder or a glob.
        window: The files' windows. Only files that are not local need it.

    Returns:
        Rows like BuildSketch's.
    """
    read = begin | ReadSketches(path, window=config.read_window(window))
    # Whether files have keys is known by now only if they are local.
    if graph.pair_types(read) is None and not files.is_url(path):
        return sketch_rows.to_rows(read | beam.Map(_sketch_of).with_output_types(Sketch))
    pair = beam.typehints.Tuple[rows.nullable(str), Sketch]
    return sketch_rows.to_rows(read | beam.Map(_pair_of).with_output_types(pair))


def _pair_of(element: Any) -> tuple[Any, Sketch]:
    _, key, sketch = graph.split_key(element)
    return None if key is None else key_text(key), sketch


def _sketch_of(element: Any) -> Any:
    return graph.split_key(element)[2]


@beam.ptransform_fn
def write_sketches(sketches: Collections, path: str) -> Collections:
    """Writes each sketch to a file of its own.

    Args:
        sketches: Rows with the field `sketch`, and perhaps `key`.
        path: A folder, or a file for a single sketch with no key or window.

    Returns:
        A row with the `path` of each file.
    """
    paths = sketch_rows.from_rows(sketches) | WriteSketches(path)
    return paths | "Rows" >> beam.Map(lambda path: beam.Row(path=str(path)))
