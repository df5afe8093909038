"""Makes entries fit a budget of words: by sorting them if that is enough, and else by lumping.

On several axes, `fold` joins entries wherever that costs less than a given price. This module
searches for the price that leaves just few enough. One axis has its own method, in `one_axis`.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Ints, Words
from beam_sketches.sketches.box_digest.blocks import ROUNDING, Blocks, pack
from beam_sketches.sketches.box_digest.kernels import fold, splits
from beam_sketches.sketches.box_digest.kernels.lumps import round_outwards
from beam_sketches.sketches.box_digest.kernels.rows import new_rows
from beam_sketches.sketches.box_digest.one_axis import exact_steps, thin_to_fit
from beam_sketches.sketches.box_digest.outskirts import split_off_outskirts
from beam_sketches.sketches.box_digest.partitioning import DISTRICT_ENTRIES, districts, scales_of

_LEAST_FILL, _AIMED_FILL, _MOST_FILL = 0.8, 0.86, 0.9
"""The share of the budget that compression leaves in use. The rest takes new events."""

_MOST_DRAFT_FILL = 1.5

_STEEPNESS, _FIRST_STEEPNESS = 0.8, 1.5
"""The search's first step assumes that price is proportional to fill ** -steepness.

The second value is for events that were never lumped, whose fill responds less to the price.
"""

_CLOSE, _MOST_FALLS = 1.05, 6
"""The search stops once the price is known to this ratio, or after so many that are too high."""

_FIRST_STEP, _LOG_DEAREST = math.log(4), 700.0

MOST_DISTRICTS, _MOST_WHEN_CUTTING = 2**7, 2**8
"""Events that span the data are cut into many pieces, which need more districts."""

_DISTRICT_WORDS = 256
"""The least budget for a district, whose last blocks are never full."""

_LONGEST_STAGE = 16

_OUTSKIRTS_SHARE, _LEAST_BUDGET = 1 / 8, 124
"""The far parts of vast events get this share of the words, and no fewer than a digest of 1KiB."""

_NOTHING = np.finfo(np.float64).tiny


class Space(NamedTuple):
    """What a digest needs to know of its domain: (d,) cells, and (d,) which axes hold labels."""

    shape: Ints
    labels: tuple[bool, ...]


class Compressed(NamedTuple):
    words: Words
    grain: float
    """Where the next search starts, or 0 if nothing was lumped.

    On several axes it is the price over the total mass.
    """
    rounding: float
    """The share by which arithmetic may have moved any amount."""


class _Folder:
    """Runs `fold` over some blocks at a given price, one district of the domain at a time.

    An event whose mass is at most `light` is cut where it crosses from one district to another.
    """

    def __init__(self, blocks: Blocks, space: Space, most_districts: int, light: float) -> None:
        self.blocks, self._shape, self._light = blocks, space.shape, light
        self._scales = scales_of(blocks.sample, space.labels)
        self._districts = districts(blocks, self._scales, most_districts, light)
        # Room for pieces, then for a district's entries, then for those that are kept.
        self._spare = self._count = self._kept = 0
        self._rows = new_rows(0, blocks.ndim)
        self.rounding = 0.0
        """The share by which all the folds so far may have moved an amount."""

    def go_on_from(self, words: Words) -> None:
        self.blocks = Blocks.read(words, self._shape)

    def fold(self, price: float) -> Iterator[Words]:
        """The packed entries of each district, after lumping at this price."""
        path, extent, before = fold.new_path(), self.blocks.extent(), self.rounding
        rounding = 0.0 if self.blocks.adds_exactly else ROUNDING
        for region in self._districts:
            rows, joined = self._fold_district(region, price, path)
            operations = joined + 4 * self._count + len(path)
            self.rounding = max(self.rounding, before + rounding * operations)
            if price:
                round_outwards(rows, extent)
            yield pack(rows)
            del rows  # They would keep the old room alive beside a larger one.

    def _fold_district(self, region: Ints, price: float, path: Ints) -> tuple[Ints, int]:
        """One district's lumped rows, and how many pieces were joined in unpacking it.

        Whichever room proves too small is made larger, and the district begun again.
        """
        while True:
            spare, room = self._spare, self._spare + self._count
            if len(self._rows) != room + self._kept:
                self._rows = new_rows(0, self.blocks.ndim)  # Never hold both at once.
                self._rows = new_rows(room + self._kept, self.blocks.ndim)
            rows, out = self._rows[:room], self._rows[room:]
            count, joined = self.blocks.gather(region, self._light, rows[spare:])
            if count > self._count:
                self._count, self._spare = count + count // 8, max(spare, count // 8)
                self._kept = max(self._kept, min(self._count, 2 * DISTRICT_ENTRIES) + 2)
            else:
                kept = count and fold.fold(
                    rows[: spare + count], spare, self._scales, price, out, path
                )
                if kept >= 0:
                    return out[:kept], joined
                if kept == fold.NO_ROOM_FOR_PIECES:
                    self._spare = spare + max(spare, count) // 2 + 1
                else:
                    self._kept *= 2
            del rows, out


def _in_order(blocks: Blocks, space: Space, most_districts: int, most: float) -> Compressed | None:
    """The same entries in the tree's order, or None as soon as they pass `most` words."""
    if (steps := exact_steps(blocks, most_districts, most)) is not None:
        return Compressed(steps, 0.0, 0.0)
    if blocks.are_whole_ranges and blocks.adds_exactly:
        return None  # Only room was lacking, and boxes seldom take less.
    folder, parts = _Folder(blocks, space, most_districts, 0.0), []
    for words in folder.fold(0.0):
        parts.append(words)
        if (most := most - len(words)) < 0:
            return None
    return Compressed(np.concatenate(parts), 0.0, folder.rounding)


