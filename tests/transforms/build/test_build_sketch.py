import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import trigger, window

import beam_sketches as bs
from beam_sketches.testing import same_sketch
from beam_sketches.transforms.beam_internals import LOCAL_RUNNER, loopback_servers
from tests.support import datasets
from tests.support.beam_helpers import (
    DOMAIN,
    FULL,
    TEMPLATE,
    batch_of,
    fails,
    sketch_of,
    some_boxes,
)

COLUMNS = {"lo": "a", "hi": "b", "weight": "w"}


def test_every_form_of_element_gives_the_librarys_counters(pipeline):
    boxes = some_boxes(FULL)
    records = [dict(zip("abw", box, strict=True)) for box in boxes]
    elements = [
        *boxes[:10],
        batch_of(boxes[10:200]),
        *records[200:210],
        *(beam.Row(**record) for record in records[210:220]),
        pa.RecordBatch.from_pylist(records[220:280]),
        pa.Table.from_pylist(records[280:340]),
        pd.DataFrame(records[340:]),
        pd.DataFrame(records)[:0],
    ]
    with pipeline() as p:
        events = p | beam.Create(elements).with_output_types(object)
        sketches = events | bs.BuildSketch.Globally(TEMPLATE, columns=COLUMNS)
        assert_that(sketches, same_sketch(sketch_of(boxes)))


def test_no_events_give_an_empty_sketch_and_deleting_leaves_zero(pipeline):
    boxes = some_boxes(FULL)
    undone = [batch_of(boxes), *(box._replace(weight=-box.weight) for box in boxes)]
    with pipeline() as p:
        for name, elements in (("none", []), ("undone", undone)):
            events = p | name >> beam.Create(elements)
            sketches = events | f"Build {name}" >> bs.BuildSketch.Globally(TEMPLATE)
            assert_that(sketches, same_sketch(TEMPLATE), label=f"Check {name}")


@pytest.mark.parametrize("fanout", [None, 4, lambda key: 3 if key == 1 else 1])
def test_per_key_converts_numpy_keys(pipeline, fanout):
    ones, twos = some_boxes(FULL), some_boxes(3, seed=1)
    pairs = [(1, batch_of(ones[5:])), *((1, box) for box in ones[:5]), *((2, box) for box in twos)]
    with pipeline() as p:
        events = p | beam.Create(pairs) | beam.MapTuple(lambda key, box: (np.int64(key), box))
        sketches = events | bs.BuildSketch.PerKey(TEMPLATE, fanout=fanout)
        assert_that(sketches, same_sketch({1: sketch_of(ones), 2: sketch_of(twos)}))


def test_a_key_column_splits_records_and_batches(pipeline):
    boxes = some_boxes(30)
    records = [dict(zip("abwk", (*box, "xyz"[i % 3]), strict=True)) for i, box in enumerate(boxes)]
    elements = [*records[:10], pa.Table.from_pylist(records[10:20]), pd.DataFrame(records[20:])]
    with pipeline() as p:
        events = p | beam.Create(elements).with_output_types(object)
        sketches = events | bs.BuildSketch.PerKey(TEMPLATE, columns=COLUMNS | {"key": "k"})
        expected = {key: sketch_of(boxes[i::3]) for i, key in enumerate("xyz")}
        assert_that(sketches, same_sketch(expected))


def test_a_bad_event_fails_the_pipeline_and_is_named(pipeline):
    with (
        fails(r"axis 'x0': 2000 is outside the domain.*Box\(lo=5, hi=2000.*key 'k'"),
        pipeline() as p,
    ):
        events = p | beam.Create([("k", bs.Box(1, 2)), ("k", bs.Box(5, 2000))])
        events | bs.BuildSketch.PerKey(TEMPLATE)


def test_dead_letters_take_bad_rows_and_the_good_go_on(pipeline):
    elements = [
        bs.Box(1, 2),
        bs.Box(990, 2000),
        bs.Box(7, 7),
        bs.Box(9, 3),
        bs.Box((1, 2), (3, 4)),
        bs.Boxes(np.array([2, 2.5]), np.array([3, 4])),
        pa.table({"a": [3, None], "b": [4, 8], "w": [1, 1]}),
        pd.DataFrame({"a": [4, 4], "b": [5, 5], "w": [1, np.inf]}),
        pa.table({"a": [1, 2, 3]}),
        {"a": 5, "b": 6, "w": 1},
        {"a": 5, "w": 1},
        "text",
    ]

    def summary(letter):
        event = letter.event.to_pydict() if isinstance(letter.event, pa.Table) else letter.event
        return " ".join(letter.reason.split()[:4]), letter.axis, letter.row, event

    p = pipeline()
    sketches, rejected = (
        p
        | beam.Create(elements).with_output_types(object)
        | bs.BuildSketch.Globally(TEMPLATE, columns=COLUMNS, clip=True, dead_letters=True)
    )
    good = [*(bs.Box(lo, lo + 1) for lo in range(1, 6)), bs.Box(990, 1000)]
    assert_that(sketches, same_sketch(sketch_of(good)), label="good")
    letters = [
        ("the bounds are reversed:", "x0", None, bs.Box(9, 3)),
        ("a Box holds one", None, None, bs.Box((1, 2), (3, 4))),
        ("2.5 is not a", "x0", 1, bs.Box(2.5, 4)),
        ("None is not a", "x0", 1, {"a": None, "b": 8, "w": 1}),
        ("the weight inf is", None, 1, {"a": 4, "b": 5, "w": np.inf}),
        ("there is no column", None, None, {"a": [1, 2, 3]}),
        ("there is no column", None, None, {"a": 5, "w": 1}),
        ("there is no column", None, None, "text"),
    ]
    assert_that(rejected | beam.Map(summary), equal_to(letters), label="bad")
    result = p.run()
    result.wait_until_finish()
    counters = result.metrics().query(MetricsFilter().with_namespace("beam_sketches"))["counters"]
    assert {counter.key.metric.name: counter.result for counter in counters} == {
        "accepted_events": 7,
        "clipped_events": 1,
        "rejected_events": 10,
    }


