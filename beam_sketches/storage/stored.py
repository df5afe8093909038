"""Opens whatever a path holds: one sketch, a folder of them, or a table."""

import os
import re
from collections.abc import Sequence

from beam_sketches.errors import SketchError
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage import files, folders, table_layout
from beam_sketches.storage.drafts import is_draft
from beam_sketches.storage.families import SUFFIX
from beam_sketches.storage.stored_sketches import Family, StoredFamily, template_among

_LAKE_LOGS = re.compile(r"_delta_log|_spark_metadata|\.hoodie|.*\.metadata\.json")


def open_family(path: str) -> StoredFamily:
    """The family in a file or a folder."""
    return open_families([path])[0]


def open_families(paths: Sequence[str]) -> list[StoredFamily]:
    """The families in some files and folders. Files of rows that are named singly are one table.

    That is how a glob names a sink's files, and a pane in one may replace a pane in another.
    """
    listed = [(path, table_files(path)) for path in paths]
    loose = [path for path, rows in listed if rows == [path]]
    found = [open_table(loose)] if loose else []
    for path, rows in listed:
        if rows and rows != [path]:
            found.append(open_table(rows))
        elif not rows and not (loose and _is_empty_shard(path)):
            found.append(folders.Folder(path))
    return found


def open_table(paths: Sequence[str]) -> StoredFamily:
    """The table that these files make up."""
    from beam_sketches.storage.tables import Table  # Only a table is worth importing Arrow for.

    return Table(paths)


def members_of(path: str) -> Family:
    """The members of a family, in order. No sketch is read."""
    return open_family(path).members()


def first_template(path: str) -> Sketch:
    """An empty sketch like the first member of a family."""
    return template_among(next(iter(members_of(path).values())))


def table_files(path: str) -> list[str]:
    """The files of the table that a file, a folder or a glob names. Empty if it is no table."""
    if path == "-" or (path.endswith(SUFFIX) and not os.path.isdir(path)):
        return []
    if re.search(r"[*?[]", path) and not os.path.lexists(path):
        return _table_files_matching(path)
    names = files.list_folder(path)
    if names is None and (os.path.isfile(path) or (files.is_url(path) and files.exists(path))):
        return [path] if _is_table_file(path) else []
    if names is None and not files.is_url(path):
        return []
    if any(name.endswith(SUFFIX) and name[0] != "." for name in names or ()):
        if any(map(table_layout.parse_file_name, names or ())):
            raise SketchError(f"{path} holds both a table and files of sketches: keep them apart")
        return []

    def wanted(name: str) -> bool:
        if _LAKE_LOGS.fullmatch(name):
            raise SketchError(
                f"{path} is a table whose log says which of its files count, and that is not "
                "read: export its rows as plain Parquet"
            )
        return name[0] not in "._" and not name.startswith("beam-temp-") and not is_draft(name)

    found = files.beneath(path, wanted)
    if any(file.endswith(".parquet") for file in found):
        lines = [file for file in found if file.endswith((".jsonl", ".ndjson"))]
        return [file for file in found if file.endswith(".parquet")] + [*filter(_holds_rows, lines)]
    # Beam's sinks add no suffix unless they are asked to.
    return [file for file in found if not file.endswith(SUFFIX) and _holds_rows(file)]


def _table_files_matching(pattern: str) -> list[str]:
    matched = [path for path in files.find(pattern) if not folders.is_stray(path, pattern)]
    if any(path.endswith(SUFFIX) for path in matched):
        return []
    found: dict[str, None] = {}
    for path in (path for path in matched if "beam-temp-" not in path):
        inside = table_files(path) if os.path.isdir(path) else filter(_is_table_file, [path])
        found |= dict.fromkeys(inside)
    return list(found)


def _is_empty_shard(path: str) -> bool:
    """A sink of text leaves an empty file where a shard had no rows."""
    is_file = files.exists(path) if files.is_url(path) else os.path.isfile(path)
    if not is_file or path.endswith(SUFFIX):
        return False
    with files.open_file(path) as file:
        return not file.read(1)


def _is_table_file(path: str) -> bool:
    """A file that is named as Parquet counts even if it is damaged, so that reading it fails."""
    return path.endswith(".parquet") or _holds_rows(path)


def _holds_rows(path: str) -> bool:
    if not (files.is_url(path) or os.path.isfile(path)):  # Peeking into a pipe would spoil it.
        return False
    with files.open_file(path) as file:
        return file.read(4).startswith((b"PAR1", b"{"))
