"""What `build` says of its run, and its file of rejected rows.

Workers write their counts to files in the draft folder, since not every runner has metrics.
"""

import argparse
import contextlib
import csv
import io
import json
import os
import unicodedata
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam

from beam_sketches.cli.flags.arguments import UsageError
from beam_sketches.cli.output import counted, spreadsheet_text
from beam_sketches.cli.progress import Reporter, on_compile
from beam_sketches.cli.query.asked_boxes import NOTABLE_ROUNDING
from beam_sketches.cli.wording import describe_axes
from beam_sketches.errors import SketchError
from beam_sketches.model.axes import FloatAxis, TimeAxis
from beam_sketches.model.parameters import format_size
from beam_sketches.model.time.calendar import MICROSECOND
from beam_sketches.model.time.lengths import length_text
from beam_sketches.readers.events import Batch
from beam_sketches.readers.options import BadRow
from beam_sketches.readers.sources.streams import Source
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage import files
from beam_sketches.storage.drafts import Draft, write_file
from beam_sketches.storage.families import SUFFIX, Member
from beam_sketches.storage.table_layout import parse_file_name
from beam_sketches.storage.tables import Table

_COUNTS = ("accepted", "filtered", "clipped", "empty", "placed mass", "given mass")
_ELEMENTS_A_REPORT = 1000


def check_rejects_path(args: argparse.Namespace, sources: Sequence[Source]) -> None:
    """Refuse a `--rejects` that would cost data, or could not be written at the end."""
    if args.rejects is None or files.is_url(args.rejects):
        return
    path = os.path.realpath(args.rejects)
    taken = {os.path.realpath(name) for name in (args.output, *(file.path for file in sources))}
    if path in taken or os.path.dirname(path) == os.path.realpath(args.output):
        raise UsageError(f"--rejects {args.rejects} is an input, or is in the output")
    if args.rejects == "-" or os.path.isdir(path) or not os.path.isdir(os.path.dirname(path)):
        raise UsageError(f"--rejects {args.rejects}: expected a file in a folder that exists")
    # In `--rejects *.csv`, the shell puts a file of data here.
    header = ",".join(BadRow._fields).encode()
    if os.path.isfile(path) and not files.may_replace(args.rejects, header):
        raise UsageError(f"--rejects {args.rejects} holds no rejected rows, so it is not replaced")


def count_rows(
    folder: str, report: Reporter, rounding: bool, batches: Iterator[Batch], piece: str
) -> Iterator[Batch]:
    """Pass on a piece's batches, and write counts of their rows to a file that a retry replaces.

    Measuring `rounding` places each row once more, so it is done only if it will be reported.
    """
    counts: dict[str, float] = defaultdict(int)
    steps: set[tuple[str, int]] = set()
    # The steps that follow run while this one is paused, so their compiling is heard too.
    with on_compile(report.compiling):
        for batch in batches:
            rows = batch.accepted, batch.filtered, batch.clipped, batch.count_empty()
            needed = batch.steps_needed() if rounding else {}
            masses = batch.rounding(bool(needed)) if rounding else (0, 0)
            for name, count in zip(_COUNTS, (*rows, *masses), strict=True):
                counts[name] += count
            steps.update(needed.items())
            report(batch.accepted + batch.filtered + len(batch.bad_rows))
            yield batch
    name = f"counts-{uuid.uuid5(uuid.NAMESPACE_URL, ascii(piece)).hex}"
    write_file(files.join(folder, name), json.dumps([counts, list(steps)]).encode())


def show_progress(
    report: Reporter,
    keyed_boxes: beam.PCollection | None,
    sketches: beam.PCollection,
    written: beam.PCollection,
) -> None:
    """Report the work that follows reading, which is most of a build with many keys."""
    if keyed_boxes is not None:
        keyed_boxes | "ShowGrouped" >> beam.ParDo(_ShowFn(report, "grouped", by_rows=True))
    sketches | "ShowSketches" >> beam.ParDo(_ShowFn(report, "sketches"))
    written | "ShowFiles" >> beam.ParDo(_ShowFn(report, "files"))


class _ShowFn(beam.DoFn):  # type: ignore[misc]
    """Reports its elements as `what`: each as one, or as the rows that it holds."""

    def __init__(self, report: Reporter, what: str, by_rows: bool = False) -> None:
        super().__init__()
        self._report, self._what, self._by_rows = report, what, by_rows

    def start_bundle(self) -> None:
        self._elements = self._count = 0
        # The steps beside this one run in the same process, so their compiling is heard too.
        self._listening = contextlib.ExitStack()
        self._listening.enter_context(on_compile(self._report.compiling))

    def process(self, element: Any) -> None:
        self._elements += 1
        self._count += len(element[1].lo) if self._by_rows else 1
        if self._elements >= _ELEMENTS_A_REPORT:
            self._send()

    def finish_bundle(self) -> None:
        self._send()
        self._listening.close()

    def _send(self) -> None:
        if self._count:
            self._report(self._count, self._what)
        self._elements = self._count = 0


def keep_rejects(rejected: beam.PCollection, draft: Draft) -> None:
    """Leave the rejected rows for `finish`."""
    rejected | beam.Map(json.dumps) | beam.io.WriteToText(files.join(draft.folder, "rejects"))


