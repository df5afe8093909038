"""A file's lengths of time, one value at a time."""

from fractions import Fraction

from beam_sketches.model.time import lengths
from beam_sketches.model.time.lengths import NANOS_IN
from beam_sketches.readers.options import Ambiguous, ReadOptions
from beam_sketches.readers.values import numerals


def parse_duration(text: str, options: ReadOptions) -> int:
    """Read a length of time as nanoseconds: a number of the given unit, or such as 1h 30min."""
    if not numerals.is_number(text):
        return lengths.parse_length(text)
    if options.duration_unit is None:
        advice = options.advise(": give {}", "duration_unit")
        raise Ambiguous(f"is a duration with no unit{advice}")
    return lengths.checked(
        Fraction(numerals.parse_exact(text, options)) * NANOS_IN[options.duration_unit]
    )
