"""What `MergeSketches(times="join")` gives: the sketches of several stretches of time as one."""

import struct
from collections.abc import Callable, Sequence
from typing import Any

from beam_sketches.errors import CorruptSketch
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.domain import Domain
from beam_sketches.model.time.along import time_axis
from beam_sketches.model.time.calendar import micros_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage.timeline import Timeline

MAGIC = b"timeline:"

_WINDOW = struct.Struct("<?qq")
_LENGTH = struct.Struct("<Q")


class Joined(Timeline):
    """A timeline that reaches across the whole of `window`, where time with no sketch is empty.

    A running job's pickles name this class: never move it.
    """

    kind = "timeline"
    REFUSAL = (
        'only queries, PlainRows and MergeSketches take the timelines of times="join": write or '
        "compare the sketches before they are joined (a Timeline opens their folder)"
    )

    def __init__(
        self, sketches: Sequence[Sketch], along: str | None, window: tuple[int, int] | None = None
    ) -> None:
        self.sketches, self.window = list(sketches), window
        super().__init__(self.sketches, along=along)
        if window is not None and (ends := self._empty_ends(*window)):
            super().__init__([*self.sketches, *ends], along=self.along)

    def _empty_ends(self, start: int, end: int) -> list[Sketch]:
        """Empty sketches of the window's first and last cell, so that a mean is over all of it."""
        axis, like = time_axis(self.domain, self.along), self.sketches[0]
        step = micros_of(axis.start + axis.step) - micros_of(axis.start)
        before, after = (
            (micros_of(axis.start) - start) // step,
            (end - micros_of(axis.stop)) // step,
        )
        firsts = [axis.start - before * axis.step] if before > 0 else []
        firsts += [axis.stop + (after - 1) * axis.step] if after > 0 else []
        cells = (TimeAxis(first, first + axis.step, axis.step) for first in firsts)
        return [like.empty_copy(Domain(**{**like.domain, self.along: cell})) for cell in cells]

    def encode(self, encode_sketch: Callable[[Sketch], bytes]) -> bytes:
        """The stored form: the window, then the axis's name and each sketch after its length."""
        fields = [self.along.encode(), *map(encode_sketch, self.sketches)]
        window = _WINDOW.pack(self.window is not None, *(self.window or (0, 0)))
        return b"".join([MAGIC, window, *(_LENGTH.pack(len(each)) + each for each in fields)])

    @classmethod
    def decode(cls, data: bytes, decode_sketch: Callable[[bytes], Sketch]) -> "Joined":
        """Undo `encode`."""
        fields, at = [], len(MAGIC) + _WINDOW.size
        try:
            bounded, start, end = _WINDOW.unpack_from(data, len(MAGIC))
            while at < len(data):
                (length,), at = _LENGTH.unpack_from(data, at), at + _LENGTH.size
                fields.append(data[at : (at := at + length)])
            along = fields[0].decode()
        except (struct.error, IndexError, UnicodeDecodeError):
            raise CorruptSketch("the timeline is truncated or damaged") from None
        return cls(list(map(decode_sketch, fields[1:])), along, (start, end) if bounded else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Joined, (self.sketches, self.along, self.window)
