"""A sketch of union volumes and frequency moments."""

from beam_sketches.sketches.moment.sketch import MomentSketch

__all__ = ["MomentSketch"]
