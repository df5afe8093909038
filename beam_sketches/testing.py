"""For testing code that uses sketches: matchers for Beam's `assert_that`, and exact answers."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import UTC, datetime
from typing import Any, SupportsFloat, TypeAlias

import numpy as np

from beam_sketches.errors import IncompatibleSketches, SketchError
from beam_sketches.model.aliases import Key
from beam_sketches.model.keys import plain_key
from beam_sketches.reference import ExactSketch, depths_side_by_side
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.box_digest import BoxDigest
from beam_sketches.sketches.box_digest.agreement import disagreement
from beam_sketches.sketches.core import rounding

__all__ = ["ExactSketch", "holds_truth", "same_sketch"]

Matcher: TypeAlias = Callable[[Iterable[Any]], None]
Truth: TypeAlias = SupportsFloat | datetime
AnswerRow: TypeAlias = Any
"""A query transform's row, or an Estimate."""

_ONLY = "the sketch"


def _failure(message: str) -> Exception:
    from apache_beam.testing.util import BeamAssertException

    failure: Exception = BeamAssertException(f"Failed assert: {message}")
    return failure


def _by_label(labelled: Iterable[tuple[Any, Any]], expected: Mapping[Any, Any]) -> dict[Any, Any]:
    """The elements by label, which must be the expected labels, once each.

    The transforms make keys plain, so a date stands for its text too.
    """
    found: dict[Any, Any] = {}
    spelt = {plain_key(label): label for label in expected}
    for given, element in labelled:
        label = given if given in expected else spelt.get(given, given)
        if label in found:
            raise _failure(
                f"there is more than one element for {label!r}: "
                "if they are of several windows or panes, put those in the label too"
            )
        found[label] = element
    missing = [label for label in expected if label not in found]
    unexpected = [label for label in found if label not in expected]
    if missing or unexpected:
        raise _failure(f"missing {missing!r:.500}, unexpected {unexpected!r:.500}")
    return found


def _difference(actual: Any, expected: Sketch, tolerance: float | None) -> str | None:
    try:
        expected.check_compatible(actual)
    except IncompatibleSketches as error:
        return str(error)
    if isinstance(expected, BoxDigest):
        return disagreement(actual, expected)
    if isinstance(expected, ExactSketch):
        name, (ours, theirs) = "depths", depths_side_by_side(actual, expected)
    else:
        name, ours, theirs = "counters", actual.counters, expected.counters
    sizes, gaps = np.abs(theirs), np.abs(ours - theirs)
    if tolerance is not None:
        allowed = tolerance * sizes.max()
    elif (theirs == np.rint(theirs)).all():
        allowed = 0
    else:
        # No more than rounding needs, or a light event could go missing beside a heavy one.
        allowed = rounding.LONG_SUM * sizes + rounding.SHORT_SUM * sizes.max()
    if wrong := np.count_nonzero(~(gaps <= allowed)):
        return f"{wrong:,} of {gaps.size:,} {name} differ, by up to {gaps.max():g}"
    return None


def _labelled(element: Any, keyed: bool, by_window: bool) -> Iterator[tuple[Any, Any]]:
    """An element's sketch under its label, once for each of its windows."""
    from apache_beam.testing.util import TestWindowedValue

    reified = isinstance(element, TestWindowedValue)
    if by_window and not reified:
        raise _failure("to match by window, call assert_that with reify_windows=True")
    value = element.value if reified else element
    if keyed and not (isinstance(value, tuple) and len(value) == 2):
        raise _failure(f"expected (key, sketch) pairs, not {value!r:.500}")
    key, sketch = value if keyed else (_ONLY, value)
    if not by_window:
        yield key, sketch
        return
    for window in element.windows:
        yield ((key, window) if keyed else window), sketch


def _is_window(label: Any) -> bool:
    return hasattr(label, "max_timestamp")  # Known without importing Beam.


def same_sketch(
    expected: Sketch | Mapping[Any, Sketch], *, tolerance: float | None = None
) -> Matcher:
    """Matches one sketch, or with a dict exactly its sketches by key, by window or by both.

    To match by window, label each sketch with an `IntervalWindow` or with `(key, window)`, and call
    `assert_that` with `reify_windows=True`.

    A `BoxDigest` depends on the order of its events, so two match if their certain bounds agree:
    on the total, on each one's entries, and on all that lies below each entry. Exact digests must
    have equal depths, and so must `ExactSketch`es.

    Args:
        expected: What the plain library gives for the same events.
        tolerance: How far counters may differ, as a share of the largest. By default whole
            counters must be equal, and others equal to rounding.

    Returns:
        A matcher for Beam's `assert_that`.

    Raises:
        SketchError: `expected` holds something other than sketches.
    """
    wanted = dict(expected) if isinstance(expected, Mapping) else {_ONLY: expected}
    if not all(isinstance(sketch, Sketch) for sketch in wanted.values()):
        raise SketchError("same_sketch takes a sketch, or a dict from key or window to sketch")
    only_windows = any(map(_is_window, wanted))
    by_window = only_windows or any(
        type(label) is tuple and len(label) == 2 and _is_window(label[1]) for label in wanted
    )
    keyed = isinstance(expected, Mapping) and not only_windows

    def match(actual: Iterable[Any]) -> None:
        pairs = [pair for element in actual for pair in _labelled(element, keyed, by_window)]
        for label, sketch in _by_label(pairs, wanted).items():
            if difference := _difference(sketch, wanted[label], tolerance):
                raise _failure(f"{label}: {difference}")

    return match


