"""Files by path. A URL such as gs://... goes through Beam, which is imported only then."""

import contextlib
import glob
import importlib
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from beam_sketches import storage
from beam_sketches.errors import SketchError


def is_url(path: str) -> bool:
    """Whether a path is for one of Beam's remote file systems."""
    return bool(re.match(r"[a-zA-Z][-a-zA-Z0-9+.]+://", path))


def remote() -> Any:
    """The module that reaches Beam's file systems."""
    return importlib.import_module("beam_sketches.cli.remote")


def _expand(pattern: str) -> list[str]:
    """What a path or a glob names. A name that exists is never read as a glob."""
    if is_url(pattern) or os.path.lexists(pattern):
        return [pattern]
    if matches := sorted(glob.glob(os.path.expanduser(pattern), recursive=True)):
        return matches
    raise SketchError(f"{pattern}: no such file")


def sketch_paths(pattern: str) -> list[str]:
    """The files and folders that an argument names."""
    if is_url(pattern) and re.search(r"[*?[]", pattern):
        return list(remote().match_files(pattern))
    return [pattern] if pattern == "-" else _expand(pattern)


@contextlib.contextmanager
def event_files(patterns: Sequence[str]) -> Iterator[list[Any]]:
    """The files to read, once each, as `Source`s. A pipe is kept in a temporary file meanwhile."""
    from beam_sketches.readers.streams import Source

    with contextlib.ExitStack() as stack:
        sources: dict[str, Source] = {}
        for path in (path for pattern in patterns for path in _event_paths(pattern)):
            if is_url(path):
                sources[path] = Source(path, path, remote().open_file)
            elif path != "-" and os.path.isfile(path):
                sources.setdefault(os.path.realpath(path), Source(os.path.abspath(path), path))
            elif path not in sources:
                copy = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "input")
                pipe = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
                with open(copy, "wb") as file:
                    shutil.copyfileobj(pipe, file)
                sources[path] = Source(copy, "standard input" if path == "-" else path)
        yield list(sources.values())


def _event_paths(pattern: str) -> Iterator[str]:
    if is_url(pattern):
        yield from remote().match_files(pattern)
        return
    for path in ["-"] if pattern == "-" else _expand(pattern):
        if not os.path.isdir(path):
            yield path
            continue
        # Names such as _SUCCESS and .part.crc are the writer's notes, not data.
        inside = [
            os.path.join(path, name) for name in sorted(os.listdir(path)) if name[0] not in "._"
        ]
        if not inside:
            raise SketchError(f"{path}: the folder has no files")
        for entry in inside:
            yield from _event_paths(entry)


def join(folder: str, name: str) -> str:
    """A file in a folder."""
    return f"{folder.rstrip('/')}/{name}" if is_url(folder) else os.path.join(folder, name)


def list_folder(path: str) -> list[str] | None:
    """The names in a folder, or None if the path is no folder."""
    if is_url(path):
        return remote().list_folder(path) or None
    return sorted(os.listdir(path)) if os.path.isdir(path) else None


def read(path: str) -> bytes:
    """A file's bytes."""
    return bytes(remote().read(path)) if is_url(path) else Path(path).read_bytes()


def may_replace(path: str, start: bytes) -> bool:
    """Whether a local file is empty, or starts as those do that would be written there."""
    with open(path, "rb") as file:
        return start.startswith(file.read(len(start)))


def write(path: str, data: bytes) -> None:
    """Write a file in one step."""
    if is_url(path):
        remote().write(path, data)
    else:
        storage.write_atomically(path, data)
