"""Splits a batch's rows by the windows that their times would be given."""

from collections.abc import Iterator
from itertools import repeat
from typing import Any

import numpy as np
from apache_beam.transforms.window import (
    FixedWindows,
    GlobalWindows,
    Sessions,
    SlidingWindows,
    WindowFn,
)
from apache_beam.utils.timestamp import Timestamp
from numpy.typing import NDArray

from beam_sketches.model.groups import Index, sort_rows
from beam_sketches.transforms.local_days import LocalDays
from beam_sketches.transforms.windowing.windows import slice_micros


def split_by_window(
    windows: WindowFn,
    micros: NDArray[np.int64],
    *labels: NDArray[Any],
    earliest: bool = False,
    most_rows: int | None = None,
) -> Iterator[tuple[Index, Timestamp, Timestamp | None]]:
    """Group the rows that share their windows and labels.

    Yields:
        A group's rows, the time to stamp them with, and perhaps an earlier time. The stamp is the
        group's last time, or its first if `earliest`. Under `Sessions` a group spans less than the
        gap, and the session needs both its ends: so the stamp is the last time, and the caller
        must emit something empty at the earlier one.
    """
    if len(micros) == 1:
        yield np.zeros(1, np.intp), Timestamp(micros=int(micros[0])), None
        return
    groups = sort_rows(*labels, _window_labels(windows, micros))
    if most_rows is not None:
        groups = groups.no_larger_than(most_rows)
    times = micros if len(groups.edges) == 2 or not micros.any() else micros[groups.order]
    firsts, lasts = (end.reduceat(times, groups.edges[:-1]) for end in (np.minimum, np.maximum))
    if isinstance(windows, Sessions):
        for rows, first, last in zip(groups.rows(), firsts.tolist(), lasts.tolist(), strict=True):
            yield rows, Timestamp(micros=last), Timestamp(micros=first) if first < last else None
    else:
        yield from zip(groups.rows(), _timestamps(firsts if earliest else lasts), repeat(None))


def _timestamps(micros: NDArray[np.int64]) -> Iterator[Timestamp]:
    """A Timestamp for each time. Making one is slow, so equal neighbours share it."""
    before, stamp = None, None
    for time in micros.tolist():
        if time != before:
            before, stamp = time, Timestamp(micros=time)
        yield stamp


def _window_labels(windows: WindowFn, micros: NDArray[np.int64]) -> NDArray[Any]:
    # Exact types, since a subclass may assign windows in its own way.
    if type(windows) is GlobalWindows:
        return np.zeros(len(micros), np.int8)
    if type(windows) is FixedWindows:
        return np.asarray((micros - windows.offset.micros) // windows.size.micros)
    if type(windows) is SlidingWindows:
        return np.asarray((micros - windows.offset.micros) // slice_micros(windows))
    if type(windows) is LocalDays:
        return windows.days.number_at(micros)
    if type(windows) is Sessions:
        return np.asarray(micros // windows.gap_size.micros)
    return micros
