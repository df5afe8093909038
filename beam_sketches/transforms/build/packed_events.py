"""Carries a small key's events across the shuffle as bytes, so that its sketch is made only once.

Making, encoding and decoding a sketch each cost far more than a few events do. So in a bounded
pipeline a *part*, which is some of the events of one key and window, holds them packed. It turns
them into a sketch only when they are many, and `MakeSketchFn` makes the others at the very end.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import IntervalWindow
from apache_beam.typehints import typehints
from apache_beam.utils.timestamp import Timestamp
from apache_beam.utils.windowed_value import WindowedValue

from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.time.along import Along
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms.combine import describe

Span: TypeAlias = tuple[int, int]
"""The start and end, in microseconds, of the window that an axis follows."""

NO_SPAN = (0, 0)

Part: TypeAlias = tuple[Span, bytes, bytes, bytes, Sketch | None]
"""A span; packed lower corners, upper corners and weights; and a sketch of any further events.

There are no weights if all are 1. It is a plain tuple, so that Beam's compiled coders handle it.
"""

SPAN_TYPE = typehints.Tuple[int, int]
PART_TYPE = typehints.Tuple[SPAN_TYPE, bytes, bytes, bytes, typehints.Optional[Sketch]]

_NOTHING: Part = (NO_SPAN, b"", b"", b"", None)
_ONE = np.ones(1).tobytes()
_MOST_PACKED_BYTES = 2**14
_MOST_SPANS = 2**14


class Packer:
    """Makes and joins the parts of sketches like `blank`, which covers the window `span`."""

    def __init__(self, blank: Sketch, span: Span) -> None:
        self._blank, self._span, self._ndim = blank, span, blank.domain.ndim
        self._cells = np.min_scalar_type(max(blank.domain.shape))
        self._corner_bytes = self._ndim * self._cells.itemsize
        self._most_bytes = min(blank.nbytes, _MOST_PACKED_BYTES)

    def sketch(self, events: CellBoxes) -> Sketch:
        """A new sketch of some events."""
        return self._blank.empty_copy().update(events)

    def wrap(self, sketch: Sketch) -> Part:
        """The part that holds only this sketch."""
        return self._span, b"", b"", b"", sketch

    def pack(self, events: CellBoxes) -> Part:
        """The part that holds these events."""
        lo, hi, weight = events
        if 2 * len(weight) * self._corner_bytes > self._most_bytes:
            return self.wrap(self.sketch(events))
        weights = weight.tobytes()
        return (
            self._span,
            lo.astype(self._cells).tobytes(),
            hi.astype(self._cells).tobytes(),
            b"" if weights == _ONE * len(weight) else weights,
            None,
        )

    def join(self, ours: Part, theirs: Part) -> Part:
        """Both parts in one. Our sketch may be changed, and theirs is neither changed nor kept."""
        _, lo, hi, weights, sketch = ours
        _, more_lo, more_hi, more_weights, other = theirs
        if other is not None:
            sketch = other.copy() if sketch is None else sketch.merge(other)
        if weights or more_weights:
            weights = self._every_weight(lo, weights) + self._every_weight(more_lo, more_weights)
        joined = self._span, lo + more_lo, hi + more_hi, weights, sketch
        if 2 * len(joined[1]) + len(weights) > self._most_bytes:
            return self.wrap(self.finish(joined))
        return joined

    def finish(self, part: Part) -> Sketch:
        """Add a part's packed events to its sketch, or to a new one, and return that."""
        _, lo, hi, weights, sketch = part
        if sketch is None:
            sketch = self._blank.empty_copy()
        corners = np.frombuffer(lo + hi, self._cells).astype(np.int64).reshape(2, -1, self._ndim)
        weight = np.frombuffer(bytearray(self._every_weight(lo, weights)))
        return sketch.update(CellBoxes(corners[0], corners[1], weight))

    def _every_weight(self, lo: bytes, weights: bytes) -> bytes:
        return weights or _ONE * (len(lo) // self._corner_bytes)


class Packers(dict[Span, Packer]):
    """The packer of each span, made on first use. Without `along`, the only span is `NO_SPAN`."""

    def __init__(self, template: Sketch, along: Along | None) -> None:
        super().__init__()
        self.template, self.along = template, along

    def __missing__(self, span: Span) -> Packer:
        if len(self) >= _MOST_SPANS:
            self.clear()
        domain = None if self.along is None else self.along.domain_between(*span)
        self[span] = packer = Packer(self.template.empty_copy(domain), span)
        return packer

    def __reduce__(self) -> tuple[Any, ...]:
        return Packers, (self.template, self.along)


@beam.typehints.with_input_types(Any)
class MakeSketchFn(beam.CombineFn):
    """Joins the parts of a key and window, and makes their sketch.

    With no parts it gives an empty sketch, or None if there is an axis that follows the window.
    """

    def __init__(self, template: Sketch, along: Along | None) -> None:
        super().__init__()
        self._packers = Packers(template, along)
        self.with_output_types(Sketch if along is None else typehints.Optional[Sketch])

    def create_accumulator(self) -> Part:
        return _NOTHING

    def add_input(self, accumulator: Part, element: Part) -> Part:
        if accumulator is _NOTHING and element[-1] is None:
            return element
        return accumulator if element == _NOTHING else self._join(accumulator, element)

    def merge_accumulators(self, accumulators: Iterable[Part]) -> Part:
        others = iter(accumulators)
        merged = next(others, _NOTHING)
        for other in others:
            merged = self.add_input(merged, other)
        return merged

    def extract_output(self, accumulator: Part) -> Sketch | None:
        span, lo, hi, weights, sketch = accumulator
        if span == NO_SPAN and self._packers.along is not None:
            return None
        copy = None if sketch is None else sketch.copy()
        return self._packers[span].finish((span, lo, hi, weights, copy))

    def get_accumulator_coder(self) -> beam.coders.Coder:
        return beam.coders.registry.get_coder(PART_TYPE)

    def display_data(self) -> dict[str, object]:
        return describe(self._packers.template)

    def _join(self, accumulator: Part, element: Part) -> Part:
        return self._packers[element[0]].join(accumulator, element)


class ToWindowFn(beam.DoFn):
    """Turns ((key, span), sketch) into (key, sketch) in that window, as if merged there."""

    def process(self, pair: Any, pane: Any = beam.DoFn.PaneInfoParam) -> Iterator[WindowedValue]:
        (key, span), sketch = pair
        last_moment, window = _window_of(span)
        yield WindowedValue((key, sketch), last_moment, (window,), pane)


@functools.lru_cache(_MOST_SPANS)
def _window_of(span: Span) -> tuple[Timestamp, IntervalWindow]:
    window = IntervalWindow(*(Timestamp(micros=micros) for micros in span))
    return window.max_timestamp(), window
