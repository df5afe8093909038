"""The private names of Beam's that only the command uses, and its patch of the local runner.

A new release of Beam can break these in silence, so each has a test against Beam.
"""

import argparse
import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from apache_beam.options import pipeline_options
from apache_beam.transforms import trigger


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


@contextlib.contextmanager
def hashed_windows() -> Iterator[None]:
    """Let the local runner find a key's windows by their hashes, inside this block.

    It searches them all, twice, for each one that it closes, so a year of hours takes a minute.
    """
    state = trigger.MergeableStateAdapter
    searches = state.known_windows, state.get_window
    state.known_windows = lambda self: self.window_ids.keys()
    state.get_window = _window_with_id
    try:
        yield
    finally:
        state.known_windows, state.get_window = searches


def _window_with_id(adapter: Any, window_id: int) -> Any:
    """Each timer gets a new adapter, so the index is kept on the state under it."""
    index = vars(adapter.raw_state).setdefault("_beam_sketches_windows", {})
    if window_id not in adapter.window_ids.get(index.get(window_id), ()):
        index.clear()
        index.update((each, window) for window, ids in adapter.window_ids.items() for each in ids)
    if window_id not in index:
        raise ValueError(f"No window for {window_id}")
    return index[window_id]
