"""Transforms for Beam YAML. provider.yaml, beside this file, gives them their names there."""

from beam_sketches.yaml.sessions import track_sessions
from beam_sketches.yaml.tables import write_sketch_table
from beam_sketches.yaml.transforms import (
    build_sketch,
    merge_sketches,
    query_sketch,
    read_boxes,
    read_sketches,
    write_sketches,
)

__all__ = [
    "build_sketch",
    "merge_sketches",
    "query_sketch",
    "read_boxes",
    "read_sketches",
    "track_sessions",
    "write_sketch_table",
    "write_sketches",
]