def put_in_order(blocks: Blocks, space: Space, most: float = math.inf) -> Compressed:
    """The entries in the tree's order, with equal boxes as one, unless that takes over `most`."""
    return _in_order(blocks, space, MOST_DISTRICTS, most) or Compressed(blocks.words, 0.0, 0.0)


def compress(
    words: Words, space: Space, budget: int, grain: float, *, must_fit: bool
) -> Compressed:
    """Compress entries to fill most of `budget` words. If `grain` is 0, sorting is tried first.

    A draft that will be compressed again need not fit, and so seldom takes a second pass.
    """
    most, rounding = _MOST_FILL if must_fit else _MOST_DRAFT_FILL, 0.0
    if len(words) > _LONGEST_STAGE * max(budget, DISTRICT_ENTRIES):
        # A small budget has few districts, and these would be too large to unpack.
        stage = 2 * len(words) // _LONGEST_STAGE
        words, lumped, rounding = compress(words, space, stage, 0.0, must_fit=False)
        grain = grain or lumped
    blocks, affordable = Blocks.read(words, space.shape), budget // _DISTRICT_WORDS
    if not grain:
        ordered = _in_order(blocks, space, min(affordable, MOST_DISTRICTS), _MOST_FILL * budget)
        if ordered:
            return ordered._replace(rounding=rounding + ordered.rounding)
    if blocks.ndim == 1:
        aims = _LEAST_FILL * budget, _AIMED_FILL * budget, most * budget
        words, grain, more = thin_to_fit(blocks, min(affordable, MOST_DISTRICTS), *aims, grain)
        return Compressed(words, grain, rounding + more)
    if budget < 4 * _LEAST_BUDGET or (parts := split_off_outskirts(blocks)) is None:
        result = _lump(blocks, space, budget, most, grain)
        return result._replace(rounding=rounding + result.rounding)

    def fit(words: Words, room: float, grain: float) -> Compressed:
        if len(words) <= _AIMED_FILL * room:
            return put_in_order(Blocks.read(words, space.shape), space, len(words))
        return _lump(Blocks.read(words, space.shape), space, int(room), most, grain)

    share = max(_OUTSKIRTS_SHARE * budget, _LEAST_BUDGET, budget - len(parts[0]) / _AIMED_FILL)
    far = fit(parts[1], min(share, budget - _LEAST_BUDGET), 0.0)
    core = fit(parts[0], budget - len(far.words) / most, grain)
    rounding += max(core.rounding, far.rounding)
    return Compressed(np.append(core.words, far.words), core.grain or far.grain or grain, rounding)


def _lump(blocks: Blocks, space: Space, budget: int, most: float, grain: float) -> Compressed:
    """Entries on several axes, lumped to fill up to the share `most` of `budget` words."""
    light = splits.LIGHT * blocks.total / _entries_that_fit(blocks, budget)
    folder = _Folder(blocks, space, min(budget // _DISTRICT_WORDS, _MOST_WHEN_CUTTING), light)
    words, price = _search(folder, budget, most, grain)
    return Compressed(words, max(price / blocks.total, _NOTHING), folder.rounding)


def _entries_that_fit(blocks: Blocks, budget: int) -> float:
    return blocks.entries * budget / len(blocks.words)


def _search(folder: _Folder, budget: int, most: float, grain: float) -> tuple[Words, float]:
    """The entries at a price that fills up to `most` of the budget, and the price to try next."""
    blocks = folder.blocks
    entries = _entries_that_fit(blocks, budget)
    # With no grain to go by, guess from what each of so many equal lumps would cost.
    price = blocks.total * (grain or entries ** -(1 + 0.5 / blocks.ndim) / 4)
    if len(blocks.words) > 2 * budget:
        # Too high a price wastes a pass over everything, and too low a one shortens the next.
        price *= 0.8
    price = max(price, _NOTHING)
    best, tried = None, []
    cheap, dear = 0.0, math.inf
    while True:
        words = np.concatenate(list(folder.fold(price)))
        fill = len(words) / budget
        if fill > most:
            cheap = price
            if len(words) < len(folder.blocks.words) * 2 // 3:
                folder.go_on_from(words)
        else:
            dear = price
            if best is None or len(words) > len(best[0]):
                best = words, price * (fill / _AIMED_FILL) ** _STEEPNESS
        tried.append((math.log(price), math.log(fill / _AIMED_FILL)))
        # The fill may jump past the aim at one price, or fall short of it with nothing lumped.
        exhausted = dear < _CLOSE * cheap or (not cheap and len(tried) >= _MOST_FALLS)
        if best and (len(best[0]) >= _LEAST_FILL * budget or exhausted):
            return best
        price = _next_price(tried, cheap, dear, _STEEPNESS if grain else _FIRST_STEEPNESS)


def _next_price(
    tried: list[tuple[float, float]], cheap: float, dear: float, steepness: float
) -> float:
    """A secant step on the logarithms of (price, fill), well inside (`cheap`, `dear`)."""
    price, miss = tried[-1]
    if len(tried) > 1:
        fall = (tried[-2][1] - miss) / ((price - tried[-2][0]) or 1.0)
        steepness = 1 / fall if fall > 0 else math.inf
    longest = _FIRST_STEP * 2 ** max(len(tried) - 2, 0)
    price += min(max(miss * steepness, -longest), longest)
    if cheap and dear < math.inf:
        low, high = math.log(cheap), math.log(dear)
        price = min(max(price, low + (high - low) / 4), high - (high - low) / 4)
    return max(math.exp(min(price, _LOG_DEAREST)), _NOTHING)
