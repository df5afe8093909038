"""Small sketches and events for the transform tests."""

from collections import defaultdict

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that
from apache_beam.transforms.window import TimestampedValue, WindowFn

import beam_sketches as bs
from beam_sketches.testing import same_sketch
from tests.support.reference import grid

DOMAIN = grid(1000)
TEMPLATE = bs.WaveletSketch(DOMAIN, size="4KiB")
FULL = 400
"""So many of `some_boxes` take TEMPLATE to its counters."""


def some_boxes(count, seed=0):
    random = np.random.default_rng(seed)
    lo = random.integers(0, 900, count)
    hi, weight = lo + random.integers(1, 100, count), random.integers(1, 4, count)
    # On so short an axis, any number of whole weights would stay exact.
    columns = lo, hi, weight + 0.5 if count >= FULL else weight
    return [bs.Box(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def batch_of(boxes):
    return bs.Boxes(*map(np.array, zip(*boxes, strict=True)))


def sketch_of(boxes, template=TEMPLATE):
    return template.copy().update(batch_of(boxes)) if boxes else template.copy()


def expected_windows(windows, events):
    """The boxes of each (key, start, end), worked out one event at a time."""
    found, sessions = defaultdict(list), {}
    for key, time, box in events:
        for assigned in windows.assign(WindowFn.AssignContext(time)):
            place, earlier = (key, float(assigned.start), float(assigned.end)), []
            if windows.is_merging() and key in sessions and time < sessions[key][2]:
                place, earlier = (key, sessions[key][1], place[2]), found.pop(sessions[key])
            found[place] += [*earlier, box]
            sessions[key] = place
    return found


def label_by_window(element, window=beam.DoFn.WindowParam):
    key, sketch = element if isinstance(element, tuple) else (None, element)
    return (key, float(window.start), float(window.end)), sketch


def assert_windows(sketches, expected, label="windows"):
    """`expected` maps (key, start, end) to the boxes of that key and window."""
    wanted = {place: sketch_of(boxes) for place, boxes in expected.items()}
    labelled = sketches | f"Label {label}" >> beam.Map(label_by_window)
    assert_that(labelled, same_sketch(wanted), label=label)


def slow(*values):
    """A case that `make test` leaves to CI."""
    return pytest.param(*values, marks=pytest.mark.slow)


def fails(pattern):
    """Runners wrap a worker's error in different types, so only its text is matched."""
    return pytest.raises(Exception, match=pattern)


def stream_of(steps):
    """Each step is a list of (time, element), or a watermark."""
    stream = Stream()
    for step in steps:
        if isinstance(step, list):
            stream.add_elements([TimestampedValue(element, time) for time, element in step])
        else:
            stream.advance_watermark_to(step)
    return stream.advance_watermark_to_infinity()
