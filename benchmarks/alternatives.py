"""The sketches beside what else could do the job, in speed, error and bytes."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import beam_sketches as bs
from benchmarks import charts, peers
from benchmarks.baselines import GridHistogram, UniformSample, percent, queries_on, relative_error
from benchmarks.harness import Chart, Table, duration, rate, seconds
from benchmarks.variates import paper_update
from tests.support import datasets
from tests.support.datasets import Events

SIZE, QUERIES = 2**20, 200


class Ours:
    """A sketch with the baselines' verbs."""

    def __init__(self, cls: type[bs.Sketch], events: Events, size: int) -> None:
        # A cube's cost grows with its size, so it keeps its default.
        self._sketch = cls(events.domain, None if cls is bs.GaussianCube else size)
        self._sketch.materialize().update(events.lo, events.hi).materialize()
        for verb in {"range_sum", "point"} & set(dir(cls)):
            setattr(self, verb, partial(self._ask, verb))

    def _ask(self, verb: str, *corners: np.ndarray) -> np.ndarray:
        return getattr(self._sketch, verb)(*corners).value

    def merge(self, other: "Ours") -> None:
        self._sketch.merge(other._sketch).materialize()

    @property
    def nbytes(self) -> int:
        return len(self._sketch.to_bytes())


ANY_AXES: dict[str, Callable] = {
    "`WaveletSketch`": partial(Ours, bs.WaveletSketch),
    "`BoxDigest`": partial(Ours, bs.BoxDigest),
    "`RectangleCountSketch`": partial(Ours, bs.RectangleCountSketch),
    "Grid histogram": GridHistogram,
    "Uniform sample": UniformSample,
    "DuckDB, exact": peers.DuckDbTable,
}
ONE_AXIS = ANY_AXES | {
    "`GaussianCube`, 16 KiB": partial(Ours, bs.GaussianCube),
    "Dyadic count-min": peers.DyadicCountMin,
    "Beam's combiners, exact": peers.ExactBeamJob,
}
ON_TEN_YEARS = {
    "`WaveletSketch`",
    "`BoxDigest`",
    "Grid histogram",
    "Uniform sample",
    "DuckDB, exact",
}


def repeated(events: Events, times: int) -> Events:
    """The events again and again, each copy's rows moved up to two hours later."""
    if times == 1:
        return events
    lo, hi = np.tile(events.lo, (times, 1)), np.tile(events.hi, (times, 1))
    delays = np.random.default_rng(0).integers(0, 120, len(lo))
    lo[:, 0] += delays
    hi[:, 0] += delays
    return Events(events.domain, lo, hi)


def measure(build: Callable, events: Events, queries: dict, truths: dict) -> dict[str, float]:
    """Build two halves, merge them, and query the result."""
    domain, lo, hi = events
    build(Events(domain, lo[:50_000], hi[:50_000]), SIZE)
    began = time.process_time()
    halves = zip(np.array_split(lo, 2), np.array_split(hi, 2), strict=True)
    state, other = (build(Events(domain, *half), SIZE) for half in halves)
    found = {"rate": len(lo) / (time.process_time() - began)}
    found["merge"] = seconds(partial(state.merge, other), 1, warm_up=False)
    found["bytes"] = state.nbytes
    ask = {"cell": lambda lo, hi: state.point(lo)} if hasattr(state, "point") else {}
    if hasattr(state, "range_sum"):
        ask = {"cell": state.range_sum, **ask, "range": state.range_sum}
    for name, answer in ask.items():
        found[name] = relative_error(answer(*queries[name]), truths[name])
    found["query"] = seconds(partial(answer, *queries[name]), 1, warm_up=False) / QUERIES
    return found


