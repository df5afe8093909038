"""The sketch, its layout and its queries."""

import math
import numbers
from typing import Any, Self

import numpy as np

from beam_sketches.errors import SketchError
from beam_sketches.kernels.arrays import Floats, Ints
from beam_sketches.model.aliases import Corners, Size
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.model.coordinates import Mask
from beam_sketches.model.domain import Domain, axis_bits, user_corner
from beam_sketches.model.estimate import Estimate, exactly
from beam_sketches.model.parameters import MAX_SIZE, flag, probability
from beam_sketches.model.placement import place_queries
from beam_sketches.sketches.answers import intervals, result_rows
from beam_sketches.sketches.answers.queries import MAX_DEPTH, POINT, QueryKind, Takes
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.core import rounding
from beam_sketches.sketches.core.linear import Counters
from beam_sketches.sketches.rectangle_count import hitters
from beam_sketches.sketches.rectangle_count.hitters import HeavyCells, HeavyHitter
from beam_sketches.sketches.rectangle_count.noise import BucketNoise, median_failure, rounding_of
from beam_sketches.sketches.rectangle_count.rows import RowHashes, Scramble
from beam_sketches.sketches.rectangle_count.search import MAX_CELLS, CellSearch, HashedRows
from beam_sketches.sketches.rectangle_count.update import add_boxes

MIN_THRESHOLD = MAX_CELLS**-0.5
"""At most 1 / threshold^2 cells can reach a threshold."""

_MIN_ROWS = 5
_MIN_BUCKETS = 16
_BIT_TEST_GROUPS = 3