def finish(args: argparse.Namespace, draft: Draft, empty: Sketch, more: Sequence[str]) -> list[str]:
    """Write the rejects file, refuse a run that read nothing, and return what to tell the user."""
    names, counts, steps = draft.names(), Counter[str](), []
    for name in (name for name in names if name.startswith("counts-")):
        more_counts, more_steps = json.loads(draft.read(name))
        counts.update(more_counts)
        steps += more_steps
    accepted, filtered, clipped, hollow, placed, given = (counts[name] for name in _COUNTS)
    notes = [f"{counted(filtered, 'row')} did not meet --where"] if filtered else []
    if clipped:
        notes.append(f"{clipped:,} of the rows reached outside the domain")
    if hollow and not (args.prorate and args.spread):
        notes.append(f"{hollow:,} of the rows added nothing, as LO equals HI; LO..=HI includes HI")
    notes += [*_rounding(args, empty, placed, given), *_inflated_peaks(args, empty, steps), *more]
    sketches, keys = _written(draft, names)
    notes += [] if args.quiet else _lookalike_keys(keys)
    if passed := [word.partition("=")[0] for word in args.beam_flags if word.startswith("--")]:
        notes.append(f"passed to Beam: {' '.join(passed)}")
    if args.rejects is not None:
        rejected = _write_rejects(args.rejects, draft)
        notes.append(f"{counted(rejected, 'row')} rejected: {args.rejects}")
        if rejected and not accepted:
            raise SketchError(f"all {rejected:,} rows are bad: {args.rejects} says why")
    if filtered and not accepted:
        raise SketchError(f"no row meets the conditions, of {filtered:,}")
    if not sketches:
        raise SketchError("there are no rows, so the family would have no member")
    if args.quiet:
        return notes[-1:] if args.rejects is not None and rejected else []
    what = f"{sketches:,} x " * draft.family + f"{type(empty).__name__}, {format_size(empty.size)}"
    axes = [f"  {line}" for line in describe_axes(empty.domain, args.along)]
    return [f"{args.output}: {what}, from {counted(accepted, 'row')}", *axes, *notes]


def _rounding(args: argparse.Namespace, empty: Sketch, placed: float, given: float) -> list[str]:
    """A line on how much rounding to cells changed sums, which no answer's interval shows."""
    if not given or abs(placed / given - 1) <= NOTABLE_ROUNDING:
        return []
    if placed < given:
        return [f"rows of no size lost {1 - placed / given:.1%} of the weight: --prorate keeps it"]
    rounding = {TimeAxis: ("--step", args.step), FloatAxis: ("--cells", args.cells)}
    ways = ["--prorate"] * empty.takes_prorating + [
        f"a finer {flag}"
        for kind, (flag, used) in rounding.items()
        if not (used or args.like) and any(isinstance(axis, kind) for axis in empty.domain.axes)
    ]
    advice = f": {' or '.join(ways)} would mend that" if ways else ""
    return [f"rounding ends outward to whole cells added {placed / given - 1:,.1%} to sums{advice}"]


def _inflated_peaks(
    args: argparse.Namespace, empty: Sketch, steps: Sequence[tuple[str, int]]
) -> Iterator[str]:
    """A line for each axis whose times were rounded, however little that added to sums."""
    for name, axis in empty.domain.items():
        needed = [step for axis_name, step in steps if axis_name == name]
        if needed and isinstance(axis, TimeAxis) and not args.spread:
            step = length_text(min(needed) * MICROSECOND)
            flag = f"--step {step}" if empty.domain.ndim == 1 else f"--step {name}={step}"
            yield (
                f"peaks may read high, since rows that only share a cell of "
                f"{length_text(axis.step)} count as overlapping: {flag} avoids that"
                + ", in place of --like"
                * bool(args.like)
            )


def _written(draft: Draft, names: Sequence[str]) -> tuple[int, Iterator[str]]:
    """How many sketches the draft holds, and their keys."""
    if paths := [files.join(draft.folder, name) for name in names if parse_file_name(name)]:
        table = Table(paths)
        return table.count(), table.key_texts()
    members = (Member.from_file_name(name, draft.read) for name in names)
    keys = (member.key for member in members if member is not None and member.key is not None)
    return sum(name.endswith(SUFFIX) for name in names), keys


def _lookalike_keys(keys: Iterable[str]) -> list[str]:
    """A warning if two keys differ only in capitals, outer spaces or Unicode form."""
    seen: dict[str, str] = {}
    for key in keys:
        plain = unicodedata.normalize("NFKC", key).casefold().strip()
        if (other := seen.setdefault(plain, key)) != key:
            return [f"keys that look alike are kept apart, such as {other!r} and {key!r}"]
    return []


def _write_rejects(path: str, draft: Draft) -> int:
    shards = (draft.read(name) for name in draft.names() if name.startswith("rejects-"))
    rows = sorted(BadRow(*json.loads(line)) for shard in shards for line in shard.splitlines())
    writer = csv.writer(text := io.StringIO())
    for row in (BadRow._fields, *rows):
        writer.writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row)
    files.write(path, text.getvalue().encode(errors="backslashreplace"))
    return len(rows)
