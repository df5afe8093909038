"""Sketch files on Beam's file systems."""

from collections.abc import Sequence

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from beam_sketches.transforms.read_boxes import match_files, open_file

__all__ = ["delete", "list_folder", "match_files", "open_file", "read", "rename", "write"]


def read(path: str) -> bytes:
    """A file's bytes."""
    with open_file(path) as file:
        return bytes(file.read())


def write(path: str, data: bytes) -> None:
    """Create a file."""
    with FileSystems.create(path, compression_type=CompressionTypes.UNCOMPRESSED) as file:
        file.write(data)


def list_folder(folder: str) -> list[str]:
    """The names of the files in a folder, if it is one."""
    found = FileSystems.match([f"{folder.rstrip('/')}/*"])[0].metadata_list
    return sorted(FileSystems.split(metadata.path)[1] for metadata in found)


def rename(old: Sequence[str], new: Sequence[str]) -> None:
    """Move files, over any that are there."""
    FileSystems.rename(old, new)


def delete(paths: Sequence[str]) -> None:
    """Remove files."""
    if paths:
        FileSystems.delete(paths)
