"""Guesses the type of an axis from the first values of its columns."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

from beam_sketches.cli.flags.arguments import UsageError
from beam_sketches.model.time.lengths import NANOS_IN
from beam_sketches.readers.names import simplify
from beam_sketches.readers.options import Ambiguous, ReadOptions, quoted
from beam_sketches.readers.values import numerals, times
from beam_sketches.readers.values.conversion import MISSING

_VOTERS = 500
_NUMBER = r"[-+\u2212]?(\d[\d.,' \u00a0]*|[.,]\d+)(e[-+]?\d+)?"
_CURRENCY = "[$€£¥₹₽₩]|usd|eur|gbp|chf"
_UNIT = r"[kcmµun]?m|[km]?g|[kmgt]i?b|[km]?(wh?|hz|bps)|[mµun]?s|min|h|mi|ft|lbs?|mph|°\w?"
_MONTH = f"({'|'.join(times.MONTH_NUMBERS)})"
_UNKNOWN_FORMS = {
    "an address": (
        r"\d{1,3}(\.\d{1,3}){3}\W.*",  # With a port, a mask, or a second address.
        r"\d{1,3}(\.(\d{1,3}|[*x])){3}",
        r"\d{1,3}(\.\d{1,3}){1,2}/\d\d?",
        r"\[[0-9a-f:]+\](:\d+)?",
        r"[0-9a-f:]*::[0-9a-f:]*[-/ ].*",
    ),
    "a time": (
        r"(?!(\w\w:){5}\w\w$)(.*\d[t_-]|.*\s)?\d\d?:[0-5]\d(\D.*)?",  # But no MAC address.
        r"\d\d?h\d\d|\d\d? ?[ap]m",
        r"[-+]?\d{4,6}[-/]\d\d?[-/]\d\d?(\D.*)?",
        r"\d\d?[-/.]\d\d?[-/.]\d{4}(\D.*)?",
        r"(19|20)\d\d([-/](0[1-9]|1[0-2])|-?w[0-5]\d(-?[1-7])?|[- ]?q[1-4])",
        r"((0?[1-9]|1[0-2])/|q[1-4][- ])(19|20)\d\d|(19|20)\d\d\. ?\d\d?\. ?\d\d?\D.*",
        rf"{_MONTH}\.?[- ]\d{{1,4}}|\d\d?[- ]{_MONTH}",
        r"(\w+,? )?\d\d?[-./ ]+[^\W\d]{3,10}[-./ ]+(19|20)\d\d",
        r"\d{4}[年년].*|/date\(.*|(19|20)\d{6}[t_-]\d{4,6}\w*",
        r"p(\d+[ymwd])*t(\d+[hms])+|(\d+[dh] ?)+\d+(m|min|s)",
    ),
    "a number": (
        rf"-?({_CURRENCY}) ?{_NUMBER}[kmb]?|{_NUMBER} ?({_CURRENCY}|[%‰-])",
        rf"\({_NUMBER}\)|[<>~]=? ?{_NUMBER}",
        rf"{_NUMBER} ?({_UNIT}|[kgt])",  # A few such seats as 12K are outvoted.
        r"\d[\d ,.']*[.,]\d+ ?[^\W\d]{1,3}|([a-z]{3} |[a-z]{1,2}\$ ?)\d[\d,.]*[.,]\d\d",
        r"[-+]?\d+([.,\u066b]\d+)?(d[-+]\d+| ?[x\u00d7*] ?10\^-?\d+)?",  # In any script.
        r"0x[0-9a-f]{1,16}|\d{1,3}(_\d{3})+|\d+(\.\d+)?°.*",
    ),
    "a geometry": (r"(srid=\d+;)?(multi)?(point|linestring|polygon) ?z?m? ?\(.*",),
}
_DEGREES = re.compile(
    r"(min|max)?(lon|lng|long|longitude|lat|latitude|[xy]|west|east|south|north)(min|max|lo|hi|\d)?"
)
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


def type_of(axis: str, texts: Sequence[str], options: ReadOptions, *, ranged: bool) -> str:
    """The type that most values look like, so that a few bad rows change nothing.

    A category axis cannot answer range queries. So values that look like times, numbers or
    addresses but cannot be read are refused, rather than taken for categories.
    """
    voters = texts[:: len(texts) // _VOTERS + 1]
    present = [text for text in voters if text.strip().lower() not in MISSING] or [
        text for text in texts if text.strip().lower() not in MISSING
    ]
    looks = [_look(text, options) for text in present or voters]
    votes = Counter(looks)
    readable = votes["ip"] + votes["int"] + votes["time"]
    if votes.total() - readable < 9 * readable:  # Numbers among many words are still numbers.
        return max((look for look in votes if look in ("ip", "int", "time")), key=votes.__getitem__)
    if ranged or not votes:
        return "time" if votes["a time"] else "int"  # The first row is then refused with its line.
    if 2 * votes["category"] >= votes.total():
        return "category"
    look = max(votes.keys() - {"category", "ip", "int", "time"}, key=lambda k: (votes[k], k))
    if look == "a time" and options.time_format is not None:
        return "time"
    ways = {
        "an IPv6 address": "an axis holds only IPv4"
        + options.advise(", so leave such rows out with {}", "where"),
        "an address": "write it as 10.0.0.1 or 10.0.0.0/8",
        "a time": options.advise("give its form with {}", "time_format"),
        "a number": "write it with no unit or symbol",
        "a geometry": "save the file as GeoParquet or GeoJSON",
    }
    raise UsageError(
        f"axis {axis!r}: {quoted(present[looks.index(look)])} looks like {look}, but cannot be "
        f"read: {ways[look]}; or give --type {axis}=category to hash such values as labels"
    )


def _look(text: str, options: ReadOptions) -> str:
    text = text.strip()
    number = numerals.is_number(text)
    if numerals.ADDRESS.fullmatch(text) and not (number and options.decimal == ","):
        return "ip"
    if options.time_format is not None:
        with contextlib.suppress(ValueError):
            times.parse_time(text, options)
            return "time"
    if number or times.is_time(text):
        return "int" if number else "time"
    if numerals.is_ipv6(text):
        return "an IPv6 address"
    for look, forms in _UNKNOWN_FORMS.items():
        if any(re.fullmatch(form, text[:80].lower()) for form in forms):
            return look
    return "category"


def has_fraction(texts: Iterable[str], decimal: str | None) -> bool:
    """Whether any number is not whole."""
    options = ReadOptions(decimal=decimal)
    for text in itertools.filterfalse(str.isdigit, texts):
        with contextlib.suppress(ValueError, Ambiguous):
            if not numerals.parse_float(text, options).is_integer():
                return True
    return False


def are_degrees(names: Sequence[str], texts: Sequence[str]) -> bool:
    """Whether columns have names such as `lon_min`, and values written as floats, such as 10.0."""
    named = all(_DEGREES.fullmatch(simplify(name.rpartition(".")[2])) for name in names)
    return named and bool(texts) and all(re.search(r"[.,]0+\s*$", text) for text in texts)


def are_packed_dates(texts: Sequence[str]) -> bool:
    """Whether all the whole numbers look like dates with no separators, such as 20240131."""
    present = [text.strip() for text in texts if text.strip().lower() not in MISSING]
    return bool(present) and all(map(_PACKED_DATE.fullmatch, present))


def all_midnight(texts: Sequence[str], options: ReadOptions) -> bool:
    """Whether the times are dates."""
    options, midnights = replace(options, timezone=None), 0
    for text in texts:
        with contextlib.suppress(ValueError, Ambiguous):
            if times.parse_time(text, options) % NANOS_IN["d"]:
                return False
            midnights += 1
    return midnights > 0
