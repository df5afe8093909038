"""What updates, queries, merges and a cold start cost, and what that means for a large job."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

import beam_sketches as bs
from beam_sketches.kernels.haar import MAX_TERMS, interval_terms
from beam_sketches.kernels.jit import jit
from beam_sketches.sketches.answers.queries import Takes, box_query, method_of
from beam_sketches.sketches.loading import sketch_classes
from benchmarks.baselines import queries_on
from benchmarks.harness import Table, addition_seconds, duration, rate, seconds
from tests.support import datasets

COLD_START = """
import sys, time, numpy, beam_sketches as bs
sketch = getattr(bs, sys.argv[1])
shape = range(1 if sketch is bs.CauchySketch else 2)
sketch = sketch(bs.Domain(**{f"x{axis}": bs.IntAxis(0, 2**12) for axis in shape}))
lo = numpy.random.default_rng(0).integers(0, 4000, (1000, len(shape)))
began = time.process_time()
sketch.update(lo, lo + 9).materialize()
print(time.process_time() - began)
"""


@jit
def bare_additions(counters: np.ndarray, spots: np.ndarray, rounds: int) -> None:
    for _ in range(rounds):
        for spot in spots:
            counters[spot] += 1.0


def with_counters(domain: bs.Domain, search: bool = False) -> bs.WaveletSketch:
    """An empty sketch that will not just hold its events."""
    return bs.WaveletSketch(domain, search=search).materialize()


def additions_a_box(sketch: bs.WaveletSketch, lo: np.ndarray, hi: np.ndarray) -> float:
    """How many counters an update of one of these boxes changes, on average."""
    layout, total = sketch._layout, 0
    rows = np.maximum(layout.columns[2], 1).reshape(layout.table_shape)
    levels, nodes, values = np.empty(MAX_TERMS, int), np.empty(MAX_TERMS, int), np.empty(MAX_TERMS)
    for box in zip(lo, hi, strict=True):
        axes = zip(*box, layout.bits, strict=True)
        touched = [levels[: interval_terms(*axis, levels, nodes, values)].copy() for axis in axes]
        total += rows[np.ix_(*touched)].sum()
    return total / len(lo)


def updates() -> Table:
    table = Table(
        "WaveletSketch: updates",
        """`update` on arrays, checks included, at 1 MiB on one core. The limit is the time of the
        same number of bare additions at ready-made random places in 1 MiB, which no compiler can
        vectorise. Large batches of whole weights skip most of the grid's additions.""",
        ["Data", "Rate", "Additions a box", "Time over the limit"],
    )
    spots = np.random.default_rng(0).integers(0, 2**17, 2**16, dtype=np.uint32)
    addition = seconds(partial(bare_additions, np.zeros(2**17), spots, 200)) / (200 * len(spots))
    storms = datasets.columns(datasets.file("atlantic_storm_boxes.csv.gz"))
    plane = datasets.map_boxes("atlantic_storm_boxes")
    in_time = datasets.Events(
        bs.Domain(**plane.domain, hour=bs.IntAxis(0, 184_000)),
        np.column_stack([plane.lo, storms["hour_start"]]),
        np.column_stack([plane.hi, storms["hour_end"]]),
    )
    for name, (domain, lo, hi), search in (
        ("Flights", datasets.flights(), False),
        ("Exons", datasets.genome("refseq_exons"), False),
        ("Flights by distance", datasets.flights_by_distance(), False),
        ("Rivers", datasets.map_boxes("na_rivers_bbox"), False),
        ("Smooth, 2^20 cells an axis", datasets.smooth(50_000), False),
        ("Storms in time, three axes", in_time, False),
        ("Rivers, `search=True`", datasets.map_boxes("na_rivers_bbox"), True),
    ):
        sketch = with_counters(domain, search)
        each = seconds(lambda s=sketch, lo=lo, hi=hi: s.update(lo, hi).materialize()) / len(lo)
        count = additions_a_box(sketch, lo[::50], hi[::50])
        limit = ("", "") if search else (f"{count:,.0f}", f"{each / (count * addition):.1f}")
        table.add(name, rate(1 / each), *limit)
    return table


