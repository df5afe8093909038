import functools

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.window import Sessions, SlidingWindows, TimestampedValue

import beam_sketches as bs
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.moment.kernels.depths import exact_depths
from beam_sketches.sketches.moment.sampling import Sample, Tally
from tests.support.exact_moments import exact_moments
from tests.support.reference import depths, grid, random_boxes


def batches_of(shape, count, cuts):
    lo, hi, weight = random_boxes(shape, count, signed=False)
    events = CellBoxes(lo, hi, weight * 0.5)
    return events, [events.take(rows) for rows in np.split(np.arange(count), cuts)]


def two_passes(batches, samples, seed):
    drawn = [Sample.draw(batch, samples, seed) for batch in batches]
    cells = functools.reduce(Sample.merge, drawn).sorted_cells()
    return functools.reduce(Tally.merge, [Tally.over(batch, cells) for batch in batches])


@pytest.mark.parametrize("shape", [(300,), (20, 30), (5, 6, 7, 4)])
def test_depths_are_exact(shape):
    events, _ = batches_of(shape, 40, [])
    cells = np.argwhere(np.ones(shape)).copy()
    assert np.array_equal(exact_depths(cells, *events), depths(shape, *events).ravel())


def test_cells_are_drawn_in_proportion_to_depth_even_from_repeated_batches():
    _, batches = batches_of((12,), 9, [1, 4])
    batches += batches[:1] * 3
    exact = sum(depths((12,), *batch) for batch in batches)
    drawn = functools.reduce(Sample.merge, [Sample.draw(batch, 100_000, 0) for batch in batches])
    expected = 100_000 * exact / exact.sum()
    counts = np.bincount(drawn.cells[:, 0], minlength=12)
    assert (np.abs(counts - expected) <= 4 * np.sqrt(expected)).all()


@pytest.mark.parametrize("k", [0, 0.5, 2, 4])
def test_intervals_hold_over_many_seeds(k):
    events, batches = batches_of((5000, 5000), 60, [3, 30])
    [truth] = exact_moments(*events, [k])
    answers = [two_passes(batches, 1000, seed).moment(k, 0.95) for seed in range(200)]
    assert np.mean([answer.contains(truth) for answer in answers]) >= 0.93
    assert np.mean([answer.value for answer in answers]) == pytest.approx(truth, rel=0.02)
    assert np.median([answer.upper - answer.lower for answer in answers]) < truth


def test_the_transform_takes_boxes_batches_and_records(pipeline):
    lo, hi, weight = random_boxes((2**40, 1000), 300, signed=False)
    ks = [0, 1, 3]
    truths = dict(zip(ks, exact_moments(lo, hi, weight, ks), strict=True))
    rows = np.column_stack([lo, hi, weight]).tolist()
    elements = [bs.Boxes(lo[:100], hi[:100], weight[:100]), bs.Box((4, 4), (4, 9))]
    elements += [bs.Box(row[:2], row[2:4], row[4]) for row in rows[100:200]]
    elements += [dict(zip("abcdw", row, strict=True)) for row in rows[200:]]
    columns = {"lo": ["a", "b"], "hi": ["c", "d"], "weight": "w"}
    moments = bs.SampledMoment(grid(2**40, 1000), ks, samples=100_000, columns=columns)

    def check(answers):
        assert [row.k for row in answers] == ks
        for row in answers:
            assert row.value == pytest.approx(truths[row.k], rel=1e-12 if row.k == 1 else 0.1)
            assert row.lower <= row.value <= row.upper

    with pipeline() as p:
        assert_that(p | beam.Create(elements) | moments, check)


def test_each_window_gets_its_own_answer(pipeline):
    timed = [(5, bs.Box(0, 10)), (15, bs.Box(0, 10, 2))]
    with pipeline() as p:
        answers = (
            p
            | beam.Create(timed)
            | beam.MapTuple(lambda time, box: TimestampedValue(box, time))
            | beam.WindowInto(SlidingWindows(20, 10))
            | bs.SampledMoment(grid(100), 2)
            | beam.Map(lambda row: (float(row.window_start), row.value))
        )
        assert_that(answers, equal_to([(-10, 10), (0, 90), (10, 40)]))


def test_no_events_have_a_moment_of_zero(pipeline):
    with pipeline() as p:
        answers = p | beam.Create([bs.Box(3, 3)]) | bs.SampledMoment(grid(100), 0)
        assert_that(answers | beam.Map(lambda row: (row.value, row.upper)), equal_to([(0, 0)]))


def test_a_negative_weight_fails_the_pipeline(pipeline):
    with pytest.raises(Exception, match="negative weight -2"), pipeline() as p:
        _ = p | beam.Create([bs.Box(1, 5), bs.Box(1, 5, -2)]) | bs.SampledMoment(grid(100), 2)


def test_streams_and_sessions_are_refused_as_the_graph_is_built(pipeline):
    with pytest.raises(bs.SketchError, match="twice"):
        _ = pipeline(streaming=True) | Stream() | bs.SampledMoment(grid(100), 2)
    boxes = pipeline() | beam.Create([bs.Box(1)]) | beam.WindowInto(Sessions(5))
    with pytest.raises(bs.SketchError, match="sessions"):
        _ = boxes | bs.SampledMoment(grid(100), 2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"k": -1}, "k must be"),
        ({"k": [2, float("nan")]}, "k must be"),
        ({"k": []}, "at least one k"),
        ({"k": 2, "samples": 10**9}, "samples"),
        ({"k": 2, "columns": {"lo": "a", "key": "b"}}, "key"),
    ],
)
def test_bad_arguments_name_their_cause(arguments, cause):
    with pytest.raises(bs.SketchError, match=cause):
        bs.SampledMoment(grid(100), **arguments)
