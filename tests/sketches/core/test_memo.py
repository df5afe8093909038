from beam_sketches.sketches.core.memo import Memo


def remembering(value):
    memo = Memo()
    memo.get("key", lambda: value)
    return memo


def test_only_the_latest_few_keep_their_values():
    memos = [remembering(number) for number in range(1, 11)]
    assert [memo.peek("key") for memo in memos] == [None, None, *range(3, 11)]


def test_a_memo_that_is_gone_pushes_no_other_out():
    kept = remembering("index")
    for number in range(1, 30):
        remembering(number)
    assert kept.peek("key") == "index"
