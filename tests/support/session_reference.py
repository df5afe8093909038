"""The rule of sessions, worked out second by second, and random records to try it on."""

from collections import Counter
from datetime import timedelta
from itertools import groupby

import numpy as np
from hypothesis import strategies as st

import beam_sketches as bs

T0 = 1_709_251_200 - 60  # A minute before a midnight, where bounded input starts a new stretch.
SPAN = 240
FIELDS = {"id": "id", "time": "at", "end": {"kind": "stop"}, "key": "site", "weight": "rate"}


def record(id, second, kind="start", site="a", rate=1):
    fields = {} if kind == "stop" else {"site": site, "rate": rate}
    return {"id": id, "at": T0 + second, "kind": kind, **fields}


def some_records(ids=(1, "1", "é", (2, "x"))):
    """Times crowd on a few values, so that ties, and records right at a timeout, are common."""
    seconds = st.one_of(st.integers(0, 12).map(lambda n: 10 * n), st.integers(0, 120))
    kinds = st.sampled_from(["start", "beat", "beat", "stop"])
    parts = st.sampled_from(ids), seconds, kinds, st.sampled_from("aab"), st.sampled_from([1, 1, 3])
    return st.lists(st.builds(record, *parts), min_size=1, max_size=40)


TIMEOUTS = st.sampled_from([1, 10, 25, 30, 100])


def _deciding(records, second):
    """The last of one id's records at or before a second."""
    earlier = [each for each in records if each["at"] <= second]
    return max(earlier, key=_precedence, default=None)


def _precedence(each):
    return each["at"], each["kind"] == "stop", each.get("rate", 0), each.get("site", "")


def _by_id(records):
    ids = {each["id"] for each in records}
    return [[each for each in records if each["id"] == id] for id in ids]


def _presence(records, second, timeout):
    last = _deciding(records, second)
    if last is None or last["kind"] == "stop" or second >= last["at"] + timeout:
        return None, 0
    return last["site"], last["rate"]


def true_depths(records, timeout, step):
    """By (key, a cell's first second): each session that touches it, with its last weight there."""
    depths = Counter()
    for mine in _by_id(records):
        for cell in range(T0, T0 + SPAN, step):
            seconds = [_presence(mine, second, timeout) for second in range(cell, cell + step)]
            for site, run in groupby(seconds, lambda state: state[0]):
                if site is not None:
                    depths[site, cell] += list(run)[-1][1]
    return dict(depths)


def true_counts(records, timeout):
    """The ends that ended nothing, and the sessions that timed out."""
    unmatched = timed_out = 0
    for mine in _by_id(records):
        for at in {each["at"] for each in mine}:
            kinds = {each["kind"] for each in mine if each["at"] == at}
            unmatched += kinds == {"stop"} and _presence(mine, at - 1, timeout)[0] is None
            answered = any(at < each["at"] <= at + timeout for each in mine)
            timed_out += "stop" not in kinds and not answered
    return unmatched, timed_out


def template(length, step):
    axis = bs.TimeAxis(T0, T0 + length, timedelta(seconds=step), epoch="s")
    return bs.WaveletSketch(bs.Domain(at=axis), "4KiB")


def depths_in(key, sketch):
    """((key, a cell's first second), depth) for each cell that is not empty."""
    axis = sketch.domain["at"]
    cells = int(axis.start.timestamp()) + axis.step.seconds * np.arange(axis.cells)
    depths = sketch.point(cells).value.round(6)
    return [((key, int(cell)), depth) for cell, depth in zip(cells, depths, strict=True) if depth]
