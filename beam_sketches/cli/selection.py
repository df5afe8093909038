"""Opens the sketches that a verb's arguments name, and applies --key, --window and --sum-over."""

import argparse
import contextlib
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from beam_sketches.cli.flags.arguments import TYPED, UsageError, read_options
from beam_sketches.cli.flags.spans import parse_value
from beam_sketches.cli.output import Row, warn
from beam_sketches.cli.wording import zone_name
from beam_sketches.errors import CorruptSketch, SketchError
from beam_sketches.model.time.along import following_axes
from beam_sketches.readers.names import list_columns
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage import files
from beam_sketches.storage.drafts import replacing
from beam_sketches.storage.families import Member
from beam_sketches.storage.folders import is_stray
from beam_sketches.storage.stored import open_families
from beam_sketches.storage.stored_sketches import (
    Family,
    in_order,
    lined_up,
    load_sum,
    template_among,
)
from beam_sketches.storage.table_keys import NamedKey

_PARTS = ("key", "window", "pane")


def add_family_flags(parser: argparse.ArgumentParser, *, spanning: bool = False) -> None:
    """The flags for `Selection`."""
    add = parser.add_argument_group("families of sketches").add_argument
    add("--key", action="append", default=[], help="only this key; may be repeated")
    add("--window", metavar="TIME", help="only the windows that hold this time or number")
    add("--sum-over", metavar="PARTS", default="", help="add up across: key, window or key columns")
    add("--overlay", action="store_true", help="move time axes onto the first, to add or compare")
    if spanning:
        add(
            "--per-window",
            action="store_true",
            help="each window alone, where they would be joined",
        )


def add_output_path(parser: argparse.ArgumentParser, optional_use: str | None = None) -> None:
    """The flag `-o`, for a sketch or a family. It is required unless it has an `optional_use`."""

    def path(text: str) -> str:
        if text in ("", "-"):
            raise argparse.ArgumentTypeError("needs a file or a folder; /dev/stdout is one")
        return text

    summary = optional_use or "a file, or a folder for a family"
    parser.add_argument("-o", "--output", type=path, required=not optional_use, help=summary)


def sketch_paths(patterns: Sequence[str]) -> list[str]:
    """The files and folders that arguments name."""

    def is_plain(pattern: str) -> bool:
        return pattern == "-" or (files.is_url(pattern) and not re.search(r"[*?[]", pattern))

    found = ((path, p) for p in patterns for path in ([p] if is_plain(p) else files.match(p)))
    if not (paths := [path for path, pattern in found if not is_stray(path, pattern)]):
        raise SketchError(f"{patterns[0]}: no sketch is there")
    return paths


@contextlib.contextmanager
def storing(
    path: str, members: Sequence[Member], key_names: Sequence[str] | None
) -> Iterator[Callable[[Member, Sketch], None]]:
    """Gives a function that stores each member. `path` is replaced only if the block ends well.

    A lone sketch becomes a file. A family becomes a table if it has `key_names`, or else a folder.
    """
    with replacing(path, family=list(members) != [Member()]) as draft:
        if draft.family and key_names is not None:
            from beam_sketches.storage.table_writing import table_writer  # Imports Arrow.

            with table_writer(draft.folder, key_names, members) as add:
                yield add
        else:
            yield draft.add


