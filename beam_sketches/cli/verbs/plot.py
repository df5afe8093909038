"""beam-sketches plot"""

import argparse
import functools
import heapq
import io
import itertools
import os
from collections.abc import Iterable, Iterator
from typing import Any

from beam_sketches.cli import selection, wording
from beam_sketches.cli.flags.arguments import Parser, UsageError, add_reading_flags, read_options
from beam_sketches.cli.output import plain, printable, warn
from beam_sketches.cli.query.query_boxes import parse_region
from beam_sketches.cli.query.query_flags import pixels
from beam_sketches.cli.query.query_targets import QueryTarget, spanning
from beam_sketches.cli.selection import Selection
from beam_sketches.errors import SketchError, with_article
from beam_sketches.sketches.answers.difference import subtract
from beam_sketches.sketches.answers.queries import RANGE_SUM, queries_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage import files
from beam_sketches.storage.families import Member
from beam_sketches.storage.stored_sketches import load_sum
from beam_sketches.storage.timeline import Timeline

_FORMATS = ("png", "svg", "pdf")
_MOST_CURVES = 10
"""Matplotlib's colours repeat after this many."""


def add_arguments(parser: Parser) -> None:
    parser.epilog = "One axis gives a curve for each key, and two give a heatmap."
    add = parser.add_argument
    add("sketch", metavar="SKETCH", help="a file, a folder or a table")
    add("--minus", metavar="SKETCH", help="draw the difference from this sketch")
    add("-o", "--output", required=True, help=f"a picture: {', '.join(_FORMATS)}")
    add("--within", metavar="BOX", help="the region to draw, written as for query")
    add("--pixels", type=pixels, help="a count, or one for each axis, such as 256x128")
    add("--confidence", type=float, help="of a curve's band; default: 0.95")
    add("--title", help="text above the picture; default: the sketch's name")
    selection.add_family_flags(parser)
    parser.set_defaults(per_window=False)
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    if (kind := os.path.splitext(args.output)[1][1:].lower()) not in _FORMATS:
        raise UsageError(f"-o {args.output}: the name must end in .{', .'.join(_FORMATS)}")
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise SketchError("plot needs Matplotlib: pip install matplotlib") from None
    from beam_sketches import plot

    targets = _heaviest(_differences(args) if args.minus else _subjects(args), args)
    first, flat = targets[0], targets[0].frame.ndim == 1
    if args.confidence is not None and not flat:
        raise UsageError("--confidence is for the curves of sketches on one axis")
    settings = {"pixels": args.pixels, "confidence": args.confidence}
    given = {name: value for name, value in settings.items() if value is not None}
    region: Any = _around(targets) if first.spans or len(targets) > 1 else ()
    if args.within:
        region = parse_region(args.within, first.frame, read_options(args), whole=first.occupied)
    # A bare Figure needs no display.
    figure = Figure(figsize=(9, 4 if flat else 6), layout="constrained")
    keyed = {printable(target.member.key or ""): target.answerer for target in targets}
    draw: Any = plot.curve if flat else plot.heatmap
    axes = draw(
        keyed if len(targets) > 1 else first.answerer, *region, ax=figure.subplots(), **given
    )
    if args.minus and flat:
        axes.axhline(0, color="grey", linewidth=0.5)
    axes.set_title(_title(args, targets) if args.title is None else args.title, parse_math=False)
    figure.savefig(picture := io.BytesIO(), format=kind, dpi=120)
    files.write(args.output, picture.getvalue())


def _subjects(args: argparse.Namespace) -> Iterator[QueryTarget]:
    """A target for each key. Windows that share a domain add up to the whole stream."""
    chosen = Selection([args.sketch], args)
    for key, windows in chosen.by_key().items():
        _check_no_overlap(windows, args)
        if across := chosen.spans and spanning(chosen, key, windows):
            yield across
            continue
        parts = [part for own in windows.values() for part in own]
        parts = parts[:1] if chosen.spans else parts  # It cannot be drawn: one is enough to say so.
        total = load_sum(parts, overlay=args.overlay)
        member = next(iter(windows)) if len(windows) == 1 else key
        yield QueryTarget(member, total, total.empty_copy(), chosen.along)


def _differences(args: argparse.Namespace) -> Iterator[QueryTarget]:
    ours, theirs = selection.select_both(args.sketch, args.minus, args)
    for key, group in itertools.groupby(selection.pair_up(ours, theirs), lambda t: t[0].key):
        members, ones, others = zip(*group, strict=True)
        _check_no_overlap(members, args)
        empty, along = ones[0].empty_copy(), ours.along or theirs.along
        if along is None or len(members) == 1:
            change = subtract(*(sum(side[1:], side[0]) for side in (ones, others)))
            yield QueryTarget(
                members[0] if len(members) == 1 else Member(key), change, empty, along
            )
            continue
        if isinstance(subtract(empty, empty), Sketch):
            change = Timeline(map(subtract, ones, others), along=along)
        else:
            change = subtract(Timeline(ones, along=along), Timeline(others, along=along))
        starts, ends = zip(ours.time_span(), theirs.time_span(), strict=True)
        span, windows = (min(starts), max(ends)), functools.partial(iter, ones + others)
        yield QueryTarget(Member(key), change, empty, along, span, windows)


def _check_no_overlap(members: Iterable[Member], args: argparse.Namespace) -> None:
    if selection.overlap(members):
        advice = "choose one with --window" if args.window is None else "name one of their files"
        raise UsageError(f"these windows overlap, so they make no one picture: {advice}")


def _heaviest(targets: Iterator[QueryTarget], args: argparse.Namespace) -> list[QueryTarget]:
    """The keys to draw: those that the user named, or else the ten with the largest totals."""
    first = next(targets)
    if RANGE_SUM.method not in queries_of(first.empty):
        raise SketchError(
            f"{with_article(type(first.empty))} has no range sums, so it cannot be drawn"
        )
    if first.frame.ndim > 2:
        raise SketchError(f"a picture has one or two axes, and this sketch has {first.frame.ndim}")
    found = [first, *itertools.islice(targets, 1)]
    if len(found) == 1:
        return found
    if first.frame.ndim > 1:
        advice = "name just one" if args.key else "choose one with --key"
        raise UsageError(f"a heatmap shows one key: {advice}, or add them with --sum-over key")
    counter = itertools.count()
    numbered = zip(itertools.chain(found, targets), counter, strict=False)
    kept = heapq.nlargest(max(_MOST_CURVES, len(args.key)), numbered, lambda pair: _mass(pair[0]))
    count = next(counter)
    if count > len(kept):
        warn(f"drew the {len(kept)} heaviest of {count:,} keys: choose others with --key")
    return [target for target, _ in sorted(kept, key=lambda pair: pair[1])]


def _around(targets: list[QueryTarget]) -> tuple[Any, Any]:
    """One region for every curve, so that their steps line up."""
    los, his = zip(*(target.corners for target in targets), strict=True)
    return min(los), max(his)


def _mass(target: QueryTarget) -> float:
    return abs(float(target.answerer.range_sum(*target.corners).value))


def _title(args: argparse.Namespace, targets: list[QueryTarget]) -> str:
    names = (files.split(path.rstrip("/"))[1] for path in (args.sketch, args.minus) if path)
    parts, (first, *others) = [" minus ".join(names)], targets
    if not others and first.member.key is not None:
        parts.append(first.member.key)
    if first.member.window and all(each.member.window == first.member.window for each in others):
        zone = wording.zone_of(first.frame)
        parts.append(" to ".join(str(plain(bound, zone)) for bound in first.member.window))
    return printable(", ".join(parts))
