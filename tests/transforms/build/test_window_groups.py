import numpy as np
import pytest
from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows

from beam_sketches.transforms.build.window_groups import split_by_window


@pytest.mark.parametrize(
    ("windows", "groups"),
    [(FixedWindows(20, offset=3), 6), (SlidingWindows(30, 20, offset=5), 11), (Sessions(7), 15)],
)
def test_splitting_takes_a_step_for_each_window_not_each_row(windows, groups):
    parts = list(split_by_window(windows, np.arange(0, 100 * 10**6, 1000)))
    assert len(parts) == groups
    assert sum(len(rows) for rows, _, _ in parts) == 100_000


def test_a_group_is_stamped_with_one_of_its_own_times():
    def split(windows, **options):
        groups = split_by_window(
            windows, np.array([4, 1, 12, 3, 2]) * 10**6, np.array([0, 0, 0, 1, 0]), **options
        )
        return [(rows.tolist(), *(at and float(at) for at in times)) for rows, *times in groups]

    tens, others = FixedWindows(10), [([2], 12, None), ([3], 3, None)]
    assert split(tens) == [([0, 1, 4], 4, None), *others]
    assert split(tens, earliest=True) == [([0, 1, 4], 1, None), *others]
    assert split(tens, most_rows=2) == [([0, 1], 4, None), ([4], 2, None), *others]
    assert split(Sessions(10)) == [([0, 1, 4], 4, 1), *others]
    assert not list(split_by_window(tens, np.zeros(0, np.int64)))
