"""Finds the cells that stand out, largest first, without scanning the domain.

A bucket is a linear function of a cell's bits, so large buckets from a few rows are a system of
equations for the cell. Where the domain has too many bits for that, bit-test rows spell it out.
Cells that are found are subtracted, which uncovers any that they hid. That is quick, but misses a
cell whose bucket others cancel in several rows, so a last sweep tries every set of rows.
"""

import math
from typing import NamedTuple

import numpy as np

from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.sketches.rectangle_count.kernels import peel_cells
from beam_sketches.sketches.rectangle_count.noise import BucketNoise, rounding_of
from beam_sketches.sketches.rectangle_count.rows import RowHashes, Scramble
from beam_sketches.sketches.rectangle_count.solver import BucketSolver

MAX_CELLS = 10_000
"""A search stops once it has this many cells."""

_FALSE_CELLS = 0.01
"""The expected number of cells that pass one stage by chance."""
_GHOST_SHARE = 1 / 8
"""How many may pass at first, as a share of a row's large buckets, if those prove to be cells."""
_MOST_SWEEPS = 4
_PASSES = 4
_STAGE_RATIO = 0.75
"""Each stage looks for cells down to this share of the last one's size."""
_DEVIATIONS = 3
"""How far, in deviations of the noise, a cell's bucket may fall short of its depth."""


class HashedRows(NamedTuple):
    """Counters with their hashes."""

    rows: RowHashes
    counters: Floats  # (rows, buckets)


class _Vote(NamedTuple):
    """A cell passes if its median reaches `target` and `votes` rows reach `cutoff`."""

    target: float
    cutoff: float
    votes: int


