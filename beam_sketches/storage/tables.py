"""Families that are stored as a table, with a row for each key and window.

Our own tables are sorted and hold each key and window once, so a reader skips to the rows that it
needs. Another sink's rows come in any order, with a row for each pane, so all their keys and
windows are read first.
"""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

from beam_sketches.errors import IncompatibleSketches, SketchError
from beam_sketches.model.origin import Origin
from beam_sketches.sketches.base import Sketch, origin_of, set_origin
from beam_sketches.sketches.count_once import PartialSum
from beam_sketches.storage.families import Member
from beam_sketches.storage.stored_sketches import Family, Window, in_order
from beam_sketches.storage.table_files import Row, TableFile, open_table_file
from beam_sketches.storage.table_keys import NamedKey, text_of
from beam_sketches.storage.table_layout import PLAIN_KEY

_ROWS_A_BATCH = 1000


class Panes(NamedTuple):
    """A part made of all the rows that another sink wrote for one key and window."""

    key: tuple[Any, ...]
    window: Window | None
    rows: list[Row]

    @property
    def path(self) -> str:
        return self.rows[0].path

    def load(self) -> Sketch:
        """Their sum, in which an accumulating pane replaces those before it."""
        if len(self.rows) == 1:
            return self.rows[0].load()
        partial = PartialSum()
        origins: list[Origin] = []
        try:
            for row in self.rows:
                partial.add(sketch := row.load())
                origins += filter(None, [origin_of(sketch)])
            (total,) = partial.sums()
        except IncompatibleSketches as error:
            raise IncompatibleSketches(f"{self}: its rows do not add up: {error}") from error
        # A later sum still needs to know whether this window overlaps others.
        return set_origin(total, max(origins, key=lambda origin: origin.pane, default=None))

    def template(self) -> Sketch:
        return self.rows[0].template()

    def __str__(self) -> str:
        return str(self.rows[0])


class Table:
    """The family whose members are the rows of some files.

    Attributes:
        key_names: The key's columns.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self._files = [open_table_file(path) for path in paths]
        first = self._files[0]
        self.key_names = first.key_names
        for other in self._files:
            if other.key_names != first.key_names:
                raise SketchError(
                    f"{first.path} and {other.path} are not of one table: their key columns are "
                    f"{list(first.key_names)} and {list(other.key_names)}"
                )
        self._panes: list[Panes] | None = None
        if any(file.key_types is None for file in self._files):
            _refuse_partitions(paths, self.key_names)
            self._panes = _panes_in(self._files)
            # `PlainRows` gives bare sketches a key column too, which is null.
            if self.key_names == (PLAIN_KEY,) and all(p.key == (None,) for p in self._panes):
                self.key_names, self._panes = (), [p._replace(key=()) for p in self._panes]
        if self._panes == []:
            raise SketchError(f"{first.path}: the table has no rows")

    def batches(self, keys: Collection[str] = ()) -> Iterator[Sequence[Row | Panes]]:
        """The parts, in runs that are stored together. Runs with none of `keys` may be left out."""
        if (panes := self._panes) is None:
            return (block for file in self._files for block in file.blocks(keys))
        return (panes[at : at + _ROWS_A_BATCH] for at in range(0, len(panes), _ROWS_A_BATCH))

    def members(self, keys: Collection[str] = ()) -> Family:
        """The members in order. If `keys` are given, those with another key are left out."""
        keys = set(keys) if self.key_names else set()
        family: Family = {}
        for part in itertools.chain.from_iterable(self.batches(keys)):
            if not keys or text_of(part.key) in keys:
                key = NamedKey(self.key_names, part.key) if part.key else None
                family.setdefault(Member(key, part.window), []).append(part)
        return in_order(family)

    def windows(self) -> dict[Window, Row | Panes]:
        """Each window, with one of its parts."""
        rows = (row for file in self._files for row in file.row_of_each_window().values())
        parts = rows if self._panes is None else self._panes
        return {part.window: part for part in parts if part.window is not None}

    def count(self) -> int:
        """The number of rows."""
        return sum(file.count() for file in self._files)

    def key_texts(self) -> Iterator[str]:
        """The key of each row, as text."""
        return (text_of(part.key) for batch in self.batches() for part in batch if part.key)


def _panes_in(files: Sequence[TableFile]) -> list[Panes]:
    found: dict[Any, list[Row]] = {}
    for block in (block for file in files for block in file.blocks()):
        for row in block:
            found.setdefault((row.key, row.window), []).append(row)
    return [Panes(key, window, rows) for (key, window), rows in found.items()]


def _refuse_partitions(paths: Sequence[str], key_names: tuple[str, ...]) -> None:
    """A column that is only in folders' names, as in `country=US/`, would be lost in silence."""
    found = {pair for path in paths for pair in re.findall(r"([^/=]+)=([^/]*)/", path)}
    for (name, _), (other, _) in itertools.pairwise(sorted(found)):
        no_part_of_it = key_names == (PLAIN_KEY,) and not re.match("key$|window_", name)
        if name == other and not no_part_of_it:
            raise SketchError(
                f"these rows are partitioned into folders by {name!r}, which is not read: "
                "open one of the folders, or write the table without partitions"
            )