class RectangleCountSketch(Sketch):
    """Depths of single cells, and the cells that stand out, on 1 to 4 axes.

    Each of 5 to 9 rows hashes every cell to a bucket and a sign, though no large box is walked.
    The method follows Tirthapura and Woodruff, "Rectangle-Efficient Aggregation in Spatial Data
    Streams".

    A depth's error is about the stream's L2 norm over the square root of the buckets in a row:
    1/128 of the norm at the default size. Under large overlapping boxes that exceeds any one depth.

    - `point` gives the median of the rows. `for_error` picks a size that bounds its error for any
      stream.
    - `heavy_hitters` lists the cells that reach a share of the norm, with intervals that hold all
      at once, and says whether it may have missed any.
    - `max_depth` is as good as `point` where one cell stands out, and otherwise has a wide
      interval.

    Example:
        >>> plane = bs.Domain(x=bs.IntAxis(0, 10**6), y=bs.IntAxis(0, 10**6))
        >>> sketch = bs.RectangleCountSketch(plane).update((0, 0), (20, 20))
        >>> sketch.update((7, 9), weight=99).heavy_hitters(0.5)[0].cell
        (7, 9)

    Args:
        domain: The cells that events and queries lie on.
        size: The most bytes of counters, 1 MiB by default.
        seed: Picks the hashes. Only sketches with the same seed merge.
        search: Give half the bytes to tables that let `heavy_hitters` and `max_depth` work on
            domains of any number of bits. It makes updates ten or more times slower.

    Raises:
        SketchError: There are over 4 axes, or the size is too small for the domain.
    """

    kind = "rectangle_count"
    _queries = (
        POINT,
        QueryKind(
            "heavy_hitters",
            Takes.NUMBER,
            "the cells that reach a share of the L2 norm",
            "SHARE",
            layout=result_rows.CELLS,
        ),
        MAX_DEPTH,
    )

    def __init__(
        self,
        domain: Domain,
        size: Size | None = None,
        seed: int = 0,
        *,
        search: bool = False,
    ) -> None:
        self._searchable = flag("search", search)
        super().__init__(domain, size, seed)

    @classmethod
    def for_error(
        cls,
        domain: Domain,
        epsilon: float,
        delta: float = 0.05,
        seed: int = 0,
        *,
        search: bool = False,
    ) -> Self:
        """Make the smallest sketch that keeps a given error for any stream and any one cell.

        Args:
            domain: The cells that events and queries lie on.
            epsilon: The error of `point`, as a share of the stream's L2 norm.
            delta: The chance that an answer misses that bound, between 0 and 1.
            seed: Picks the hashes. Only sketches with the same seed merge.
            search: As for the constructor. It doubles the size.

        Returns:
            An empty sketch.

        Raises:
            SketchError: An argument is out of range, or the sketch would exceed 1 GiB.
        """
        epsilon, delta = probability("epsilon", epsilon), probability("delta", delta)
        smallest = _smallest_size(domain, search)
        for buckets in (_MIN_BUCKETS << shift for shift in range(MAX_SIZE.bit_length())):
            # Chebyshev's bound for one row.
            chance = 1 / max(epsilon**2 * buckets, 1)
            for rows in range(_MIN_ROWS, 2 * _MIN_ROWS):
                size = 8 * rows * buckets * (2 if search else 1)
                if smallest <= size <= MAX_SIZE and median_failure(rows, chance) <= delta:
                    return cls(domain, size, seed, search=search)
        intervals.refuse_error(epsilon, delta)

    def point(self, cell: Corners, *, confidence: float = 0.95) -> Estimate:
        """Estimate the depth of one cell or many.

        Args:
            cell: One cell (d,) or many (n, d). A cell outside the domain has depth zero.
            confidence: The probability that the interval holds the truth.

        Returns:
            One depth with its interval, or arrays of them for many cells.

        Raises:
            InvalidEvent: A cell cannot be read.
        """
        queries = place_queries(self.domain, cell)
        if (exact := self._exact()) is not None:
            answers = exactly(exact.range_sums(queries.lo, queries.hi), confidence)
        elif (queries.hi - queries.lo > 1).any():
            raise SketchError(
                "a RectangleCountSketch cannot sum over labels once it has given up its events: "
                "name a label on each axis"
            )
        else:
            answers = self._depths(queries.lo, queries.nonempty(), confidence)
        return answers[0] if queries.single else answers

    def heavy_hitters(self, threshold: float, *, confidence: float = 0.95) -> HeavyCells:
        """Find the cells whose depth, of either sign, reaches a share of the L2 norm.

        A cell whose estimate falls short by less than its margin is listed too, where the sketch
        can find it.

        Args:
            threshold: The share, from 0.01 to 1.
            confidence: The probability that the listed intervals hold, all at once.

        Returns:
            A list of the cells with their depths, the largest in size first. Its `complete` is
            false if the search may have missed some, and `floor` bounds a cell that is not listed.

        Raises:
            SketchError: The threshold is under 0.01, or this sketch cannot tell such cells apart.
        """
        if not isinstance(threshold, numbers.Real) or not MIN_THRESHOLD <= float(threshold) <= 1:
            raise SketchError(
                f"threshold is a fraction of the L2 norm, from {MIN_THRESHOLD:g} (a limit of "
                f"{MAX_CELLS:,} results) to 1, not {threshold!r}"
            )
        share = float(threshold) * (1 - rounding.SAME_VALUE)
        failure = 1 - probability("confidence", confidence)
        if (exact := self._exact()) is not None and (energy := exact.moment(2)) is not None:
            least = share * math.sqrt(energy)
            if (pieces := exact.heavy_pieces(least)) is not None:
                cells, depths = hitters.cells_of(pieces)
                return HeavyCells(self._hits(cells, exactly(depths, confidence)), floor=least)

        norm, search = float(np.median(self._row_norms())), self._new_search()
        least = max(share * norm, 2 * self._dust())
        if not search.descend(least):
            if self._signed and rounding.only_dust(self._main(), rounding.LARGEST_DUST):
                return HeavyCells(floor=2 * search.ceiling(), complete=False)
            raise self._too_faint(float(threshold), search.reached / norm)
        listed = max(least - self._noise(failure).margin(failure), least / 2, 2 * self._dust())
        search.descend(listed)
        floor, complete = hitters.unfound_size(search, least, failure)
        found = self._possible(hitters.picked_depths(search, confidence, self._dust()))
        kept = np.abs(found.value) >= listed
        floor = np.abs([found.lower, found.upper])[:, ~kept].max(initial=max(floor, 0))
        hits = self._hits(self._scramble.cells(search.words[kept]), found[kept])
        return HeavyCells(hits, floor=float(floor), complete=complete)

    def max_depth(self, *, confidence: float = 0.95) -> Estimate:
        """Estimate the greatest depth of any cell.

        Args:
            confidence: The probability that the interval holds the truth.

        Returns:
            The depth and its interval. Where no cell stands out from the noise, the value says
            little and the interval is wide.

        Raises:
            SketchError: `confidence` is not between 0 and 1.
        """
        failure = 1 - probability("confidence", confidence)
        if (exact := self._exact()) is not None and (deepest := exact.deepest()) is not None:
            return exactly(deepest[0], confidence)
        norms, search = self._row_norms(), self._new_search()
        faintest = max(rounding.SAME_VALUE * float(np.median(norms)), 2 * self._dust())
        search.descend(faintest)
        level = max(search.depths.max(initial=faintest), search.reached)
        unfound, _ = hitters.unfound_size(search, math.nextafter(level, math.inf), failure / 2)
        found = hitters.picked_depths(search, 1 - failure / 2, self._dust())
        value, lower = found.value.max(initial=-math.inf), found.lower.max(initial=-math.inf)
        upper = found.upper.max(initial=unfound)
        if not self._signed:
            # The greatest depth is at least the root of the mean squared depth.
            root = math.sqrt(search.cells)
            value = value if value > 0 else np.median(norms) / root
            lower = max(lower, hitters.least_norm(norms, failure / 4) / root)
        elif len(found) < search.cells and value < 0:
            any_cell = np.zeros((1, self.domain.ndim), np.int64)
            seen = self._depths(any_cell, np.ones(1, bool), 1 - failure / 2).lower[0]
            value, lower = 0, min(max(lower, seen), 0)
        return Estimate(max(value, lower), lower, max(upper, value, lower), confidence)

    def _options(self) -> dict[str, Any]:
        return {"search": True} if self._searchable else {}

    def _plan(self) -> tuple[int, int]:
        self._require_size(_smallest_size(self.domain, self._searchable))
        room = self.size // (16 if self._searchable else 8)
        buckets = _power_of_two(room // _MIN_ROWS)
        rows, ndim = room // buckets, self.domain.ndim
        self._scramble = Scramble(self.seed, ndim)
        self._rows = RowHashes.draw(self.seed, "rows", rows, ndim, buckets)
        self._bit_tests = None
        if self._searchable:
            tests = _bit_test_rows(self.domain)
            width = _power_of_two(rows * buckets // tests)
            groups = RowHashes.draw(self.seed, "search", _BIT_TEST_GROUPS, ndim, width)
            self._bit_tests = groups.with_bit_tests(axis_bits(self.domain))
            self._bit_test_shape = tests, width
            rows += -(-tests * width // buckets)
        return rows, buckets

    def _tables(self, counters: Counters) -> tuple[HashedRows, HashedRows | None]:
        """Split the counters into the main rows and, with `search`, the rows that test bits."""
        rows = len(self._rows.seeds)
        main = HashedRows(self._rows, counters[:rows])
        if self._bit_tests is None:
            return main, None
        packed = counters[rows:].reshape(-1)[: math.prod(self._bit_test_shape)]
        return main, HashedRows(self._bit_tests, packed.reshape(self._bit_test_shape))

    def _accumulate(self, counters: Counters, events: CellBoxes) -> None:
        for table in filter(None, self._tables(counters)):
            add_boxes(table.counters, table.rows, self._scramble, events)

    def _main(self) -> Counters:
        return self._tables(self._state())[0].counters

    def _depths(self, cells: Ints, inside: Mask, confidence: float) -> Estimate:
        """The median of the rows at each cell that is `inside` the domain, and zero elsewhere."""
        failure = 1 - probability("confidence", confidence)
        readings = np.sort(self._rows.read(self._main(), self._scramble.words(cells)), axis=0)
        depths = (readings[len(readings) // 2] + readings[(len(readings) - 1) // 2]) / 2
        slack = self._dust() + rounding_of(readings)
        margins = (self._noise(failure).margins(readings - depths, failure) + slack) * inside
        depths *= inside & (np.abs(depths) > self._dust())
        return self._possible(Estimate(depths, depths - margins, depths + margins, confidence))

    def _possible(self, depths: Estimate) -> Estimate:
        return depths if self._signed else intervals.within(depths, 0)

    def _hits(self, cells: Ints, depths: Estimate) -> list[HeavyHitter]:
        order = np.lexsort((*cells.T[::-1], -np.abs(depths.value)))
        return [HeavyHitter(user_corner(self.domain, cells[at]), depths[at]) for at in order]

    def _dust(self) -> float:
        return (
            self._derived("dust", lambda: rounding.dust_size(self._main())) if self._signed else 0.0
        )

    def _noise(self, failure: float) -> BucketNoise:
        return self._derived(("noise", failure), lambda: BucketNoise(self._main(), failure))

    def _row_norms(self) -> Floats:
        """Each row's estimate of the stream's L2 norm."""
        counters = self._main()
        scale = float(np.abs(counters).max()) or 1.0
        return np.asarray(scale * np.linalg.norm(counters / scale, axis=1))

    def _new_search(self) -> CellSearch:
        return CellSearch(*self._tables(self._state()), self._scramble, self.domain.shape)

    def _too_faint(self, threshold: float, workable: float) -> SketchError:
        remedies = ["a larger size"] + ["search=True"] * (not self._searchable)
        advice = f"build it with {' or '.join(remedies)}"
        if workable < 0.99:
            advice = f"ask for {math.floor(100 * workable + 1) / 100:g} or more, or {advice}"
        return SketchError(
            f"this sketch cannot single out the cells at {threshold:g} of the L2 norm among "
            f"{math.prod(self.domain.shape):.3g} cells: {advice}"
        )


def _power_of_two(limit: int) -> int:
    """The largest that is at most `limit`."""
    return 1 << (limit.bit_length() - 1)


def _bit_test_rows(domain: Domain) -> int:
    return _BIT_TEST_GROUPS * (1 + int(axis_bits(domain).sum()))


def _smallest_size(domain: Domain, search: bool) -> int:
    if not search:
        return 8 * _MIN_ROWS * _MIN_BUCKETS
    counters = max(_bit_test_rows(domain), _MIN_ROWS) * _MIN_BUCKETS
    buckets = _power_of_two(counters // _MIN_ROWS)
    return 16 * buckets * -(-counters // buckets)
