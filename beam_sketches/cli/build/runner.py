"""Runs a Beam pipeline as a command should: with Beam's flags, quietly, and with plain errors."""

import argparse
import contextlib
import os
import re
import sys
from collections.abc import Collection, Iterator, Sequence

import apache_beam as beam
from apache_beam.options import pipeline_options

from beam_sketches import errors
from beam_sketches.cli.build.beam_patches import beam_flag_parser, beam_flags
from beam_sketches.cli.flags.arguments import UsageError
from beam_sketches.transforms.beam_internals import LOCAL_RUNNER, loopback_servers


def split_off_beam_flags(argv: Sequence[str], ours: Collection[str]) -> tuple[list[str], list[str]]:
    """Our arguments, and Beam's: the flags that it knows, and everything after `--`."""
    known, tokens = beam_flags(), iter(argv)
    mine: list[str] = []
    beams: list[str] = []
    for token in tokens:
        flag, has_value, _ = token.partition("=")
        if token == "--":
            beams += tokens
        elif flag in known and flag not in ours:
            beams += [token, next(tokens, "")] if known[flag] and not has_value else [token]
        else:
            mine.append(token)
    # Beam would print its whole usage for a bad value, and pass over a word that it cannot place.
    try:
        unknown = beam_flag_parser().parse_known_args(beams)[1]
    except argparse.ArgumentError as error:
        raise UsageError(f"Beam refuses its {error}") from None
    for before, word in zip(["", *unknown], unknown, strict=False):
        is_value = before.startswith("--") and "=" not in before
        if word.partition("=")[0] in ours or not (word.startswith("--") or is_value):
            raise UsageError(f"{word} is not for Beam, so it must come before --")
    return mine, beams


@contextlib.contextmanager
def running(args: argparse.Namespace) -> Iterator[beam.Pipeline]:
    """A pipeline that runs when the block ends."""
    defaults = [f"--runner={LOCAL_RUNNER}"]
    if args.workers > 1:
        defaults += [
            f"--direct_num_workers={args.workers}",
            "--direct_running_mode=multi_processing",
        ]
    options = pipeline_options.PipelineOptions([*defaults, *args.beam_flags])
    muffled = contextlib.nullcontext() if args.verbose else _muffled_children()
    local = options.view_as(pipeline_options.StandardOptions).runner.endswith("FnApiRunner")
    servers = loopback_servers() if local else contextlib.nullcontext()
    with muffled, servers, _plain_errors(), beam.Pipeline(options=options) as pipeline:
        yield pipeline


@contextlib.contextmanager
def _muffled_children() -> Iterator[None]:
    """Silence the log of worker processes, which inherit standard error, but not our own output."""
    sys.stderr.flush()
    with (
        open(os.dup(2), "w", errors="backslashreplace") as real,
        open(os.devnull, "w") as null,
        contextlib.redirect_stderr(real if sys.stderr is sys.__stderr__ else sys.stderr),
    ):
        os.dup2(null.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(real.fileno(), 2)


@contextlib.contextmanager
def _plain_errors() -> Iterator[None]:
    """Raise a worker's own error message, without the traceback that the runner adds."""
    try:
        yield
    except Exception as error:
        if isinstance(error, UsageError) or (isinstance(error, OSError) and error.filename):
            raise
        raise errors.SketchError(_cause(error)) from error


def _cause(error: Exception) -> str:
    text = str(error)
    if not isinstance(error, errors.SketchError):
        ours = re.search(r"^beam_sketches\.errors\.\w+: (.*)", text, re.MULTILINE)
        last = text.strip().rpartition("\n")[2] or type(error).__name__
        text = ours[1] if ours else f"the pipeline failed: {last} (--verbose shows Beam's log)"
    return re.sub(r" \[while running '.*?'\]", "", text)
