"""What a digest holds: packed blocks, to which updates and merges append until it is full."""

import math
import struct
from collections.abc import Iterable, Iterator, Sequence
from typing import Self

import numpy as np

from beam_sketches.errors import InvalidEvent, SketchError
from beam_sketches.kernels.arrays import Ints, Words
from beam_sketches.model.boxes import CellBoxes
from beam_sketches.sketches.box_digest.blocks import (
    NO_WORDS,
    ROUNDING,
    Blocks,
    adds_exactly,
    pack,
    pack_events,
)
from beam_sketches.sketches.box_digest.compress import (
    MOST_DISTRICTS,
    Compressed,
    Space,
    compress,
    put_in_order,
)
from beam_sketches.sketches.box_digest.index import Index
from beam_sketches.sketches.box_digest.kernels.rows import HI, LO, WEIGHT, amounts, new_rows
from beam_sketches.sketches.box_digest.kernels.scan import MAX_MASS, OFFSET
from beam_sketches.sketches.box_digest.one_axis import exact_steps
from beam_sketches.sketches.box_digest.trees import LEAST_TO_ORDER, trees_over
from beam_sketches.sketches.core.contents import Contents
from beam_sketches.sketches.core.envelope import Payload
from beam_sketches.sketches.core.memo import Memo
from beam_sketches.sketches.exact.ends import is_whole

# The stage, the words in order, the hint for the next compression, and the rounding.
_HEAD = struct.Struct("<QQdd")
_EXACT, _SUMMARY, _SUMMARY_OF_WHOLE_WEIGHTS = 0, 1, 3

_SCRAP = 2**6
"""An update or a merge of fewer words than this spends most of them on its blocks' headers."""

_UNTIDY = 2**9
"""On one axis, fewer appended words than this are stored as they are."""

_LEAST_BATCH = 2**13
"""A large update compresses once it has added this many words, or twice the size if more."""

_MAX_TOTAL, _MAX_GRAIN = MAX_MASS / 1e60, 1e30


def refuse_negative(what: str) -> str:
    """Why a digest takes nothing negative."""
    return f"{what}, but a BoxDigest only adds: use a WaveletSketch for deletions and differences"


