"""Delta, Iceberg, Hudi and Spark folders, whose logs say which of their files are current."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from beam_sketches.errors import SketchError
from beam_sketches.storage import files

Partition = tuple[tuple[str, str], ...]
Current = dict[str, Partition]
"""The files that count, by their paths within the table, with any columns that the log holds."""

_DELTA_ACTIONS = ("add", "remove", "metaData", "protocol", "sidecar")
_DELTA_FEATURES = {"timestampNtz", "vacuumProtocolCheck", "typeWidening", "v2Checkpoint"}
_DELTA_FEATURES |= {"deletionVectors", "columnMapping", "variantType"}
"""Features that do not affect reading, or whose actual use `_delta` detects and refuses."""
_CHECKPOINT = re.compile(r"(\d{20})\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet")


class Unreadable(Exception):
    """A table uses a feature that is not supported here. The message names it."""


class Lake(NamedTuple):
    """A folder that is a table."""

    kind: str
    root: str
    list_current: Callable[[str], Current]

    def current(self) -> Current:
        """The files that make up the table now."""
        try:
            return self.list_current(self.root)
        except Unreadable as cause:
            reason = str(cause)
        except (LookupError, TypeError, ValueError, AttributeError, pa.ArrowException) as error:
            reason = f"a log that cannot be read ({type(error).__name__}: {error})"
        raise SketchError(
            f"{self.root}: this {self.kind} table has {reason}, so it is not the sum of its "
            "files: export its rows as plain Parquet"
        )


def lake_at(folder: str) -> Lake | None:
    """The table that a folder is the root of, if it is one."""
    for kind, notes, name, list_current in (
        ("Delta", "_delta_log", ".*", _delta),
        ("Iceberg", "metadata", r"v?\d+.*\.metadata\.json", _iceberg),
        ("Hudi", ".hoodie", ".*", _hudi),
        ("Spark streaming", "_spark_metadata", r"\d+(\.compact)?", _spark_stream),
    ):
        if any(re.fullmatch(name, found) for found in _names(folder, notes)):
            return Lake(kind, folder, list_current)
    return None


def _names(folder: str, inner: str) -> list[str]:
    try:
        return files.list_folder(files.join(folder, inner)) or []
    except OSError:  # The caller may have no right to list what lies above the files.
        return []


def _json_lines(folder: str, name: str) -> list[Any]:
    lines = files.read(files.join(folder, name)).splitlines()
    return [json.loads(line) for line in lines if line.startswith(b"{")]


def _beneath(root: str) -> list[str]:
    """Every file's path within a folder, hidden ones too."""
    return [
        path[len(root) + 1 :].replace("\\", "/") for path in files.beneath(root, lambda _: True)
    ]


def _delta(root: str) -> Current:
    added: dict[str, Any] = {}
    latest: dict[str, Any] = {"protocol": {}, "metaData": {}}
    for actions in _delta_commits(files.join(root, "_delta_log")):
        for action in (action["remove"] for action in actions if action.get("remove")):
            added.pop(unquote(action["path"]), None)
        added |= {unquote(a["add"]["path"]): a["add"] for a in actions if a.get("add")}
        latest |= {name: a[name] for a in actions for name in _DELTA_ACTIONS[2:] if a.get(name)}
    features = set(latest["protocol"].get("readerFeatures") or ()) - _DELTA_FEATURES
    if features or "sidecar" in latest or latest["protocol"].get("minReaderVersion", 1) > 3:
        raise Unreadable(f"newer features than this release knows {sorted(features)}")
    settings = dict(latest["metaData"].get("configuration") or ())
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise Unreadable("mapped column names")
    if any(action.get("deletionVector") for action in added.values()):
        raise Unreadable("deletion vectors")
    if any(re.match(r"/|\w+:/", path) for path in added):
        raise Unreadable("files that lie outside its folder")
    return {
        path: tuple((k, v or "") for k, v in dict(action.get("partitionValues") or ()).items())
        for path, action in added.items()
    }


def _delta_commits(log: str) -> Iterator[list[Any]]:
    """The actions of the last whole checkpoint, and then of each later commit."""
    names = files.list_folder(log) or []
    parts: dict[tuple[int, int], list[str]] = {}
    for match in filter(None, map(_CHECKPOINT.fullmatch, names)):
        parts.setdefault((int(match[1]), int(match[2] or 1)), []).append(match[0])
    version, count = max((key for key in parts if len(parts[key]) == key[1]), default=(-1, 0))
    for name in parts.get((version, count), ()):
        with files.open_file(files.join(log, name)) as file:
            checkpoint = pq.ParquetFile(file)
            # Its removals are only tombstones, and its statistics can be large.
            wanted = ["add.path", "add.partitionValues", "add.deletionVector", *_DELTA_ACTIONS[2:]]
            yield checkpoint.read(wanted, use_threads=False).to_pylist()
    last = max(int(name[:20]) for name in names if re.match(r"\d{20}\.(json$|checkpoint)", name))
    for number in range(version + 1, last + 1):
        if (name := f"{number:020}.json") not in names:
            raise Unreadable(f"no commit {number} in its log, or a checkpoint of a newer kind")
        yield _json_lines(log, name)


def _iceberg(root: str) -> Current:
    """All the data files. Refuses a table whose latest snapshot is not exactly those."""
    numbered = (re.fullmatch(r"v?(\d+).*\.metadata\.json", n) for n in _names(root, "metadata"))
    name = max(filter(None, numbered), key=lambda match: int(match[1]))[0]
    table = json.loads(files.read(files.join(files.join(root, "metadata"), name)))
    snapshots = {shot["snapshot-id"]: shot["summary"] for shot in table.get("snapshots", ())}
    summary = snapshots.get(table.get("current-snapshot-id"), {})
    data = [path for path in _beneath(root) if re.fullmatch(r"data/(.*/)?[^./][^/]*", path)]
    deletes = int(summary.get("total-delete-files", 0))
    if int(summary.get("total-data-files", -1)) != len(data) or deletes:
        raise Unreadable("overwritten, deleted or unlisted rows")
    schemas = table.get("schemas", ())
    columns = {(field["id"], field["name"]) for schema in schemas for field in schema["fields"]}
    if len({name for _, name in columns}) < len(columns):
        raise Unreadable("a column name that has had two meanings")
    return dict.fromkeys(data, ())


def _hudi(root: str) -> Current:
    """All the data files. Refuses a table with several versions of one, or an unfinished one."""
    paths = _beneath(root)
    timeline = [path for path in paths if re.fullmatch(r"\.hoodie/(timeline/)?\d+[^/]*", path)]
    done = {re.findall(r"\d+", path)[0] for path in timeline if path.endswith("commit")}
    data = [p for p in paths if not re.search(r"(^|/)(\.hoodie|_)|\.crc$", p)]
    versions = [re.fullmatch(r"(.*)_[-\d]+_(\d+)\.parquet", path) for path in data]
    groups = {version[1] for version in versions if version and version[2] in done}
    if len(groups) < len(data) or any("replacecommit" in path for path in timeline):
        raise Unreadable("updated, replaced or unfinished rows")
    return dict.fromkeys(data, ())


def _spark_stream(root: str) -> Current:
    """The files that the log lists, matched by name in case the folder was moved.

    A retried task leaves files that are not listed.
    """
    log = files.join(root, "_spark_metadata")
    batches = (name for name in _names(root, "_spark_metadata") if name[0].isdigit())
    listed = {
        unquote(entry["path"]).rpartition("/")[2]
        for name in batches
        for entry in _json_lines(log, name)
    }
    return {path: () for path in _beneath(root) if path.rpartition("/")[2] in listed}
