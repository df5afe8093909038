"""Checks of the parameters that many classes share."""

import numbers
import re
from fractions import Fraction

import numpy as np

from beam_sketches.errors import SketchError

MAX_SIZE = 2**30
"""The most bytes of counters that a sketch may have."""

_UNITS = {"": 1, "b": 1, "kb": 10**3, "mb": 10**6, "gb": 10**9}
_UNITS |= {"kib": 2**10, "mib": 2**20, "gib": 2**30}


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """Return `value` as an int from `least` to `most`, or say why it is not one."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise SketchError(f"{name} must be a whole number, not {value!r}")
    if not least <= int(value) <= most:
        raise SketchError(f"{name} must be from {least:,} to {most:,}, not {int(value):,}")
    return int(value)


def probability(name: str, value: object) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    if not isinstance(value, (float, numbers.Real)) or not 0 < float(value) < 1:
        raise SketchError(f"{name} must be a number between 0 and 1, exclusive, not {value!r}")
    return float(value)


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool, refusing anything that is merely truthy."""
    if not isinstance(value, bool | np.bool_):
        raise SketchError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def parse_seed(seed: object) -> int:
    """Return a seed as an unsigned 64-bit int."""
    return whole_number("seed", seed, 0, 2**64 - 1)


def parse_size(size: object) -> int:
    """Return the bytes meant by an int or by a string such as '64KiB' or '1.5 MB'."""
    if isinstance(size, str):
        match = re.fullmatch(r"\s*([0-9]{1,20}(?:\.[0-9]{1,20})?)\s*([a-z]*)\s*", size.lower())
        if not match or match[2] not in _UNITS:
            raise SketchError(
                f"cannot read the size {size!r}: give bytes, or a number with "
                "KiB, MiB, GiB, KB, MB or GB"
            )
        size = int(Fraction(match[1]) * _UNITS[match[2]])
    return whole_number("size in bytes", size, 0, MAX_SIZE)


def format_size(size: int) -> str:
    """Write a size exactly, in the largest binary unit that divides it."""
    for unit, scale in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if size and size % scale == 0:
            return f"{size // scale}{unit}"
    return f"{size}B"
