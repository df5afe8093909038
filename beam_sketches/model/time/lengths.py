"""Lengths of time as people write them."""

import re
from datetime import timedelta
from fractions import Fraction

from beam_sketches.errors import SketchError
from beam_sketches.model.time.calendar import LATEST

MICROS_IN = {
    "d": 86_400 * 10**6,
    "h": 3_600 * 10**6,
    "min": 60 * 10**6,
    "s": 10**6,
    "ms": 1000,
    "us": 1,
}
NANOS_IN = {"ns": 1} | {unit: 1000 * micros for unit, micros in reversed(MICROS_IN.items())}


NEGATIVE, TOO_LONG = "is a negative duration", "is too long a duration"

_LENGTHS = NANOS_IN | {
    spelling: NANOS_IN[unit]
    for unit, spellings in {
        "us": "µs",
        "s": "sec secs second seconds",
        "min": "m mins minute minutes",
        "h": "hr hrs hour hours",
        "d": "day days",
    }.items()
    for spelling in spellings.split()
}
_LENGTHS |= dict.fromkeys(("w", "week", "weeks"), 7 * NANOS_IN["d"])
_SECONDS = r"[-+]?([0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})([eE][-+]?[0-9]{1,2})?"
_TERM = r"([0-9]{1,20}(?:\.[0-9]{1,20})?) ?([a-zA-Zµ]+),? ?"
_MINUTES_AND_SECONDS = r":([0-5][0-9]):([0-5][0-9](?:\.[0-9]{1,9})?)"
_SPELLED = re.compile(rf"(?P<terms>(?:{_TERM})*)(?P<clock>[0-9]{{1,20}}{_MINUTES_AND_SECONDS})?")
_DAYS_AND_CLOCK = re.compile(rf"\+?([0-9]{{1,9}})[-. ]([01][0-9]|2[0-3]){_MINUTES_AND_SECONDS}")
"""As Slurm, .NET and SQL write it: 1-02:00:00, 1.02:00:00 and 1 02:00:00."""
_ISO = re.compile(r"p((?:[0-9.]+[wd])*)(?:t((?:[0-9.]+[hms])+))?")

Terms = list[tuple[str, str]]
"""Numbers with their units."""


def length_text(length: timedelta) -> str:
    """A length in the largest unit that divides it, such as 90s or 1d."""
    micros = length // timedelta(microseconds=1)
    return next(f"{micros // size}{unit}" for unit, size in MICROS_IN.items() if not micros % size)


def read_length(name: str, value: object) -> timedelta:
    """A setting that is seconds, or text such as '90s', '1.5h' or '1w', in whole microseconds."""
    try:
        if re.fullmatch(_SECONDS, str(value).strip()):
            nanos = checked(Fraction(round(Fraction(str(value)) * 10**6) * 1000))
        elif (nanos := parse_length(str(value))) % 1000:
            raise ValueError("is finer than a microsecond")
    except ValueError as fault:
        raise SketchError(f"{name} {value!r} {fault}") from None
    return timedelta(microseconds=nanos // 1000)


def parse_length(text: str) -> int:
    """The nanoseconds in text such as 90s, 1h 30min, 1-02:30:00 or PT1H30M.

    Raises ValueError with the words that follow the value in a message.
    """
    terms = _terms(text.strip().removeprefix("-"))
    length = sum((Fraction(n) * _LENGTHS[unit.lower()] for n, unit in terms), Fraction())
    return checked(-length if text.strip().startswith("-") else length)


def checked(nanos: Fraction) -> int:
    """Whole nanoseconds. Raises ValueError if they are negative, or reach past the calendar."""
    if not 0 <= nanos <= 1000 * LATEST:
        raise ValueError(NEGATIVE if nanos < 0 else TOO_LONG)
    return round(nanos)


def _terms(text: str) -> Terms:
    if not text:
        raise ValueError("is empty")
    if re.fullmatch("[0-9]+:[0-5][0-9]", text):
        raise ValueError("may be hours and minutes, or minutes and seconds: write it as 1:30:00")
    if days := _DAYS_AND_CLOCK.fullmatch(text):
        return list(zip(days.groups(), "dhms", strict=True))
    if iso := _ISO.fullmatch(text.lower()):
        text = iso[1] + (iso[2] or "")
    terms: Terms = []
    if len(text) < 80 and (spelled := _SPELLED.fullmatch(text)):
        terms = re.findall(_TERM, spelled["terms"])
        terms += zip(spelled["clock"].split(":"), "hms", strict=True) if spelled["clock"] else ()
    units = [unit for _, unit in terms]
    if _may_be_months(units):
        raise ValueError("may be months or minutes: write min for minutes")
    if any(re.fullmatch("y|yrs?|years?|mos?|mons?|months?", unit.lower()) for unit in units):
        raise ValueError("counts months or years, which have no fixed length")
    lengths = {_LENGTHS.get(unit.lower()) for unit in units}
    if not terms or None in lengths or len(lengths) < len(terms):
        raise ValueError("is not a duration such as 90s, 1h30min, 1:30:00, 1-02:00:00 or PT1H30M")
    return terms


def _may_be_months(units: list[str]) -> bool:
    """Whether an m stands before days, or is a capital with no hours or seconds beside it."""
    lengths = [_LENGTHS.get(unit.lower(), 0) for unit in units]
    for place, unit in enumerate(units):
        before_days = max(lengths[place:]) >= NANOS_IN["d"]
        alone = NANOS_IN["h"] not in lengths[:place] and NANOS_IN["s"] not in lengths[place:]
        if unit.lower() == "m" and (before_days or (unit == "M" and alone)):
            return True
    return False