class DigestContents(Contents):
    """A digest's packed entries. Between calls they take at most `size` bytes."""

    def __init__(self, space: Space, size: int) -> None:
        self._space, self.nbytes = space, size // 8 * 8
        self._budget = (size - _HEAD.size) // 8
        self._buffer, self._used = NO_WORDS, 0
        # The words before this are in the tree's order. Later ones were appended.
        self._ordered = 0
        # The words from this on came in scraps.
        self._scraps = 0
        self._grain = self._rounding = 0.0
        # What was derived before the latest changes, which left the words before `_intact` alone.
        self._earlier: Memo | None = None
        self._intact = 0
        self.is_exact = True
        # Lumps do not show whether the weights in them were whole. Only one axis stores this.
        self._whole_weights = self._one_axis = len(space.shape) == 1

    def blank(self) -> Self:
        return type(self)(self._space, self.nbytes)

    def add(self, events: CellBoxes) -> None:
        if (least := float(events.weight.min())) < 0:
            reason = refuse_negative(f"the weight {least:g} is negative")
            raise InvalidEvent(reason, int(events.weight.argmin()), None, least)
        self._whole_weights = self._whole_weights and bool(is_whole(events.weight).all())

        def runs() -> Iterator[Words]:
            for words, rounding in pack_events(events):
                self._rounding = max(self._rounding, rounding)
                yield words

        self._absorb(runs())

    def add_one(self, lo: Sequence[int], hi: Sequence[int], weight: float) -> None:
        row = np.zeros((1, LO + 2 * len(lo)), np.int64)
        row[0, LO::2], row[0, HI::2], amounts(row)[0, WEIGHT] = lo, hi, weight
        self._whole_weights &= weight.is_integer()
        self._append([pack(row)])

    def merge(self, other: Self) -> None:
        if not other._used:
            return
        self._inherit(other)
        if not self._used and other._used <= self._budget:
            self._hold(other._words().copy(), other._ordered)
        else:
            self._absorb([other._words()])

    def scale_into(self, blank: Self, factor: float) -> None:
        if factor < 0:
            raise SketchError(refuse_negative("a subtraction or a negative factor takes mass away"))
        if not (self._used and factor):
            return
        blocks = self._blocks()
        if blocks.total * factor > _MAX_TOTAL:
            raise SketchError(f"scaling by {factor} would take the sketch past {_MAX_TOTAL:g}")
        if blocks.unit * factor < np.finfo(np.float64).tiny and factor < 1:
            raise SketchError(f"scaling by {factor} would leave weights too small for a float")
        blank._inherit(self)
        blank._whole_weights &= factor.is_integer()
        numerator = factor.as_integer_ratio()[0]
        odd_part = numerator // (numerator & -numerator)
        if odd_part > 1 and not adds_exactly(blocks.total * odd_part, blocks.unit):
            blank._allow_for(ROUNDING)

        def scaled(rows: Ints) -> Words:
            amounts(rows)[...] *= factor
            return pack(rows)

        # Changes of depth are scaled as a whole. Scaled one by one, they would be fractions.
        steps = exact_steps(blocks, MOST_DISTRICTS, self._budget, factor)
        blank._absorb(map(scaled, blocks.runs()) if steps is None else [steps])

    def index(self) -> Index | None:
        """The entries made ready for queries, or None if there are none."""
        return self.derived("index", self._new_index) if self._used else None

    def entries(self) -> Ints:
        """Every entry as a row, with equal boxes as one."""
        if not self._used:
            return new_rows(0, len(self._space.shape))
        blocks = self._blocks()
        # In one piece, so that equal depths give equal runs.
        if (words := exact_steps(blocks, 1, math.inf)) is None:
            words = put_in_order(blocks, self._space).words
        return np.concatenate(list(Blocks.read(words, self._space.shape).runs()))

    def exact_events(self) -> CellBoxes | None:
        if not self.is_exact:
            return None
        rows = self.entries()
        weight = amounts(rows)[:, WEIGHT].copy()
        return CellBoxes(rows[:, LO::2].copy(), rows[:, HI::2].copy(), weight)

    def holds_stream(self) -> bool:
        return self.is_exact

    def materialize(self) -> None:
        self.is_exact = False
        self._changed_from(self._used)

    def is_empty(self) -> bool:
        return not self._used

    def held_bytes(self) -> int:
        return self._used and _HEAD.size + 8 * self._used

    def describe(self) -> str:
        entries = index.entries if (index := self.index()) else 0
        held = "ranges" if self._one_axis else "events"
        return f"{entries:,} {held if self.is_exact else 'entries'}"

    def equals(self, other: Self) -> bool:
        ours, theirs = self.entries(), other.entries()
        return np.array_equal(ours[np.lexsort(ours.T)], theirs[np.lexsort(theirs.T)])

    def payload(self) -> Payload:
        if self.is_exact and not self._used:
            return Payload(b"", holds_counters=False, signed=False)
        words, ordered = self._words(), self._ordered
        if self._whole_weights and self.is_exact and self._used > ordered * 1.03 + _UNTIDY:
            # Appended changes often fall on the same cells, and take far less room added up.
            tidy = exact_steps(self._blocks(), MOST_DISTRICTS, self._used)
            words, ordered = (words, ordered) if tidy is None else (tidy, len(tidy))
        summary = _SUMMARY_OF_WHOLE_WEIGHTS if self._whole_weights else _SUMMARY
        head = _HEAD.pack(
            _EXACT if self.is_exact else summary, ordered, self._grain, self._rounding
        )
        stored = head + words.astype("<u8", copy=False).tobytes()
        return Payload(stored, holds_counters=False, signed=False, version=1 + self._one_axis)

    def restore(self, payload: Payload) -> bool:
        if payload.holds_counters or payload.signed or payload.changes:
            return False
        if 0 < len(payload.words) < _HEAD.size:
            return False
        if not payload.words:
            return True
        stage, ordered, self._grain, self._rounding = _HEAD.unpack_from(payload.words)
        self.is_exact = stage == _EXACT
        self._hold(np.frombuffer(payload.words, "<u8", -1, _HEAD.size).astype(np.uint64), ordered)
        if not (stage <= _SUMMARY or (stage == _SUMMARY_OF_WHOLE_WEIGHTS and self._one_axis)):
            return False
        if not (0 <= self._grain < _MAX_GRAIN and 0 <= self._rounding < 1):
            return False
        self._whole_weights &= stage != _SUMMARY
        if not self._used:
            return bool(ordered == 0)
        try:
            blocks = self._blocks()
        except SketchError:
            return False
        if self.is_exact:
            self._whole_weights &= blocks.unit >= 1 and not self._rounding
        at_a_block = ordered == self._used or ordered in blocks.table[:, OFFSET].tolist()
        return bool(at_a_block and not (self.is_exact and (blocks.has_lumps or self._grain)))

    def _words(self) -> Words:
        return self._buffer[: self._used]

    def _blocks(self) -> Blocks:
        return Blocks.read(self._words(), self._space.shape)

    def _hold(self, words: Words, ordered: int) -> None:
        self._buffer, self._ordered = words, ordered
        self._used = self._scraps = len(words)
        self._changed_from(0)

    def _changed_from(self, word: int) -> None:
        """Forget what was derived, but let the next index reuse the trees before this word."""
        if self._memo is not None:
            self._earlier, self._intact = self._memo, word
        self._intact = min(self._intact, word)
        if not self._intact:
            self._earlier = None
        self.forget()

    def _inherit(self, other: Self) -> None:
        """Before a merge, take over the other digest's exactness, rounding and hint."""
        self.is_exact &= other.is_exact
        self._whole_weights &= other._whole_weights
        self._rounding = max(self._rounding, other._rounding)
        # A smaller digest's price is too high a guess for this one, but a guess is all it is.
        self._grain = self._grain or other._grain

    def _allow_for(self, rounding: float) -> None:
        self._rounding += rounding * (1 + self._rounding)

    def _absorb(self, runs: Iterable[Words]) -> None:
        """Take in any number of blocks. Until the last is in, the digest stays as it was."""
        waiting: list[Words] = []
        draft, count = None, 0
        for words in runs:
            if count >= max(2 * self._budget, _LEAST_BATCH):
                draft, count = self._compress(draft, waiting, last=False), 0
            waiting.append(words)
            count += len(words)
        if draft is None:
            self._append(waiting)
        else:
            self._take(self._compress(draft, waiting, last=True))

    def _compress(
        self, draft: Compressed | None, waiting: list[Words], *, last: bool
    ) -> Compressed:
        """Compress `waiting` together with the `draft`, or at first with the digest's entries."""
        draft = draft or Compressed(self._words(), self._grain, 0.0)
        words = np.concatenate([draft.words, *waiting])
        waiting.clear()
        result = compress(words, self._space, self._budget, draft.grain, must_fit=last)
        return result._replace(rounding=draft.rounding + result.rounding)

    def _append(self, waiting: list[Words]) -> None:
        """Add some blocks, and make room if need be."""
        buffer, used = self._buffer, self._used + sum(map(len, waiting))
        if used > self._budget:
            return self._take(self._compress(None, waiting, last=True))
        if not self._used and self._one_axis and len(waiting) == 1 and used > LEAST_TO_ORDER:
            return self._hold(waiting[0], used)  # On one axis, one run of events is in order.
        if used > len(buffer):
            buffer = np.empty(min(2 * used, self._budget), np.uint64)
            buffer[: self._used] = self._words()
            self._changed_from(0)  # Trees would keep the old buffer alive.
        np.concatenate(waiting, out=buffer[self._used : used])
        if used > max(4 * self._ordered, LEAST_TO_ORDER):
            blocks = Blocks.read(buffer[:used], self._space.shape)
            tidy = put_in_order(blocks, self._space, self._budget if self._one_axis else used)
            self._take(tidy._replace(grain=self._grain))
        else:
            self._changed_from(self._used)
            if used - self._used >= _SCRAP:
                self._scraps = used
            elif used - self._scraps > max(self._budget // 64, LEAST_TO_ORDER // 4):
                used = self._join_scraps(buffer[:used])
            self._buffer, self._used = buffer, used

    def _take(self, result: Compressed) -> None:
        self._grain = result.grain
        self.is_exact &= not result.grain
        self._allow_for(result.rounding)
        self._hold(result.words, len(result.words))

    def _join_scraps(self, words: Words) -> int:
        """Repack the scraps at the end of `words` in place, and return the new length."""
        start = self._scraps
        scraps = Blocks.read(words[start:], self._space.shape)
        joined = put_in_order(scraps, self._space, len(scraps.words))
        self._changed_from(start)
        self._scraps = start + len(joined.words)
        words[start : self._scraps] = joined.words
        self._allow_for(joined.rounding)
        return self._scraps

    def _new_index(self) -> Index:
        # Threads may race here. One that finds no earlier index builds the same trees afresh.
        earlier, self._earlier = self._earlier, None
        stale = earlier and earlier.peek("index")
        known = [tree for tree in stale.trees if tree.end <= self._intact] if stale else []
        trees = trees_over(self._words(), self._ordered, self._space, known)
        return Index(trees, self._rounding, whole_weights=self._whole_weights)