def side_by_side(title: str, events: Events, methods: dict) -> tuple[Table, dict]:
    table = Table(
        f"Side by side: {title}",
        f"""One core and 1 MiB each, unless exact. Bytes are as stored, which for our sketches is
        compressed. Each method takes the events in two halves, which are then merged. Queries come
        {QUERIES} to a batch: sums over 1% of each axis, or depths where a method has no sums. Error
        is total absolute error over total true sum.
        The larger input repeats the flights with random delays, for the main methods only.""",
        ["Events", "Method", "Ingest", "Query", "Merge", "Bytes", "Sum error", "Depth error"],
    )
    results = {}
    for times in (1, 10):
        many = repeated(events, times)
        queries = {"range": queries_on(many, 0.01, QUERIES), "cell": queries_on(many, 0, QUERIES)}
        truths = {name: datasets.exact_range_sums(many, *boxes) for name, boxes in queries.items()}
        for name, build in methods.items():
            if times > 1 and name not in ON_TEN_YEARS:
                continue
            found = results[name, times] = measure(build, many, queries, truths)
            costs = rate(found["rate"]), duration(found["query"]), duration(found["merge"])
            errors = (percent(found[kind]) if kind in found else "" for kind in ("range", "cell"))
            table.add(f"{len(many.lo):,}", name, *costs, f"{found['bytes'] / 1e3:,.0f} kB", *errors)
    return table, results


def printed_rates() -> dict[str, float]:
    """Events a second for the papers' own updates, on a sample of the flights."""
    events, random = datasets.flights(), np.random.default_rng(0)
    sample = list(zip(events.lo[::2000].tolist(), events.hi[::2000].tolist(), strict=True))
    counters, columns = np.zeros((8, 2**14)), random.integers(0, 2**15, (8, 1, 20)).tolist()
    accumulators = np.zeros(2048)
    updates = {
        "`GaussianCube`, 16 KiB": lambda lo, hi: paper_update(*lo, *hi, 20, accumulators),
        "`RectangleCountSketch`": partial(peers.printed_rectangle_update, counters, columns),
    }
    return {
        name: len(sample) / seconds(lambda update=update: [update(*box) for box in sample], 1)
        for name, update in updates.items()
    }


def against_the_papers(line: dict) -> Table:
    table = Table(
        "Against the papers' own updates",
        """Ours is from the year of intervals above. The papers' updates take one event at a
        time and are timed on a sample; they compute the same kind of counters, so their error,
        bytes and merges are ours. The cube's is compiled and is also the printed form of wavelet
        tracking. The rectangle paper's is in Python.""",
        ["Sketch", "Ours", "As printed", "Ratio"],
    )
    for name, printed in printed_rates().items():
        ours = line[name, 1]["rate"]
        table.add(name, rate(ours), rate(printed), f"{ours / printed:,.0f}")
    return table


def filled(cls: type[bs.Sketch], events: Events, size: int) -> bool:
    """Build a sketch as a user would. Asking whether it is exact leaves no event waiting."""
    return cls(events.domain, size).update(events.lo, events.hi).is_exact


def ingest_data() -> dict[str, Events]:
    """About 300,000 events of each sort. Points have no upper corners."""
    domain, lo, _ = datasets.clustered(300_000, 2**16)
    sides = np.random.default_rng(0).integers(25, 76, lo.shape)
    return {
        "Intervals: flights": datasets.flights(),
        "Boxes of about 50 x 50 cells": Events(domain, lo, np.minimum(lo + sides, 2**16)),
        "Points on two axes": Events(domain, lo, None),
    }


def ingest() -> tuple[Table, dict]:
    table = Table(
        "Ingest rates",
        """About 300,000 events as arrays into a new summary of 1 MiB, on one core, best of two.
        Boxes and points are clustered on 2^16 x 2^16 cells. The compiled grid is a numba loop
        that keeps the exact mass of equal blocks and checks no input. For points the grid is
        Boost.Histogram. DuckDB appends the events to a table. The linear sketches hold the flights
        exactly, and never reach their counters.""",
        ["Data", "Method", "Events", "Over the grid", "Over DuckDB"],
    )
    rates = {}
    for data, events in ingest_data().items():
        domain, lo, hi = events
        whole = Events(domain, lo, lo + 1 if hi is None else hi)
        grid = {"Compiled grid": peers.CompiledGrid}
        grid = {"Boost.Histogram": peers.BoostHistogram} if hi is None else grid
        kinds = bs.WaveletSketch, bs.BoxDigest, bs.RectangleCountSketch
        ours = {f"`{cls.__name__}`": partial(filled, cls) for cls in kinds}
        [masses] = (build(whole, SIZE).masses for build in grid.values())
        assert masses.sum() == (whole.hi - lo).prod(axis=1).sum()
        found = rates[data] = {}
        for name, build in (ours | grid | {"DuckDB": peers.DuckDbTable}).items():
            given = events if name in ours else whole
            build(
                Events(domain, lo[:50_000], None if given.hi is None else whole.hi[:50_000]), SIZE
            )
            found[name] = len(lo) / seconds(partial(build, given, SIZE), 2, warm_up=False)
        for name, speed in found.items():
            peers_rates = found[next(iter(grid))], found["DuckDB"]
            table.add(
                data,
                name,
                rate(speed),
                *(f"{float(format(speed / peer, '.2g')):,g}" for peer in peers_rates),
            )
    return table, rates


