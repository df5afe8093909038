"""Keys elements by their random-walk buckets, to find neighbours in Manhattan distance."""

from collections.abc import Callable, Iterator
from typing import Any

import apache_beam as beam
from numpy.typing import ArrayLike

from beam_sketches.errors import InvalidEvent, SketchError
from beam_sketches.model.parameters import whole_number
from beam_sketches.transforms.aliases import Element
from beam_sketches.variates.walk import RandomWalkHash

Bucket = tuple[int, ...]


class HashPoints(beam.PTransform):
    """Emit `(bucket, element)` once for each hash table, ready for `GroupByKey`.

    A bucket is the table's number followed by that table's hashes. Windows and timestamps are kept.

    Args:
        hashes: The hash functions. Their copies are shared equally among the tables, in order.
        tables: More tables find more of the near pairs; more copies a table admit fewer far ones.
        point: Takes an element's integer coordinates from it. By default the element is the point.

    Returns:
        A PCollection of `(bucket, element)`, where a bucket is a tuple of integers.

    Raises:
        SketchError: The copies of `hashes` do not divide equally among the tables.
        InvalidEvent: On a worker, for an element that is not one point within the hashes' range.
    """

    def __init__(
        self,
        hashes: RandomWalkHash,
        *,
        tables: int = 1,
        point: Callable[[Element], ArrayLike] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(hashes, RandomWalkHash):
            raise SketchError(f"HashPoints needs a variates.RandomWalkHash, not {hashes!r}")
        if point is not None and not callable(point):
            raise SketchError(f"point must be a function of an element, not {point!r}")
        self._tables = whole_number("tables", tables, 1, hashes.copies)
        if hashes.copies % self._tables:
            raise SketchError(f"{hashes.copies} copies do not divide equally among {tables} tables")
        self._hashes = hashes
        self._point = point

    def display_data(self) -> dict[str, object]:
        return {"hashes": repr(self._hashes), "tables": self._tables}

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        hashing = beam.ParDo(_HashFn(self._hashes, self._tables, self._point))
        keyed = beam.typehints.KV[Bucket, elements.element_type or Any]
        return elements | "Hash" >> hashing.with_output_types(keyed)


class _HashFn(beam.DoFn):
    def __init__(
        self, hashes: RandomWalkHash, tables: int, point: Callable[[Element], ArrayLike] | None
    ) -> None:
        self._hashes = hashes
        self._tables = tables
        self._point = point

    def process(self, element: Any) -> Iterator[tuple[Bucket, Any]]:
        buckets = self._hashes(element if self._point is None else self._point(element))
        if len(buckets) != 1:
            raise InvalidEvent(f"an element must hold one point, not {len(buckets)}")
        for table, bucket in enumerate(buckets.reshape(self._tables, -1).tolist()):
            yield (table, *bucket), element
