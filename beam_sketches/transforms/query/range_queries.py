"""Transforms that ask each sketch about ranges or points: sums, depths, means, peaks, quantiles."""

from collections.abc import Sequence
from datetime import timedelta

from beam_sketches.sketches.answers.queries import (
    MEAN,
    PEAK,
    POINT,
    QUANTILES,
    RANGE_SUM,
)
from beam_sketches.sketches.answers.range_queries import checked_shares
from beam_sketches.transforms.query.declared_query import AskDeclared, Queries


class RangeSum(AskDeclared):
    """The sum of the depths in each range, for each sketch.

    A `JoinSketch` has no sums, and answers with its `count_overlapping`.

    Example:
        >>> sketch = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440))).update(60, 90)
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     rows = p | beam.Create([("JFK", sketch)]) | bs.RangeSum({"night": (0, 360)})
        ...     _ = rows | beam.Map(lambda row: print(row.key, row.query_id, row.value))
        JFK night 30.0

    Args:
        queries: A list or a PCollection of `(id, lo, hi)`, `(id, Box)` or records with `id`, `lo`
            and `hi`, or a dict from id to `(lo, hi)`. In a list, a bare `(lo, hi)` or `Box` takes
            its position as its id. Every sketch is asked every query. By default there is one
            query, for the sketch's own window. On a time axis a timedelta counts from the
            window's start, and a corner that is a dict may leave out axes to span them.
        every: Cut each range into periods of this length: seconds or a timedelta.
        unit: By default each cell counts as one. "seconds", "minutes", "hours" or "days" measure
            time in that unit and other axes in their own. "real" needs no time axis.
        confidence: The probability that an interval holds the truth.
        **options: Further keywords of the sketch's `range_sum`.

    Returns:
        Applied to sketches or `(key, sketch)` pairs, a row for each sketch and query: `key`,
        `window_start`, `window_end`, `pane`, `timing`, `query_id`, `value`, `lower`, `upper`
        and `confidence`. `every` adds each period's `start` and `end`, and `unit` adds its name.

    Raises:
        SketchError: The sketches cannot answer ranges, an option does not fit them, or the
            queries are an endless PCollection with no windows.
        InvalidEvent: A query is malformed. The message names it.
    """

    def __init__(
        self,
        queries: Queries = None,
        *,
        every: float | timedelta | None = None,
        unit: str | None = None,
        confidence: float = 0.95,
        **options: object,
    ) -> None:
        options |= {} if unit is None else {"unit": unit}
        super().__init__(RANGE_SUM, queries, every, confidence, **options)


class PointQuery(AskDeclared):
    """The depth of each of some cells, for each sketch.

    A `JoinSketch` answers with the weight of the boxes that cover the cell.

    Example:
        >>> sketch = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440))).update(60, 90)
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     rows = p | beam.Create([sketch]) | bs.PointQuery({"01:15": 75})
        ...     _ = rows | beam.Map(lambda row: print(row.query_id, row.value))
        01:15 1.0

    Args:
        queries: A list or a PCollection of `(id, point)`, or a dict from id to point. In a list,
            a bare point takes its position as its id. On a time axis a timedelta counts from
            the window's start.
        confidence: The probability that an interval holds the truth.
        **options: Further keywords of the sketch's `point`.

    Returns:
        Applied to sketches or `(key, sketch)` pairs, a row for each sketch and query, with the
        fields of `RangeSum`'s rows.

    Raises:
        SketchError: The sketches cannot answer for a cell, an option is unknown, or the queries
            are an endless PCollection with no windows.
        InvalidEvent: A query is malformed. The message names it.
    """

    def __init__(self, queries: Queries, *, confidence: float = 0.95, **options: object) -> None:
        super().__init__(POINT, queries, None, confidence, **options)


