"""A count sketch that takes whole boxes."""

from beam_sketches.sketches.rectangle_count.sketch import HeavyHitter, RectangleCountSketch

__all__ = ["HeavyHitter", "RectangleCountSketch"]
