"""What one small step costs RunningSketch, apart from the runner's own work."""

import itertools

import apache_beam as beam
import numpy as np
from apache_beam.transforms import userstate
from apache_beam.utils.timestamp import Timestamp

import beam_sketches as bs
from beam_sketches.transforms.running.state import RunFn, packed, timed_record
from benchmarks.harness import Table, duration, seconds

CELLS, STEPS, QUERY = 2**30, 300, (5, 10**8)
TEMPLATE = bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, CELLS)), "1MiB")


class State:
    """As in a worker with a warm cache: every write is encoded, and no read is decoded."""

    def __init__(self, coder: beam.coders.Coder, bag: bool) -> None:
        self.coder, self.bag, self.values, self.written = coder, bag, [], 0

    def read(self) -> object:
        return self.values if self.bag else next(iter(self.values), None)

    def add(self, value: object) -> None:
        self.written += len(self.coder.encode(value))
        self.values.append(value)

    def write(self, value: object) -> None:
        self.clear()
        self.add(value)

    def clear(self) -> None:
        self.values = []


class OneKey:
    """Feeds one key's state, and fires its timer as a watermark would."""

    def __init__(self) -> None:
        options = {"confidence": 0.95}
        self.fn = RunFn(TEMPLATE, None, False, {True: options, False: options})
        self.states = {
            spec.name: State(spec.coder, isinstance(spec, userstate.BagStateSpec))
            for spec in userstate.get_dofn_specs(self.fn)[0]
        }
        self.clock, self.timer = itertools.count(0, 10**6), None

    def set(self, timer: Timestamp) -> None:
        self.timer = timer

    def step(self, lo: np.ndarray, hi: np.ndarray) -> None:
        now, records = next(self.clock), np.empty(len(lo), timed_record(1))
        records["micros"], records["weight"] = now, 1
        records["lo"], records["hi"] = lo[:, None], hi[:, None]
        items = [packed(records)] if len(lo) else []
        some = {name: self.states[name] for name in ("waiting", "due", "progress")}
        for item in (*items, (now, (0, QUERY[:1], QUERY[1:]))):
            self.fn.process(("key", item), **some, timer=self)
        fired, self.timer = self.timer, None
        (_,) = self.fn.replay("key", fired, **self.states, timer=self)

    def written(self) -> int:
        return sum(state.written for state in self.states.values())


def boxes(count: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(count)
    lo = random.integers(0, CELLS - 10**6, count)
    return lo, lo + random.integers(1, 10**6, count)


def measure(count: int) -> tuple[str, ...]:
    key, sketch, (lo, hi) = OneKey(), TEMPLATE.copy().update(*boxes(60_000)), boxes(count)
    key.step(*boxes(60_000))
    before = key.written()

    def library() -> None:
        for _ in range(STEPS):
            (sketch.update(lo, hi) if count else sketch).range_sum(*QUERY)

    ours = seconds(lambda: [key.step(lo, hi) for _ in range(STEPS)], 1, warm_up=False) / STEPS
    plain = seconds(library, 1, warm_up=False) / STEPS
    written = (key.written() - before) / STEPS
    return duration(ours), duration(plain), f"{ours / plain:.1f}", f"{written:,.0f}"


def run() -> list[Table]:
    table = Table(
        "RunningSketch in small steps",
        f"""One key has a full 1 MiB one-axis WaveletSketch. Each of {STEPS} steps brings some
        events and one range query. The stateful step runs on state in memory that encodes every
        write, so a runner's own cost comes on top. The library does the same with no state.""",
        ["Events a step", "RunningSketch", "The library", "Ratio", "Bytes written a step"],
    )
    for count in (0, 1, 10, 1000):
        table.add(f"{count:,}", *measure(count))
    return [table]
