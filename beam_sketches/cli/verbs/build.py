"""beam-sketches build"""

import argparse
import functools
import sys
from collections.abc import Sequence

import apache_beam as beam

from beam_sketches.cli import selection
from beam_sketches.cli.build import inputs, runner, sketch_flags, summary, window_flags
from beam_sketches.cli.build.beam_patches import beam_flags
from beam_sketches.cli.flags.arguments import Parser
from beam_sketches.cli.output import printable
from beam_sketches.cli.progress import Reporter, showing_progress
from beam_sketches.cli.wording import zone_name
from beam_sketches.model.parameters import whole_number
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage.drafts import replacing
from beam_sketches.transforms.build.build_sketch import BuildSketch
from beam_sketches.transforms.io.sketch_files import WriteSketches
from beam_sketches.transforms.io.sketch_tables import WriteSketchTable


def add_arguments(parser: Parser) -> None:
    parser.epilog = "Beam's own flags, such as --runner, go to Beam, and so does all after --."
    selection.add_output_path(parser)
    parser.add_argument(
        "--table", action="store_true", help="write Parquet, with a row for each key and window"
    )
    inputs.add_input_flags(parser)
    window_flags.add_window_flags(parser)
    sketch_flags.add_template_flags(parser)
    add = parser.add_argument_group("running").add_argument
    add("--workers", type=int, default=1, metavar="N", help="local worker processes; default: 1")
    add("-q", "--quiet", action="store_true", help="show no progress and no summary")
    add("--verbose", action="store_true", help="show Beam's log")


def parse(parser: Parser, argv: Sequence[str]) -> argparse.Namespace:
    """Pass to Beam only the flags that it knows, so that a mistyped flag is an error."""
    ours, beams = runner.split_off_beam_flags(argv, parser.flags)
    args = parser.parse(ours, beam_flags())
    args.beam_flags = beams
    return args


def run(args: argparse.Namespace) -> None:
    whole_number("--workers", args.workers, 1, 1024)
    windows = window_flags.read_windows(args)
    like = sketch_flags.template_like(args) if args.like else None
    if like is not None:
        args.timezone = args.timezone or zone_name(like.domain)
    make_template = sketch_flags.template_maker(args)
    progress = functools.partial(showing_progress, quiet=args.quiet)
    rounding = not (args.quiet or args.prorate)
    with inputs.open_inputs(args) as found:
        summary.check_rejects_path(args, found.sources)
        family = bool(found.keyed or windows.length or args.table)
        with replacing(args.output, family=family) as draft:
            write = _writer(found, windows, draft.folder, args.table)
            if like is not None:
                empty = windows.fitted(like, args.timezone)
            else:
                domain = found.choose_domain(
                    lambda: progress("finding the bounds"),
                    unbounded=sketch_flags.needs_no_bounds(args),
                    along=windows.followed,
                )
                empty = make_template(domain)
            sketch_flags.check_prorating(args, empty)
            with progress("sketching") as report, runner.running(args) as pipeline:
                boxes = pipeline | found.read_boxes(
                    empty,
                    window=None if windows.along else windows.length,
                    window_column=args.window_column,
                    along=windows.along,
                    alone=args.workers == 1 and not args.beam_flags,
                    watch=functools.partial(summary.count_rows, draft.folder, report, rounding),
                )
                if args.rejects:
                    boxes, rejected = boxes
                    summary.keep_rejects(rejected, draft)
                keyed = found.keyed or windows.in_key
                _sketched(boxes, empty, windows, keyed, args.clip, report) | write
            notes = (
                [] if args.quiet else [*found.notes(empty.domain), *windows.notes(args.timezone)]
            )
            lines = summary.finish(args, draft, empty, notes)
    for line in lines:
        print(printable(line), file=sys.stderr)


def _sketched(
    boxes: beam.PCollection,
    empty: Sketch,
    windows: window_flags.Windows,
    keyed: bool,
    clip: bool,
    report: Reporter,
) -> beam.PCollection:
    # With many keys, most of the work comes after the last row has been read.
    if keyed:
        boxes |= "ShowGrouped" >> beam.ParDo(summary.ShowProgressFn(report, "grouped", True))
    build = BuildSketch.PerKey if keyed else BuildSketch.Globally
    sketches = boxes | build(empty, clip=clip, window=windows.window_fn(empty), along=windows.along)
    return sketches | "ShowSketches" >> beam.ParDo(summary.ShowProgressFn(report, "sketches"))


def _writer(
    found: inputs.Inputs, windows: window_flags.Windows, folder: str, table: bool
) -> beam.PTransform:
    write: beam.PTransform = WriteSketches(f"{folder}/")
    if table:
        write = WriteSketchTable(folder, keys=found.key_types() or None)
    if not windows.in_key:
        return write
    return beam.Map(windows.with_windowed_key if table else windows.with_member) | write
