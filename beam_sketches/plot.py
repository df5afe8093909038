"""Pictures of sketches. Needs Matplotlib, which the `plot` extra installs.

Each function draws the box [lo, hi), by default the whole domain, on `ax` or on a new figure, and
returns the Matplotlib Axes. Any sketch that answers `range_sum` can be drawn, and so can a
`Timeline`. Times are labelled in their axis's `zone`.
"""

import contextlib
import ipaddress
from collections.abc import Mapping, Sequence
from datetime import UTC, tzinfo
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from beam_sketches.errors import SketchError, with_article
from beam_sketches.model.aliases import Corners, Key
from beam_sketches.model.axes import Axis, FloatAxis, TimeAxis
from beam_sketches.model.domain import Domain, require_order, user_corners
from beam_sketches.model.estimate import Estimate
from beam_sketches.model.time.lengths import length_text
from beam_sketches.model.time.periods import find_zone
from beam_sketches.sketches.answers import regions
from beam_sketches.sketches.answers.difference import subtract
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage.families import key_text
from beam_sketches.storage.timeline import Timeline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["curve", "difference", "heatmap"]

Drawable: TypeAlias = Sketch | Timeline


def curve(
    sketch: Drawable | Mapping[Key, Drawable],
    lo: Corners = None,
    hi: Corners = None,
    *,
    pixels: int = 400,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a one-axis sketch's mean depth in steps, inside its error band.

    Example:
        >>> from matplotlib.figure import Figure
        >>> empty = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440)))
        >>> sites = {"north": empty.copy().update(60, 600), "south": empty.copy().update(300, 900)}
        >>> len(bs.plot.curve(sites, ax=Figure().subplots()).lines)
        2

    Args:
        sketch: What to draw, or a dict of them for one curve a key.
        lo: The lower corner of the region to draw. By default, the domain's.
        hi: Its upper corner.
        pixels: The most steps.
        confidence: The chance that the band holds a step's true value.
        ax: Where to draw. By default, on a new figure.

    Returns:
        The Matplotlib Axes.

    Raises:
        SketchError: The sketch has no range sums, or has other axes than one that is ordered.
        ImportError: Matplotlib is not installed.
    """
    keyed = isinstance(sketch, Mapping)
    curves = dict(sketch) if isinstance(sketch, Mapping) else {"estimate": sketch}
    if not curves:
        raise SketchError("a curve needs at least one sketch")
    pictures = [_picture("curve", 1, each, lo, hi, pixels, confidence) for each in curves.values()]
    domain = next(iter(curves.values())).domain
    ax, lines = _labelled(ax, domain), []
    band = f"{100 * confidence:g}% interval"
    if all(picture.confidence == 1 for picture in pictures):
        band = "certain bounds"
    for key, picture in zip(curves, pictures, strict=True):
        value, lower, upper = (
            np.append(part, part[-1]) for part in (picture.value, picture.lower, picture.upper)
        )
        lines += ax.step(picture.edges[0], value, where="post", linewidth=1, label=key_text(key))
        style: dict[str, Any] = {"color": lines[-1].get_color(), "alpha": 0.25, "linewidth": 0}
        ax.fill_between(picture.edges[0], lower, upper, step="post", label=band, **style)
    ax.set_ylabel(_depth_label(domain))
    ax.margins(x=0)
    exact = all(np.array_equal(picture.lower, picture.upper) for picture in pictures)
    if keyed:
        # Given outright, since Matplotlib would skip a key that starts with an underscore.
        heading = "exact" if exact else f"shaded: {band}"
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        legend = ax.legend(lines, [key_text(key) for key in curves], title=heading, **place)
        for text in legend.get_texts():
            text.set_parse_math(False)
    else:
        ax.legend(*((lines, ["exact"]) if exact and len(ax.lines) == 1 else ()), loc="best")
    return ax


def heatmap(
    sketch: Drawable,
    lo: Corners = None,
    hi: Corners = None,
    *,
    pixels: int | Sequence[int] = 200,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a two-axis sketch's mean depths, the first axis across, with a colour bar.

    Args:
        sketch: What to draw.
        lo: The lower corner of the region to draw. By default, the domain's.
        hi: Its upper corner.
        pixels: The most pixels along an axis: one count, or one for each.
        ax: Where to draw. By default, on a new figure.

    Returns:
        The Matplotlib Axes.

    Raises:
        SketchError: The sketch has no range sums, or has other axes than two that are ordered.
        ImportError: Matplotlib is not installed.
    """
    picture = _picture("heatmap", 2, sketch, lo, hi, pixels, 0.95)
    ax = _labelled(ax, sketch.domain)
    from matplotlib import colors

    # A square-root scale keeps ordinary regions visible beside a few hot ones.
    peak = float(np.abs(picture.value).max()) or 1.0
    if picture.value.min() < -1e-9 * peak:
        roots = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda y: y * np.abs(y))
        norm: colors.Normalize = colors.FuncNorm(roots, vmin=-peak, vmax=peak)
        palette = "RdBu_r"
    else:
        norm, palette = colors.PowerNorm(0.5, vmin=0, vmax=peak), "magma_r"
    mesh = ax.pcolormesh(*picture.edges, picture.value.T, norm=norm, cmap=palette, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=_depth_label(sketch.domain))
    return ax


