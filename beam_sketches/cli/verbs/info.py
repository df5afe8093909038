"""beam-sketches info"""

import argparse
from typing import Any

from beam_sketches.cli import selection
from beam_sketches.cli.output import (
    Row,
    add_output_flags,
    printable,
    time_text,
    write_rows,
)
from beam_sketches.cli.query.query_flags import flags_of
from beam_sketches.cli.wording import describe_axes, for_people, plain_description, zone_of
from beam_sketches.model.parameters import format_size
from beam_sketches.model.time.along import following_axes
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage.stored import members_of
from beam_sketches.storage.stored_sketches import load_sum


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sketches", nargs="+", metavar="SKETCH", help="files, globs, folders or tables"
    )
    add_output_flags(parser)


def run(args: argparse.Namespace) -> None:
    rows = []
    for path in selection.sketch_paths(args.sketches):
        members, described = members_of(path), ""
        for member, parts in members.items():
            sketch, place, file = load_sum(parts), selection.member_columns(member), parts[0].path
            if args.output_format != "table":
                rows.append({"file": file, **place, **_facts(sketch, args.output_format)})
                continue
            along = next(iter(following_axes([(sketch.domain, member.window)])), None)
            if described != (described := _describe(sketch, along, alone=not place)):
                count = f": a family of {len(members):,}" if place else ""
                print(f"{printable(path)}{count}\n{described}")
            if place:
                place |= {"exact": bool(sketch._why_exact())}
                rows.append(for_people(place, sketch.domain, zone_of(sketch.domain)))
        if args.output_format == "table" and rows:
            write_rows(rows, "table")
            rows = []
    if args.output_format != "table":
        write_rows(rows, args.output_format)


def _describe(sketch: Sketch, along: str | None, *, alone: bool) -> str:
    """What the members of a family share, and for a sketch that is `alone` what it holds."""
    exact = f"yes: {why}" if (why := sketch._why_exact()) else "no: answers are estimates"
    used = f", of which {sketch.held_bytes:,} bytes are in use" * alone
    facts = [
        ("sketch", f"{sketch.kind} ({type(sketch).__name__})"),
        *(("axis", line) for line in describe_axes(sketch.domain, along)),
        ("size", format_size(sketch.size) + used),
        *[("exact", exact)] * alone,
        ("seed", sketch.seed),
        *sketch.options.items(),
        ("queries", " ".join(flags_of(sketch))),
    ]
    return "\n".join(f"  {name:<8} {value}" for name, value in facts)


def _facts(sketch: Sketch, output_format: str) -> Row:
    axes: Any = "; ".join(
        printable(f"{n}: {plain_description(a)}") for n, a in sketch.domain.items()
    )
    if output_format == "json":
        axes = [{"name": name, **axis.spec()} for name, axis in sketch.domain.items()]
        for fields, axis in zip(axes, sketch.domain.axes, strict=True):
            fields["cells"] = axis.cells
            if fields["type"] == "time":
                fields |= {end: time_text(getattr(axis, end)) for end in ("start", "stop")}
                fields["step_micros"] = fields.pop("step")
    facts = {"sketch": sketch.kind, "size": sketch.size, "nbytes": sketch.nbytes}
    exact = bool(sketch._why_exact())
    return facts | {"seed": sketch.seed, **sketch.options, "axes": axes, "exact": exact}
