"""File operations on URLs. This module imports Beam, so `files` imports it only for a URL."""

import contextlib
import uuid
from collections.abc import Iterator, Sequence
from typing import BinaryIO

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

# Beam's own inflating goes by the file's name, and does not notice a file cut short.
_AS_STORED = {"compression_type": CompressionTypes.UNCOMPRESSED}


def open_file(path: str) -> BinaryIO:
    """Open a file's bytes."""
    file: BinaryIO = FileSystems.open(path, **_AS_STORED)
    return file


def match(pattern: str) -> list[str]:
    """The files that a path or a glob names, in order."""
    try:
        return sorted(file.path for file in FileSystems.match([pattern])[0].metadata_list)
    except FileNotFoundError:
        return []


def create(path: str, data: bytes) -> None:
    """Write a file where it stands, over any that an earlier try left."""
    try:
        _create(path, data)
    except OSError:
        if not exists(path):
            raise
        delete([path])
        _create(path, data)


def _create(path: str, data: bytes) -> None:
    with FileSystems.create(path, **_AS_STORED) as file:
        file.write(data)


def _hidden_beside(path: str) -> str:
    return f"{path.rpartition('/')[0]}/.{uuid.uuid4().hex}.tmp"


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """Open a file under a hidden name, and move it to `path` if the block ends well."""
    draft = _hidden_beside(path)
    try:
        with FileSystems.create(draft, **_AS_STORED) as file:
            yield file
        rename([draft], [path])
    except BaseException:
        with contextlib.suppress(OSError):
            delete([draft])
        raise


def rename(old: Sequence[str], new: Sequence[str]) -> None:
    """Move files, over any that are there."""
    try:
        FileSystems.rename(old, new)
    except OSError:
        # Some file systems, such as HDFS, refuse to move a file onto another or into no folder.
        for source, target in zip(old, new, strict=True):
            if exists(source):
                _make_way_and_rename(source, target)
            elif not exists(target):
                raise


def _make_way_and_rename(source: str, target: str) -> None:
    """The old file is set aside rather than deleted, so that a failure can put it back."""
    if not exists(target):
        with contextlib.suppress(OSError, NotImplementedError):
            FileSystems.mkdirs(target.rpartition("/")[0])
        FileSystems.rename([source], [target])
        return
    FileSystems.rename([target], [aside := _hidden_beside(target)])
    try:
        FileSystems.rename([source], [target])
    except BaseException:
        FileSystems.rename([aside], [target])
        raise
    delete([aside])


def exists(path: str) -> bool:
    """Whether a file is there."""
    return bool(FileSystems.exists(path))


def delete(paths: Sequence[str]) -> None:
    """Remove files."""
    if paths:
        FileSystems.delete(paths)
