"""A signal's largest Haar coefficients, and what can be answered from them alone."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.aliases import Corners
from beam_sketches.model.domain import Domain, axis_bits, user_corner
from beam_sketches.model.estimate import Estimate, format_number
from beam_sketches.model.placement import place_queries
from beam_sketches.sketches.answers.regions import PerAxis, pixel_edges, volumes
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.wavelet import norms, search
from beam_sketches.sketches.wavelet.kernels.tables import node_levels
from beam_sketches.sketches.wavelet.layout import WaveletLayout
from beam_sketches.sketches.wavelet.rounding_errors import SweptCounters
from beam_sketches.sketches.wavelet.search import FoundCoefficients

_BLOCK = 2**20
"""How many products of a query and a coefficient are held at once."""


class Coefficient(NamedTuple):
    """One coefficient in the orthonormal Haar basis.

    Attributes:
        lo: The lower corner of the cells under its wavelet, in the user's units.
        hi: Their upper corner, cut to the domain.
        levels: By axis: 0 is the constant, 1 the widest wavelet, and each next one half as wide.
        estimate: Its value. A wavelet is positive on its lower half.
    """

    lo: Corners
    hi: Corners
    levels: tuple[int, ...]
    estimate: Estimate


class Synopsis:
    """The result of `WaveletSketch.top_coefficients`.

    Attributes:
        coefficients: The coefficients, largest in size first.
        residual_energy: The squared L2 distance from the signal to this synopsis.
        unsearched_energy: The energy of the scales that were not searched at all.
        floor: A coefficient smaller than this may have been missed.
        complete: Whether none larger than the last one listed should have been missed.
    """

    def __init__(
        self,
        domain: Domain,
        found: FoundCoefficients,
        asked: int,
        floor: float,
        residual_energy: Estimate,
        unsearched_energy: Estimate,
    ) -> None:
        self._domain, self._values = domain, found.values
        levels = node_levels(found.nodes)
        self._widths = 1 << (axis_bits(domain) - np.maximum(levels - 1, 0))
        self._starts = (found.nodes - (1 << levels >> 1)) * self._widths
        self._constant = levels == 0
        ends = np.minimum(self._starts + self._widths, domain.shape)
        estimates = Estimate(
            found.values,
            found.values - found.errors,
            found.values + found.errors,
            residual_energy.confidence,
        )
        self.coefficients = [
            Coefficient(user_corner(domain, lo), user_corner(domain, hi), tuple(level), estimate)
            for lo, hi, level, estimate in zip(
                self._starts, ends, levels.tolist(), estimates, strict=True
            )
        ]
        self.residual_energy, self.unsearched_energy = residual_energy, unsearched_energy
        self.floor = floor
        self.complete = bool(floor <= (abs(found.values[-1]) if len(self) == asked else 0))

    def __len__(self) -> int:
        return len(self.coefficients)

    def __iter__(self) -> Iterator[Coefficient]:
        return iter(self.coefficients)

    def __repr__(self) -> str:
        notes = [f"{len(self)} coefficients", f"residual energy {self.residual_energy!r}"]
        if not self.complete:
            notes.append(f"coefficients up to {format_number(self.floor)} may be missing")
        if self.unsearched_energy.value:
            energy = format_number(self.unsearched_energy.value)
            notes.append(f"fine scales with energy {energy} were not searched (see search=True)")
        return f"Synopsis({'; '.join(notes)})"

    def _overlaps(self, axis: int, lo: Ints, hi: Ints, chosen: slice = slice(None)) -> Floats:
        """(intervals, coefficients): each normalised wavelet's sum over each interval."""
        starts, widths = self._starts[chosen, axis], self._widths[chosen, axis]

        def prefix(edges: Ints) -> Ints:
            inside = np.clip(edges[:, None] - starts, 0, widths)
            tent = np.minimum(inside, widths - inside)
            return np.asarray(np.where(self._constant[chosen, axis], inside, tent))

        return np.asarray((prefix(hi) - prefix(lo)) / np.sqrt(widths))

    def range_sum(self, lo: Corners, hi: Corners) -> Estimate:
        """The synopsis's sum over each box, at the confidence that it was built with.

        The interval allows for the whole residual lying inside the box, so it is far wider than
        the sketch's own.

        Args:
            lo: The lower corner of one box, or of many.
            hi: The upper corners.

        Returns:
            An Estimate of floats for one box, or of arrays for many.

        Raises:
            InvalidEvent: A corner cannot be read, or a box is reversed.
        """
        first, end, single = place_queries(self._domain, lo, hi)
        sums, step = np.empty(len(first)), max(_BLOCK // max(len(self), 1), 1)
        for start in range(0, len(first), step):
            rows = slice(start, start + step)
            parts = (self._overlaps(a, first[rows, a], end[rows, a]) for a in range(first.shape[1]))
            sums[rows] = math.prod(parts) @ self._values
        error = np.sqrt(volumes(first, end) * self.residual_energy.upper) + rounding.LONG_SUM * abs(
            sums
        )
        answer = Estimate(sums, sums - error, sums + error, self.residual_energy.confidence)
        return answer[0] if single else answer

    def reconstruct(
        self, lo: Corners = None, hi: Corners = None, *, pixels: PerAxis | None = None
    ) -> Floats:
        """Rebuild the depths in a box from the coefficients.

        Args:
            lo: The box's lower corner. Without corners, the box is the domain.
            hi: Its upper corner.
            pixels: Give the mean depths of this many equal parts of each axis, not every cell.

        Returns:
            An array with one dimension an axis.

        Raises:
            SketchError: The box is empty, or the array would have over 2^20 numbers.
        """
        edges = pixel_edges(self._domain, self._domain.shape if pixels is None else pixels, lo, hi)
        picture = np.zeros([len(cuts) - 1 for cuts in edges])
        step = max(_BLOCK // max(picture.shape[-1], picture[..., 0].size), 1)
        for start in range(0, len(self), step):
            chosen = slice(start, start + step)
            *leading, last = (
                self._overlaps(axis, cuts[:-1], cuts[1:], chosen) / np.diff(cuts)[:, None]
                for axis, cuts in enumerate(edges)
            )
            product = self._values[chosen]
            for means in leading:
                product = product[..., None, :] * means
            picture += product @ last.T
        return picture


def summarise(
    domain: Domain,
    layout: WaveletLayout,
    tables: search.CoefficientSearch | None,
    swept: SweptCounters,
    k: int,
    confidence: float,
) -> Synopsis:
    """The `k` largest coefficients of the exact tables and, with search `tables`, of the rest."""
    counters = swept.counters
    hashed_energy = norms.energies(layout, counters, confidence)[1]
    exact, exact_rest = search.exact_coefficients(layout, counters, k)
    if tables is None:
        found, rest, unsearched = exact.largest(k), hashed_energy, hashed_energy
        floor = search.largest_hashed_bucket(layout, counters)
    else:
        # Search tables scale their dust up, so they are left unread if nothing else is hashed.
        fine, floor = tables.find(counters * bool(hashed_energy.value), confidence)
        found, unsearched = exact.join(fine).largest(k), Estimate(0, 0, 0, confidence)
        # Ties go to the exact ones, so those kept are the largest of each kind.
        cutoff = abs(found.values[-1]) if len(found.values) else 0.0
        kept_exact = min(int((np.abs(exact.values) >= cutoff).sum()), len(found.values))
        exact_rest += float(np.square(exact.largest(k).values[kept_exact:]).sum())
        rest = _energy_without(hashed_energy, fine.largest(len(found.values) - kept_exact))
    return Synopsis(domain, found, k, floor, norms.plus_exact(exact_rest, rest), unsearched)


def _energy_without(energy: Estimate, taken: FoundCoefficients) -> Estimate:
    """What is left of the hashed tables' energy once some estimated coefficients are taken out."""
    removed = float(np.square(taken.values).sum())
    doubt = 2 * float(np.linalg.norm(taken.values * taken.errors))
    parts = (energy.value, energy.lower - doubt, energy.upper + doubt)
    value, lower, upper = (max(part - removed, 0.0) for part in parts)
    return Estimate(value, lower, upper, energy.confidence)
