"""Start, heartbeat and stop records to the ranges of time in which their sessions were open."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from operator import itemgetter
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import typehints

from beam_sketches.errors import SketchError, with_article
from beam_sketches.model.boxes import Boxes
from beam_sketches.model.parameters import whole_number
from beam_sketches.model.time.calendar import MICROSECOND
from beam_sketches.transforms import graph
from beam_sketches.transforms.aliases import Collections
from beam_sketches.transforms.rejects import Outputs
from beam_sketches.transforms.sessions import in_batch, in_stream
from beam_sketches.transforms.sessions.fields import Fields
from beam_sketches.transforms.windowing import windows
from beam_sketches.transforms.windowing.holds import MILLISECOND


class TrackSessions(beam.PTransform):
    """Turns start, heartbeat and stop records into the ranges in which sessions were open.

    A record says that its id is present, with that record's key and weight, until the id's next
    record or for `timeout`, whichever is sooner. A record that matches `end` says that it is not.
    At equal times an end wins. Order and duplicates make no difference.

    Example:
        >>> records = [
        ...     {"call": 1, "at": "2024-03-04T09:40", "kind": "stop"},
        ...     {"call": 1, "at": "2024-03-04T09:10", "kind": "start"},
        ...     {"call": 2, "at": "2024-03-04T09:30", "kind": "start"},
        ... ]
        >>> day = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("2024-03-04", "2024-03-05")))
        >>> with beam.Pipeline("FnApiRunner") as pipeline:
        ...     _ = (
        ...         pipeline
        ...         | beam.Create(records)
        ...         | bs.TrackSessions(id="call", time="at", end={"kind": "stop"}, timeout=3600)
        ...         | bs.BuildSketch.Globally(day)
        ...         | beam.Map(lambda sketch: print(sketch.peak().estimate.value))
        ...     )
        2.0

    Args:
        id: The field that names a session, or several that do so together.
        time: The field with the record's time: a time, or seconds since 1970.
        timeout: How long a record counts if no other follows: seconds or a timedelta.
        end: The fields and values that mark an end, such as `{"kind": "stop"}`. A list gives a
            field several values, and several fields must all match. An end needs no key or weight.
        key: The field to build one sketch for each value of. Several give tuples as keys.
        weight: The field that says how much a session counts. Without one, each counts 1.
        every: How often a stream reports its sessions, open ones included.
        delay: How long a stream waits for records whose time is behind the watermark.
        shards: Into how many parts the ids are split, which workers can take side by side.
        dead_letters: Set bad and late records aside rather than fail the job.

    Returns:
        Applied to a PCollection of dicts, rows or column batches, one of `Boxes` for
        `BuildSketch.Globally`, or with `key` of `(key, Boxes)` for `BuildSketch.PerKey`. The sketch
        needs one axis, a `TimeAxis`. With `dead_letters`, `(sessions, rejected)`.

    Raises:
        SketchError: While the graph is built, if the arguments or the input cannot work.
        InvalidEvent: On a worker, for a bad or late record without `dead_letters`.
    """

    def __init__(
        self,
        *,
        id: str | Sequence[str],
        time: str,
        timeout: float | timedelta,
        end: Mapping[str, object] | None = None,
        key: str | Sequence[str] | None = None,
        weight: str | None = None,
        every: float | timedelta = 60,
        delay: float | timedelta = 0,
        shards: int = 8,
        dead_letters: bool = False,
    ) -> None:
        super().__init__()
        self._fields = Fields.of(id, time, end, key, weight)
        self._timeout = int(windows.positive_duration("timeout", timeout).micros)
        self._every = _whole_milliseconds("every", every)
        if self._every < 10 * MILLISECOND:
            raise SketchError(f"every must be at least 10 milliseconds, not {every!r}")
        self._delay = 0 if delay in (0, timedelta(0)) else _whole_milliseconds("delay", delay)
        self._shards, self._dead_letters = whole_number("shards", shards, 1, 2**16), dead_letters

    def display_data(self) -> dict[str, object]:
        spans = {"timeout": self._timeout, "every": self._every, "delay": self._delay}
        shown = {name: str(micros * MICROSECOND) for name, micros in spans.items()}
        return {**shown, "shards": self._shards, "dead_letters": bool(self._dead_letters)}

    def expand(self, pcoll: beam.PCollection) -> Collections:
        graph.refuse_outputs("TrackSessions", pcoll)
        if not isinstance(pcoll, beam.PCollection):
            raise SketchError(
                f"TrackSessions takes one PCollection of records, not {with_article(type(pcoll))}"
            )
        graph.check_runner(pcoll.pipeline, Windowing(GlobalWindows()), self._dead_letters)
        if not pcoll.windowing.is_default():
            pcoll |= "Unwindow" >> beam.WindowInto(GlobalWindows())
        settings = self._fields, self._timeout, self._shards, self._dead_letters
        if pcoll.is_bounded:
            sessions, rejected = in_batch.track(pcoll, *settings)
        else:
            sessions, rejected = in_stream.track(pcoll, *settings, self._every, self._delay)
        if self._fields.keys:
            sessions.element_type = typehints.Tuple[Any, Boxes]
        else:
            sessions |= "Unkey" >> beam.Map(itemgetter(1)).with_output_types(Boxes)
        return Outputs(sessions, rejected) if self._dead_letters else sessions


def _whole_milliseconds(name: str, span: object) -> int:
    """A length in microseconds."""
    if (micros := int(windows.positive_duration(name, span).micros)) % MILLISECOND:
        raise SketchError(f"{name} must be whole milliseconds, which is all that Beam keeps")
    return micros
