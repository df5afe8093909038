"""Shows how many rows have been read and sketches made, and when code is being compiled.

Local worker processes report through a file.
"""

import contextlib
import functools
import os
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

_TERMINAL_SECONDS = 0.2
_LOG_SECONDS = 5.0
_COMPILING = b"compiling"
_NOTICE = "compiling for this machine, which later runs will not need"


@dataclass(frozen=True)
class Reporter:
    """Tells the launching process of progress. On another machine there is no such file."""

    path: str | None

    def __call__(self, count: int, what: str = "rows") -> None:
        """Add to the count of rows that were read, or to another count."""
        self._append(f"{count} {what}".encode())

    def compiling(self) -> None:
        """Say that this process is compiling."""
        self._append(_COMPILING)

    def _append(self, word: bytes) -> None:
        if self.path is not None:
            with contextlib.suppress(OSError):
                descriptor = os.open(self.path, os.O_WRONLY | os.O_APPEND)
                try:
                    os.write(descriptor, word + b"\n")
                finally:
                    os.close(descriptor)


@contextlib.contextmanager
def on_compile(callback: Callable[[], None] | None) -> Iterator[None]:
    """Call back whenever numba starts on a kernel that is not in its cache."""
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, started: event.Event) -> None:
            # numba also compiles helpers of its own, which takes no time worth a word.
            if callback and started.data["dispatcher"].__module__.startswith("beam_sketches"):
                callback()

        def on_end(self, ended: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


@functools.cache
def say_compiling() -> None:
    """Explain the wait, once, to someone at a terminal."""
    if sys.stderr.isatty():
        print(f"\r\x1b[Kbeam-sketches: {_NOTICE}", file=sys.stderr, flush=True)


def _totals(reports: list[bytes]) -> str:
    totals = Counter({"rows": 0})
    for report in reports:
        if report != _COMPILING:
            count, what = report.decode().split(" ", 1)
            totals[what] += int(count)
    return ", ".join(f"{count:,} {what}" for what, count in totals.items())


@contextlib.contextmanager
def showing_progress(activity: str, *, quiet: bool) -> Iterator[Reporter]:
    """Show progress on standard error during the block, which reports the rows that it reads."""
    if quiet:
        yield Reporter(None)
        return
    terminal, done, began = sys.stderr.isatty(), threading.Event(), time.monotonic()

    def watch(path: Path) -> None:
        compiled = 0
        while not done.wait(_TERMINAL_SECONDS if terminal else _LOG_SECONDS):
            reports = path.read_bytes().split(b"\n")[:-1]
            line = f"{activity}: {_totals(reports)}, {time.monotonic() - began:.0f} s"
            if compiled < (compiled := reports.count(_COMPILING)):
                say_compiling()
                line += "" if terminal else f" ({_NOTICE})"
            print(
                f"\r{line}\x1b[K" if terminal else f"{line}\n", end="", file=sys.stderr, flush=True
            )

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "rows")).touch()
        (watcher := threading.Thread(target=watch, args=(path,), daemon=True)).start()
        try:
            yield Reporter(str(path))
        finally:
            done.set()
            watcher.join()
            if terminal:
                print("\r\x1b[K", end="", file=sys.stderr, flush=True)
