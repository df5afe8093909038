"""Linear sketches of weighted ranges and rectangles, for Apache Beam.

Names are imported on first use, so a program that uses no transform never imports Beam.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from beam_sketches import plot, testing, variates
    from beam_sketches.errors import CorruptSketch, IncompatibleSketches, InvalidEvent, SketchError
    from beam_sketches.model.axes import CategoryAxis, FloatAxis, IntAxis, TimeAxis
    from beam_sketches.model.boxes import Box, Boxes
    from beam_sketches.model.columns import Columns
    from beam_sketches.model.domain import Domain
    from beam_sketches.model.estimate import Estimate
    from beam_sketches.model.histogram import Histogram
    from beam_sketches.sketches.ams import AmsSketch
    from beam_sketches.sketches.base import Sketch
    from beam_sketches.sketches.box_digest import BoxDigest
    from beam_sketches.sketches.cauchy import CauchySketch
    from beam_sketches.sketches.core.templates import from_dict
    from beam_sketches.sketches.gaussian_cube import GaussianCube
    from beam_sketches.sketches.independence import IndependenceSketch
    from beam_sketches.sketches.join import JoinSketch
    from beam_sketches.sketches.loading import from_bytes, load
    from beam_sketches.sketches.moment import MomentSketch
    from beam_sketches.sketches.rectangle_count import RectangleCountSketch
    from beam_sketches.sketches.wavelet import WaveletSketch
    from beam_sketches.storage.timeline import Timeline
    from beam_sketches.transforms.build.build_sketch import BuildSketch
    from beam_sketches.transforms.build.sampled_moment import SampledMoment
    from beam_sketches.transforms.combine import SketchCombineFn
    from beam_sketches.transforms.hash_points import HashPoints
    from beam_sketches.transforms.io.plain_rows import PlainRows
    from beam_sketches.transforms.io.read_boxes import ReadBoxes
    from beam_sketches.transforms.io.read_sketches import ReadSketches
    from beam_sketches.transforms.io.sketch_files import WriteSketches
    from beam_sketches.transforms.io.sketch_tables import WriteSketchTable
    from beam_sketches.transforms.local_days import LocalDays
    from beam_sketches.transforms.merge.compare_sketches import CompareSketches
    from beam_sketches.transforms.merge.merge_sketches import MergeSketches
    from beam_sketches.transforms.query.any_query import Query
    from beam_sketches.transforms.query.range_queries import (
        PointQuery,
        RangeMean,
        RangePeak,
        RangeQuantiles,
        RangeSum,
    )
    from beam_sketches.transforms.query.searches import HeavyHitters, TopWavelets
    from beam_sketches.transforms.running.running_sketch import RunningSketch
    from beam_sketches.transforms.sessions.track_sessions import TrackSessions

__version__ = "0.2.0"

# A PyFlink worker replaces `print`, and numba cannot be imported unless it finds the replacement
# in the module that it comes from.
if str(getattr(print, "__module__", "")).startswith("pyflink."):
    vars(sys.modules[print.__module__])["print"] = print

__all__ = [
    "AmsSketch",
    "Box",
    "BoxDigest",
    "Boxes",
    "BuildSketch",
    "CategoryAxis",
    "CauchySketch",
    "Columns",
    "CompareSketches",
    "CorruptSketch",
    "Domain",
    "Estimate",
    "FloatAxis",
    "GaussianCube",
    "HashPoints",
    "HeavyHitters",
    "Histogram",
    "IncompatibleSketches",
    "IndependenceSketch",
    "IntAxis",
    "InvalidEvent",
    "JoinSketch",
    "LocalDays",
    "MergeSketches",
    "MomentSketch",
    "PlainRows",
    "PointQuery",
    "Query",
    "RangeMean",
    "RangePeak",
    "RangeQuantiles",
    "RangeSum",
    "ReadBoxes",
    "ReadSketches",
    "RectangleCountSketch",
    "RunningSketch",
    "SampledMoment",
    "Sketch",
    "SketchCombineFn",
    "SketchError",
    "TimeAxis",
    "Timeline",
    "TopWavelets",
    "TrackSessions",
    "WaveletSketch",
    "WriteSketchTable",
    "WriteSketches",
    "from_bytes",
    "from_dict",
    "load",
    "plot",
    "testing",
    "variates",
]

_MODULES = {
    "errors": "CorruptSketch IncompatibleSketches InvalidEvent SketchError",
    "model.axes": "CategoryAxis FloatAxis IntAxis TimeAxis",
    "model.boxes": "Box Boxes",
    "model.columns": "Columns",
    "model.domain": "Domain",
    "model.estimate": "Estimate",
    "model.histogram": "Histogram",
    "sketches.ams": "AmsSketch",
    "sketches.base": "Sketch",
    "sketches.box_digest": "BoxDigest",
    "sketches.cauchy": "CauchySketch",
    "sketches.gaussian_cube": "GaussianCube",
    "sketches.independence": "IndependenceSketch",
    "sketches.join": "JoinSketch",
    "sketches.loading": "from_bytes load",
    "sketches.moment": "MomentSketch",
    "sketches.rectangle_count": "RectangleCountSketch",
    "sketches.core.templates": "from_dict",
    "sketches.wavelet": "WaveletSketch",
    "storage.timeline": "Timeline",
    "transforms.build.build_sketch": "BuildSketch",
    "transforms.combine": "SketchCombineFn",
    "transforms.merge.compare_sketches": "CompareSketches",
    "transforms.local_days": "LocalDays",
    "transforms.merge.merge_sketches": "MergeSketches",
    "transforms.io.plain_rows": "PlainRows",
    "transforms.query.any_query": "Query",
    "transforms.query.searches": "HeavyHitters TopWavelets",
    "transforms.query.range_queries": "PointQuery RangeMean RangePeak RangeQuantiles RangeSum",
    "transforms.io.read_boxes": "ReadBoxes",
    "transforms.running.running_sketch": "RunningSketch",
    "transforms.sessions.track_sessions": "TrackSessions",
    "transforms.build.sampled_moment": "SampledMoment",
    "transforms.io.read_sketches": "ReadSketches",
    "transforms.io.sketch_files": "WriteSketches",
    "transforms.io.sketch_tables": "WriteSketchTable",
    "transforms.hash_points": "HashPoints",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name in ("plot", "testing", "variates"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    found = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return list(__all__)
