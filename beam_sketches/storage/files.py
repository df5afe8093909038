"""File operations on local paths and URLs. Only a URL, such as gs://..., imports Beam."""

import contextlib
import glob
import importlib
import os
import re
import sys
import uuid
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import BinaryIO

from beam_sketches.errors import CorruptSketch, SketchError
from beam_sketches.sketches import loading
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.core import envelope

_STREAMS = {"/dev/stdout": "stdout", "/dev/stderr": "stderr"}
"""Where the shell has sent these to a file, that file must be written to, not replaced."""


def is_url(path: str) -> bool:
    """Whether a path is for one of Beam's remote file systems."""
    return bool(re.match(r"[a-zA-Z][-a-zA-Z0-9+.]+://", path))


def remote() -> ModuleType:
    """The module that reaches Beam's file systems."""
    return importlib.import_module("beam_sketches.storage.remote")


def path_text(path: object) -> str:
    """A path as text. Anything else is refused."""
    text = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(text, str) or not text:
        raise SketchError(f"expected a path, not {path!r}")
    return text


def join(folder: str, name: str) -> str:
    """A file in a folder."""
    return f"{folder.removesuffix('/')}/{name}" if is_url(folder) else os.path.join(folder, name)


def split(path: str) -> tuple[str, str]:
    """A file's folder and its name."""
    return path.rpartition("/")[::2] if is_url(path) else os.path.split(path)


def find(pattern: str) -> list[str]:
    """What a path or a glob names, as in a shell. A local name that exists is never a glob."""
    if is_url(pattern):
        return list(remote().match(pattern))
    if os.path.lexists(pattern):
        return [pattern]
    return sorted(glob.glob(os.path.expanduser(pattern), recursive=True))


def match(pattern: str) -> list[str]:
    """Like `find`, but finding nothing is an error."""
    if not (paths := find(pattern)):
        raise SketchError(f"{pattern}: no such file")
    return paths


def list_folder(path: str) -> list[str] | None:
    """The names in a folder, in order, or None if the path is no folder."""
    if is_url(path):
        return [split(file)[1] for file in remote().match(join(path, "*"))] or None
    return sorted(os.listdir(path)) if os.path.isdir(path) else None


def beneath(folder: str, wanted: Callable[[str], bool]) -> list[str]:
    """The files at any depth in a folder, leaving out files and folders with unwanted names."""
    if is_url(folder):
        start = len(folder.removesuffix("/")) + 1
        found = find(join(folder, "**"))
        return [path for path in found if all(n and wanted(n) for n in path[start:].split("/"))]
    paths = (join(folder, name) for name in list_folder(folder) or () if wanted(name))
    return [
        file
        for path in paths
        for file in (beneath(path, wanted) if os.path.isdir(path) else [path])
    ]


def exists(path: str) -> bool:
    """Whether a file is there."""
    return bool(remote().exists(path)) if is_url(path) else os.path.exists(path)


def delete(path: str) -> None:
    """Remove a file, unless another worker already has."""
    try:
        if is_url(path):
            remote().delete([path])
        else:
            os.remove(path)
    except OSError:
        if exists(path):
            raise


def open_file(path: str) -> BinaryIO:
    """Open a file's bytes as stored."""
    file: BinaryIO = remote().open_file(path) if is_url(path) else open(path, "rb")  # noqa: SIM115
    return file


def read(path: str) -> bytes:
    """A file's bytes."""
    with open_file(path) as file:
        return bytes(file.read())


def load(path: str) -> Sketch:
    """Read one sketch. `-` is standard input."""
    if path != "-" and not is_url(path):
        return loading.load(path)
    try:
        return loading.from_bytes(sys.stdin.buffer.read() if path == "-" else read(path))
    except CorruptSketch as error:
        raise CorruptSketch(f"{path}: {error}") from error


def may_replace(path: str, start: bytes) -> bool:
    """Whether a local file is empty or begins with `start`, and so is not a user's other data."""
    if path in _STREAMS:
        return True
    with open(path, "rb") as file:
        return start.startswith(file.read(len(start)))


def write(path: str, data: bytes) -> None:
    """Replace a file in one step, so that a reader or a retry never meets half of it."""
    if is_url(path):
        with remote().replacing(path) as file:
            file.write(data)
    elif path in _STREAMS:
        stream = getattr(sys, _STREAMS[path]).buffer
        stream.write(data)
        stream.flush()
    else:
        envelope.write_atomically(path, data)


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """Like `write`, for a file too large to hold in memory. Its folder is made if need be."""
    if is_url(path):
        with remote().replacing(path) as file:
            yield file
        return
    make_folder(folder := split(path)[0])
    draft = join(folder, f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def make_folder(folder: str) -> None:
    """Make a local folder, with those above it. An object store needs none."""
    if not is_url(folder):
        try:
            os.makedirs(folder or ".", exist_ok=True)
        except FileExistsError:
            raise SketchError(f"{folder} is a file, but these sketches need a folder") from None


def create(path: str, data: bytes) -> None:
    """Write a file that nothing reads yet, which saves a flush and a rename."""
    if is_url(path):
        remote().create(path, data)
    else:
        with open(path, "wb") as file:
            file.write(data)
