"""The private names of Beam's that only the command uses.

A new release of Beam can break these in silence, so each has a test against Beam.
"""

import argparse
import functools

from apache_beam.options import pipeline_options


@functools.cache
def beam_flag_parser() -> argparse.ArgumentParser:
    """A parser of all of Beam's flags. A bad value raises `argparse.ArgumentError`."""
    parser: argparse.ArgumentParser = pipeline_options._BeamArgumentParser(
        add_help=False, allow_abbrev=False, conflict_handler="resolve", exit_on_error=False
    )
    for options in pipeline_options.PipelineOptions.__subclasses__():
        options._add_argparse_args(parser)
    return parser


def beam_flags() -> dict[str, bool]:
    """Each of Beam's flags, and whether it takes a value."""
    actions = beam_flag_parser()._actions
    return {flag: action.nargs != 0 for action in actions for flag in action.option_strings}
