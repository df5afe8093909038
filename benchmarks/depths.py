"""Peaks, depth quantiles and time over a limit, from a WaveletSketch's counters."""

import time
from collections.abc import Iterator, Sequence

import numpy as np

import beam_sketches as bs
from beam_sketches.reference import ExactSketch
from benchmarks.harness import Table, duration
from tests.support import concurrency_shapes, datasets
from tests.support.concurrency_shapes import DAY, HOUR

SEEDS = range(5)
SIZES = ("64KiB", "1MiB")
SESSIONS = 200_000


def streams() -> Iterator[tuple[str, datasets.Events]]:
    day = bs.Domain(ms=bs.IntAxis(0, DAY))
    for shape in concurrency_shapes.SHAPES:
        lo, hi = shape(np.random.default_rng(0), SESSIONS)
        name = f"Sessions, {shape.__name__.replace('_', ' ')}"
        yield name, datasets.Events(day, lo[:, None], hi[:, None])
    yield "Flights", datasets.flights()
    yield "Exons", datasets.genome("refseq_exons")


def judged(answers: Sequence[bs.Estimate], truth: float) -> list[str]:
    """How often the intervals held, and the medians of the error and of both bounds."""
    held = sum(answer.contains(truth) for answer in answers)
    value, lower, upper = np.median([(a.value, a.lower, a.upper) for a in answers], axis=0) / truth
    error = np.median([abs(answer.value / truth - 1) for answer in answers])
    sign = "-" if value < 1 else "+"
    return [f"{truth:,.0f}", f"{sign}{error:.1%}", f"{lower:.2f} to {upper:.2f}", f"{held}"]


def run() -> list[Table]:
    columns = ["Data", "Size", "Truth", "Error", "Interval / truth", f"Held in {len(SEEDS)}"]
    peaks = Table(
        "Peaks from a wavelet's counters",
        f"""`WaveletSketch.peak()` after `materialize()`, with medians over {len(SEEDS)} seeds. The
        error has the sign of the median value's. Each set of sessions is {SESSIONS:,} in a day of
        milliseconds. One event is deleted and `nonnegative` is not passed, so the intervals assume
        nothing about signs. The time is the CPU time of a sketch's first query.""",
        [*columns, "Time"],
    )
    quiet = Table(
        "The peak of a quiet hour",
        "The same sketches of the smooth sessions, asked about the day's second hour.",
        columns,
    )
    bills = Table(
        "The 95th percentile of depth",
        """The same sketches, asked for `depth_quantiles(0.95)` with `nonnegative=True`. Most bases
        lie in no exon, so there the share is 0.99.""",
        columns,
    )
    volumes = Table(
        "The volume above a limit",
        """The same sketches, asked for `volume_above` the true 75th percentile of depth, with
        `nonnegative=True`. For the exons that is zero, so the answer is the bases covered.""",
        columns,
    )
    for name, (domain, lo, hi) in streams():
        exact = ExactSketch(domain).update(lo[1:], hi[1:])
        share, limit = 0.99 if name == "Exons" else 0.95, exact.depth_quantiles(0.75).value
        for size in SIZES:
            found, times = [], []
            for seed in SEEDS:
                sketch = bs.WaveletSketch(domain, size, seed).materialize().update(lo, hi)
                sketch.update(lo[:1], hi[:1], -1)
                began = time.process_time()
                peak = sketch.peak().estimate
                times.append(time.process_time() - began)
                bill = sketch.depth_quantiles(share, nonnegative=True)
                hour = sketch.peak(HOUR, 2 * HOUR).estimate if "smooth" in name else None
                found.append((peak, bill, sketch.volume_above(limit, nonnegative=True), hour))
            tops, depths, cells, hours = zip(*found, strict=True)
            cost = duration(float(np.median(times)))
            peaks.add(name, size, *judged(tops, exact.peak().estimate.value), cost)
            bills.add(name, size, *judged(depths, exact.depth_quantiles(share).value))
            volumes.add(name, size, *judged(cells, exact.volume_above(limit).value))
            if "smooth" in name:
                quiet.add(name, size, *judged(hours, exact.peak(HOUR, 2 * HOUR).estimate.value))
    return [peaks, quiet, bills, volumes]