class RangeMean(AskDeclared):
    """The mean depth in each range, for each sketch: on a time axis, how many at once.

    Example:
        >>> day = bs.Domain(at=bs.TimeAxis("2024-03-01", "2024-03-02"))
        >>> calls = bs.WaveletSketch(day).update("2024-03-01T09:00", "2024-03-01T15:00")
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     _ = p | beam.Create([calls]) | bs.RangeMean() | beam.Map(lambda r: print(r.value))
        0.25

    Args:
        queries: Ranges, in any form that `RangeSum` takes. By default the sketch's own window.
        every: Cut each range into periods of this length: seconds or a timedelta.
        confidence: The probability that an interval holds the truth.
        **options: Further keywords of the sketch's `mean`.

    Returns:
        Applied to sketches or `(key, sketch)` pairs, rows with the fields of `RangeSum`'s.

    Raises:
        SketchError: The sketches have no range sums, or an option does not fit them.
        InvalidEvent: A query is malformed. The message names it.
    """

    def __init__(
        self,
        queries: Queries = None,
        *,
        every: float | timedelta | None = None,
        confidence: float = 0.95,
        **options: object,
    ) -> None:
        super().__init__(MEAN, queries, every, confidence, **options)


class RangePeak(AskDeclared):
    """The greatest depth in each range, and its place: on a time axis, the most at once, and when.

    An event covers every cell that it touches, so coarse cells inflate peaks: with a `TimeAxis`'s
    default step of a minute, three calls one after another in one minute read as three at once. To
    avoid that, make the step as fine as the times are, such as `step=timedelta(seconds=1)`.

    Example:
        >>> sketch = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     rows = p | beam.Create([sketch.update([60, 90], [120, 100])]) | bs.RangePeak()
        ...     _ = rows | beam.Map(lambda row: print(row.at, row.value))
        90 2.0

    Args:
        queries: Ranges, in any form that `RangeSum` takes. By default the sketch's own window.
        every: Cut each range into periods of this length: seconds or a timedelta.
        confidence: The probability that an interval holds the truth.
        **options: Further keywords of the sketch's `peak`.

    Returns:
        Applied to sketches or `(key, sketch)` pairs, rows with the fields of `RangeSum`'s and
        `at`, the deepest cell. That is None for a range with no cells.

    Raises:
        SketchError: The sketches have no range sums, or an option does not fit them.
        InvalidEvent: A query is malformed. The message names it.
    """

    def __init__(
        self,
        queries: Queries = None,
        *,
        every: float | timedelta | None = None,
        confidence: float = 0.95,
        **options: object,
    ) -> None:
        super().__init__(PEAK, queries, every, confidence, **options)


class RangeQuantiles(AskDeclared):
    """Where along an axis each share of a sketch's mass, the sum of its depths, is reached.

    Example:
        >>> sketch = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440))).update(100, 200)
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     rows = p | beam.Create([sketch]) | bs.RangeQuantiles(0.5)
        ...     _ = rows | beam.Map(lambda row: print(row.share, row.value))
        0.5 149

    Args:
        q: One share from 0 to 1, or several. 0.5 is the median.
        axis: The axis's name. It can be left out if only one axis has an order.
        queries: The ranges whose mass counts, in any form that `RangeSum` takes. By default the
            sketch's own window.
        every: Cut each range into periods of this length: seconds or a timedelta.
        confidence: The probability that an interval holds the truth.
        **options: Further keywords of the sketch's `quantiles`.

    Returns:
        Applied to sketches or `(key, sketch)` pairs, a row for each range and share, with the
        fields of `RangeSum`'s and `share`. `value`, `lower` and `upper` are places on the axis,
        or None if the range has no mass.

    Raises:
        SketchError: The sketches have no range sums, a share is not from 0 to 1, or the axis has
            no order. On a worker, a sketch has seen deletions and `nonnegative` is not set.
        InvalidEvent: A query is malformed. The message names it.
    """

    def __init__(
        self,
        q: float | Sequence[float],
        axis: str | None = None,
        queries: Queries = None,
        *,
        every: float | timedelta | None = None,
        confidence: float = 0.95,
        **options: object,
    ) -> None:
        shares = checked_shares(q).ravel().tolist()
        super().__init__(QUANTILES, queries, every, confidence, q=shares, axis=axis, **options)
