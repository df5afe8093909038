import base64
import csv
import json
import os

import apache_beam as beam
import fastavro
import pandas as pd
import pyarrow.parquet as pq
import pytest
from apache_beam.io.gcp.bigquery_avro_tools import get_record_schema_from_dict_table_schema
from apache_beam.testing.util import assert_that
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
)
from apache_beam.typehints.schemas import named_fields_from_element_type

import beam_sketches as bs
from beam_sketches.testing import same_sketch
from tests.support.answer_rows import (
    DAY,
    SKETCHES,
    assert_rows,
    keyed_sketches,
)
from tests.support.beam_helpers import DOMAIN, TEMPLATE, sketch_of, stream_of

COLUMNS = bs.Columns("lo", "hi", key="site", timestamp="at")
HOUR = {"window_start": "2024-03-01T12:00:00Z", "window_end": "2024-03-01T13:00:00Z"}


def every_kind(p, folder):
    """Each kind of input as plain rows, with fields that its one row must have."""
    (events := folder / "events.csv").write_text("lo,hi\nx,3\n")
    _, bad_rows = p | bs.ReadBoxes(events, DOMAIN, bs.Columns("lo", "hi"), dead_letters=True)
    records = [{"site": "007", "at": 1_709_294_400, "lo": lo, "hi": 10} for lo in (0, 20)]
    build = bs.BuildSketch.PerKey(
        TEMPLATE, columns=COLUMNS, window=FixedWindows(3600), dead_letters=True
    )
    sketches, rejected = p | beam.Create(records) | build
    stored = base64.b64encode(sketch_of([bs.Box(0, 10)]).to_bytes()).decode()
    bare = p | "Bare" >> beam.Create([sketch_of([bs.Box(0, 10)])])
    kinds = {
        "sums": (sketches | bs.RangeSum({"all": (0, 99)}), {"key": "007", "value": 10.0, **HOUR}),
        "top": (bare | bs.TopWavelets(1), {"key": None, "window_start": None, "rank": 0}),
        "any": (sketches | bs.Query(lambda _: [1, "a"]), {"value": None, "result": '[1, "a"]'}),
        "compared": (
            sketches | bs.CompareSketches() | beam.Filter(lambda r: r.missing == "right"),
            HOUR,
        ),
        "sketches": (sketches, {"key": "007", "kind": "wavelet", "sketch": stored, **HOUR}),
        "rejected": (rejected, {"key": "007", "event": json.dumps(records[1]), "line": None}),
        "bad_rows": (bad_rows, {"file": str(events), "line": 2, "event": "x,3", "key": None}),
    }
    return {name: (rows | name >> bs.PlainRows(), row) for name, (rows, row) in kinds.items()}


def _avro(path):
    with path.open("rb") as file:
        return list(fastavro.reader(file))


SINKS = {
    "parquet": (beam.io.WriteToParquet, lambda path: pq.read_table(path).to_pylist()),
    "avro": (beam.io.WriteToAvro, _avro),
    "csv": (
        lambda path: beam.io.WriteToCsv(path),
        lambda path: list(csv.DictReader(path.read_text().splitlines())),
    ),
    "json": (
        lambda path: beam.io.WriteToJson(path, orient="records", lines=True),
        lambda path: [json.loads(line) for line in path.read_text().splitlines() if line],
    ),
}


@pytest.mark.parametrize("sink", SINKS)
@pytest.mark.slow
def test_beams_own_sinks_write_every_kind(pipeline, tmp_path, sink):
    new_pandas = int(pd.__version__.split(".")[0]) > 2
    if sink in ("csv", "json") and new_pandas and "NEEDS_TEXT_SINKS" not in os.environ:
        pytest.skip("Beam's sink needs an older pandas: run `make test-sinks`")
    write, read = SINKS[sink]
    with pipeline() as p:
        kinds = every_kind(p, tmp_path)
        for name, (rows, _) in kinds.items():
            whole = rows | f"Whole {name}" >> beam.WindowInto(GlobalWindows())
            whole | f"Write {name}" >> write(str(tmp_path / name))
    for name, (_, expected) in kinds.items():
        (row,) = (row for path in tmp_path.glob(f"{name}-*") for row in read(path))
        if sink == "csv":
            expected = {key: "" if value is None else str(value) for key, value in expected.items()}
        assert {key: row[key] for key in expected} == expected


@pytest.mark.slow
def test_a_bigquery_schema_follows_offline(pipeline, tmp_path):
    """Beam's load jobs turn a table's schema into Avro's, which must then hold the rows."""

    def loads(schema):
        avro = get_record_schema_from_dict_table_schema("row", schema)

        def match(rows):
            (row,) = rows
            assert fastavro.validate(
                {f["name"]: getattr(row, f["name"]) for f in schema["fields"]}, avro
            )

        return match

    with pipeline() as p:
        schemas = {}
        for name, (rows, _) in every_kind(p, tmp_path).items():
            schemas[name] = bs.PlainRows.bigquery_schema(rows)
            assert_that(rows, loads(schemas[name]), label=f"Check {name}")
        with pytest.raises(bs.SketchError, match="apply PlainRows first"):
            bs.PlainRows.bigquery_schema(p | "Raw" >> (beam.Create([TEMPLATE]) | bs.RangeSum()))
    fields = {field["name"]: (field["type"], field["mode"]) for field in schemas["top"]["fields"]}
    assert [fields[name] for name in ("key", "rank", "value", "complete")] == [
        ("STRING", "NULLABLE"),
        ("INT64", "REQUIRED"),
        ("FLOAT64", "REQUIRED"),
        ("BOOL", "REQUIRED"),
    ]


def test_binary_rows_hold_sketches_that_load(pipeline):
    with pipeline() as p:
        rows = keyed_sketches(p) | bs.PlainRows(binary=True)
        assert dict(named_fields_from_element_type(rows.element_type))["key"] is str
        loaded = rows | beam.Map(lambda row: (row.key, bs.from_bytes(row.sketch)))
        assert_that(loaded, same_sketch(SKETCHES))


def test_dead_letters_of_both_kinds_can_share_a_sink(pipeline, tmp_path):
    (events := tmp_path / "events.csv").write_text("lo,hi\nx,3\n")
    with pipeline() as p:
        _, bad_rows = p | bs.ReadBoxes(events, DOMAIN, bs.Columns("lo", "hi"), dead_letters=True)
        _, rejected = (
            p | beam.Create([bs.Box(9, 0)]) | bs.BuildSketch.Globally(TEMPLATE, dead_letters=True)
        )
        rows = (bad_rows, rejected) | beam.Flatten() | beam.Reshuffle() | bs.PlainRows()
        assert_rows(rows, lambda row: (row.line, row.axis), [(2, None), (None, "x0")], "letters")


def test_stored_sketches_and_a_streams_late_pieces_are_recognised(pipeline, tmp_path):
    TEMPLATE.save(path := tmp_path / "one.sketch")
    with pipeline() as p:
        assert_rows(
            p | bs.ReadSketches(path) | bs.PlainRows(), lambda row: row.kind, ["wavelet"], ""
        )
    build = bs.BuildSketch.Globally(DAY, window=FixedWindows(86_400), along="at", dead_letters=True)
    _, rejected = pipeline(streaming=True) | stream_of([]) | build
    assert "reason" in dict(
        named_fields_from_element_type((rejected | bs.PlainRows()).element_type)
    )


def test_elements_of_no_known_kind_are_refused(pipeline):
    with pytest.raises(bs.SketchError, match="cannot tell which"):
        pipeline() | beam.Create([1]) | bs.PlainRows()
