"""Transforms that search each sketch for what stands out."""

import numbers

from beam_sketches.errors import SketchError
from beam_sketches.model.parameters import whole_number
from beam_sketches.sketches.answers.queries import query_of
from beam_sketches.sketches.rectangle_count import RectangleCountSketch
from beam_sketches.sketches.wavelet import WaveletSketch
from beam_sketches.transforms.query.declared_query import AskDeclared


class TopWavelets(AskDeclared):
    """The largest Haar coefficients of each `WaveletSketch`: the main steps in its depth.

    Args:
        k: The most coefficients to report for a sketch.
        confidence: The probability that an interval holds the truth.

    Returns:
        Applied to sketches or `(key, sketch)` pairs, a row for each coefficient: the key, window
        and pane, `rank` (from 0), the support `lo` and `hi`, `levels`, `value`, `lower`, `upper`
        and `confidence`. `complete` is False if the search may have missed a larger one, and a
        coefficient that is not reported may be as large as `floor`.

    Raises:
        SketchError: `k` is not a positive whole number, or the sketches are of another kind.
    """

    def __init__(self, k: int, *, confidence: float = 0.95) -> None:
        query = query_of(WaveletSketch, "top_coefficients")
        super().__init__(query, confidence=confidence, k=whole_number("k", k, 1, 2**31))


class HeavyHitters(AskDeclared):
    """The deepest cells of each `RectangleCountSketch`.

    Args:
        threshold: The share of the L2 norm that a cell's depth must reach, in (0, 1].
        confidence: The probability that an interval holds the truth.

    Returns:
        Applied to sketches or `(key, sketch)` pairs, a row for each cell found: the key, window
        and pane, `rank` (from 0), `cell`, `value`, `lower`, `upper` and `confidence`. `complete`
        is False if the search may have missed a cell, and a cell that is not reported may be as
        deep as `floor`.

    Raises:
        SketchError: The sketches are of another kind, or too small for this threshold.
    """

    def __init__(self, threshold: float, *, confidence: float = 0.95) -> None:
        if not isinstance(threshold, numbers.Real) or not 0 < float(threshold) <= 1:
            raise SketchError(f"threshold is a fraction of the L2 norm, in (0, 1]: {threshold!r}")
        query = query_of(RectangleCountSketch, "heavy_hitters")
        super().__init__(query, confidence=confidence, threshold=threshold)
