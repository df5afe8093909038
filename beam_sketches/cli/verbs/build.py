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
from beam_sketches.cli.progress import showing_progress
from beam_sketches.cli.wording import zone_name
from beam_sketches.model.parameters import whole_number
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage.drafts import replacing
from beam_sketches.transforms import graph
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
            write: beam.PTransform = WriteSketches(f"{draft.folder}/")
            if args.table:
                write = WriteSketchTable(draft.folder, keys=found.key_types() or None)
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
                sketches = _sketched(boxes, empty, windows, keyed, args)
                written = sketches | write
                if not args.quiet:
                    summary.show_progress(report, boxes if keyed else None, sketches, written)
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
    args: argparse.Namespace,
) -> beam.PCollection:
    build = BuildSketch.PerKey if keyed else BuildSketch.Globally
    window = windows.window_fn(empty)
    sketches = boxes | build(empty, clip=args.clip, window=window, along=windows.along)
    if not windows.in_key:
        return sketches
    rekey = beam.Map(windows.with_windowed_key if args.table else windows.with_member)
    # There is still one sketch for each key, so the writer need not look for repeats.
    return graph.describe_output(sketches | rekey, type(empty), empty)
