"""Numbers and IPv4 addresses as people write them, one value at a time.

Each function raises ValueError with the words that follow the value in a message.
"""

import ipaddress
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal

from beam_sketches.model.coordinates import INT_LIMIT
from beam_sketches.readers.options import POINT_UNLESS_SHOWN, Ambiguous, ReadOptions

ADDRESS = re.compile(r"[0-9]{1,3}(\.[0-9]{1,3}){3}(/[0-9]{1,2})?")
_SPACERS = " \u00a0\u202f\u2009'\u2019"
_TO_ASCII = {ord(char) + 0xFEE0: char for char in "0123456789+-.,"} | {0x2212: "-"}
"""The full-width forms of East Asian keyboards, and the minus sign."""


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}([{other}{_SPACERS}])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    if other == ",":
        grouped += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # Lakhs and crores.
    digits = rf"(?:{grouped}|[0-9]+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return re.compile(rf"[-+]?(?:{digits})(?:[eE][-+]?[0-9]{{1,4}})?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = {
    ".": str.maketrans("", "", "," + _SPACERS),
    ",": str.maketrans(",", ".", "." + _SPACERS),
}


def _readings(text: str) -> dict[str, str]:
    """The plain spelling of a number under each decimal mark that fits it."""
    text = text.strip().translate(_TO_ASCII)
    fitting = (mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text))
    return {mark: text.translate(_PLAIN[mark]) for mark in fitting}


def is_number(text: str) -> bool:
    """Whether text is a number under either decimal mark."""
    return bool(_readings(text))


def is_ipv6(text: str) -> bool:
    """Whether text is an IPv6 address or block."""
    try:
        ipaddress.IPv6Interface(text.strip())
    except ValueError:
        return False
    return True


def are_addresses(texts: Sequence[str]) -> bool:
    """Whether most of a column's dotted values are IPv4 addresses, and not all could be numbers."""
    dotted = [text.strip() for text in texts if "." in text]
    shaped = list(filter(ADDRESS.fullmatch, dotted))
    return 2 * len(shaped) > len(dotted) and not all(map(is_number, shaped))


def shown_decimal_mark(texts: Iterable[str], default: str | None) -> str | None:
    """The decimal mark that some of the numbers need, unless others need the other.

    `default` is what the delimiter suggests, where None suggests a comma. A few numbers do not
    overrule it against many: one stray 1.5 must not turn every 1,250 into a thousand and more.
    """
    marked = Counter(text for text in texts if "." in text or "," in text)
    usual, needed, doubtful = "." if default else ",", Counter[str](), 0
    for text, count in marked.items():
        readings = {} if ADDRESS.fullmatch(text.strip()) else _readings(text)
        if len(readings) == 1:
            needed[readings.popitem()[0]] += count
        elif readings and usual in text:
            doubtful += count
    if len(needed) != 1:
        return default
    mark, count = needed.popitem()
    return mark if mark == usual or count >= doubtful else None


def parse_exact(text: str, options: ReadOptions) -> Decimal:
    """Read a number with all its digits."""
    if len(text) > 400 or not (readings := _readings(text)):
        if ":" in text and is_ipv6(text):
            raise ValueError("is an IPv6 address, and an axis holds only the 32 bits of IPv4")
        raise ValueError("is not a number" if text.strip() else "is empty")
    if (decimal := options.decimal) in _PATTERNS:
        if decimal not in readings:
            advice = options.advise(" ({})", "decimal")
            raise ValueError(f"is not a number where the decimal mark is {decimal!r}{advice}")
        return Decimal(readings[decimal])
    if decimal == POINT_UNLESS_SHOWN and text.count(".") > 1 and "," not in text:
        advice = options.advise(" ({})", "decimal", ",")  # It may be an address that was cut short.
        raise ValueError(f"is not a number unless dots mark its thousands{advice}")
    if len(set(readings.values())) > 1 and (decimal != POINT_UNLESS_SHOWN or "," in text):
        advice = options.advise(": give {}", "decimal", ".", ",")
        raise Ambiguous(f"may have a decimal mark or a thousands mark{advice}")
    return Decimal(next(iter(readings.values())))


def parse_float(text: str, options: ReadOptions) -> float:
    """Read a finite number."""
    if not math.isfinite(number := float(parse_exact(text, options))):
        raise ValueError("is not finite")
    return number


def parse_integer(text: str, options: ReadOptions, *, last: bool | None = None) -> int:
    """Read a whole number or an IPv4 address.

    `last` picks a CIDR block's last address or its first. With None, a block is refused.
    """
    if text.isascii() and text.isdigit() and len(text) < 19:
        return int(text)
    if ADDRESS.fullmatch(text := text.strip()) and not (options.decimal == "," and is_number(text)):
        return _parse_address(text, last)
    number = parse_exact(text, options)
    if abs(number) > INT_LIMIT:
        raise ValueError("does not fit 64 bits")
    if number != int(number):
        raise ValueError(f"is not a whole number{options.advise('; see {}', 'type', 'float')}")
    return int(number)


def _parse_address(text: str, last: bool | None) -> int:
    if "/" in text and last is None:
        raise ValueError("is a CIDR block, which cannot be an exclusive end")
    try:
        block = ipaddress.IPv4Network(text)
    except ValueError:
        raise ValueError("is not an IPv4 address, or a CIDR block with its host bits 0") from None
    return int(block.broadcast_address if last else block.network_address)
