"""Runs the stateful build's step over state in memory, where its bytes can be counted."""

from types import SimpleNamespace

from apache_beam.transforms.window import GlobalWindow

from beam_sketches.transforms.build.stateful_merge import FoldFn


class Stored:
    """A bag that holds its values encoded, as a runner does."""

    def __init__(self, spec):
        self.coder, self.values = spec.coder, []

    def add(self, value):
        self.values.append(self.coder.encode(value))

    def read(self):
        return map(self.coder.decode, self.values)

    def clear(self):
        self.values = []


class StoredValue(Stored):
    def read(self):
        return next(super().read(), None)

    def write(self, value):
        self.values = [self.coder.encode(value)]


def fold(parts):
    """The sums that one key and window's parts come to, and the most bytes that state held."""
    fn, bag, appended = FoldFn(), Stored(FoldFn.PARTS), StoredValue(FoldFn.APPENDED)
    timers, most_bytes = [], 0
    for part in parts:
        fn.process((b"", part), GlobalWindow(), bag, appended, SimpleNamespace(set=timers.append))
        most_bytes = max(most_bytes, sum(map(len, bag.values + appended.values)))
    sums = [total for _ in timers for _, total in fn.flush(b"", bag, appended)]
    assert not bag.values + appended.values
    return sums, most_bytes
