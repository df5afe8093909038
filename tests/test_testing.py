import pickle
from datetime import date, datetime, timedelta

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.util import BeamAssertException, assert_that
from apache_beam.testing.util import TestWindowedValue as Windowed
from apache_beam.transforms.window import FixedWindows, IntervalWindow, TimestampedValue
from hypothesis import given
from hypothesis import strategies as st

import beam_sketches as bs
from beam_sketches.testing import ExactSketch, holds_truth, same_sketch
from tests.support.beam_helpers import DOMAIN, TEMPLATE, sketch_of
from tests.support.reference import depths, grid, random_boxes

ONE, HEAVY = sketch_of([bs.Box(1, 5)]), sketch_of([bs.Box(1, 5, 10**12)])
THIRDS = sketch_of([bs.Box(0, 1000, 1e9 / 3)])
FIRST, SECOND = IntervalWindow(0, 60), IntervalWindow(60, 120)


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.integers(0, 12), st.integers(0, 99))
def test_the_exact_reference_agrees_with_every_cell(shape, count, seed):
    ours, theirs, (lo, hi, _) = (random_boxes(shape, count, seed + step) for step in range(3))
    exact, other = (ExactSketch(grid(*shape)).update(*events) for events in (ours, theirs))
    cells, other_cells = depths(shape, *ours), depths(shape, *theirs)
    sums = [cells[tuple(map(slice, *ends))].sum() for ends in zip(lo, hi, strict=True)]
    assert exact.range_sum(lo, hi).value.tolist() == sums
    assert exact.point(lo).value.tolist() == cells[tuple(lo.T)].tolist()
    assert exact.l1_norm().value == np.abs(cells).sum()
    assert (2 * exact - other).l2_norm().value == np.sqrt(((2 * cells - other_cells) ** 2).sum())
    assert exact.inner_product(other).value == (cells * other_cells).sum()
    assert exact.union_volume().value == np.count_nonzero(cells)
    assert exact.max_depth().value == cells.max()
    heavy = np.argwhere((np.abs(cells) >= 0.3 * exact.l2_norm().value) & (cells != 0))
    assert sorted(np.ravel(hit.cell).tolist() for hit in exact.heavy_hitters(0.3)) == heavy.tolist()


def test_the_exact_reference_serves_as_a_template(pipeline):
    domain = bs.Domain(at=bs.TimeAxis("2024-01-01", "2024-01-02", timedelta(microseconds=1)))
    lo, hi, _ = random_boxes(domain.shape, 300)
    start = np.datetime64("2024-01-01", "us")
    boxes = bs.Boxes(start + lo[:, 0], start + hi[:, 0], np.linspace(0.1, 2, len(lo)))
    whole = 2 * ExactSketch(domain).update(boxes)
    with pipeline() as p:
        events = p | beam.Create([("a", boxes), ("b", boxes)])
        keyed = events | bs.BuildSketch.PerKey(ExactSketch(domain), fanout=2)
        merged = keyed | bs.MergeSketches.Globally()
        assert_that(merged, same_sketch(whole))
        assert_that(merged | bs.RangePeak(), holds_truth(whole.max_depth()), "peak")
        norms = merged | bs.Query.Named("moment", k=3)
        assert_that(norms, holds_truth(whole.moment(3)), "moment")
        both = (merged, keyed | "Again" >> bs.MergeSketches.Globally()) | bs.CompareSketches()
        assert_that(both, holds_truth(0), "distance")


def test_exact_references_match_by_their_depths_and_survive_a_pickle():
    whole, halves = ExactSketch(DOMAIN).update(0, 4), ExactSketch(DOMAIN).update([0, 2], [2, 4])
    same_sketch(whole)([pickle.loads(pickle.dumps(halves))])
    assert bs.from_bytes(halves.to_bytes()) == halves
    assert (halves - halves).is_empty
    with pytest.raises(BeamAssertException, match="depths differ"):
        same_sketch(whole)([halves.update(3, 4)])
    with pytest.raises(bs.SketchError, match="a larger one"):
        ExactSketch(DOMAIN, "1KiB").update(np.arange(100)).to_bytes()


def test_fractions_that_cancel_leave_no_volume():
    exact = ExactSketch(DOMAIN).update([0, 1, 2], [3, 4, 5], [0.1, 0.2, 0.3]).update(bs.Box(900))
    assert exact.union_volume().value == 6


def test_same_sketch_accepts_equal_counters_and_rounding():
    same_sketch(ONE)([ONE.copy()])
    same_sketch({"k": ONE})([("k", ONE)])
    same_sketch(0.3 * ONE)([0.1 * ONE + 0.2 * ONE])
    with pytest.raises(BeamAssertException):
        same_sketch(0.3 * ONE, tolerance=0)([0.1 * ONE + 0.2 * ONE])