def queries_and_merges() -> Table:
    table = Table(
        "WaveletSketch: queries and merges",
        """1 MiB on two axes. A batch has 5,000 queries with sides of 1% and 10%. The first query
        after a change also reads the whole sketch.""",
        ["Work", "Time"],
    )
    for name, events in (
        ("flights by distance", datasets.flights_by_distance()),
        ("rivers", datasets.map_boxes("na_rivers_bbox")),
    ):
        sketch = with_counters(events.domain).update(events.lo, events.hi)
        lo, hi = np.hstack([queries_on(events, share, 2500) for share in (0.01, 0.1)])
        each = seconds(partial(sketch.range_sum, lo, hi)) / len(lo)
        table.add(f"A range sum in a batch, {name}", duration(each))
    table.add("One range sum alone", duration(seconds(lambda: sketch.range_sum(lo[0], hi[0]))))
    table.add("The first one", duration(seconds(lambda: sketch.copy().range_sum(lo[0], hi[0]))))
    other, arrays = sketch.copy(), (sketch.counters, sketch.counters)
    merge = seconds(partial(other.merge, sketch), 200)
    ratio = merge / seconds(partial(np.add, *arrays, out=arrays[0]), 200)
    shown = f"{duration(merge)}, {ratio:.2f} x a NumPy addition"
    table.add("A merge", shown)
    table.add("`to_bytes`", duration(seconds(sketch.to_bytes)))
    table.add("`from_bytes`", duration(seconds(partial(bs.from_bytes, sketch.to_bytes()))))
    return table


def small_steps() -> Table:
    table = Table(
        "Small steps",
        """A stream brings a few events, a query and a commit at a time. Each sketch is full, has 1
        MiB and lies on the flights' one axis. The unit is one NumPy addition of two arrays of 1 MiB
        into a third, timed in the same run. Single updates include their share of reaching the
        counters. The last column is the first query of a new sketch of one box, on two axes.
        After a deletion, a query first looks for negative depths and for rounding's remains.""",
        ["Sketch", "Unit", "Update", "Query", "Update, query", "To bytes and back", "First query"],
    )
    domain, lo, hi = datasets.flights()
    unit = addition_seconds()
    singles = list(zip(lo[::100, 0].tolist(), hi[::100, 0].tolist(), strict=True))
    plane = bs.Domain(x=bs.IntAxis(0, 2**16), y=bs.IntAxis(0, 2**16))

    def ask(sketch: bs.Sketch, first: object, end: object) -> None:
        query = box_query(sketch, cells=isinstance(sketch, bs.RectangleCountSketch))
        corners = (first,) if query.takes is Takes.CELL else (first, end)
        method_of(sketch, query.method)(*corners)

    def costs(full: bs.Sketch) -> list[float]:
        empty = type(full)(plane, "1MiB")
        few, box = singles[::32], ((5, 5), (99, 99))
        steps = (
            (len(singles), lambda: [full.update(*each) for each in singles][-1].materialize()),
            (len(few), lambda: [ask(full, *each) for each in few]),
            (len(few), lambda: [ask(full.update(*each), *each) for each in few]),
            (10, lambda: [bs.from_bytes(full.to_bytes()).size for _ in range(10)]),
            (100, lambda: [ask(empty.copy().update(*box), *box) for _ in range(100)]),
        )
        return [seconds(work, 5) / count / unit for count, work in steps]

    def add(name: str, full: bs.Sketch) -> None:
        table.add(name, duration(unit), *(f"{cost:.3g}" for cost in costs(full)))

    for cls in (bs.WaveletSketch, bs.RectangleCountSketch, bs.JoinSketch, bs.BoxDigest):
        add(f"`{cls.__name__}`", cls(domain, "1MiB").update(lo, hi).materialize())
    for name, weight in (
        ("whole", np.ones(len(lo))),
        ("fractional", np.random.default_rng(0).random(len(lo))),
    ):
        full = with_counters(domain).update(lo, hi, weight)
        full.update(lo[:10_000], hi[:10_000], -weight[:10_000])
        add(f"`WaveletSketch` after deleting {name} weights", full)
    return table


