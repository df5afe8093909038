from collections import defaultdict

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from beam_sketches.model.groups import Labels, sort_rows, tuples_of

NUMBERS = st.sampled_from([-(2**63), -3, 0, 1, 2, 2**40, 2**63 - 1])
KEYS = st.lists(st.sampled_from(["a", "7", 7, 7.0, None, ("a", 1)]), max_size=6)


@given(st.lists(st.tuples(NUMBERS, st.integers(-2, 1)), max_size=12), st.integers(1, 12))
def test_rows_are_grouped_as_a_dict_would_group_them(pairs, most):
    expected = defaultdict(list)
    for row, pair in enumerate(pairs):
        expected[pair].append(row)
    groups = sort_rows(*np.array(pairs, np.int64).reshape(-1, 2).T)
    whole = [expected[pair] for pair in sorted(expected)]
    assert [rows.tolist() for rows in groups.rows()] == whole
    cut = [rows[at : at + most] for rows in whole for at in range(0, len(rows), most)]
    assert [rows.tolist() for rows in groups.no_larger_than(most).rows()] == cut


def rows_of(labels):
    return [labels.at(row) for row in range(len(labels.codes))]


@given(KEYS, KEYS)
def test_joined_labels_keep_every_rows_value_and_list_each_once(first, second):
    ours, theirs = Labels.of(first), Labels.of(second)
    joined = Labels.joined([ours, theirs, ours.take(np.arange(len(first))[::-1])])
    assert rows_of(joined) == first + second + first[::-1]
    assert len(joined.values) == len({*first, *second})


@given(KEYS)
def test_columns_of_labels_make_tuples(keys):
    pairs = tuples_of([Labels.of(keys), Labels.of(keys[::-1])])
    assert rows_of(pairs) == list(zip(keys, keys[::-1], strict=True))
    assert len(pairs.values) == len(set(rows_of(pairs)))
