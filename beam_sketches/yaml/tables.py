"""`WriteSketchTable` for Beam YAML, where a key with several parts is one row of CSV."""

import csv
from typing import Any

import apache_beam as beam

from beam_sketches.transforms import graph
from beam_sketches.transforms.aliases import Collections
from beam_sketches.transforms.io.sketch_tables import WriteSketchTable
from beam_sketches.yaml import sketch_rows


@beam.ptransform_fn
def write_sketch_table(
    sketches: Collections, path: str, keys: list[str] | None = None, shards: int = 1
) -> Collections:
    """Writes sketches to a table of Parquet files, with a row for each key and window.

    Args:
        sketches: Rows with the field `sketch`, and perhaps `key`.
        path: A folder.
        keys: A column's name for each part of the key. By default the key is one column, `key`.
        shards: The number of files for each window.

    Returns:
        A row with the `path` of each file.
    """
    write = WriteSketchTable(path, keys=keys, shards=shards)
    decoded = sketch_rows.from_rows(sketches)
    if isinstance(keys, list) and len(keys) > 1:
        decoded |= "SplitKey" >> beam.Map(_with_split_key)
    return decoded | write | "Rows" >> beam.Map(lambda path: beam.Row(path=str(path)))


def _with_split_key(element: Any) -> Any:
    _, key, sketch = graph.split_key(element)
    return (tuple(*csv.reader([key])), sketch) if isinstance(key, str) else element
