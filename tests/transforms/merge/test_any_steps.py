"""Whatever ordinary steps lie between a build and a sum, it is exact or is clearly refused."""

import base64
import copy
import logging
import math
import os
import pickle
import random
from collections import defaultdict
from typing import Any

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that
from apache_beam.transforms import trigger, userstate
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    Sessions,
    SlidingWindows,
    TimestampedValue,
)

import beam_sketches as bs
from tests.support.beam_helpers import TEMPLATE, slow, stream_of

ACCUMULATING = trigger.AccumulationMode.ACCUMULATING
DISCARDING = trigger.AccumulationMode.DISCARDING
LATENESS = 400
WINDOWS = {"fixed": FixedWindows(60), "sliding": SlidingWindows(60, 30), "sessions": Sessions(20)}
FIRINGS = ["once", "early discarding", "early accumulating", "late discarding", "late accumulating"]


class _CountFn(beam.DoFn):
    SEEN = userstate.CombiningValueStateSpec("seen", sum)

    def process(self, pair, seen=beam.DoFn.StateParam(SEEN)):  # noqa: B008
        seen.add(1)
        yield pair


def _values(change):
    return lambda pairs: pairs | beam.MapTuple(lambda key, sketch: (key, change(sketch)))


def _ungroup(groups):
    return groups | beam.FlatMapTuple(lambda key, sketches: [(key, each) for each in sketches])


def _typed(pairs):
    return pairs | "Typed" >> beam.Map(tuple).with_output_types(tuple[str, Any])


def _join(pairs):
    racks = pairs | "Racks" >> beam.MapTuple(lambda key, _: (key, "rack"))
    both = (pairs, racks) | beam.CoGroupByKey()
    return _ungroup(both | "Left" >> beam.MapTuple(lambda key, sides: (key, list(sides[0]))))


def _through_rows(pairs):
    typed = pairs | beam.Map(tuple).with_output_types(tuple[str, bs.Sketch])
    rows = typed | bs.PlainRows()
    return rows | beam.Map(lambda row: (row.key, bs.from_bytes(base64.b64decode(row.sketch))))


# Each step, and what it multiplies the sum by.
STEPS = {
    "copy": (_values(lambda sketch: sketch.copy()), 1),
    "scale": (_values(lambda sketch: sketch * 3), 3),
    "subtract": (_values(lambda sketch: sketch - TEMPLATE), 1),
    "pickle": (_values(lambda sketch: pickle.loads(pickle.dumps(sketch))), 1),
    "log": (lambda pairs: pairs | beam.LogElements(level=logging.DEBUG), 1),
    "one key": (lambda pairs: pairs | beam.MapTuple(lambda _, sketch: ("all", sketch)), 1),
    "two keys": (lambda pairs: pairs | beam.FlatMap(lambda p: [p, (f"{p[0]}2", p[1])]), 2),
    "twice": (lambda pairs: (pairs, pairs | beam.Map(tuple)) | beam.Flatten(), 2),
    "reshuffle": (lambda pairs: pairs | beam.Reshuffle(), 1),
    "join": (_join, 1),
    "batch": (lambda pairs: _ungroup(_typed(pairs) | beam.GroupIntoBatches(1)), 1),
    "state": (lambda pairs: _typed(pairs) | beam.ParDo(_CountFn()), 1),
    "rows": (_through_rows, 1),
    "merge": (lambda pairs: pairs | bs.MergeSketches.PerKey(fanout=2), 1),
}


