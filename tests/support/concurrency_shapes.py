"""Sessions of the shapes that make peaks hard to estimate, on a day of milliseconds."""

import numpy as np

HOUR = 3_600_000
DAY = 24 * HOUR


def _lasting(random, lo, typical, until=DAY):
    lengths = 1 + random.lognormal(np.log(typical), 1.1, len(lo)).astype(np.int64)
    return lo, np.minimum(lo + lengths, until)


def smooth(random, count, typical=180_000):
    """Busiest at noon, and quiet around midnight."""
    return _lasting(random, (random.beta(2, 2, count) * DAY).astype(np.int64), typical)


def brief(random, count):
    return smooth(random, count, 3000)


def ending_together(random, count):
    """Open from 08:00, and all cut off at 16:00."""
    return _lasting(random, random.integers(8 * HOUR, 16 * HOUR, count), 60_000, 16 * HOUR)


def starting_together(random, count):
    """One in a hundred starts at the same moment."""
    lo = np.where(random.random(count) < 0.01, 9 * HOUR, random.integers(0, DAY, count))
    return _lasting(random, lo, 60_000)


def hourly(random, count):
    """One in ten starts on the hour."""
    lo = random.integers(0, DAY, count)
    return _lasting(random, np.where(random.random(count) < 0.1, lo - lo % HOUR, lo), 60_000)


def spike(random, count):
    """A smooth day, with a burst that lasts a few seconds and doubles the peak."""
    burst = _lasting(random, 5 * HOUR + random.integers(0, 1000, count // 50), 2000)
    return tuple(map(np.concatenate, zip(smooth(random, count), burst, strict=True)))


SHAPES = (smooth, brief, ending_together, starting_together, hourly, spike)
