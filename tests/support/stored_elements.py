"""Elements as a running job's state holds them. Run as a module, it stores the missing ones.

Beam's fallback coder writes the path of an element's class into its bytes, and a job's graph holds
pickles of its coders and windows. A job that is updated must still read them all.
"""

from pathlib import Path
from typing import Any

import apache_beam as beam
import numpy as np

import beam_sketches as bs
from beam_sketches.intake.session_boxes import SessionBoxes
from beam_sketches.model.axes.labels import HashedLabel
from beam_sketches.model.origin import Holds, Origin
from beam_sketches.readers.options import BadRow
from beam_sketches.sketches.base import origin_of, set_origin
from beam_sketches.sketches.count_once import PartialSum
from beam_sketches.transforms import portable
from beam_sketches.transforms.combine import Accumulator, AccumulatorCoder, SketchCoder
from beam_sketches.transforms.merge.joined import Joined
from beam_sketches.transforms.rejects import Rejected
from beam_sketches.transforms.timed_boxes import TimedBoxes
from tests.support.frozen_graphs import TEMPLATE

FOLDER = Path(__file__).parents[1] / "stored" / "elements"

_FALLBACK = beam.coders.FastPrimitivesCoder()
_PICKLE = beam.coders.PickleCoder()
_ROW_TYPE = portable.row_type([("key", Any), ("value", float)])
_SKETCH = TEMPLATE.copy().update([1, 400], [5, 900], [2, 3])
_DOMAIN = bs.Domain(
    at=bs.TimeAxis(), id=bs.IntAxis(0, 9), km=bs.FloatAxis(0, 1, 4), label=bs.CategoryAxis(8)
)
_ORIGIN = Origin(9, 5, b"key", (20, 80), 20, False, False, True, 3, Holds.SO_FAR)
_PANE = set_origin(_SKETCH.copy(), _ORIGIN)
_PARTIAL_SUM = PartialSum()
_PARTIAL_SUM.add(_PANE)
_PARTIAL_SUM.add(_SKETCH)
_HOUR = bs.WaveletSketch(bs.Domain(at=bs.TimeAxis("1970-01-01", "1970-01-01T01:00")), "4KiB")
_JOINED = Joined([_HOUR.update("1970-01-01T00:10", "1970-01-01T00:40")], "at", (0, 7_200_000_000))

ELEMENTS = {
    "sketch-with-origin": (SketchCoder(), _PANE),
    "partial-sum": (SketchCoder(), _PARTIAL_SUM),
    "partial-sum-untyped": (_FALLBACK, _PARTIAL_SUM),
    "timeline": (SketchCoder(), _JOINED),
    "timeline-untyped": (_FALLBACK, _JOINED),
    "box": (_FALLBACK, bs.Box(1, 5, 2)),
    "box-as-key": (_FALLBACK.as_deterministic_coder("a step"), bs.Box(1, 5, 2)),
    "boxes": (_FALLBACK, bs.Boxes([1, 2], [5, 6], [1, 3])),
    "timed-boxes": (_FALLBACK, TimedBoxes([1, 2], [5, 6], micros=np.array([7, 8]))),
    "rejected": (_FALLBACK, Rejected("a reason", "x", 3, "a key", bs.Box(5, 1))),
    "bad-row": (_FALLBACK, BadRow("a.csv", 3, "a reason", "5,1")),
    "session-boxes": (_FALLBACK, SessionBoxes([1, 2], [5, 6], continues=np.array([True, False]))),
    "hashed-label": (_FALLBACK, HashedLabel(7)),
    "estimate": (_FALLBACK, bs.Estimate(2, 1, 3, 0.9)),
    "domain": (_FALLBACK, _DOMAIN),
    "sketch": (SketchCoder(), _SKETCH),
    "sketch-untyped": (_FALLBACK, _SKETCH),
    "accumulator": (AccumulatorCoder(), Accumulator(_SKETCH)),
    "accumulator-untyped": (_FALLBACK, Accumulator(_SKETCH)),
    "local-days": (_PICKLE, bs.LocalDays("Europe/Paris")),
    "row-coder": (_PICKLE, beam.coders.registry.get_coder(_ROW_TYPE)),
}


def contents(element):
    """What to compare, for classes that have no equality of their own."""
    if isinstance(element, bs.Sketch):
        return element, origin_of(element)
    if isinstance(element, PartialSum):
        return element.state(lambda sketch: sketch)
    if isinstance(element, Joined):
        return element.sketches, element.domain
    if isinstance(element, Accumulator):
        return element.sketch
    if isinstance(element, beam.coders.RowCoder):
        return [field.name for field in element.schema.fields]
    if isinstance(element, bs.Boxes):
        return {name: np.asarray(field).tolist() for name, field in vars(element).items()}
    return element


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, (coder, element) in ELEMENTS.items():
        if not (path := FOLDER / f"{name}.bin").exists():
            path.write_bytes(coder.encode(element))
