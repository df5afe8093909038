"""The rule of sessions, on whole columns.

Sorted by id and time, each record lasts until the next one or its timeout. So the sessions of a
stretch of time follow from its own records and each id's last record before it, in any order and
with any repeats.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.intake.session_boxes import SessionBoxes
from beam_sketches.model.columns import group_rows
from beam_sketches.model.groups import Labels
from beam_sketches.model.time.periods import Ints
from beam_sketches.transforms.sessions.records import Records

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]

_NEVER = np.iinfo(np.int64).max


class Ranges(NamedTuple):
    """Pieces of sessions under many keys. The fields are those of `SessionBoxes`."""

    lo: Ints
    hi: Ints
    weights: NDArray[np.float64]
    continues: Mask
    keys: Labels


class Stretch(NamedTuple):
    """What happened in a stretch of time."""

    ranges: Ranges
    still_open: Rows
    """The records that reach the stretch's end, which the next stretch needs."""
    unmatched_ends: int
    timed_out: int


def pair(records: Records, start: int, stop: int, timeout: int) -> Stretch:
    """The sessions in [start, stop), from at least one record. All are from before `stop`."""
    ids = records.ids.dictionary_encode().indices.to_numpy()
    rows, with_start = _deciding_rows(records, ids)
    ids, times, ends = ids[rows], records.micros[rows], records.ends[rows]
    weights, keys = records.weights[rows], records.keys.codes[rows]

    expiry = times + timeout
    next_times = np.where(np.append(ids[1:] == ids[:-1], False), np.roll(times, -1), _NEVER)
    answered = ~ends & (next_times <= expiry)
    until = np.minimum(next_times, expiry)
    renewed = answered & ~np.roll(ends, -1) & (np.roll(keys, -1) == keys)
    still_open = ~ends & (until >= stop)
    continues = renewed | still_open

    # A session that ends just as the stretch starts has an empty piece, to say that it ends.
    shown = ~ends & np.where(continues, until > start, until >= start)
    unchanged = shown & renewed & (np.roll(weights, -1) == weights)
    firsts = np.flatnonzero(shown & ~np.roll(unchanged, 1))
    lasts = np.flatnonzero(shown & ~unchanged)
    ranges = Ranges(
        np.maximum(times[firsts], start),
        np.minimum(until[lasts], stop),
        weights[firsts],
        continues[lasts],
        Labels(records.keys.values, keys[firsts]),
    )
    unmatched = ends & (times >= start) & ~np.roll(answered, 1) & ~with_start
    timed_out = ~ends & ~answered & (start <= expiry) & (expiry < stop)
    return Stretch(ranges, rows[still_open], int(unmatched.sum()), int(timed_out.sum()))


def _deciding_rows(records: Records, ids: NDArray[Any]) -> tuple[Rows, Mask]:
    """One row for each id and time, in their order, and whether any of that time's is no end.

    An end wins a tie, then the greater weight, then the key whose `repr` sorts last.
    """
    order = _by_id_and_time(ids, records.micros)
    ids, times = ids[order], records.micros[order]
    last = np.append((ids[1:] != ids[:-1]) | (times[1:] != times[:-1]), True)
    moments = np.cumsum(last) - last
    ends, weights, keys = records.ends[order], records.weights[order], records.keys.codes[order]
    unlike = (ends[1:] != ends[:-1]) | (weights[1:] != weights[:-1]) | (keys[1:] != keys[:-1])
    with_start = np.zeros(moments[-1] + 1, bool)
    with_start[moments[~ends]] = True
    if len(disputed := moments[:-1][unlike & ~last[:-1]]):
        tied = np.flatnonzero(np.isin(moments, disputed))
        names = list(map(repr, records.keys.values))
        ranks = np.argsort(sorted(range(len(names)), key=names.__getitem__))
        by_right = np.lexsort((ranks[keys[tied]], weights[tied], ends[tied], moments[tied]))
        order[tied] = order[tied[by_right]]
    return order[last], with_start


def _by_id_and_time(ids: NDArray[Any], micros: Ints) -> Rows:
    """One number sorts several times sooner than two, and an id and a time usually fit in one."""
    first = int(micros.min())
    span = int(micros.max()) - first + 1
    if (int(ids.max()) + 1) * span > _NEVER:
        return np.lexsort((micros, ids))
    return np.argsort(ids.astype(np.int64) * span + (micros - first))


def by_key(found: Sequence[Ranges]) -> Iterator[tuple[Any, SessionBoxes]]:
    """Each key's pieces from some stretches, as one batch."""
    *columns, labels = zip(*found, strict=True)
    lo, hi, weights, continues = map(np.concatenate, columns)
    lo, hi, keys = lo.view("M8[us]"), hi.view("M8[us]"), Labels.joined(labels)
    for rows in group_rows(keys.codes):
        boxes = SessionBoxes(lo[rows], hi[rows], weights[rows], continues=continues[rows])
        yield keys.at(rows[0]), boxes
