"""The bounding boxes of geometries, as the columns `bbox.xmin` and so on."""

import importlib
from types import ModuleType
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.errors import SketchError

CORNERS = ("xmin", "ymin", "xmax", "ymax")
BOX_COLUMNS = tuple(f"bbox.{corner}" for corner in CORNERS)


def box_axes(columns: tuple[str, ...]) -> tuple[tuple[str, str, str, bool], ...]:
    """`Table.default_axes` for columns in the order of `CORNERS`. A box holds its own edges."""
    xmin, ymin, xmax, ymax = columns
    return ("x", xmin, xmax, True), ("y", ymin, ymax, True)


def bounds(geometries: Any, label: str) -> dict[str, Any]:
    """The box columns for WKB, GeoJSON texts or GeoArrow. An unreadable geometry has no values."""
    kind = geometries.type
    if pa.types.is_struct(kind) or pa.types.is_list(kind) or pa.types.is_large_list(kind):
        corners = _native_bounds(geometries)
    else:
        shapely = _shapely(label)
        read = shapely.from_geojson if pa.types.is_string(kind) else shapely.from_wkb
        shapes = read(geometries.to_numpy(zero_copy_only=False), on_invalid="ignore")
        corners = shapely.bounds(shapes).T
    columns = (pa.array(corner, mask=~np.isfinite(corner)) for corner in corners)
    return dict(zip(BOX_COLUMNS, columns, strict=True))


def _native_bounds(geometries: Any) -> Any:
    """GeoArrow nests lists of points, which Arrow can take apart by itself."""
    points, rows = geometries, np.arange(len(geometries))
    while not pa.types.is_struct(points.type):
        lengths = pc.list_value_length(points).fill_null(0).to_numpy()
        points, rows = points.flatten(), np.repeat(rows, lengths)
    corners = np.full((len(CORNERS), len(geometries)), np.nan)
    for axis, name in enumerate("xy"):
        values = points.flatten()[points.type.get_field_index(name)].to_numpy(zero_copy_only=False)
        np.fmin.at(corners[axis], rows, values)
        np.fmax.at(corners[axis + 2], rows, values)
    return corners


def _shapely(label: str) -> ModuleType:
    try:
        return importlib.import_module("shapely")
    except ImportError:
        raise SketchError(
            f"{label}: reading its geometries needs Shapely: pip install 'beam-sketches[geo]'"
        ) from None
