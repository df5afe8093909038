"""Which local files a path, a glob or a folder names."""

import glob
import os
from collections.abc import Iterator

from beam_sketches.errors import SketchError


def expand(pattern: str) -> list[str]:
    """What a path or a glob names, as in a shell. A name that exists is never read as a glob."""
    if os.path.lexists(pattern):
        return [pattern]
    if matches := sorted(glob.glob(os.path.expanduser(pattern), recursive=True)):
        return matches
    raise SketchError(f"{pattern}: no such file")


def local_files(pattern: str) -> Iterator[str]:
    """The same, with each folder replaced by the files beneath it."""
    for path in expand(pattern):
        if not os.path.isdir(path):
            yield path
            continue
        # Names such as _SUCCESS and .part.crc are the writer's notes, not data.
        if not (names := [name for name in sorted(os.listdir(path)) if name[0] not in "._"]):
            raise SketchError(f"{path}: the folder has no files")
        for name in names:
            yield from local_files(os.path.join(path, name))
