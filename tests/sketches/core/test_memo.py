"""What queries derive from a sketch is worked out once, and is not kept for every sketch."""

import itertools
import tracemalloc

import beam_sketches as bs
from beam_sketches.sketches.core.memo import Memo
from tests.support.reference import grid


def test_a_value_is_worked_out_once_for_each_key():
    memo, numbers = Memo(), itertools.count(1)
    assert [memo.get(key, lambda: next(numbers)) for key in "abab"] == [1, 2, 1, 2]


def test_a_value_that_was_pushed_out_is_worked_out_again():
    memos, numbers = [Memo() for _ in range(1000)], itertools.count(1)
    for memo in memos:
        memo.get("key", lambda: next(numbers))
    assert memos[-1].get("key", lambda: next(numbers)) == 1000
    assert memos[0].get("key", lambda: next(numbers)) == 1001


def test_a_memo_that_is_gone_pushes_no_other_out():
    kept = Memo()
    kept.get("key", lambda: "first")
    for _ in range(1000):
        Memo().get("key", lambda: "other")
    assert kept.get("key", lambda: "second") == "first"


def test_reading_the_counters_of_many_small_sketches_does_not_keep_them_all():
    sketches = [bs.WaveletSketch(grid(2**20), "64KiB").update(1, 9) for _ in range(200)]
    assert sketches[0].counters.any()
    tracemalloc.start()
    assert all(sketch.counters.any() for sketch in sketches)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < sum(sketch.nbytes for sketch in sketches) / 5
