"""The names of a table's files and columns. docs/format/table.md describes them."""

import re

from beam_sketches.storage.families import SUFFIX, Member
from beam_sketches.storage.stored_sketches import Window

VERSION = 1
FOOTER_KEY = b"beam_sketches.table"
"""The entry in a Parquet footer that marks a file as ours, and lists its key columns."""

WINDOW_COLUMNS = ("window_start", "window_end")
SKETCH_COLUMN = "sketch"
PLAIN_KEY = "key"
"""The key's column in `PlainRows`, and in a table whose writer named none."""

_FILE_NAME = re.compile(
    r"(?P<window>all|[-0-9T.Z]+_[-0-9T.Z]+)(?:\.part-\d+-of-(?P<shards>\d+))?\.parquet"
)


def file_name(window: Window | None, shard: int = 0, shards: int = 1) -> str:
    """The name of the file that holds one shard of a window's rows."""
    stem = Member(window=window).file_name.removeprefix("window=").removesuffix(SUFFIX)
    return f"{stem}.parquet" if shards == 1 else f"{stem}.part-{shard}-of-{shards}.parquet"


def parse_file_name(name: str) -> tuple[str, int] | None:
    """The window's text and the number of shards in a name that `file_name` gave, or else None."""
    match = _FILE_NAME.fullmatch(name)
    return match and (match["window"], int(match["shards"] or 1))


def is_reserved(name: str) -> bool:
    """Whether a column has a meaning of its own, and so is no part of the key."""
    return name.lower() in (*WINDOW_COLUMNS, SKETCH_COLUMN)
