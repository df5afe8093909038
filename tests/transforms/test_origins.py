"""Sums across runs, updates, sinks and files, and of sketches that a user's own steps make."""

import base64
import pickle
import subprocess
import sys
from collections import Counter
from typing import Any

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that
from apache_beam.transforms import trigger, userstate
from apache_beam.transforms.window import FixedWindows, GlobalWindow, GlobalWindows, SlidingWindows
from apache_beam.utils.windowed_value import PaneInfo, PaneInfoTiming

import beam_sketches as bs
from beam_sketches import yaml
from beam_sketches.model.origin import Holds, Origin
from beam_sketches.sketches.base import set_origin
from beam_sketches.storage.families import Member
from beam_sketches.testing import same_sketch
from beam_sketches.transforms import origins
from beam_sketches.transforms.combine import CountOnceFn, SketchCoder
from beam_sketches.transforms.merge import totals
from tests.support.beam_helpers import DOMAIN, TEMPLATE, fails, stream_of
from tests.transforms.merge.test_panes import (
    ACCUMULATING,
    DISCARDING,
    END,
    LATE,
    ON_TIME,
    assert_sums,
    bounded,
    build,
    early,
)


def of(weight):
    return TEMPLATE.copy().update(0, 1, weight)


def stored(folder):
    return sorted(bs.load(path).point(0).value for path in folder.iterdir())


@pytest.mark.parametrize("window", [early(ACCUMULATING, 200), SlidingWindows(60, 20)])
@pytest.mark.slow
def test_two_runs_rows_come_back_from_a_sink_and_both_count(pipeline, tmp_path, window):
    def keep(row):
        with open(tmp_path / "rows", "a") as file:
            print(row.sketch, file=file)

    for steps in (ON_TIME, ON_TIME[:1]):
        with pipeline(streaming=True) as p:
            build(p, window, steps) | bs.PlainRows() | beam.Map(keep)
    with pipeline() as p:
        lines = p | beam.io.ReadFromText(str(tmp_path / "rows"))
        rows = lines | beam.Map(lambda line: beam.Row(sketch=str(line))) | yaml.merge_sketches()
        found = rows | beam.Map(lambda row: row.sketch)
        assert_that(found | "Open" >> beam.Map(_open), same_sketch(of(1111 + 11)))


def _open(text):

    return bs.from_bytes(base64.b64decode(text))


def test_an_updated_jobs_panes_replace_those_in_its_state(pipeline):
    """An update builds the graph anew, and keeps the merge's accumulator."""
    combine, state = CountOnceFn(), None
    for index, weight in enumerate((1, 11)):
        built = build(pipeline(streaming=True), early(ACCUMULATING, 200))
        pane = PaneInfo(not index, False, PaneInfoTiming.EARLY, index, -1)
        ((key, sketch),) = built.producer.transform.fn.process(
            ("k", of(weight)), GlobalWindow(), pane
        )
        admitted = origins.Arrivals(built).admit(sketch, key, GlobalWindow(), None, pane)
        coder = combine.get_accumulator_coder()
        state = coder.decode(coder.encode(combine.add_input(state, admitted)))
    assert combine.extract_output(state) == of(11)


def test_the_accumulators_of_the_release_are_still_added_to():
    coder = CountOnceFn().get_accumulator_coder()
    released = beam.coders.NullableCoder(beam.coders.BytesCoder()).encode(of(1).to_bytes())
    partial = CountOnceFn().merge_accumulators([coder.decode(b"\0"), coder.decode(released)])
    assert CountOnceFn().extract_output(CountOnceFn().add_input(partial, of(10))) == of(11)
    total = totals._TotalFn()
    state = total.add_input({0: (0, of(1), 1, Counter())}, (0, 0, of(10)))
    assert total.extract_output(pickle.loads(pickle.dumps(state))) == of(11)


def test_the_coder_keeps_the_record_of_a_subclass_too():
    class Labelled(bs.WaveletSketch):
        pass

    combine = CountOnceFn()
    panes = [
        set_origin(Labelled(DOMAIN).update(0, 1, n + 1), Origin(9, pane=n, holds=Holds.SO_FAR))
        for n in range(2)
    ]
    arrived = [
        SketchCoder().decode(SketchCoder().encode(panes[0])),
        pickle.loads(pickle.dumps(panes[1])),
    ]
    total = combine.apply(arrived)
    assert (type(total).__name__, total.point(0).value) == ("Labelled", 2)


def _combined(p, window, steps):
    events = p | stream_of([*steps, END]) | "Windows" >> window
    return events | beam.CombinePerKey(bs.SketchCombineFn(TEMPLATE))


@pytest.mark.parametrize("mode", [ACCUMULATING, DISCARDING])
@pytest.mark.slow
def test_the_panes_of_a_users_own_combine_count_once(pipeline, tmp_path, mode):
    with pipeline(streaming=True) as p:
        sketches = _combined(p, early(mode, 200), LATE)
        assert_sums(
            sketches | bs.MergeSketches.Globally(), {(None, 0): 10_111, (None, 60): 1000}, "merged"
        )
        sketches | "Longer" >> beam.WindowInto(FixedWindows(120)) | bs.WriteSketches(tmp_path)
    assert stored(tmp_path) == [1010, 10_101]


