"""Finds and loads the members of families. One file is a family whose only member has no key."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterable

from beam_sketches.errors import CorruptSketch, IncompatibleSketches, SketchError
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.time.lengths import length_text
from beam_sketches.sketches import loading
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage import files
from beam_sketches.storage.drafts import is_draft
from beam_sketches.storage.families import SUFFIX, Member, is_family_file

Family = dict[Member, list[str]]
"""For each member, the files whose sum it is."""


def is_stray(path: str, pattern: str) -> bool:
    """Whether a file that a glob or a folder gave is a writer's draft or marker, or a long key."""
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
    """The sketches that a file, a folder or a glob of Beam's names."""
    if not re.search(r"[*?[]", pattern) or os.path.lexists(pattern):
        inside = sketches_in(pattern)
        return files.find(pattern) if inside is None else inside
    for glob in (pattern, files.join(pattern, f"*{SUFFIX}")):
        if found := [path for path in files.remote().match(glob) if not is_stray(path, pattern)]:
            return found
    return []


def template_among(paths: Iterable[str]) -> Sketch:
    """An empty sketch from the first sound header. Damage fails only the queries that touch it."""
    for path in paths:
        with contextlib.suppress(CorruptSketch), files.open_file(path) as file:
            return loading.template_in(file)
    return files.load(path).empty_copy()


def member_at(path: str) -> Member | None:
    """The member that a file is, or None if its name is not of a family."""
    folder, name = files.split(path)
    return Member.from_file_name(name, lambda sibling: files.read(files.join(folder, sibling)))


def members_of(path: str) -> Family:
    """The members of a folder, in order, or the one of a file. No sketch is opened."""
    if (paths := sketches_in(path)) is None:
        return {Member(): [path]}
    if not paths:
        raise SketchError(f"{path}: the folder holds no sketches")
    family = {}
    for file in paths:
        if (member := member_at(file)) is None:
            raise SketchError(
                f"{path} is no family of sketches, since it holds {files.split(file)[1]!r}: "
                f"name its files, as in {files.join(path, '*' + SUFFIX)}"
            )
        family[member] = [file]
    return in_order(family)


def delete_later_panes(path: str) -> None:
    """Delete the parts that would be added to a member that is now whole.

    Releases that wrote a file for each pane numbered them in a row, but for an empty one.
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


def in_order(family: Family) -> Family:
    """The same members, by key, window and pane."""
    return dict(sorted(family.items(), key=lambda pair: pair[0].order()))


def load_sum(paths: Iterable[str], *, overlay: bool = False) -> Sketch:
    """Add stored sketches, holding two at a time."""
    first, *others = paths
    total = files.load(first)
    for path in others:
        total.merge(lined_up(total, files.load(path), first, path, overlay=overlay))
    return total


def lined_up(
    one: Sketch, other: Sketch, path: str, other_path: str, *, overlay: bool = False
) -> Sketch:
    """`other`, once it is known to combine with `one`. With `overlay` it is moved in time first."""
    try:
        if overlay:
            return other.moved_onto(one)
        one.check_compatible(other)
    except IncompatibleSketches as error:
        if overlay and (lengths := _unequal_lengths(one, other)):
            raise IncompatibleSketches(
                f"{path} and {other_path} cannot be laid over one another: {lengths}"
            ) from error
        shifted = False
        with contextlib.suppress(SketchError):
            shifted = other.empty_copy().moved_onto(one) is not None
        raise IncompatibleFiles(f"{path} and {other_path}: {error}", path, shifted) from error
    return other


def _unequal_lengths(one: Sketch, other: Sketch) -> str | None:
    """What a change of the clocks does to two local days."""
    for name, axis in one.domain.items():
        theirs = other.domain.get(name)
        if isinstance(axis, TimeAxis) and isinstance(theirs, TimeAxis):
            first, second = (length_text(each.stop - each.start) for each in (axis, theirs))
            if first != second:
                return f"the axis {name!r} is {first} long in one, and {second} in the other"
    return None


class IncompatibleFiles(IncompatibleSketches):
    """Two stored sketches cannot be combined.

    Attributes:
        first: The path of one.
        shifted: Whether they differ only in where their time axes start.
    """

    def __init__(self, message: str, first: str = "", shifted: bool = False) -> None:
        super().__init__(message)
        self.first, self.shifted = first, shifted
