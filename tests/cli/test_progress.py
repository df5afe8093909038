import io
import sys
import time

import numba

from beam_sketches.cli import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def fresh_kernel():
    def kernel():
        return 1

    kernel.__module__ = "beam_sketches.kernels"
    return numba.njit(kernel)


def test_a_terminal_is_told_once_and_only_if_something_is_compiled(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    progress.say_compiling.cache_clear()
    (warm := fresh_kernel())()
    with progress.on_compile(progress.say_compiling):
        warm()
        assert not terminal.getvalue()
        fresh_kernel()()
        fresh_kernel()()
    assert terminal.getvalue().count("compiling") == 1


def test_each_count_is_added_up_and_shown_as_it_moves(monkeypatch):
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    with progress.showing_progress("sketching", quiet=False) as report:
        for count, what in ((1000, "rows"), (2, "sketches"), (500, "rows"), (1, "sketches")):
            report(count, what)
        deadline = time.monotonic() + 30
        while "3 sketches" not in terminal.getvalue() and time.monotonic() < deadline:
            time.sleep(0.05)
    assert "sketching: 1,500 rows, 3 sketches, " in terminal.getvalue()
