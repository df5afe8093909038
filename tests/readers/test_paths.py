"""Folders: partitions, and tables whose log says which files count."""

import json
import os
from pathlib import Path

import pyarrow as pa
import pytest

import beam_sketches as bs
from beam_sketches.readers.sources.paths import find_sources
from tests.support.file_fixtures import parquet, write_files

LINE = bs.Domain(x=bs.IntAxis(0, 100))
DATA = parquet({"x": [1]})


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def found(*patterns):
    return [source.label for source in find_sources(patterns)]


@pytest.mark.parametrize("content", [DATA, "x\n1\n", '{"x": 1}\n'], ids=["parquet", "csv", "json"])
def test_partition_folders_are_columns(read, content):
    name = "site=A%2FB/w=2/_k=__HIVE_DEFAULT_PARTITION__/x=9/part"
    columns = {"lo": "x", "weight": "w", "key": ["Site", "_k"]}
    assert read(content, LINE, columns, name) == ([("A/B", "", 1, 2, 2)], [])
    assert read(content, LINE, {"lo": "w"}, name).events == [(2, 3, 1)]
    assert read(content, LINE, {"lo": "x"}, name, where="w>2") == ([], [])
    with pytest.raises(bs.SketchError, match="found are 'x', 'site', 'w'"):
        read(content, LINE, {"lo": "y"}, name)


def test_a_writers_notes_are_not_data_but_its_partitions_are():
    write_files(dict.fromkeys(["t/_SUCCESS", "t/.a.crc", "t/_tmp/a", "t/_k=1/a", "t/b"], ""))
    assert found("t") == ["t/_k=1/a", "t/b"]


def add(path, **more):
    return {"add": {"path": path, "partitionValues": {}, **more}}


def write_delta(*commits, first=0):
    write_files(dict.fromkeys(["t/old.parquet", "t/p/new a.parquet", "t/failed.parquet"], DATA))
    for number, actions in enumerate(commits, first):
        write_files({f"t/_delta_log/{number:020}.json": "\n".join(map(json.dumps, actions))})


OVERWRITE = [
    add("p/new%20a.parquet", partitionValues={"k": "v", "n": None}),
    {"remove": {"path": "old.parquet"}},
]


def test_a_delta_table_is_its_current_files():
    write_delta([add("old.parquet")], OVERWRITE)
    for pattern in ("t", "t/", "t/p"):
        (source,) = find_sources([pattern])
        assert source.label == "t/p/new a.parquet"
        assert source.partition_values().items() >= {"k": "v", "n": ""}.items()
    assert found(".") == ["./t/p/new a.parquet"]
    assert found("t/old.parquet") == ["t/old.parquet"]
    with pytest.raises(bs.SketchError, match="no longer part of its Delta table"):
        found("t/**/*.parquet")
    os.remove("t/p/new a.parquet")
    with pytest.raises(bs.SketchError, match="lacks its file p/new a"):
        found("t")


def test_a_delta_log_starts_from_its_checkpoint():
    kind = pa.struct({"path": pa.string(), "partitionValues": pa.map_(pa.string(), pa.string())})
    adds = [{"path": name, "partitionValues": []} for name in ("old.parquet", "failed.parquet")]
    table = {
        "add": pa.array([*adds, None], kind),
        "protocol": [None, None, {"minReaderVersion": 1}],
    }
    write_delta(OVERWRITE, first=11)
    with pytest.raises(bs.SketchError, match="no commit 0"):
        found("t")
    write_files({f"t/_delta_log/{10:020}.checkpoint.parquet": parquet(table)})
    assert found("t") == ["t/failed.parquet", "t/p/new a.parquet"]


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (add("old.parquet", deletionVector={"cardinality": 1}), "deletion vectors"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "mapped column"),
        ({"protocol": {"minReaderVersion": 3, "readerFeatures": ["future"]}}, "newer features"),
        (add("s3://elsewhere/a.parquet"), "files that lie outside"),
        ({"add": {"size": 1}}, "a log that cannot be read"),
    ],
)
def test_what_only_deltas_own_engine_can_read_is_refused(action, message):
    write_delta([add("old.parquet")], [action])
    with pytest.raises(bs.SketchError, match=f"Delta table has {message}"):
        found("t")


def write_iceberg(version, data_files, delete_files):
    summary = {"total-data-files": str(data_files), "total-delete-files": str(delete_files)}
    table = {"current-snapshot-id": 7, "snapshots": [{"snapshot-id": 7, "summary": summary}]}
    write_files({f"t/metadata/v{version}.metadata.json": json.dumps(table)})


@pytest.mark.parametrize("counts", [(1, 0), (2, 1)])
def test_an_iceberg_table_is_read_only_while_it_is_the_sum_of_its_files(counts):
    write_files(dict.fromkeys(["t/data/a.parquet", "t/data/b.parquet", "t/metadata/s.avro"], DATA))
    write_iceberg(9, 2, 0)
    assert found("t") == found("t/data") == ["t/data/a.parquet", "t/data/b.parquet"]
    write_iceberg(10, *counts)
    for pattern in ("t", "t/data", "t/data/*.parquet"):
        with pytest.raises(bs.SketchError, match="Iceberg table has overwritten"):
            found(pattern)


@pytest.mark.parametrize(
    "more",
    ["p/f1-0_0-2-2_200.parquet", "p/.f1-0_100.log.1_0-1-1", "p/f2-0_0-1-1_300.parquet"],
    ids=["updated", "logged", "unfinished"],
)
def test_so_is_a_hudi_table(more):
    notes = [".hoodie/100.commit", ".hoodie/timeline/200_201.commit", ".hoodie/300.inflight"]
    names = [*notes, "p/.hoodie_partition_metadata", "p/f1-0_0-1-1_100.parquet"]
    write_files({f"t/{name}": DATA for name in names})
    assert found("t") == ["t/p/f1-0_0-1-1_100.parquet"]
    Path("t", more).touch()
    with pytest.raises(bs.SketchError, match="Hudi table has updated"):
        found("t")


def test_a_spark_streams_folder_is_the_files_that_its_batches_list():
    entry = json.dumps({"path": "file:///elsewhere/part-1.parquet", "action": "add"})
    write_files({"t/part-0.parquet": DATA, "t/part-1.parquet": DATA})
    write_files({"t/_spark_metadata/0": f"v1\n{entry}"})
    assert found("t") == ["t/part-1.parquet"]