@pytest.mark.parametrize(
    ("expected", "actual", "message"),
    [
        (ONE, [], "missing"),
        (ONE, [ONE, ONE], "more than one"),
        (ONE, [TEMPLATE], "counters differ"),
        (HEAVY, [HEAVY + ONE], "counters differ"),
        (THIRDS + 1.5 * ONE, [THIRDS], "counters differ"),
        (10 * THIRDS, [10 * THIRDS + ONE], "counters differ"),
        ({FIRST: ONE}, [ONE], "reify_windows=True"),
        ({FIRST: ONE}, [Windowed(ONE, 70, [SECOND])], "missing"),
        ({("k", FIRST): ONE}, [Windowed(("k", HEAVY), 0, [FIRST])], "counters differ"),
        (ONE, [bs.WaveletSketch(DOMAIN, "4KiB", seed=1)], "differ in seed"),
        ({"k": ONE}, [ONE], "pairs"),
        ({"k": ONE}, [("k", ONE), ("j", ONE)], r"unexpected \['j'\]"),
    ],
)
def test_same_sketch_says_what_differs(expected, actual, message):
    with pytest.raises(BeamAssertException, match=message):
        same_sketch(expected)(actual)


def test_same_sketch_allows_for_the_rounding_of_many_fractions():
    lo, hi, _ = random_boxes(DOMAIN.shape, 50_000)
    weights = np.random.default_rng(0).lognormal(0, 3, len(lo))
    forwards, backwards = (
        TEMPLATE.copy().materialize().update(lo[::way], hi[::way], weights[::way])
        for way in (1, -1)
    )
    assert forwards != backwards
    same_sketch(forwards)([backwards])


def test_same_sketch_matches_by_window(pipeline):
    timed = [(5, bs.Box(1, 5)), (70, bs.Box(1, 5, 10**12))]
    with pipeline() as p:
        events = p | beam.Create(timed) | beam.MapTuple(lambda at, box: TimestampedValue(box, at))
        whole = events | bs.BuildSketch.Globally(TEMPLATE, window=FixedWindows(60))
        assert_that(whole, same_sketch({FIRST: ONE, SECOND: HEAVY}), reify_windows=True)
        expected = {("k", FIRST): ONE, ("k", SECOND): HEAVY}
        assert_that(whole | beam.WithKeys("k"), same_sketch(expected), "keyed", reify_windows=True)


@pytest.mark.parametrize(
    "row",
    [
        beam.Row(distance=np.nan, distance_lower=0.0, distance_upper=np.inf),
        beam.Row(value=np.nan, lower=0.0, upper=9.0),
        beam.Row(value=5.0, lower=np.nan, upper=9.0),
    ],
)
def test_no_share_of_misses_excuses_an_answer_that_is_not_a_number(row):
    good = bs.Estimate(5, 4, 6)
    with pytest.raises(BeamAssertException, match="not a number"):
        holds_truth({True: 5, False: 5}, by=lambda each: each is good, at_least=0.5)([good, row])


def test_holds_truth_notices_a_light_event_beside_a_heavy_one():
    with pytest.raises(BeamAssertException, match="is outside"):
        holds_truth((THIRDS + ONE).range_sum(0, 1000))([THIRDS.range_sum(0, 1000)])


def test_holds_truth():
    rows = [beam.Row(key="k", query_id=at, lower=at, upper=at + 1) for at in (0, 5)]
    holds_truth(ExactSketch(DOMAIN).update(0, 3).l1_norm())([bs.Estimate(2, 1, 4)])
    holds_truth({("k", 0): 1, ("k", 5): 5.5})(rows)
    holds_truth({0: 1, 5: 9}, by=lambda row: row.query_id, at_least=0.5)(rows)
    with pytest.raises(BeamAssertException, match=r"1 of 2 .* 9 is outside \[5, 6\]"):
        holds_truth({("k", 0): 1, ("k", 5): 9})(rows)
    with pytest.raises(BeamAssertException, match="missing"):
        holds_truth(1)([])


def test_an_exact_answer_holds_fractions_that_were_added_in_another_order():
    answer = TEMPLATE.copy().update([0, 0, 0], [1, 1, 1], [0.1, 0.2, 0.3]).range_sum(0, 1)
    for truth in (0.1 + 0.2 + 0.3, 0.3 + 0.2 + 0.1):
        holds_truth(truth)([answer])
    with pytest.raises(BeamAssertException, match=r"0\.6000001 is outside \[0\.6, 0\.6\]"):
        holds_truth(0.6000001)([answer])
    with pytest.raises(BeamAssertException, match="1000000000001 is outside"):
        holds_truth(10**12 + 1)([HEAVY.point(2)])


def test_holds_truth_reads_distances_and_places():
    distance = beam.Row(distance=3, distance_lower=2, distance_upper=4)
    median = beam.Row(lower=datetime(2024, 1, 1, 9), upper=datetime(2024, 1, 1, 10))
    holds_truth(4)([distance])
    holds_truth(datetime.fromisoformat("2024-01-01T11:30+02:00"))([median])
    misses = [(5, distance), (datetime(2024, 1, 1), median), (5, beam.Row(lower=None, upper=None))]
    for truth, row in misses:
        with pytest.raises(BeamAssertException, match="is outside"):
            holds_truth(truth)([row])
    with pytest.raises(BeamAssertException, match="expected an answer"):
        holds_truth(1)([ONE])
    with pytest.raises(bs.SketchError, match="give a dict"):
        holds_truth(ONE.range_sum([0, 1], [4, 5]))


def test_a_key_may_be_written_as_it_went_into_the_pipeline(pipeline):
    with pipeline() as p:
        events = p | beam.Create([(date(2024, 1, 1), bs.Box(1, 5))])
        assert_that(events | bs.BuildSketch.PerKey(TEMPLATE), same_sketch({date(2024, 1, 1): ONE}))
