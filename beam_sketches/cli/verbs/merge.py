"""beam-sketches merge"""

import argparse
import os

from beam_sketches.cli import selection
from beam_sketches.cli.output import warn
from beam_sketches.model.domain import Domain
from beam_sketches.storage.stored_sketches import lined_up


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sketches", nargs="+", metavar="SKETCH", help="files, globs, folders or tables"
    )
    selection.add_output_path(parser)
    selection.add_family_flags(parser)


def run(args: argparse.Namespace) -> None:
    paths = selection.sketch_paths(args.sketches)
    chosen = selection.Selection(paths, args)
    selection.check_same_parts(chosen.family)
    first = None
    with selection.storing(args.output, list(chosen.family), chosen.key_names) as store:
        for member, parts in chosen.family.items():
            total = chosen.load(member)
            first = first or (total.empty_copy(), parts[0])
            like = first[0]
            if chosen.along is not None:  # Only that axis may differ among the members.
                own = {chosen.along: total.domain.get(chosen.along, like.domain[chosen.along])}
                like = like.empty_copy(Domain(**{**like.domain, **own}))
            store(member, lined_up(like, total, first[1], parts[0]))
    # Right for a running total, but a second `merge *.sketch` would count everything twice.
    if os.path.realpath(args.output) in map(os.path.realpath, paths) and len(paths) > 1:
        warn(f"{args.output} was also an input, so what it held is part of the sum")
