"""Distances and inner products between sketches of the same key."""

import math
from collections.abc import Iterable, Iterator
from datetime import timedelta
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger, userstate
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import FixedWindows, IntervalWindow, SlidingWindows, WindowFn
from apache_beam.typehints import typehints
from apache_beam.utils.timestamp import Duration, Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.errors import IncompatibleSketches, SketchError, with_article
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.estimate import Estimate
from beam_sketches.model.keys import plain_key
from beam_sketches.model.parameters import probability
from beam_sketches.model.time.along import time_axis
from beam_sketches.sketches.answers.queries import measure_of, method_of, queries_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.count_once import PartialSum, added
from beam_sketches.transforms import graph, origins, portable, rows, upstream
from beam_sketches.transforms.aliases import Collections
from beam_sketches.transforms.beam_internals import with_strategy
from beam_sketches.transforms.local_days import LocalDays
from beam_sketches.transforms.merge import totals
from beam_sketches.transforms.windowing import windows

_SIDES = ("Left", "Right")
_ENDS = (("", "value"), ("_lower", "lower"), ("_upper", "upper"))
_FIELDS: rows.Fields = [
    *((f"distance{suffix}", float) for suffix, _ in _ENDS),
    *((f"inner_product{suffix}", rows.nullable(float)) for suffix, _ in _ENDS),
    ("confidence", float),
    ("missing", rows.nullable(str)),
]
_CONTENT = [name for name, _ in _FIELDS]
_IF_READ = " (for local days from files, give ReadSketches window=LocalDays(zone))"


def _measure(kind: type[Sketch]) -> str:
    if (measure := measure_of(kind)) is None:
        raise SketchError(
            f"{with_article(kind)} gives no distance between two streams: "
            "use a WaveletSketch, or an AmsSketch if the distance is all that you need"
        )
    return measure.method


