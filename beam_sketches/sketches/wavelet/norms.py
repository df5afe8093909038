"""Norms and inner products. The transform is orthogonal, so each table gives its own part."""

import math

import numpy as np

from beam_sketches.kernels.arrays import Floats
from beam_sketches.model.estimate import Estimate, normal_quantile, square_root
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.wavelet.layout import WaveletLayout
from beam_sketches.sketches.wavelet.rounding_errors import SweptCounters


def _parts(layout: WaveletLayout, products: Floats, norms: Floats) -> tuple[float, float, float]:
    """An inner product's exact part, its hashed part, and that part's standard deviation."""
    _, widths, rows = layout.columns
    hashed = rows > 0
    deviations = np.hypot(norms, products)[hashed] / np.sqrt(widths * rows)[hashed]
    return products[~hashed].sum(), products[hashed].sum(), math.hypot(*deviations)


def _dust_norm(layout: WaveletLayout, swept: SweptCounters) -> float:
    return swept.dust * math.sqrt(layout.length)


def plus_exact(exact: float, hashed: Estimate) -> Estimate:
    """An exact part plus an estimated one, allowing for the rounding in a long sum."""
    slack = rounding.LONG_SUM * abs(exact)
    lower, upper = exact + hashed.lower - slack, exact + hashed.upper + slack
    return Estimate(exact + hashed.value, lower, upper, hashed.confidence)


def energies(layout: WaveletLayout, counters: Floats, confidence: float) -> tuple[float, Estimate]:
    """The energy of the exact tables and of the hashed ones."""
    deviations, squares = normal_quantile(confidence), layout.table_products(counters, counters)
    exact, hashed, deviation = _parts(layout, squares, squares)
    # The error is a share of the true energy, so the interval is even on a log scale.
    factor = math.exp(deviations * deviation / hashed) if hashed else 1.0
    return exact, Estimate(hashed, hashed / factor, hashed * factor, confidence)


def l2_norm(layout: WaveletLayout, swept: SweptCounters, confidence: float) -> Estimate:
    """The root of the sum of squared depths."""
    norm = square_root(plus_exact(*energies(layout, swept.counters, confidence)))
    dust = _dust_norm(layout, swept)
    return Estimate(norm.value, max(norm.lower - dust, 0.0), norm.upper + dust, confidence)


def inner_product(
    layout: WaveletLayout, ours: SweptCounters, theirs: SweptCounters, confidence: float
) -> Estimate:
    """The sum over cells of one stream's depth times the other's."""
    first, second = (layout.table_products(each.counters, each.counters) for each in (ours, theirs))
    products = layout.table_products(ours.counters, theirs.counters)
    exact, hashed, deviation = _parts(layout, products, np.sqrt(first) * np.sqrt(second))
    our_dust, their_dust = _dust_norm(layout, ours), _dust_norm(layout, theirs)
    error = normal_quantile(confidence) * deviation + their_dust * math.sqrt(first.sum())
    error += our_dust * (math.sqrt(second.sum()) + their_dust)
    return plus_exact(exact, Estimate(hashed, hashed - error, hashed + error, confidence))
