"""The beam-sketches command. A verb is a module with `add_arguments(parser)` and `run(args)`."""

import atexit
import contextlib
import gc
import importlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence

from beam_sketches import __version__
from beam_sketches.cli import progress
from beam_sketches.cli.flags.arguments import Parser, UsageError
from beam_sketches.errors import SketchError

__all__ = ["main"]

_VERBS = {
    "build": "Sketch the events in files, with a Beam pipeline.",
    "query": "Answer queries from a sketch, or from each sketch of a family.",
    "merge": "Add sketches, or families of them.",
    "diff": "Compare two sketches, or two families.",
    "info": "Describe sketches.",
    "plot": "Draw a sketch, or the difference of two.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, 1 for bad input, 2 for bad usage."""
    if argv is None:
        _start_quickly()
    argv = list(sys.argv[1:] if argv is None else argv)
    try:
        with _interruptible(), _logging(verbose="--verbose" in argv):
            _run(argv)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has had enough. This stops Python's own last flush failing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + 13
    except KeyboardInterrupt:
        _complain("interrupted")
        return 128 + signal.SIGINT
    except Exception as error:
        if os.environ.get("BEAM_SKETCHES_TRACEBACK"):
            raise
        _complain(_describe(error))
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _start_quickly() -> None:
    """Settings for a process of our own, before NumPy is imported. They save a third of a query."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing numba makes many objects and no garbage, and nothing needs collecting at exit.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)


def _run(argv: list[str]) -> None:
    if not argv or argv[0] not in _VERBS:
        _run_without_verb(argv)
    # Only the chosen verb is imported, so that `query` never waits for Beam.
    verb = importlib.import_module(f"{__name__}.verbs.{argv[0]}")
    parser = Parser(prog=f"beam-sketches {argv[0]}", description=_VERBS[argv[0]])
    verb.add_arguments(parser)
    args = getattr(verb, "parse", Parser.parse)(parser, argv[1:])
    with progress.on_compile(None if getattr(args, "quiet", False) else progress.say_compiling):
        verb.run(args)


def _run_without_verb(argv: list[str]) -> None:
    """Print the help or the version, or say what is wrong."""
    parser = Parser(prog="beam-sketches", description="Sketch weighted ranges and rectangles.")
    parser.add_argument("--version", action="version", version=__version__)
    verbs = parser.add_subparsers(required=True, metavar="VERB")
    for name, summary in _VERBS.items():
        verbs.add_parser(name, help=summary)
    parser.parse_args(argv)
    parser.error("the verb must come first")


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Let SIGTERM clear away drafts as Ctrl-C does, and know both again after Beam wraps them."""
    stopped = threading.Event()

    def stop(*_: object) -> None:
        stopped.set()
        raise KeyboardInterrupt

    main_thread = threading.current_thread() is threading.main_thread()
    signals = (signal.SIGINT, signal.SIGTERM) if main_thread else ()
    before = {number: signal.signal(number, stop) for number in signals}
    try:
        yield
    except Exception:
        if stopped.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def _logging(*, verbose: bool) -> Iterator[None]:
    """Beam logs as it is imported, and logs each error with its traceback."""
    before = logging.root.manager.disable
    if verbose:
        logging.basicConfig(level=logging.INFO)
    else:
        logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)


def _describe(error: Exception) -> str:
    from beam_sketches.storage.stored_sketches import IncompatibleFiles

    if isinstance(error, IncompatibleFiles):
        shift = ", or lay one over the other with --overlay" * error.shifted
        return f"{error}; build one with --like {error.first}{shift}"
    if isinstance(error, SketchError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}" if error.filename else str(error)
    if isinstance(error, MemoryError):
        return "out of memory"
    return f"{type(error).__name__}: {error} (BEAM_SKETCHES_TRACEBACK=1 shows where)"


def _complain(message: str) -> None:
    from beam_sketches.cli.output import warn

    warn(message)
