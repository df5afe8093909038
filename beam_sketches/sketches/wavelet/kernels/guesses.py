"""Guesses at a coefficient, and limits on it, from the coarser ones that have been read already.

A coefficient is a tuple of steps, one from each axis's path (see `paths.py`). For each tuple so
far, `found` holds the coefficient and `masses` the mass of the block that the paths enter. A set of
axes is a bit mask. Subtracting `back[axes]` from a tuple's index gives the tuple that is one level
coarser on those axes. The `active` axes are those on which the wavelet is not the constant.
"""

import numpy as np

from beam_sketches.kernels.arrays import Floats
from beam_sketches.kernels.bits import parity
from beam_sketches.kernels.jit import inline, spliced
from beam_sketches.kernels.pointers import Pointer, pointer_to
from beam_sketches.sketches.wavelet.kernels.paths import Steps, table_stride
from beam_sketches.sketches.wavelet.kernels.tables import TablePlan, table_at

# A block's Haar coefficient from the masses 1, 2 and 3 blocks away, by the quadratic spline that
# keeps every block's mass: the best guess for a random walk, and nearly exact on a slope.
_SPLINE_TAPS = (0.1875, -0.0469, 0.0104)


@spliced
def spline_slope(
    counters: Floats, plan: TablePlan, steps: Steps, chosen: Pointer, axis: int
) -> float:
    """A coefficient one level below the grid on one axis, as the blocks beside it predict it."""
    base, before, after, afters = 0, 0, 0, 1
    for other in range(len(plan.bits)):
        step = steps[other, chosen[other]]
        base += step.table if other != axis else 0
        if other < axis:
            before = before * step.positions + step.position
        elif other > axis:
            after, afters = after * step.positions + step.position, afters * step.positions
    step, stride, slope = steps[axis, chosen[axis]], table_stride(plan, axis), 0.0
    for away in range(-len(_SPLINE_TAPS), len(_SPLINE_TAPS) + 1):
        if away == 0:
            continue
        # Mirrored at the domain's ends.
        block = max(step.position + away, -1 - step.position - away)
        block, mass = max(min(block, 2 * step.positions - 1 - block), 0), 0.0
        for level in range(step.level):
            below = step.level - 1 - level
            spot = (before * plan.positions[axis, level] + (block >> below >> 1)) * afters + after
            term = pointer_to(counters, table_at(plan.tables, base + level * stride)[0])[spot]
            mass = (mass + (1 - 2 * (block >> below & 1)) * term) / 2 if level else term
        slope += _SPLINE_TAPS[abs(away) - 1] * (mass if away < 0 else -mass)
    return slope


@spliced
def split_block(
    masses: Pointer, at: int, back: Pointer, ndim: int, active: int, children: Pointer
) -> tuple[float, float, float, float]:
    """How a block's coefficient depends on the mass u of the child that the paths enter.

    The coefficient is `side * (known + gain * u)`, and no child is negative while u is from
    `least` to `most`. Returns those four, and leaves `children` for `margins`.
    """
    gain = 1.0
    for axis in range(ndim):
        gain *= 1 + (active >> axis & 1)
    for axes in range(1 << ndim):
        inside = axes != 0 and axes & active == axes
        children[axes] = masses[at - back[axes]] if inside else 0.0
    for axis in range(ndim):
        for axes in range(1 << ndim):
            if axes >> axis & 1:
                children[axes] -= children[axes ^ (1 << axis)]
    # Now children[axes] is the child across those axes were u zero. Half gain u and half lose it.
    known, least, most = 0.0, 0.0, np.inf
    for axes in range(1 << ndim):
        if axes & active == axes:
            if parity(axes):
                known, most = known - children[axes], min(most, children[axes])
            else:
                known, least = known + children[axes], max(least, -children[axes])
    return known, gain, least, most


@spliced
def margins(children: Pointer, ndim: int, active: int, axis: int) -> tuple[float, float, float]:
    """A block's mass, its coefficient on one axis alone, and that on its other active axes."""
    mass = along = across = 0.0
    for axes in range(1 << ndim):
        if axes & active == axes:
            mass += children[axes]
            along += -children[axes] if axes >> axis & 1 else children[axes]
            across += -children[axes] if parity(axes & ~(1 << axis)) else children[axes]
    return mass, along, across


@inline
def activity(found: Pointer, at: int, back: int, further: int) -> float:
    """How large the two coefficients above a step are. One is too few: two ends can cancel."""
    parent, grandparent = found[at - back], found[at - further]
    return float(max(abs(parent), abs(grandparent) * (1 / 3)))


@spliced
def block_energy(masses: Pointer, at: int, back: Pointer, ndim: int, gain: float) -> float:
    """A block's squared mass, plus the squares of its known one-axis splits."""
    block = at - back[(1 << ndim) - 1]
    energy = mass = masses[block]
    energy *= mass
    for axis in range(ndim):
        if gain > 2 and back[1 << axis]:
            halves = 2 * masses[block + back[1 << axis]] - mass
            energy += halves * halves
    return float(energy)