def against_count_min(rounds: int = 15) -> Table:
    table = Table(
        "Against a count-min",
        f"""The rate of `WaveletSketch` on the events of "Ingest rates", over the rate at which a
        DataSketches count-min takes 60,000 flights. That peer cuts each interval into aligned
        pieces in a Python loop, which holds it back, and a busy machine slows it more than it slows
        us. So the two are timed in turn, {rounds} times.""",
        ["Data", "Median ratio", "Lowest", "Highest"],
    )
    domain, lo, hi = datasets.flights()
    peer = partial(peers.DyadicCountMin, Events(domain, lo[:60_000], hi[:60_000]), SIZE)
    sets = ingest_data()
    plane, lo, hi = sets["Boxes of about 50 x 50 cells"]
    evenly = np.random.default_rng(0).integers(0, 2**16 - 100, lo.shape)
    sets["The same boxes, not clustered"] = Events(plane, evenly, evenly + hi - lo)
    for data, events in sets.items():
        ours = partial(Ours, bs.WaveletSketch, events, SIZE)
        ours()
        times = np.array(
            [[seconds(work, 1, warm_up=False) for work in (peer, ours)] for _ in range(rounds)]
        )
        ratios = times[:, 0] / times[:, 1] * len(events.lo) / 60_000
        table.add(data, *(f"{ratio:.1f}" for ratio in np.percentile(ratios, [50, 0, 100])))
    return table


def errors(results: dict) -> dict[str, float]:
    """Each inexact method's error in sums, on the year."""
    sums = {name: found.get("range", 0) for (name, times), found in results.items() if times == 1}
    return {name: error for name, error in sums.items() if error > 1e-9}


def run() -> list[Chart | Table]:
    first, line = side_by_side("flights as intervals", datasets.flights(), ONE_AXIS)
    second, plane = side_by_side("flights by distance", datasets.flights_by_distance(), ANY_AXES)
    second.method = "As above, on two axes."
    speeds, rates = ingest()
    sums = {"Flights by time": errors(line), "Flights by time and distance": errors(plane)}
    labels = {"bytes": "stored bytes", "merge": "seconds a merge", "query": "seconds a query"}
    costs = {
        label: {
            name: [plane[name, times][cost] for times in (1, 10)]
            for name in ("`WaveletSketch`", "DuckDB, exact")
        }
        for cost, label in labels.items()
    }
    return [
        Chart(
            "How fast events go in",
            """Longer is faster, and this library is in blue. A plain grid does less for each event
            than any sketch, so use one if its equal blocks are fine enough for your questions.""",
            charts.bars("ingest.png", rates, "events a second on one core", rate),
        ),
        Chart(
            "How close a sum comes",
            """Shorter is better. This is the total error of sums over 1% of each axis, as a share
            of their true total, from 1 MiB unless another size is named. A method with no error
            is left out.""",
            charts.bars("sum_error.png", sums, "error over true sum", percent),
        ),
        Chart(
            "What grows with the data",
            """An exact table's bytes, merges and queries grow with its events, and a sketch's
            hardly do. The data is a year of flights by time and distance, and ten times that.""",
            charts.growth("growth.png", costs),
        ),
        speeds,
        first,
        second,
        against_count_min(),
        against_the_papers(line),
    ]