class Selection:
    """The members of some files, folders and tables that the flags choose.

    Members that `--sum-over` adds up become one member with all their parts. With `strict`, it is
    an error to ask for a key or a window that no member has.

    Attributes:
        family: The chosen members.
        key_names: The key columns that are left after summing. None unless all the paths are
            tables with the same columns.
        along: The time axis that follows the windows, if the members were built along one.
        spans: Whether answers should run across those windows.
    """

    def __init__(self, paths: Sequence[str], args: argparse.Namespace, *, strict: bool = True):
        summed = {part.strip() for part in args.sum_over.split(",") if part.strip()}
        self._args = args
        self._stored = open_families(paths)
        names, *others = {stored.key_names for stored in self._stored}
        names = None if others else names
        if not summed <= {*_PARTS, *(names or ())}:
            known = ", ".join(dict.fromkeys((*_PARTS, *(names or ()))))
            raise UsageError(f"--sum-over {args.sum_over}: expected any of {known}")
        # A table's own column comes first, if it has the name of one of the general words.
        columns = summed & set(names or ())
        summed -= columns
        self.key_names = names and tuple(
            n for n in names if n not in columns and "key" not in summed
        )
        self._found = [pair for stored in self._stored for pair in stored.members(args.key).items()]
        self._windows = {w: part for stored in self._stored for w, part in stored.windows().items()}
        self.along = self._followed_axis()
        if strict:
            self.check_choice()
        if "window" in summed and self.along and not args.overlay:
            if not hasattr(args, "per_window"):
                raise UsageError(
                    "each of these windows has its own span of time, so they have no sum: "
                    "`query` answers across them, and --overlay lays them over one another"
                )
            summed.remove("window")  # Spanning the windows adds them up.
        elif "window" in summed and overlap(member for member, _ in self._found):
            warn("these windows overlap, so their sum counts an event once for each that holds it")
        self.spans = bool(self.along) and "window" not in summed and args.window is None
        self.spans &= not getattr(args, "per_window", False)
        blank = {part: getattr(Member(), part) for part in summed}
        family: Family = {}
        for member, parts in self._found:
            if self._is_chosen(member):
                if columns and isinstance(member.key, NamedKey):
                    member = dataclasses.replace(member, key=member.key.without(columns))
                if blank:
                    member = dataclasses.replace(member, **blank)
                family.setdefault(member, []).extend(parts)
        self.family = in_order(family)

    def load(self, member: Member) -> Sketch:
        """A member's sketch."""
        return load_sum(self.family[member], overlay=self._args.overlay)

    def by_key(self) -> dict[Member, Family]:
        """The members of each key."""
        groups: dict[Member, Family] = {}
        for member, parts in self.family.items():
            groups.setdefault(Member(member.key), {})[member] = parts
        return groups

    def time_span(self) -> tuple[Any, Any]:
        """From the start of any key's first window to the end of any key's last."""
        starts, ends = zip(*self._windows, strict=True)
        return _numpy_time(min(starts)), _numpy_time(max(ends))

    def check_choice(self, *others: "Selection") -> None:
        """Refuse a `--key` or `--window` that picks nothing, here or in the others."""
        found = [(side, member) for side in (self, *others) for member, _ in side._found]
        present = {member.key for _, member in found} if self._args.key else ()
        for key in self._args.key:
            if key not in present:
                families = (stored for side in (self, *others) for stored in side._stored)
                keys = sorted({m.key for f in families for m in f.members() if m.key is not None})
                known = f"the keys are: {list_columns(keys)}" if keys else "none has a key"
                raise SketchError(f"no sketch has the key {key!r}; {known}")
        asked = self._args.window
        if asked is not None and not any(m.window and side._is_chosen(m) for side, m in found):
            raise SketchError(f"no sketch has a window that holds {asked}")

    def _followed_axis(self) -> str | None:
        """The time axis whose bounds are the window's in both the first and the last window.

        A family with one window has none, since there the two may be equal by chance.
        """
        timed = [window for window in self._windows if isinstance(window[0], datetime)]
        ends = []
        for window in timed[:1] + timed[-1:] if len(timed) > 1 else ():
            with contextlib.suppress(CorruptSketch):  # It fails the queries that touch it.
                ends.append((template_among([self._windows[window]]).domain, window))
        return next(iter(following_axes(ends)), None)

    def _is_chosen(self, member: Member) -> bool:
        if self._args.key and member.key is not None and member.key not in self._args.key:
            return False
        if self._args.window is None or member.window is None:
            return True
        start, end = member.window
        timed = isinstance(start, datetime)
        return bool(start <= (self._asked_time if timed else self._asked_number) < end)

    @functools.cached_property
    def _asked_number(self) -> Any:
        return parse_value(self._args.window, "int", TYPED)

    @functools.cached_property
    def _asked_time(self) -> Any:
        args, (window, part) = self._args, next(iter(self._windows.items()))
        options = read_options(args) if hasattr(args, "timezone") else TYPED
        domain = template_among([part]).domain
        # Other windows are counted in UTC, so there a bare date names the UTC day.
        if options.timezone is None and (following_axes([(domain, window)]) or ":" in args.window):
            options = dataclasses.replace(options, timezone=zone_name(domain))
        return parse_value(args.window, "time", options).astype("M8[us]").item().replace(tzinfo=UTC)


def select_both(first: str, second: str, args: argparse.Namespace) -> tuple[Selection, Selection]:
    """Two families to compare. A chosen key need be in only one of them."""
    ours, theirs = (Selection([path], args, strict=False) for path in (first, second))
    ours.check_choice(theirs)
    return ours, theirs


def overlap(members: Iterable[Member]) -> bool:
    """Whether two windows of one key share some time, as sliding ones do."""
    spans = sorted({member.order()[:2] for member in members if member.window is not None})
    return any(a[0] == b[0] and b[1][0] < a[1][1] for a, b in itertools.pairwise(spans))


def _numpy_time(time: Any) -> np.datetime64:
    return np.datetime64(time.astimezone(UTC).replace(tzinfo=None), "us")


def member_columns(member: Member) -> Row:
    """The columns that say which member a row of results is about."""
    row: Row = {} if member.key is None else getattr(member.key, "columns", {"key": member.key})
    if member.window is not None:
        row["window_start"], row["window_end"] = member.window
    return row | ({"pane": member.pane} if member.pane else {})


def pair_up(first: Selection, second: Selection) -> Iterable[tuple[Member, Sketch, Sketch]]:
    """Each member, with its sketch on both sides. A lone sketch is paired with every member.

    A member that one side lacks had no events there, so that side gives an empty sketch.
    """
    ours, theirs, overlay = first.family, second.family, first._args.overlay
    if list(ours) == [Member()]:
        ours = dict.fromkeys(theirs or ours, ours[Member()])
    elif list(theirs) == [Member()]:
        theirs = dict.fromkeys(ours or theirs, theirs[Member()])
    check_same_parts([*ours, *theirs])
    for member in sorted(ours.keys() | theirs.keys(), key=Member.order):
        found = [
            load_sum(side[member], overlay=overlay) for side in (ours, theirs) if member in side
        ]
        if len(found) == 2:
            parts = ours[member][0], theirs[member][0]
            yield member, found[0], lined_up(found[0], found[1], *parts, overlay=overlay)
        elif member in ours:
            yield member, found[0], found[0].empty_copy()
        else:
            yield member, found[0].empty_copy(), found[0]


def check_same_parts(members: Iterable[Member]) -> None:
    """Refuse a mix of members with and without keys, or windows."""
    shapes = {(member.key is None, member.window and type(member.window[0])) for member in members}
    if len(shapes) > 1:
        raise SketchError(
            "only some of the sketches have keys, or windows of the same kind: "
            "add them up with --sum-over key,window"
        )
