"""The one file store. A URL such as gs://... goes through Beam, which is imported only then."""

import glob
import importlib
import os
import re
import sys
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
    """The same, where finding nothing is an error."""
    if not (paths := find(pattern)):
        raise SketchError(f"{pattern}: no such file")
    return paths


def list_folder(path: str) -> list[str] | None:
    """The names in a folder, in order, or None if the path is no folder."""
    if is_url(path):
        return [split(file)[1] for file in remote().match(join(path, "*"))] or None
    return sorted(os.listdir(path)) if os.path.isdir(path) else None


def exists(path: str) -> bool:
    """Whether a file is there."""
    return bool(remote().exists(path)) if is_url(path) else os.path.exists(path)


def delete(path: str) -> None:
    """Remove a file."""
    if is_url(path):
        remote().delete([path])
    else:
        os.remove(path)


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
    """Whether a local file is empty, or starts as those do that would be written there."""
    if path in _STREAMS:
        return True
    with open(path, "rb") as file:
        return start.startswith(file.read(len(start)))


def write(path: str, data: bytes) -> None:
    """Replace a file in one step, so that a reader or a retry never meets half of it."""
    if is_url(path):
        remote().replace(path, data)
    elif path in _STREAMS:
        stream = getattr(sys, _STREAMS[path]).buffer
        stream.write(data)
        stream.flush()
    else:
        envelope.write_atomically(path, data)


def create(path: str, data: bytes) -> None:
    """Write a file that nothing reads yet, which saves a flush and a rename."""
    if is_url(path):
        remote().create(path, data)
    else:
        with open(path, "wb") as file:
            file.write(data)
