"""How a sketch shows itself in a notebook, with no plotting library."""

from collections.abc import Mapping
from html import escape

import numpy as np
from numpy.typing import NDArray

_POSITIVE, _NEGATIVE = "#b2182b", "#2166ac"


def summary_html(facts: Mapping[str, str]) -> str:
    """A two-column table. Axis names are the user's text, so everything is escaped."""
    cell = '<{0} style="text-align:left">{1}</{0}>'.format
    rows = (f"<tr>{cell('th', escape(k))}{cell('td', escape(v))}</tr>" for k, v in facts.items())
    return f"<table>{''.join(rows)}</table>"


def thumbnail_svg(depths: NDArray[np.float64]) -> str:
    """Bars for one axis, or shaded squares for two. Nothing for an empty sketch."""
    if not depths.any():
        return ""
    shares = depths / np.abs(depths).max()
    if shares.ndim == 1:
        top, bottom = max(shares.max(), 0), min(shares.min(), 0)
        view = f'viewBox="0 0 {len(shares)} {top - bottom:.3f}" width="480" height="80"'
        shapes = [
            _rectangle(x, top - max(share, 0), abs(share), share, 1)
            for x, share in enumerate(shares)
        ]
    else:
        columns, rows = shares.shape
        view = f'viewBox="0 0 {columns} {rows}" width="480" height="240"'
        shapes = [
            _rectangle(x, rows - 1 - y, 1, share, abs(share) ** 0.5)
            for (x, y), share in np.ndenumerate(shares)
            if share
        ]
    style = 'preserveAspectRatio="none" shape-rendering="crispEdges" style="border:1px solid #ccc"'
    return f'<svg xmlns="http://www.w3.org/2000/svg" {view} {style}>{"".join(shapes)}</svg>'


def _rectangle(x: int, y: float, height: float, share: float, opacity: float) -> str:
    paint = f'fill="{_POSITIVE if share > 0 else _NEGATIVE}" opacity="{opacity:.2f}"'
    return f'<rect x="{x}" y="{y:.3f}" width="1" height="{height:.3f}" {paint}/>'
