"""Which files of events a path, a glob or a folder names."""

import contextlib
import functools
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence

from beam_sketches.errors import SketchError
from beam_sketches.readers.sources.lakes import Lake, lake_at
from beam_sketches.readers.sources.streams import Source
from beam_sketches.storage import files


def find_sources(patterns: Sequence[str]) -> list[Source]:
    """The files that patterns name, once each. A folder stands for the data beneath it."""
    finder = _Finder()
    found: dict[str, Source] = {}
    for source in (source for pattern in patterns for source in finder.match(pattern)):
        url = files.is_url(source.path)
        found.setdefault(source.path if url else os.path.realpath(source.path), source)
    finder.check_named()
    return list(found.values())


def _is_data(name: str) -> bool:
    """False for a writer's own files, such as _SUCCESS and .part.crc. True for _day=1."""
    return not name.startswith(".") and ("=" in name or not name.startswith("_"))


def _full(path: str) -> str:
    """An absolute path, since a worker may have another working folder."""
    return path.removesuffix("/") if files.is_url(path) else os.path.abspath(path)


class _Finder:
    """Matches patterns, and reads the log of each table that it meets once."""

    def __init__(self) -> None:
        self._lake_over = functools.cache(self._find_lake)
        self._current = functools.cache(Lake.current)
        self._named: dict[Lake, set[Source]] = {}

    def match(self, pattern: str) -> Iterator[Source]:
        if pattern == "-":
            yield Source(pattern, "standard input")
        elif files.is_url(pattern):
            found = [] if pattern.endswith("/") else files.find(pattern)
            yield from map(self._file, found) if found else self._folder(pattern)
        else:
            for path in files.match(pattern):
                yield from self._folder(path) if os.path.isdir(path) else [self._file(path)]

    def _file(self, path: str) -> Source:
        source = Source(_full(path), path)
        if path.endswith(".parquet") and (lake := self._lake_of(source)):
            self._named.setdefault(lake, set()).add(source)
        return source

    def check_named(self) -> None:
        """Refuse a glob that matches files which a table has replaced. One file alone is fine."""
        for lake, sources in self._named.items():
            for source in sorted(sources) if len(sources) > 1 else ():
                if _within(lake, source.path) not in self._current(lake):
                    raise SketchError(
                        f"{source.label}: this file is no longer part of its {lake.kind} table: "
                        "name the table's folder"
                    )

    def _folder(self, folder: str) -> list[Source]:
        sources, whole = [], _full(folder)
        for path in files.beneath(folder, _is_data):
            source = Source(_full(path), path)
            if (lake := self._lake_of(source)) is None:
                sources.append(source)
            elif (partition := self._current(lake).get(_within(lake, source.path))) is not None:
                sources.append(source._replace(partition=partition))
        if lake := self._lake_over(whole):
            prefix = _within(lake, files.join(whole, ""))
            listed = {path for path in self._current(lake) if path.startswith(prefix)}
            if lost := listed - {_within(lake, source.path) for source in sources}:
                raise SketchError(f"{folder}: the {lake.kind} table lacks its file {min(lost)}")
        if not sources:
            nothing = "no such file" if files.is_url(folder) else "the folder has no files"
            raise SketchError(f"{folder}: {f'the {lake.kind} table is empty' if lake else nothing}")
        return sources

    def _lake_of(self, source: Source) -> Lake | None:
        return self._lake_over(files.split(source.path)[0])

    def _find_lake(self, folder: str) -> Lake | None:
        """The table that a folder is, or lies in."""
        above, name = files.split(folder)
        if not name or folder.endswith(":/"):
            return None
        # A store is slow to ask, and a table may have thousands of partitions.
        partition = "=" in name and files.is_url(folder)
        return (None if partition else lake_at(folder)) or self._lake_over(above)


def _within(lake: Lake, path: str) -> str:
    return path[len(lake.root) + 1 :].replace(os.sep, "/")


@contextlib.contextmanager
def event_files(patterns: Sequence[str]) -> Iterator[list[Source]]:
    """The files to read. `-` or a pipe is kept in a temporary file meanwhile."""
    with contextlib.ExitStack() as stack:
        sources = []
        for source in find_sources(patterns):
            path = source.path
            if path == "-" or not (files.is_url(path) or os.path.isfile(path)):
                copy = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "input")
                pipe = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
                with open(copy, "wb") as file:
                    shutil.copyfileobj(pipe, file)
                source = source._replace(path=copy)
            sources.append(source)
        yield sources