def _usual_label(row: Any) -> Any:
    parts = [getattr(row, field, None) for field in ("key", "query_id")]
    present = tuple(part for part in parts if part is not None)
    return present[0] if len(present) == 1 else present


def _place(value: Any) -> Any:
    """A number, or a time in the form that answers have: in UTC, with no zone."""
    if isinstance(value, datetime):
        return value.astimezone(UTC).replace(tzinfo=None) if value.tzinfo else value
    try:
        return float(value)
    except (TypeError, ValueError):
        raise SketchError(
            f"a truth is one number or one time, not {value!r:.200}: for several, give a dict"
        ) from None


def _interval(row: Any) -> tuple[Any, Any]:
    """An answer's bounds. A NaN is no answer at all, so `at_least` does not excuse it."""
    for value, prefix in (("value", ""), ("distance", "distance_")):
        if hasattr(row, f"{prefix}lower") and not isinstance(row, str | bytes):
            bounds = getattr(row, f"{prefix}lower"), getattr(row, f"{prefix}upper")
            parts = (getattr(row, value, None), *bounds)
            if any(isinstance(part, float | np.floating) and math.isnan(part) for part in parts):
                raise _failure(f"the answer is not a number: {row!r:.200}")
            return bounds
    raise _failure(f"expected an answer with lower and upper, not {row!r:.200}")


def _holds(lower: Any, upper: Any, truth: Any) -> bool:
    if lower is None or upper is None or isinstance(lower, datetime) != isinstance(truth, datetime):
        return False
    lower, upper = _place(lower), _place(upper)
    nearest = min(max(truth, lower), upper)
    if isinstance(truth, datetime) or (truth.is_integer() and nearest.is_integer()):
        return bool(lower <= truth <= upper)
    # Fractions that were added in another order differ in their last digits.
    return lower <= upper and math.isclose(truth, nearest, rel_tol=rounding.LONG_SUM)


def _miss(row: Any, truth: Any) -> str | None:
    lower, upper = _interval(row)
    if _holds(lower, upper, truth):
        return None
    shown = (f"{at:.15g}" if isinstance(at, float) else str(at) for at in (truth, lower, upper))
    return "{} is outside [{}, {}]".format(*shown)


def holds_truth(
    truth: Truth | Mapping[Key, Truth],
    *,
    by: Callable[[AnswerRow], Key] | None = None,
    at_least: float = 1,
) -> Matcher:
    """Matches answer rows, or Estimates, whose intervals hold the true values.

    Whole numbers must lie in the interval, and others may miss it by rounding. Of a row of
    `CompareSketches`, the distance is checked. An answer that is NaN always fails.

    Args:
        truth: A number for a single answer, or a dict with a number for every answer. An exact
            `Estimate` from `ExactSketch` serves as a number, and a quantile of time takes a
            datetime.
        by: Gives an answer's entry in the dict. By default `(key, query_id)`, or whichever of
            the two the row has.
        at_least: The share of intervals that must hold. Among many 95% intervals some will miss.

    Returns:
        A matcher for Beam's `assert_that`.

    Raises:
        SketchError: `at_least` is not in (0, 1], or a truth is not one number or time.
    """
    if not 0 < at_least <= 1:
        raise SketchError(f"at_least is a share of the answers, in (0, 1], not {at_least!r}")
    many = isinstance(truth, Mapping)
    labelled = truth if isinstance(truth, Mapping) else {"the answer": truth}
    wanted = {label: _place(value) for label, value in labelled.items()}

    if any(value != value for value in wanted.values()):
        raise SketchError("a truth must be a number or a time, not NaN")

    def match(actual: Iterable[Any]) -> None:
        rows = (((by or _usual_label)(row) if many else "the answer", row) for row in actual)
        misses = [
            f"{label}: {miss}"
            for label, row in _by_label(rows, wanted).items()
            if (miss := _miss(row, wanted[label]))
        ]
        if len(wanted) - len(misses) < at_least * len(wanted) - rounding.SAME_VALUE:
            shown = "; ".join(misses[:10])
            raise _failure(f"{len(misses)} of {len(wanted)} intervals miss the truth: {shown}")

    return match