def test_the_sliding_windows_of_a_users_own_combine_count_once(pipeline, tmp_path):
    with pipeline(streaming=True) as p:
        sketches = _combined(p, beam.WindowInto(SlidingWindows(60, 20)), ON_TIME)
        sketches | "Longer" >> beam.WindowInto(FixedWindows(120)) | bs.WriteSketches(tmp_path)
    assert stored(tmp_path) == [101, 1010]


class _RunningTotalFn(beam.DoFn):
    TOTAL = userstate.ReadModifyWriteStateSpec("total", SketchCoder())

    def process(self, pair, total=beam.DoFn.StateParam(TOTAL)):  # noqa: B008
        total.write(now := (total.read() or TEMPLATE) + pair[1])
        yield pair[0], now


def test_the_latest_of_a_users_running_totals_is_written(pipeline, tmp_path):
    with pipeline(streaming=True) as p:
        parts = build(p, early(DISCARDING)) | beam.Map(tuple).with_output_types(tuple[str, Any])
        parts | beam.ParDo(_RunningTotalFn()) | bs.WriteSketches(tmp_path)
    assert stored(tmp_path) == [10, 101, 1000]


def test_stored_sliding_windows_count_once(pipeline, tmp_path):
    with pipeline() as p:
        bounded(p, SlidingWindows(60, 20)) | bs.WriteSketches(tmp_path / "sliding")
    with pipeline() as p:
        read = p | bs.ReadSketches(tmp_path / "sliding") | beam.WindowInto(GlobalWindows())
        read | bs.WriteSketches(tmp_path / "all.sketch")
    assert bs.load(tmp_path / "all.sketch") == of(1111)


def test_a_stored_key_meets_a_fresh_one_even_in_a_folder_that_an_earlier_release_began(
    pipeline, tmp_path
):
    def write(key, at):
        with pipeline() as p:
            timed = p | beam.Create([beam.window.TimestampedValue((key, of(at)), at)])
            timed | beam.WindowInto(FixedWindows(10)) | bs.WriteSketches(tmp_path)

    def merged(p):
        read = p | bs.ReadSketches(tmp_path) | beam.WindowInto(GlobalWindows())
        return (read, p | beam.Create([(("eu", 7), of(100))])) | bs.MergeSketches()

    of(1).save(tmp_path / Member("eu,7", (0, 10)).file_name.replace("0_10", _FIRST_WINDOW))
    with fails("is no text"), pipeline() as p:
        merged(p)
    write(("eu", 7), 10)
    with pipeline() as p:
        assert_that(merged(p), same_sketch({("eu", 7): of(111)}))


_FIRST_WINDOW = "19700101T000000Z_19700101T000010Z"


def test_a_users_coder_for_a_subclass_is_kept(pipeline):
    class Labelled(bs.WaveletSketch):
        pass

    class LabelledCoder(beam.coders.PickleCoder):
        @classmethod
        def from_type_hint(cls, hint, registry):
            return cls()

    beam.coders.registry.register_coder(Labelled, LabelledCoder)
    events = pipeline() | beam.Create([bs.Box(0, 1)])
    merged = events | bs.BuildSketch.Globally(Labelled(DOMAIN)) | bs.MergeSketches()
    assert type(beam.coders.registry.get_coder(merged.element_type)) is LabelledCoder


PROGRAM = """
import sys, apache_beam as beam, beam_sketches as bs
from apache_beam.options.pipeline_options import PipelineOptions
from beam_sketches.transforms.beam_internals import LOCAL_RUNNER

class Labelled(bs.WaveletSketch):
    pass

day = Labelled(bs.Domain(at=bs.TimeAxis("2031-01-01", "2031-01-02")))
build = bs.BuildSketch.Globally(day, window=beam.window.FixedWindows(86_400), along="at", fanout=2)
with beam.Pipeline(LOCAL_RUNNER, PipelineOptions(["--pickle_library=dill"])) as p:
    days = p | beam.Create([bs.Box("2031-05-06T22:00", "2031-05-07T02:00")]) | build
    lists = days | beam.Map(lambda s: [s]) | beam.Reshuffle()
    lists | beam.Map(lambda s: print(type(s[0]).__name__))
"""


@pytest.mark.slow
def test_a_subclass_from_the_main_module_travels_under_dill():
    pytest.importorskip("dill")
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == ["Labelled"] * 2


def test_a_merge_passes_on_each_pane_of_a_build_that_counts_its_events(pipeline):
    firing = trigger.Repeatedly(trigger.AfterCount(3))
    counting = beam.WindowInto(FixedWindows(60), firing, ACCUMULATING)
    steps = [[(at, ("k", bs.Box(0, 1)))] for at in range(3)]
    with pipeline(streaming=True) as p:
        assert_sums(build(p, counting, steps) | bs.MergeSketches(), {("k", 0): 3}, "merged")