class CellSearch:
    """One search, which works on copies of the counters.

    Attributes:
        words, depths: The scrambled cells found so far, and their estimates.
        reached: The smallest depth that `descend` has searched for.
        residual: The counters without the cells found.
        cells: The number of cells in the domain.
        rounding: The rounding error that subtracting the cells found may have left.
    """

    def __init__(
        self,
        main: HashedRows,
        bit_tests: HashedRows | None,
        scramble: Scramble,
        shape: tuple[int, ...],
    ) -> None:
        self._rows, self.residual = main.rows, main.counters.copy()
        self._bit_tests = bit_tests and HashedRows(bit_tests.rows, bit_tests.counters.copy())
        self._scramble, self._shape = scramble, shape
        self.cells, self.rounding = math.prod(shape), rounding_of(main.counters)
        self._solver = BucketSolver(main.rows, scramble, shape)
        self.words, self.depths = self._solver.origin[:0], np.zeros(0)
        self.reached = math.inf

    def descend(self, floor: float) -> bool:
        """Find every cell whose estimate is `floor` or more in size, and say if that was done."""
        while True:
            self.reached = min(self.reached, self.ceiling())
            if self.reached < floor or self.reached == 0:
                return True
            target = max(_STAGE_RATIO * self.reached, floor)
            if len(self.words) >= MAX_CELLS or not self._clear_down_to(target):
                return False
            self.reached = math.nextafter(target, 0)

    def sweep(self, level: float) -> bool:
        """Find what the descent missed, and say whether no other cell now reads `level` or more."""
        for _ in range(_MOST_SWEEPS):
            if not 0 < level <= self.ceiling():
                return not self.residual.any() or level > 0
            if (missed := self._all_reading(level)) is None:
                return False
            if not len(missed):
                return True
            before, test = self._saved(), _Vote(level, level, 1)
            self._admit(missed, test)
            majority = _Vote(level, level, (len(self.residual) + 1) // 2)
            ghosts = self.cells * self._pass_chance(BucketNoise(self.residual), majority)
            if len(self.words) > MAX_CELLS or ghosts > max(_GHOST_SHARE * len(missed), 1):
                self._restore(*before)
                return False
        return False

    def leftovers(self) -> Floats:
        """How far each row's reading of each cell found is from its depth, as (rows, n)."""
        return self._rows.read(self.residual, self.words)

    def ceiling(self) -> float:
        """A size that no cell's reading of the residual can exceed."""
        return float(np.median(np.abs(self.residual).max(axis=1)))

    def _clear_down_to(self, target: float) -> bool:
        found = -1
        while found < len(self.words) < MAX_CELLS and self.ceiling() >= target:
            found = len(self.words)
            noise = BucketNoise(self.residual)
            if not (self._solve_rows(noise, target) or self._read_bit_tests(noise, target)):
                return False
        return len(self.words) < MAX_CELLS or self.ceiling() < target

    def _pass_chance(self, noise: BucketNoise, test: _Vote) -> float:
        """The probability that an empty cell passes the test, through noise alone."""
        rows = len(self.residual)
        high = noise.share_from(test.target) / 2
        middle = noise.share_from(test.cutoff) / 2 - high
        return 2 * sum(
            math.comb(rows, votes)
            * math.comb(votes, highs)
            * (high**highs * middle ** (votes - highs) * (1 - high - middle) ** (rows - votes))
            for votes in range(test.votes, rows + 1)
            for highs in range((rows + 1) // 2, votes + 1)
        )

    def _test(self, noise: BucketNoise, target: float, population: float) -> tuple[_Vote, float]:
        """Pick a test for candidates, and say how many cells would pass it by chance.

        It is the most lenient that few pass by chance, or the strictest if there is no such test.
        """
        cutoff = max(target / 2, target - _DEVIATIONS * noise.deviation)
        for votes in range(len(self.residual) // 2 + 1, len(self.residual) + 1):
            test = _Vote(target, cutoff, votes)
            if (false := population * self._pass_chance(noise, test)) <= _FALSE_CELLS:
                break
        return test, false

    def _solve_rows(self, noise: BucketNoise, target: float) -> bool:
        test, false = self._test(noise, target, self.cells)
        large = noise.share_from(target) * self.residual.shape[1]
        if not self._solver.row_choices or false > max(_FALSE_CELLS, _GHOST_SHARE * large):
            return False
        before = self._saved()
        for steps in self._solver.row_choices:
            buckets = [np.flatnonzero(np.abs(row) >= test.cutoff) for row in self.residual]
            if (candidates := self._solver.solutions(steps, buckets)) is None:
                break
            self._admit(candidates, test)
        else:
            # A ghost made of real cells' buckets has gone by now. One made of noise has not.
            if (
                min(false, self.cells * self._pass_chance(BucketNoise(self.residual), test))
                <= _FALSE_CELLS
            ):
                return True
        self._restore(*before)
        return False

    def _all_reading(self, level: float) -> Ints | None:
        """Every cell that reads `level` or more in size, or None if they are too hard to list."""
        found = [self._solver.origin[:0]]
        # At least half of a cell's rows read as much as its median.
        spoilt = len(self.residual) // 2
        large = [np.flatnonzero(np.abs(row) >= level) for row in self.residual]
        for words in self._solver.all_solutions(large, spoilt):
            if words is None:
                return None
            depths = np.median(self._rows.read(self.residual, words), axis=0)
            found.append(words[np.abs(depths) >= level])
        words = np.unique(np.vstack(found), axis=0)
        return words[(self._scramble.cells(words) < self._shape).all(axis=1)]

    def _saved(self) -> tuple[Ints, Floats]:
        return self.words, self.depths.copy()

    def _restore(self, words: Ints, depths: Floats) -> None:
        self._subtract(self.words, -self.depths)
        self.words, self.depths = words, depths
        self._subtract(words, depths)

    def _read_bit_tests(self, noise: BucketNoise, target: float) -> bool:
        if self._bit_tests is None:
            return False
        counters = self._bit_tests.counters
        groups = counters.reshape(-1, 1 + len(self._solver.units), counters.shape[1])
        test, false = self._test(noise, target, groups[:, 0].size)
        if false > _FALSE_CELLS or target < _DEVIATIONS * BucketNoise(groups[:, 0]).deviation:
            return False
        for group in groups:
            signs = np.sign(group[:, np.abs(group[0]) >= target / 2])
            self._admit(self._solver.origin | (signs[1:] != signs[0]).T @ self._solver.units, test)
        return True

    def _admit(self, words: Ints, test: _Vote) -> None:
        """Move the candidates that pass from the counters to the cells found."""
        misses = np.zeros(len(words), np.int64)
        for row, table in enumerate(self.residual):
            misses += np.abs(table[self._rows.codes(row, words) >> 1]) < test.cutoff
            alive = misses <= len(self.residual) - test.votes
            words, misses = words[alive], misses[alive]
        readings = self._rows.read(self.residual, words)
        depths = np.median(readings, axis=0)
        votes = (readings * np.sign(depths) >= test.cutoff).sum(axis=0)
        words = words[(votes >= test.votes) & (np.abs(depths) >= test.target)]
        words = words[(self._scramble.cells(words) < self._shape).all(axis=1)]
        if not len(words):
            return
        known = len(self.words)
        self.words, places = np.unique(np.vstack([self.words, words]), axis=0, return_inverse=True)
        self.depths, earlier = np.zeros(len(self.words)), self.depths
        self.depths[places.reshape(-1)[:known]] = earlier
        self._peel()
        real = np.abs(self.depths) >= test.target / 2
        self._subtract(self.words[~real], -self.depths[~real])
        self.words, self.depths = self.words[real], self.depths[real]

    def _peel(self) -> None:
        """Correct the depths of the cells found, by what their buckets still hold.

        Cells go one at a time, the clearest first, so a false cell that only shares their buckets
        reads zero by its turn. Later passes correct real cells that share buckets.
        """
        readings = self.leftovers()
        medians = np.median(readings, axis=0)
        order = np.argsort(np.abs(readings - medians).sum(axis=0) - np.abs(readings).sum(axis=0))
        self.words, self.depths = self.words[order], self.depths[order]
        codes = np.array([self._rows.codes(row, self.words) for row in range(len(readings))])
        self.depths += (change := peel_cells(self.residual, codes, _PASSES))
        if self._bit_tests is not None:
            self._bit_tests.rows.add(self._bit_tests.counters, self.words, -change)

    def _subtract(self, words: Ints, depths: Floats) -> None:
        self._rows.add(self.residual, words, -depths)
        if self._bit_tests is not None:
            self._bit_tests.rows.add(self._bit_tests.counters, words, -depths)