def _window_after(window: IntervalWindow, windowfn: WindowFn, lag: Duration) -> IntervalWindow:
    if isinstance(windowfn, FixedWindows | SlidingWindows):
        return IntervalWindow(window.start + lag, window.end + lag)
    # From the middle of a local day, whole days of 24 hours end inside the right day.
    middle = Timestamp(micros=(window.start.micros + window.end.micros) // 2)
    (later,) = windowfn.assign(WindowFn.AssignContext(middle + lag))
    return later


class _TagFn(beam.DoFn):
    """Emits (key, (side, 0, sketch)) in the window where it is compared.

    The zero keeps the coder that a running job has.
    """

    def __init__(
        self,
        side: int,
        arrivals: origins.Arrivals,
        windowfn: WindowFn,
        lag: Duration,
        only_text: bool,
    ) -> None:
        super().__init__()
        self._only_text = only_text
        self._side, self._arrivals, self._windowfn, self._lag = side, arrivals, windowfn, lag

    def process(
        self,
        element: Any,
        window: Any = beam.DoFn.WindowParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[WindowedValue]:
        _, key, sketch = graph.split_key(element)
        if (sketch := self._arrivals.admit(sketch, key, window, timestamp, pane)) is None:
            return
        if self._only_text:
            graph.refuse_typed_key(plain_key(key))
        if self._lag.micros:
            window = _window_after(window, self._windowfn, self._lag)
        tagged = (self._side, 0, sketch)
        yield WindowedValue((plain_key(key), tagged), window.max_timestamp(), (window,))


def _axis_of_window(sketch: Sketch, window: Any) -> str | None:
    """A time axis that is exactly this window, as in a sketch built with `along` and stored."""
    ends = rows.window_times(window)
    for name, axis in sketch.domain.items():
        if isinstance(axis, TimeAxis) and (axis.start, axis.stop) == ends:
            return name
    return None


class _CompareFn(beam.DoFn):
    def __init__(self, confidence: float, skip_missing: bool, along: str | None) -> None:
        super().__init__()
        self._confidence, self._skip_missing, self._along = confidence, skip_missing, along

    def process(
        self,
        group: tuple[Any, Iterable[Any]],
        window: Any = beam.DoFn.WindowParam,
        pane: Any = beam.DoFn.PaneInfoParam,
    ) -> Iterator[beam.Row]:
        sides = PartialSum(self._along), PartialSum(self._along)
        for side, _, sketch in group[1]:
            sides[side % 2].add(sketch)
        left, right = (next(iter(partial.sums()), None) for partial in sides)
        if left is not None and right is not None:
            found = self._lined_up(left, right, self._along or _axis_of_window(left, window))
        elif left is not None:
            found = self._fields(left, left.empty_copy(), "right")
        elif right is not None:
            found = self._fields(right.empty_copy(), right, "left")
        else:
            return
        if found is not None:
            yield beam.Row(**rows.place(group[0], window, pane), **found)

    def _lined_up(self, left: Sketch, right: Sketch, along: str | None) -> dict[str, Any] | None:
        if along is not None:
            ours, theirs = time_axis(left.domain, along), time_axis(right.domain, along)
            if ours.step == theirs.step and ours.cells != theirs.cells:
                unknown = Estimate(math.nan, 0, math.inf)
                return None if self._skip_missing else self._row(unknown, None, "length")
            right = right.moved(**{along: ours.start})
        return self._fields(left, right, None)

    def _fields(self, left: Sketch, right: Sketch, missing: str | None) -> dict[str, Any] | None:
        if missing and self._skip_missing:
            return None
        measure, product = _measure(type(left)), None
        distance = getattr(left - right, measure)(confidence=self._confidence)
        if "inner_product" in queries_of(left):
            product = method_of(left, "inner_product")(right, confidence=self._confidence)
        return self._row(distance, product, missing)

    def _row(
        self, distance: Estimate, product: Estimate | None, missing: str | None
    ) -> dict[str, Any]:
        return {
            **{f"distance{suffix}": getattr(distance, end) for suffix, end in _ENDS},
            **{f"inner_product{suffix}": getattr(product, end, None) for suffix, end in _ENDS},
            "confidence": self._confidence,
            "missing": missing,
        }


def _by_key(row: Any) -> Any:
    return row.key, row


class _DropRepeatsFn(beam.DoFn):
    """Prism and Java runners fire a window once more as it closes, with nothing new."""

    LAST = userstate.ReadModifyWriteStateSpec("last", beam.coders.FastPrimitivesCoder())

    def process(
        self,
        pair: Any,
        last: Any = beam.DoFn.StateParam(LAST),  # noqa: B008
    ) -> Iterator[Any]:
        row = pair[1]
        # As text, since NaN is not equal to itself.
        content = repr([getattr(row, name) for name in _CONTENT])
        pane, reported = last.read() or (-1, None)
        if row.pane >= pane:
            last.write((row.pane, content))
            if content != reported:
                yield row


class CompareSketches(beam.PTransform):
    """The distance and inner product between two sketches, for each key and window.

    `(left, right) | CompareSketches()` compares two PCollections with the same windows.
    `sketches | CompareSketches()` compares each window (left) with the one before it (right).
    The distance is the first of `l2_norm`, `l1_norm`, `union_volume` and `max_depth` that the
    sketch answers, asked of left minus right.

    Example:
        >>> empty = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     plan = p | "Plan" >> beam.Create([empty.copy().update(0, 60)])
        ...     actual = p | "Actual" >> beam.Create([empty.copy().update(0, 69)])
        ...     rows = (plan, actual) | bs.CompareSketches()
        ...     _ = rows | beam.Map(lambda row: print(round(row.distance)))
        3

    Args:
        lag: For one PCollection, how far back the other window lies: seconds or a timedelta.
            By default one window, or for sliding windows one period.
        confidence: The probability that an interval holds the truth.
        skip_missing: Give no row where a side has no sketch. By default that side counts as
            empty, and the row's `missing` field names it.
        along: A time axis on which right is first moved onto left. By default the axis that
            `BuildSketch` was given, or one that is exactly left's window.

    Returns:
        A row for each key and window: the key, window and pane, `distance` and `inner_product`
        with their `_lower` and `_upper` ends, `confidence` and `missing`. The inner product is
        None for a sketch that has none. A local day of 23 or 25 hours does not line up with one
        of 24: there `missing` is "length", and the distance is NaN between 0 and infinity.

    Raises:
        SketchError: The sketches give no distance, or the windows do not line up.
        IncompatibleSketches: The two sides differ in kind, domain, size or seed.
    """

    def __init__(
        self,
        *,
        lag: float | timedelta | None = None,
        confidence: float = 0.95,
        skip_missing: bool = False,
        along: str | None = None,
    ) -> None:
        super().__init__()
        self._lag = None if lag is None else windows.positive_duration("lag", lag)
        self._confidence = probability("confidence", confidence)
        self._skip_missing, self._along = skip_missing, along

    def expand(self, inputs: Collections) -> beam.PCollection:
        graph.refuse_outputs("CompareSketches", inputs)
        alone = isinstance(inputs, beam.PCollection)
        if not alone and (not isinstance(inputs, tuple | list) or len(inputs) != 2):
            raise SketchError("CompareSketches takes one PCollection of sketches, or a pair")
        if not alone and self._lag is not None:
            raise SketchError("lag applies to one PCollection compared with its own past")
        left, right = sides = (inputs, inputs) if alone else inputs
        for side in sides:
            graph.check_sketches(self, side)
            graph.refuse_timelines(side)
        along = self._along or upstream.along_axis(left) or upstream.along_axis(right)
        for side in sides[: 2 - alone]:
            advice = 'apply MergeSketches(times="overlay") first to say so'
            graph.warn_of_overlay(side, upstream.along_axis(side), advice)
        _check_sides(left, right, along)
        windowfn = left.windowing.windowfn
        lags = (Duration(0), self._lag_in(windowfn) if alone else Duration(0))
        key = graph.key_type(left) if graph.key_type(left) == graph.key_type(right) else Any
        # A side's early panes say nothing of the other side, so only the watermark fires this.
        windowing = Windowing(
            windowfn,
            accumulation_mode=trigger.AccumulationMode.ACCUMULATING,
            allowed_lateness=max(map(totals.lateness, sides)),
        )
        tagged = []
        for index, (side, lag) in enumerate(zip(sides, lags, strict=True)):
            source = origins.keeping_panes(side, f"{_SIDES[index]}KeepPanes")
            arrivals, only_text = origins.Arrivals(source), graph.has_untyped_keys(*sides)
            tag = beam.ParDo(_TagFn(index, arrivals, windowfn, lag, only_text))
            tag = tag.with_output_types(typehints.Tuple[key, typehints.Tuple[int, int, Sketch]])
            tagged.append(with_strategy(source | _SIDES[index] >> tag, windowing))
        keys = {rows.key_field_type(side) for side in sides}
        schema = rows.row_type(keys.pop() if len(keys) == 1 else Any, _FIELDS)
        compare = beam.ParDo(_CompareFn(self._confidence, self._skip_missing, along))
        groups = tagged | beam.Flatten() | beam.GroupByKey()
        answers = groups | "Compare" >> compare.with_output_types(schema)
        if not windowing.allowed_lateness.micros:
            return answers
        pair = typehints.Tuple[portable.state_key_type(key), schema]
        return (
            answers
            | "KeyRows" >> beam.Map(_by_key).with_output_types(pair)
            | "DropRepeats" >> beam.ParDo(_DropRepeatsFn()).with_output_types(schema)
        )

    def _lag_in(self, windowfn: WindowFn) -> Duration:
        if isinstance(windowfn, FixedWindows | SlidingWindows):
            step = windowfn.size if isinstance(windowfn, FixedWindows) else windowfn.period
        elif isinstance(windowfn, LocalDays):
            step = Duration(86_400)
        else:
            raise SketchError(
                "comparing a window with the one before needs fixed or sliding windows, or local "
                "days; to compare two PCollections, pass both: (left, right) | CompareSketches()"
            )
        if self._lag is not None and self._lag.micros % step.micros:
            raise SketchError(
                f"windows start every {float(step):g} s, so none lies {float(self._lag):g} s back"
            )
        return step if self._lag is None else self._lag


def _check_sides(left: beam.PCollection, right: beam.PCollection, along: str | None) -> None:
    for side in (left, right):
        kind = (graph.pair_types(side) or (None, side.element_type))[1]
        for template in graph.known_templates(side):
            _measure(type(template))
            if along is not None:
                time_axis(template.domain, along)
        if graph.has_type(kind, Sketch) and hasattr(kind, "kind"):
            _measure(kind)
        if graph.has_type(side.element_type, Sketch) and any(map(graph.pair_types, (left, right))):
            raise IncompatibleSketches("one side has keys and the other has none")
    ours, theirs = graph.common_template(left), graph.common_template(right)
    if ours is not None and theirs is not None:
        added(ours.empty_copy(), theirs, along)
    found = (each for side in (left, right) for each in upstream.window_sources(side))
    windowfns = [each.windowing.windowfn for each in found]
    if any(windowfn.is_merging() for windowfn in windowfns):
        raise SketchError(f"sessions do not line up, so they cannot be compared{_IF_READ}")
    if not all(windows.same_windows(windowfn, windowfns[0]) for windowfn in windowfns):
        raise SketchError(f"all the sketches on both sides must have the same windows{_IF_READ}")
