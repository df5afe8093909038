"""Families that are stored as a folder, with a file for each key and window."""

import itertools
import os
import re
from collections.abc import Collection

from beam_sketches.errors import SketchError
from beam_sketches.storage import files
from beam_sketches.storage.drafts import is_draft
from beam_sketches.storage.families import SUFFIX, Member, is_family_file
from beam_sketches.storage.stored_sketches import Family, Part, SketchFile, Window, in_order


def is_stray(path: str, pattern: str) -> bool:
    """Whether a file that `pattern` matched holds no data: a draft, a marker or a long key."""
    if path == pattern:
        return False
    name = files.split(path)[1]
    if ".draft-" in path and ".draft-" not in pattern and any(map(is_draft, path.split("/"))):
        return True
    if name.endswith(SUFFIX):
        return name[0] == "."
    return name[:1] in ("", ".", "_") or name.endswith("$folder$") or is_family_file(name)


def sketches_in(folder: str) -> list[str] | None:
    """The paths of the sketches in a folder, or None if the path is no folder."""
    if (names := files.list_folder(folder)) is None:
        return None
    paths = (files.join(folder, name) for name in names if name.endswith(SUFFIX))
    return [path for path in paths if not is_stray(path, folder)]


def find_sketches(pattern: str) -> list[str]:
    """The paths that a file, a folder or a glob stands for. Globs follow Beam's rules."""
    if not re.search(r"[*?[]", pattern) or os.path.lexists(pattern):
        inside = sketches_in(pattern)
        return files.find(pattern) if inside is None else inside
    for glob in (pattern, files.join(pattern, f"*{SUFFIX}")):
        if found := [path for path in files.remote().match(glob) if not is_stray(path, pattern)]:
            return found
    return []


def member_at(path: str) -> Member | None:
    """The member that a file is, or None if its name is not of a family."""
    folder, name = files.split(path)
    return Member.from_file_name(name, lambda sibling: files.read(files.join(folder, sibling)))


class Folder:
    """The family whose members are the files of a folder. One file is a family with no key."""

    key_names = None

    def __init__(self, path: str) -> None:
        self._family: Family = {}
        if (paths := sketches_in(path)) is None:
            self._family[Member()] = [SketchFile(path)]
        elif not paths:
            raise SketchError(f"{path}: the folder holds no sketches")
        for file in paths or ():
            if (member := member_at(file)) is None:
                raise SketchError(
                    f"{path} is no family of sketches, since it holds {files.split(file)[1]!r}: "
                    f"name its files, as in {files.join(path, '*' + SUFFIX)}"
                )
            self._family[member] = [SketchFile(file)]

    def members(self, keys: Collection[str] = ()) -> Family:
        """All the members, in order."""
        return in_order(self._family)

    def windows(self) -> dict[Window, Part]:
        """Each window, with one of its files."""
        return {member.window: parts[0] for member, parts in self._family.items() if member.window}


def delete_later_panes(path: str) -> None:
    """Delete the `pane=N` files beside a member's file, which now holds their events too.

    Earlier releases wrote them, numbered from 1. An empty pane left a gap of one number.
    """
    folder, name = files.split(path)
    stem = "" if name == Member().file_name else f"{name.removesuffix(SUFFIX)},"
    stale, missed = [], 0
    for pane in () if is_draft(folder) else itertools.count(1):
        if files.exists(part := files.join(folder, f"{stem}pane={pane}{SUFFIX}")):
            stale.append(part)
            missed = 0
        elif (missed := missed + 1) == 2:
            break
    for part in reversed(stale):  # A retry must still find those that are left.
        files.delete(part)