def test_outputs_have_the_templates_type_and_its_coder(pipeline):
    def one(sketch: bs.WaveletSketch) -> int:
        return sketch.seed

    def pair(element: tuple[str, bs.WaveletSketch]) -> str:
        return element[0]

    events = pipeline() | beam.Create([("k", bs.Box(1, 2))])
    keyed = events | bs.BuildSketch.PerKey(TEMPLATE) | bs.MergeSketches()
    assert (keyed | beam.Map(pair)).element_type is str
    for bare in (
        keyed | bs.MergeSketches.Globally(),
        events | beam.Values() | bs.BuildSketch.Globally(TEMPLATE),
    ):
        assert (bare | f"Use {bare}" >> beam.Map(one)).element_type is int
        assert (
            beam.coders.registry.get_coder(bare.element_type).encode(TEMPLATE)
            == TEMPLATE.to_bytes()
        )


def test_a_key_column_of_the_wrong_length_is_refused(pipeline):
    with fails("2 events but 1 keys"), pipeline() as p:
        events = p | beam.Create([{"a": [1, 2], "k": ["x"]}])
        events | bs.BuildSketch.PerKey(TEMPLATE, columns={"lo": "a", "key": "k"})


def test_mistakes_fail_while_the_graph_is_built(pipeline):
    events = pipeline() | beam.Create([bs.Box(1, 2)])
    sketches = events | bs.BuildSketch.Globally(TEMPLATE)
    other = events | "other" >> bs.BuildSketch.Globally(bs.WaveletSketch(DOMAIN, "4KiB", seed=1))
    sliding = events | beam.WindowInto(window.SlidingWindows(10, 5))
    accumulating = beam.WindowInto(
        window.FixedWindows(10),
        trigger.AfterWatermark(early=trigger.AfterCount(1)),
        trigger.AccumulationMode.ACCUMULATING,
    )
    both = events | "letters" >> bs.BuildSketch.Globally(TEMPLATE, dead_letters=True)
    mistakes = [
        ("unpack", both, bs.MergeSketches),
        ("unpack", both, bs.CompareSketches),
        ("unpack", both, lambda: bs.RangeSum([(0, 1)])),
        ("unpack", both, lambda: bs.BuildSketch.Globally(TEMPLATE)),
        ("BuildSketch.Globally", events, lambda: bs.BuildSketch(TEMPLATE)),
        ("differ in seed", (sketches, other), bs.MergeSketches),
        ("apply BuildSketch first", events, bs.MergeSketches),
        ("not bare sketches", sketches, bs.MergeSketches.PerKey),
        ("use MergeSketches", sketches, lambda: bs.BuildSketch.Globally(TEMPLATE)),
        (r"takes \(key, event\) pairs", events, lambda: bs.BuildSketch.PerKey(TEMPLATE)),
        ("fanout", events, lambda: bs.BuildSketch.Globally(TEMPLATE, fanout=0)),
        ("must be a WindowFn", events, lambda: bs.BuildSketch.Globally(TEMPLATE, window=60)),
        ("each sliding", sliding, lambda: bs.BuildSketch.Globally(TEMPLATE, window=accumulating)),
    ]
    for number, (message, source, make) in enumerate(mistakes):
        with pytest.raises(bs.SketchError, match=message):
            source | f"mistake {number}" >> make()


@pytest.mark.slow
@pytest.mark.parametrize(
    "workers", [{}, {"direct_num_workers": 2, "direct_running_mode": "multi_processing"}]
)
def test_workers_and_the_library_agree_on_a_year_of_flights(workers):
    domain, lo, hi = datasets.flights()
    batches = [bs.Boxes(lo[at::16], hi[at::16]) for at in range(16)]
    templates = [
        bs.WaveletSketch(domain),
        bs.RectangleCountSketch(domain),
        bs.GaussianCube(domain, size="1KiB"),
    ]
    with loopback_servers(), beam.Pipeline(LOCAL_RUNNER, PipelineOptions([], **workers)) as p:
        events = p | beam.Create(batches)
        for template in templates:
            exact = None if isinstance(template, bs.GaussianCube) else 0
            matcher = same_sketch(template.copy().update(lo, hi), tolerance=exact)
            sketches = events | template.kind >> bs.BuildSketch.Globally(template)
            assert_that(sketches, matcher, label=f"Check {template.kind}")


def test_runs_of_batches_with_one_key_add_up(pipeline):
    keys = ["a", "a", "b", 7, "b", "a", "a"]
    batches = [some_boxes(FULL * (number % 2) + 3, number) for number in range(len(keys))]
    expected = {}
    for key, boxes in zip(keys, batches, strict=True):
        expected.setdefault(key, []).extend(boxes)
    with pipeline() as p:
        pairs = p | beam.Create(zip(keys, map(batch_of, batches), strict=True), reshuffle=False)
        assert_that(
            pairs | bs.BuildSketch.PerKey(TEMPLATE),
            same_sketch({key: sketch_of(boxes) for key, boxes in expected.items()}),
        )
