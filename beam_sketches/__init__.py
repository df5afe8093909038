"""Linear sketches of weighted ranges and rectangles, for Apache Beam.

Names are imported on first use, so a program that uses no transform never imports Beam.
"""

import importlib
from typing import Any

_MODULES = {
    "axes": "CategoryAxis FloatAxis IntAxis TimeAxis",
    "boxes": "Box Boxes",
    "columns": "Columns",
    "domain": "Domain",
    "errors": "CorruptSketch IncompatibleSketches InvalidEvent SketchError",
    "estimate": "Estimate",
    "histogram": "Histogram",
    "sketches.ams": "AmsSketch",
    "sketches.base": "Sketch from_bytes load",
    "sketches.cauchy": "CauchySketch",
    "sketches.gaussian_cube": "GaussianCube",
    "sketches.independence": "IndependenceSketch",
    "sketches.join": "JoinSketch",
    "sketches.moment": "MomentSketch",
    "sketches.rectangle_count": "RectangleCountSketch",
    "sketches.wavelet": "WaveletSketch",
    "transforms.build": "BuildSketch",
    "transforms.combine": "SketchCombineFn",
    "transforms.compare": "CompareSketches",
    "transforms.merge": "MergeSketches",
    "transforms.queries": "HeavyHitters PointQuery Query RangeSum TopWavelets",
    "transforms.read_boxes": "ReadBoxes",
    "transforms.running": "RunningSketch",
    "transforms.sampled_moment": "SampledMoment",
    "transforms.sketch_files": "ReadSketches WriteSketches",
    "transforms.walk_hash": "HashPoints",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    if name in ("plot", "testing", "variates"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