class Case:
    """Every windowing meets every firing in turn, and the rest is drawn from the seed."""

    def __init__(self, seed):
        draw = random.Random(seed)
        self.windows, self.firing = list(WINDOWS)[seed % 3], FIRINGS[seed % 5]
        self.stream = self.firing != "once" or draw.random() < 0.3
        self.late = "late" in self.firing
        self.before, self.after = (draw.sample(list(STEPS), draw.randint(0, 2)) for _ in "ab")
        if self.windows == "sessions":  # Beam has no state for them.
            self.before = [name for name in self.before if name not in ("batch", "state")]
        if self.late:  # Beam's Reshuffle drops late elements by itself.
            self.before, self.after = (
                [name for name in names if name != "reshuffle"]
                for names in (self.before, self.after)
            )
        times = sorted(draw.randrange(200) for _ in range(5))
        times += [draw.randrange(60)] * self.late
        # Powers of thirty, so that a wrong sum shows which event it miscounts.
        self.events = [(at, (draw.choice("ab"), bs.Box(0, 1, 30**n))) for n, at in enumerate(times)]

    @property
    def total(self):
        factor = math.prod(STEPS[name][1] for name in (*self.before, *self.after))
        return factor * sum(box.weight for _, (_, box) in self.events)

    def __repr__(self):
        return f"{self.windows}, {self.firing}: {self.before}, WindowInto, {self.after}"

    @property
    def may_be_refused(self):
        """A join repeats panes that later steps hide, and late sessions change their windows."""
        if "accumulating" not in self.firing:
            return False
        hidden = "join" in self.before and (self.after or {"batch", "state"} & {*self.before})
        return bool(hidden) or (self.windows == "sessions" and self.late)

    def window(self):
        if self.firing == "once":
            return WINDOWS[self.windows]
        late = trigger.AfterCount(1) if self.late else None
        firing = trigger.AfterWatermark(early=trigger.AfterCount(1), late=late)
        mode = ACCUMULATING if "accumulating" in self.firing else DISCARDING
        lateness = LATENESS * self.late
        return beam.WindowInto(WINDOWS[self.windows], firing, mode, allowed_lateness=lateness)

    def sketches(self, p):
        """The sketches after all the steps, and no sketches in the same windows."""
        if self.stream:
            steps, reached = [], 0
            for at, event in self.events:
                steps += [at] * (at > reached) + [[(at, event)]]
                reached = max(reached, at)
            events = p | stream_of([*steps, 300, 2000])
        else:
            timed = p | beam.Create(self.events)
            events = timed | beam.MapTuple(lambda at, pair: TimestampedValue(pair, at))
        pairs = events | bs.BuildSketch.PerKey(TEMPLATE, window=self.window())
        longer = FixedWindows(120) if self.stream else GlobalWindows()
        into = beam.WindowInto(longer, allowed_lateness=LATENESS * self.late)
        nothing = pairs | "None" >> beam.Filter(lambda _: False) | "Alike" >> copy.copy(into)
        steps = [beam.ptransform_fn(STEPS[name][0])() for name in (*self.before, *self.after)]
        steps.insert(len(self.before), into)
        for number, step in enumerate(steps):
            pairs |= f"Step {number}" >> step
        return pairs, nothing


def adds_up_to(case, accumulating):
    def match(found):
        windows = defaultdict(int)
        for _, place, value in sorted(found, key=lambda row: row[0]):
            windows[place] = value + (0 if accumulating else windows[place])
        assert sum(windows.values()) == case.total, case

    return match


def _pane(row):
    return row.pane, (row.key, str(row.window_start)), row.value


def _compared_pane(row):
    return row.pane, (row.key, str(row.window_start)), round(row.distance)


# More seeds are tried with, say, BEAM_SKETCHES_SEEDS=200.
@pytest.mark.parametrize(
    "seed", [0, *map(slow, range(1, int(os.environ.get("BEAM_SKETCHES_SEEDS", "15"))))]
)
@pytest.mark.filterwarnings("ignore:some of these sketches come from accumulating")
def test_every_consumer_gives_the_exact_sum_or_refuses(pipeline, tmp_path, seed):
    check(Case(seed), pipeline, tmp_path)


@pytest.mark.parametrize(
    ("seed", "before", "after"),
    [
        (2, ["join", "two keys"], []),
        (7, ["twice", "join", "one key"], []),
        (12, ["batch", "merge"], ["join", "rows"]),
        (4, ["two keys", "join", "twice"], []),
        (9, ["merge", "state"], ["one key", "merge"]),
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:some of these sketches come from accumulating")
def test_accumulating_panes_through_the_hardest_steps_are_exact(
    pipeline, tmp_path, seed, before, after
):
    case = Case(seed)
    case.before, case.after = before, after
    assert check(case, pipeline, tmp_path)


def check(case, pipeline, tmp_path):
    """Whether the pipeline ran, with the exact sums. If not, it was refused and may be."""
    if case.stream and case.windows == "sessions" and "PRISM_LOCATION" in os.environ:
        pytest.skip("Prism has no triggers for sessions, and splits those of a stream")
    p = pipeline(streaming=case.stream)
    try:
        sketches, nothing = case.sketches(p)
        merged = sketches | "Merge" >> bs.MergeSketches.Globally()
        sketches | bs.WriteSketches(f"{tmp_path}/")
        # Compared with nothing, a sketch of one cell is as far away as that cell is deep.
        compared = (sketches, nothing) | bs.CompareSketches()
        accumulating = merged.windowing.accumulation_mode == ACCUMULATING
        rows = merged | bs.PointQuery([0]) | "Merged" >> beam.Map(_pane)
        assert_that(rows, adds_up_to(case, accumulating), label="merged")
        assert_that(compared | beam.Map(_compared_pane), adds_up_to(case, True), label="compared")
        p.run().wait_until_finish()
    except Exception as error:
        if not (case.may_be_refused and "count events twice" in str(error)):
            error.add_note(repr(case))
            raise
        return False
    assert sum(bs.load(path).point(0).value for path in tmp_path.iterdir()) == case.total, case
    return True
