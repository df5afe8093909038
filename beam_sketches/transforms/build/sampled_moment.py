"""Moments of bounded, insert-only events, in two passes."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms.trigger import DefaultTrigger
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.errors import InvalidEvent, SketchError
from beam_sketches.intake.arguments import ColumnNames
from beam_sketches.intake.outcomes import Placed
from beam_sketches.intake.placing import Intake
from beam_sketches.kernels.arrays import Ints
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.columns import as_columns
from beam_sketches.model.domain import Domain
from beam_sketches.model.estimate import Estimate
from beam_sketches.model.groups import sort_rows
from beam_sketches.model.parameters import parse_seed, probability, whole_number
from beam_sketches.sketches.answers.result_rows import ESTIMATES
from beam_sketches.sketches.moment.sampling import Sample, Tally
from beam_sketches.sketches.moment.sketch import finite_size
from beam_sketches.transforms import rows
from beam_sketches.transforms.build import place_events

MIN_SAMPLES, MAX_SAMPLES = 100, 1_000_000


class _BatchFn(place_events.PlaceEventsFn):
    """Emits the boxes that have a weight, a batch for each window."""

    def emit(self, placed: Placed) -> Iterator[WindowedValue]:
        weight = placed.events.weight
        if (weight < 0).any():
            raise InvalidEvent(
                f"SampledMoment cannot take the negative weight {weight.min():g}: use MomentSketch",
                value=float(weight.min()),
            )
        for group in sort_rows(placed.windows.codes).rows():
            if len(mine := group[weight[group] > 0]):
                timestamp = Timestamp(micros=int(placed.micros[mine].max()))
                window = placed.windows.at(mine[0])
                yield WindowedValue(placed.events.take(mine), timestamp, (window,))


def _merge(parts: Iterable[Any]) -> Any:
    """Merge samples or tallies. None stands for no events."""
    merged = None
    for part in parts:
        if part is not None:
            merged = part if merged is None else merged.merge(part)
    return merged


class _MergeFn(beam.CombineFn):
    """Holds one accumulator at a time, where Beam would buffer the inputs of a plain function."""

    def create_accumulator(self) -> None:
        return None

    def add_input(self, accumulator: Any, part: Any) -> Any:
        return _merge([accumulator, part])

    def merge_accumulators(self, accumulators: Iterable[Any]) -> Any:
        return _merge(accumulators)

    def extract_output(self, accumulator: Any) -> Any:
        return accumulator


def _tally(batch: CellBoxes, cells: Ints) -> Tally:
    return Tally.over(batch, cells)


def _answer(
    tally: Tally | None,
    ks: list[float],
    confidence: float,
    cells: float,
    window: Any = beam.DoFn.WindowParam,
    pane: Any = beam.DoFn.PaneInfoParam,
) -> Iterator[beam.Row]:
    for k in ks:
        estimate = (
            Estimate(0, 0, 0, confidence)
            if tally is None
            else tally.moment(k, confidence, cells=cells)
        )
        [fields] = ESTIMATES.rows(estimate)
        yield beam.Row(**rows.place(None, window, pane), k=k, **fields)


class SampledMoment(beam.PTransform):
    """The sum of depth^k over the covered cells: rows with `k`, `value`, `lower` and `upper`.

    The first pass draws cells in proportion to their depth, and the second counts their exact
    depths. The events must be bounded and no weight negative. Each window gets its own rows.

    Example:
        >>> domain = bs.Domain(minute=bs.IntAxis(0, 1440))
        >>> with beam.Pipeline("BundleBasedDirectRunner") as pipeline:
        ...     calls = pipeline | beam.Create([bs.Box(60, 120), bs.Box(60, 120)])
        ...     _ = calls | bs.SampledMoment(domain, k=0) | beam.Map(lambda row: print(row.value))
        60.0

    Args:
        domain: The cells, on any number of axes.
        k: A real number from zero up, or a list of them. Zero gives the union's volume.
        samples: How many cells to draw. The error falls as its square root.
        seed: Seeds the draws, which also depend on how the runner groups the events.
        confidence: The probability that an interval holds the truth.
        columns: A `Columns`, or a dict of its keywords, for dicts, rows, Arrow batches and frames.
        clip: Cut boxes to the domain rather than refuse those that reach outside.

    Returns:
        A PCollection of rows, one for each `k` and window.

    Raises:
        SketchError: While the graph is built, for a bad argument, a stream, sessions or triggers.
        InvalidEvent: On a worker, for a bad event or a negative weight.
    """

    def __init__(
        self,
        domain: Domain,
        k: float | Sequence[float],
        *,
        samples: int = 4096,
        seed: int = 0,
        confidence: float = 0.95,
        columns: ColumnNames | None = None,
        clip: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(domain, Domain):
            raise SketchError(f"SampledMoment needs a Domain, not {domain!r}")
        ks = k if isinstance(k, Iterable) and not isinstance(k, str) else [k]
        self._ks = [finite_size("k", each) for each in ks]
        if not self._ks:
            raise SketchError("SampledMoment needs at least one k")
        self._samples = whole_number("samples", samples, MIN_SAMPLES, MAX_SAMPLES)
        self._seed, self._confidence = parse_seed(seed), probability("confidence", confidence)
        columns = None if columns is None else as_columns(columns, domain)
        if columns is not None and (columns.key or columns.timestamp):
            raise SketchError(
                "SampledMoment reads no key or timestamp column: split or window the events first"
            )
        self._intake = Intake(domain, columns, clip)

    def display_data(self) -> dict[str, object]:
        return {"k": str(self._ks), "samples": self._samples, "seed": str(self._seed)}

    def expand(self, pcoll: beam.PCollection) -> beam.PCollection:
        place_events.check_events("SampledMoment", pcoll, pairs=False)
        windowing = pcoll.windowing
        if not pcoll.is_bounded:
            raise SketchError("SampledMoment reads its events twice: use MomentSketch on a stream")
        if windowing.windowfn.is_merging() or not isinstance(windowing.triggerfn, DefaultTrigger):
            raise SketchError("SampledMoment takes no sessions or triggers: use MomentSketch")
        place = beam.ParDo(
            _BatchFn(self._intake, pairs=False, dead_letters=False).keeping_windows(
                windowing.windowfn
            )
        )
        batches = pcoll | "Place" >> place.with_output_types(Any)
        draw = functools.partial(Sample.draw, count=self._samples, seed=self._seed)
        cells = (
            batches
            | "Draw" >> beam.Map(draw).with_output_types(Any)
            | "MergeDraws" >> beam.CombineGlobally(_MergeFn()).without_defaults()
            | "Sort" >> beam.Map(Sample.sorted_cells).with_output_types(Any)
        )
        volume = float(math.prod(self._intake.domain.shape))
        answer_type = rows.row_type(rows.nullable(str), [("k", float), *rows.ESTIMATE_FIELDS])
        return (
            batches
            | "Count" >> beam.Map(_tally, beam.pvalue.AsSingleton(cells)).with_output_types(Any)
            | "Sum" >> beam.CombineGlobally(_MergeFn()).with_defaults(windowing.is_default())
            | "Answer"
            >> beam.FlatMap(_answer, self._ks, self._confidence, volume).with_output_types(
                answer_type
            )
        )
