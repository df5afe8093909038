"""Outputs are written to a draft folder, and take their place only once they are complete."""

import contextlib
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from beam_sketches.errors import SketchError
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.core.envelope import MAGIC
from beam_sketches.storage import files, table_layout
from beam_sketches.storage.families import Member, is_family_file

_FLUSHES_AT_ONCE = 16
_LITTER = re.compile(r"\.DS_Store|\.[0-9a-f]{32}\.tmp")


class Draft:
    """The sketch or the family that will replace `target`.

    Attributes:
        folder: Where members are written. Other files may be kept there meanwhile.
    """

    def __init__(self, target: str, family: bool) -> None:
        self.target, self.family = target, family
        suffix = f".draft-{uuid.uuid4().hex[:12]}"
        if files.is_url(target):
            self.folder = target.rstrip("/") + suffix
            return
        self._check_target()
        parent = os.path.dirname(os.path.realpath(target))
        if os.path.exists(target) and not (os.path.isfile(target) or os.path.isdir(target)):
            parent = tempfile.gettempdir()  # The target is a device or a pipe.
        self.folder = os.path.join(parent, suffix)
        try:
            os.makedirs(self.folder)
        except OSError as error:
            raise SketchError(f"cannot write {target}: {error.strerror}") from error

    def _check_target(self) -> None:
        """Refuse to replace anything but sketches, so that a mistyped `-o` costs no data."""
        if (names := files.list_folder(self.target)) is not None:
            if not self.family:
                raise SketchError(f"{self.target} is a folder, but the result is one sketch")
            for name in names:
                if table_layout.parse_file_name(name):
                    from beam_sketches.storage.table_files import own_key_types  # Imports Arrow.

                    own_key_types(files.join(self.target, name))
                elif not is_family_file(name) and not _LITTER.fullmatch(name):
                    raise SketchError(
                        f"{self.target} holds {name!r}, which is of no family of sketches: "
                        "name a new folder"
                    )
        elif self.family and os.path.exists(self.target):
            raise SketchError(f"{self.target} is a file, but a family of sketches needs a folder")
        elif not self.family and self.target.endswith(os.sep):
            raise SketchError(f"{self.target} names a folder, but the result is one sketch")
        elif os.path.isfile(self.target) and not files.may_replace(self.target, MAGIC):
            raise SketchError(f"{self.target} is no sketch, so it is not replaced")

    def names(self) -> list[str]:
        """The names of the files written so far."""
        return files.list_folder(self.folder) or []

    def read(self, name: str) -> bytes:
        """The bytes of one of those files."""
        return files.read(files.join(self.folder, name))

    def add(self, member: Member, sketch: Sketch) -> None:
        """Write one sketch."""
        for name, data in member.files(sketch.to_bytes()):
            files.create(files.join(self.folder, name), data)

    def commit(self) -> None:
        """Replace the target."""
        names = self.names()
        if not self.family:
            files.write(self.target, self.read(Member().file_name))
        elif files.is_url(self.target):
            self._commit_file_by_file([name for name in names if _is_output(name)])
        else:
            for name in names:
                if not _is_output(name):
                    os.remove(os.path.join(self.folder, name))
            # A disk serves flushes that arrive together with one write of its journal.
            with ThreadPoolExecutor(_FLUSHES_AT_ONCE) as pool:
                list(pool.map(_flush, (os.path.join(self.folder, name) for name in self.names())))
            self._swap_folders()

    def _commit_file_by_file(self, names: Sequence[str]) -> None:
        stale = set(filter(_is_output, files.list_folder(self.target) or ())) - set(names)
        old, new = ([files.join(at, n) for n in names] for at in (self.folder, self.target))
        # A table's old shards go first, so that a crash cannot leave a row in two files.
        shards = {name for name in stale if ".part-" in name and not is_family_file(name)}
        files.remote().delete([files.join(self.target, name) for name in shards])
        files.remote().rename(old, new)
        files.remote().delete([files.join(self.target, name) for name in stale - shards])

    def _swap_folders(self) -> None:
        self._check_target()
        target, aside = os.path.realpath(self.target), f"{self.folder}.old"
        try:
            if os.path.exists(target):
                shutil.copymode(target, self.folder)
                os.rename(target, aside)
            os.rename(self.folder, target)
        finally:
            if os.path.exists(aside) and not os.path.exists(target):
                os.rename(aside, target)
            shutil.rmtree(aside, ignore_errors=True)

    def discard(self) -> None:
        """Remove whatever is left of the draft."""
        if files.is_url(self.folder):
            files.remote().delete(files.find(files.join(self.folder, "**")))
        else:
            shutil.rmtree(self.folder, ignore_errors=True)


@contextlib.contextmanager
def replacing(target: str, *, family: bool) -> Iterator[Draft]:
    """A draft that replaces `target` unless the block raises. Either way its folder is removed."""
    draft = Draft(target, family)
    try:
        yield draft
        draft.commit()
    finally:
        draft.discard()


def _is_output(name: str) -> bool:
    return is_family_file(name) or table_layout.parse_file_name(name) is not None


def is_draft(folder: str) -> bool:
    """Whether a folder is a draft, or the old family that one has just pushed aside."""
    return bool(re.search(r"\.draft-[0-9a-f]{12}(\.old)?$", folder))


def write_file(path: str, data: bytes) -> None:
    """Write a file, and make its folder. In a draft, flushing it is left to the commit."""
    files.make_folder(folder := files.split(path)[0])
    (files.create if is_draft(folder) else files.write)(path, data)


def _flush(path: str) -> None:
    with open(path, "ab", buffering=0) as file:
        os.fsync(file.fileno())
