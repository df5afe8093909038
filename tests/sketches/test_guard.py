"""Every declared query of every kind, against exact answers, over many shapes of data.

A new kind or query appears here by itself. The sizes are small, so that the counters are crowded.
"""

import re
from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

from beam_sketches import SketchError
from beam_sketches.sketches.answers.queries import Takes, queries_of
from beam_sketches.sketches.loading import sketch_classes
from tests.support.data_shapes import SHAPES, partner, stream
from tests.support.guard_questions import QUERIES, QUESTIONS, Case

KINDS = sketch_classes()
MANY, FEW = 1500, 60
SIZES = defaultdict(
    lambda: 16 * 1024,
    {"ams": 4096, "cauchy": 1024, "gaussian_cube": 1024, "moment": 2**17, "rectangle_count": 40960},
)
QUICK_SHAPES = ["heavy_tailed", "all_deleted"]

MAY_BE_NEGATIVE = {"top_coefficients"}
EXACT_ON_ANY_AXES = {"range_sum", "mean", "point", "count_overlapping", "heatmap", "hotspots"}
# These are relative to the answer itself, so their values can be held to it.
RELATIVE = {"l1_norm", "l2_norm", "union_volume", "moment", "distance"}


def cases(shapes):
    for kind, cls in KINDS.items():
        for name in shapes:
            data = stream(name, FEW)
            if data.domain.ndim in cls._axis_counts and (cls.takes_deletions or not data.signed):
                yield kind, name


def empty(kind, domain, seed):
    """A sketch of the kind's size here, or twice the least that the domain allows."""
    try:
        return KINDS[kind](domain, SIZES[kind], seed)
    except SketchError as error:
        return KINDS[kind](domain, 2 * int(re.search(r"works is (\d+)", str(error))[1]), seed)


def case_of(template, name, count):
    data, other = stream(name, count), partner(name, count)
    joins = any(query.takes is Takes.SKETCH for query in queries_of(template).values())
    return Case(data.into(template.copy()), data, other.into(template) if joins else None, other)


def sane_answers(case):
    """Ask every query, check what must hold for every seed, and yield (query, found, truth)."""
    for query in queries_of(case.sketch):
        if (answer := QUESTIONS[query](case)) is None or not np.size(answer[1]):
            continue
        found, truth = answer[0], np.asarray(answer[1], float)
        assert np.all((found.lower <= found.value) & (found.value <= found.upper)), query
        if not case.stream.signed and query not in MAY_BE_NEGATIVE:
            assert np.min(found.lower) >= 0, f"{query} is negative with only insertions"
        close = np.isclose(found.value, truth, rtol=1e-9, atol=1e-9)
        assert np.all(close | (found.lower < found.upper)), f"{query} is certain and wrong"
        yield query, found, truth, close


def baseline_errors(case):
    """The range sums' total error on an equal grid of as many bytes, and from plain counters."""
    sketch, data = case.sketch, case.stream
    lo, hi = data.queries(QUERIES)
    truth, errors = data.sums(lo, hi), {}
    if "heatmap" in queries_of(sketch):  # The other kinds say that they lose to a grid.
        errors["grid"] = np.abs(data.grid_sums(lo, hi, sketch.size // 8) - truth).sum()
    if "inner_product" in queries_of(sketch):
        boxes = (data.corners(lo[[row]], hi[[row]]) for row in range(len(lo)))
        probes = (sketch.empty_copy().update(*box).materialize() for box in boxes)
        errors["unbiased sum"] = np.abs(
            [sketch.inner_product(p).value for p in probes] - truth
        ).sum()
    return errors


def check_counters(kind, name, seeds):
    misses, errors, sizes, baselines = (defaultdict(list) for _ in range(4))
    for seed in range(seeds):
        case = case_of(empty(kind, stream(name, MANY).domain, seed).materialize(), name, MANY)
        for query, found, truth, close in sane_answers(case):
            held = found.contains(truth) | (close & (truth != 0))
            misses[query].append(1 - np.mean(held))
            errors[query].append(np.abs(found.value - truth).sum())
            sizes[query] = np.abs(truth).sum()
        if "range_sum" in errors and seed < 3:
            for baseline, error in baseline_errors(case).items():
                baselines[baseline].append(error)
    for query, shares in misses.items():
        # Answers from one seed may all miss together, so each seed counts as one trial.
        assert sum(shares) <= stats.binom.isf(1e-3, len(shares), 0.05), f"{query} misses {shares}"
    for query in RELATIVE & set(errors):
        assert np.median(errors[query]) <= 0.3 * sizes[query] + 1e-6, f"{query} is far off"
    for baseline, theirs in baselines.items():
        ours = np.mean(errors["range_sum"][: len(theirs)])
        assert ours <= 2 * np.mean(theirs) + 0.01 * sizes["range_sum"] + 1e-6, (
            f"worse than {baseline}"
        )
    return [share for shares in misses.values() for share in shares]


def test_every_declared_query_has_a_question():
    assert {query for cls in KINDS.values() for query in queries_of(cls)} <= set(QUESTIONS)


@pytest.mark.parametrize(("kind", "name"), list(cases(QUICK_SHAPES)))
def test_counters_give_possible_and_useful_answers(kind, name):
    check_counters(kind, name, seeds=3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_hold_on_every_shape(kind, subtests):
    misses = []
    for _, name in (case for case in cases(SHAPES) if case[0] == kind):
        with subtests.test(name):
            misses += check_counters(kind, name, seeds=8)
    assert np.mean(misses) <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / len(misses))


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        pytest.param(
            *case, marks=() if case[1] in ("fractional", "half_deleted") else pytest.mark.slow
        )
        for case in cases(SHAPES)
    ],
)
def test_held_events_answer_exactly(kind, name):
    domain = stream(name, FEW).domain
    case = case_of(KINDS[kind](domain), name, FEW)
    assert case.sketch.is_exact
    for query, found, _, close in sane_answers(case):
        if query in EXACT_ON_ANY_AXES or domain.ndim <= (1 if query == "top_coefficients" else 2):
            assert np.all(close), query
            # A bound that claims to be certain must allow for the rounding of fractions.
            hair = 1e-9 * np.abs(found.value) if case.sketch.kind == "box_digest" else 0
            assert np.all(found.upper - found.lower <= hair), query