def difference(
    a: Drawable,
    b: Drawable,
    lo: Corners = None,
    hi: Corners = None,
    *,
    pixels: int | Sequence[int] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw `a - b`: a curve on one axis, a heatmap on two.

    Args:
        a: A sketch or a Timeline. If it is not linear, the two bands add up.
        b: The one to subtract from it.
        lo: The lower corner of the region to draw. By default, the domain's.
        hi: Its upper corner.
        pixels: As for `curve` or `heatmap`.
        ax: Where to draw. By default, on a new figure.

    Returns:
        The Matplotlib Axes.

    Raises:
        SketchError: The sketch has no range sums, or has other axes than one or two ordered ones.
        IncompatibleSketches: The two could not be merged.
        ImportError: Matplotlib is not installed.
    """
    options: dict[str, Any] = {"ax": ax} if pixels is None else {"ax": ax, "pixels": pixels}
    if a.domain.ndim == 1:
        ax = curve(subtract(a, b), lo, hi, **options)
        ax.axhline(0, color="grey", linewidth=0.5)
    else:
        ax = heatmap(subtract(a, b), lo, hi, **options)
    ax.set_title("difference")
    return ax


def _picture(
    name: str, ndim: int, sketch: Any, lo: Any, hi: Any, pixels: Any, confidence: float
) -> regions.Heatmap:
    if not hasattr(sketch, "range_sum"):
        raise SketchError(f"{with_article(type(sketch))} has no range sums, so it cannot be drawn")
    domain = sketch.domain
    if domain.ndim != ndim:
        wanted = "one axis" if ndim == 1 else "two axes"
        raise SketchError(f"a {name} needs a sketch of {wanted}, and this has {domain.ndim}")
    require_order(domain, f"a {name}")
    if hasattr(sketch, "heatmap"):
        own: regions.Heatmap = sketch.heatmap(pixels, lo, hi, confidence=confidence)
        return own

    def range_sums(*corners: Any) -> Estimate:
        first, end = (user_corners(domain, cells) for cells in corners)
        answer: Estimate = sketch.range_sum(first, end, confidence=confidence)
        return answer

    return regions.heatmap(domain, regions.pixel_edges(domain, pixels, lo, hi), range_sums)


def _labelled(ax: "Axes | None", domain: Domain) -> "Axes":
    try:
        from matplotlib import dates
    except ImportError as error:
        raise ImportError("drawing needs Matplotlib: pip install matplotlib") from error
    untyped_dates: Any = dates
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(9, 2.5 * domain.ndim + 1), layout="constrained")[1]
    for side, (name, axis) in zip((ax.xaxis, ax.yaxis), domain.items(), strict=False):
        if isinstance(axis, TimeAxis):
            zone = _zone(axis)
            name += f" ({zone})" if axis.zone else ""
            side.set_major_locator(locator := untyped_dates.AutoDateLocator(zone))
            side.set_major_formatter(untyped_dates.ConciseDateFormatter(locator, zone))
        elif getattr(axis, "notation", None) == "ipv4":
            side.set_major_locator(_blocks())
            side.set_major_formatter(lambda at, _: str(ipaddress.IPv4Address(int(at) % 2**32)))
        # Names are the user's text: a dollar sign must not start a formula.
        side.set_label_text(name, parse_math=False)
    return ax


def _blocks() -> Any:
    """Puts ticks where blocks of addresses begin."""
    from matplotlib import ticker

    class BlockLocator(ticker.Locator):
        def __call__(self) -> list[float]:
            assert self.axis is not None
            lo, hi = sorted(self.axis.get_view_interval())
            step = 1 << (int(hi - lo) // 7).bit_length()
            return list(range(-(-int(lo) // step) * step, min(int(hi) + 1, 2**32), step))

    return BlockLocator()


def _zone(axis: TimeAxis) -> tzinfo:
    """The axis's zone. One that this machine does not know is shown, and labelled, as UTC."""
    with contextlib.suppress(SketchError):
        return find_zone(axis.zone) if axis.zone else UTC
    return UTC


def _depth_label(domain: Domain) -> str:
    """Depth's unit, which is the same whether or not weights were spread."""
    sides = [_cell_side(axis) for axis in domain.axes]
    cell = "cell" if set(sides) == {"1"} else f"cell of {' by '.join(sides)}"
    return f"mean depth (weight per {cell})"


def _cell_side(axis: Axis) -> str:
    if isinstance(axis, FloatAxis):
        return f"{(axis.stop - axis.start) / axis.cells:.3g}"
    return length_text(axis.step) if isinstance(axis, TimeAxis) else "1"