def exact_answers() -> Table:
    table = Table(
        "Exact answers beside counters",
        """A 1 MiB `WaveletSketch` on two axes that still holds its boxes, and the same after
        `materialize()`. Each time is that of a first query on a fresh copy, so it includes building
        the index, or adding the boxes to the counters. Sums have sides of 1%.""",
        ["Data", "Boxes", "Query", "From the boxes", "From counters"],
    )
    for name, events in (
        ("Rivers", datasets.map_boxes("na_rivers_bbox")),
        ("Clustered", datasets.clustered(25_000)),
        ("Smooth", datasets.smooth(25_000)),
    ):
        held = bs.WaveletSketch(events.domain).update(events.lo, events.hi)
        assert held.is_exact
        for query, method, arguments in (
            ("5,000 sums", "range_sum", queries_on(events, 0.01, 5000)),
            ("L2 norm", "l2_norm", ()),
            ("10 hot spots", "hotspots", (10,)),
        ):

            def first(full: bool, held=held, method=method, arguments=arguments) -> None:
                getattr(held.copy().materialize() if full else held.copy(), method)(*arguments)

            times = (duration(seconds(partial(first, full), 2)) for full in (False, True))
            table.add(name, f"{len(events.lo):,}", query, *times)
    return table


def cold_starts() -> Table:
    table = Table(
        "A cold worker",
        "The first update in a new process with no cached machine code.",
        ["Sketch", "Time"],
    )
    for cls in sketch_classes().values():
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", COLD_START, cls.__name__]
            taken = float(
                subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
            )
        table.add(f"`{cls.__name__}`", duration(taken))
    return table


def large_job() -> Table:
    table = Table(
        "A billion events an hour over 10,000 keys",
        """Worked out from costs measured here, never run. Events arrive in column batches, in
        hourly windows, so a key gets 100,000 an hour. They reach the shuffle still exact, about
        100 to a key and bundle, which are encoded, decoded and then added to the key's counters.
        The cores are for that work alone, at half load: reading the source and the runner's own
        overhead come on top. In streaming, each commit also rewrites the key's stored sketch, here
        once a minute. State is the counters in memory, and stored is their compressed size.""",
        ["Events", "Size", "CPU an event", "Cores", "Shuffle an hour", "State", "Stored"],
    )
    per_second, keys, part, per_key = 1e9 / 3600, 10_000, 100, 100_000
    for name, (domain, lo, hi) in (
        ("Intervals", datasets.flights()),
        ("2-D boxes", datasets.flights_by_distance()),
    ):
        rows = np.random.default_rng(0).permutation(len(lo))[:per_key]
        for size in (2**17, 2**20):
            empty = bs.WaveletSketch(domain, size)
            full = empty.copy().update(lo[rows], hi[rows]).materialize()
            stored, few = len(full.to_bytes()), (lo[rows[:part]], hi[rows[:part]])

            def ship(empty: bs.Sketch = empty, full: bs.Sketch = full, few: tuple = few) -> None:
                for _ in range(100):
                    full.merge(bs.from_bytes(empty.copy().update(*few).to_bytes()))
                full.materialize()

            commit = seconds(lambda full=full: bs.from_bytes(full.to_bytes()))
            each = seconds(ship) / (100 * part) + 60 * commit / per_key
            shuffle = 1e9 / part * len(empty.copy().update(*few).to_bytes())
            volumes = (f"{count / 1e9:.1f} GB" for count in (shuffle, keys * size, keys * stored))
            table.add(
                name,
                f"{size // 1024:,} KiB",
                duration(each),
                f"{2 * each * per_second:.1f}",
                *volumes,
            )
    return table


def run() -> list[Table]:
    return [
        updates(),
        small_steps(),
        exact_answers(),
        queries_and_merges(),
        cold_starts(),
        large_job(),
    ]
