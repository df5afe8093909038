"""Times as people write them, one value at a time, in nanoseconds since 1970.

Each function raises ValueError with the words that follow the value in a message.
"""

import contextlib
import dataclasses
import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from fractions import Fraction

from beam_sketches.model.time import calendar
from beam_sketches.model.time.calendar import EPOCH, MICROSECOND, time_at
from beam_sketches.model.time.lengths import NANOS_IN
from beam_sketches.readers.options import CHOICES, Ambiguous, ReadOptions
from beam_sketches.readers.values import numerals

_MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
}
_EXCEL_DAYS_TO_1970 = 25569
_MOST_OFFSET_HOURS = 14
EARLIEST, LATEST = 1000 * calendar.EARLIEST, 1000 * calendar.LATEST

_WEEKDAY = r"(?:(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\.?,? )?"
# An offset may be followed by its zone's name, as Go, JavaScript and Java write it.
_OFFSET = r"(?:utc|gmt)? ?[-+]\d\d?(?::?[0-5]\d)?(?: [a-z]{3,5}| \([a-z ]+\)|\[[-+\w/]+\])?"
_CLOCK = (
    r"(?:(?P<gap>t|,? (?:at )?|_|(?<=\d{4}):)(?P<hour>\d\d?)"
    r"(?:(?P<colon>:?)(?P<minute>\d\d)"
    r"(?:(?P=colon)(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?)?"
    rf" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|{_OFFSET}|[a-z]{{3,5}})?)?"
)
_DATES = [
    re.compile(_WEEKDAY + date, re.ASCII)
    for date in (
        rf"(?P<year>\d{{4}})(?P<mark>[-/.])(?P<month>\d\d?|[a-z]{{3,9}})(?P=mark)"
        rf"(?P<day>\d\d?){_CLOCK}",
        rf"(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<year>\d{{4}}|\d\d){_CLOCK}",
        rf"(?P<year>\d{{4}})(?P<month>\d\d)(?P<day>\d\d){_CLOCK}",
        r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[- /]?(?P<month>[a-z]{3,9})\.?,?[- /]?"
        rf"(?P<year>\d{{4}}|\d\d){_CLOCK}",
        rf"(?P<month>[a-z]{{3,9}})\.?[- ](?P<day>\d\d?)(?:st|nd|rd|th)?,?[- ]"
        rf"(?P<year>\d{{4}}){_CLOCK}",
        rf"(?P<month>[a-z]{{3}}) (?P<day>\d\d?)(?= \d\d?:){_CLOCK} (?P<year>\d{{4}})",
    )
]


class UnknownDateOrder(Ambiguous):
    """A date such as 01/02/2024, whose order of day and month other rows may show."""


def _fields(text: str) -> dict[str, str] | None:
    tidy = " ".join(text.lower().split())
    matches = (pattern.fullmatch(tidy) for pattern in _DATES if len(tidy) < 80)
    fields = next((match.groupdict("") for match in matches if match), None)
    if fields and fields["hour"] and not fields["minute"]:
        # In 2024-03-01_08-10, the 10 is more likely minutes than an offset.
        hyphened = fields["zone"].startswith("-") and fields["gap"] != "t"
        return None if hyphened or fields["gap"] == ":" else fields
    return fields


def is_time(text: str) -> bool:
    """Whether text has the shape of a date, and is no mere number."""
    return _fields(text) is not None and not text.strip().isdigit()


def is_date(text: str) -> bool:
    """Whether text has the shape of a date with no time of day."""
    return is_time(text) and not (_fields(text) or {})["hour"]


def shown_date_orders(texts: Iterable[str]) -> set[str]:
    """The orders of day and month that some of the dates need."""
    return set(filter(None, map(_needed_order, filter(None, map(_fields, texts)))))


def _needed_order(fields: dict[str, str]) -> str | None:
    if "a" in fields and len(fields["year"]) == 4:
        first, second = int(fields["a"]), int(fields["b"])
        if min(first, second) <= 12 < max(first, second) <= 31:
            return "dmy" if first > 12 else "mdy"
    return None


def parse_time(text: str, options: ReadOptions) -> int:
    """Read a time. A date alone is its first instant."""
    if not text.strip():
        raise ValueError("is empty")
    if options.time_format is not None:
        return _since_1970(_strptime(text.strip(), options.time_format, options), options)
    if options.epoch is not None and numerals.is_number(text):
        number = Fraction(numerals.parse_exact(text, options))
        if options.epoch == "excel":
            # A serial day is local time, held to about a microsecond: round off the noise.
            millis = round((number - _EXCEL_DAYS_TO_1970) * 86_400_000)
            micros = _in_range(millis * 10**6) // 1000
            return _since_1970((time_at(micros)).replace(tzinfo=None), options)
        return _in_range(round(number * NANOS_IN[options.epoch]))
    if fields := _fields(text):
        time = _from_fields(fields, options)
        if not fields["hour"]:
            return _day_start(time, options)
        return _since_1970(time, options) + int(fields["fraction"].ljust(9, "0"))
    if numerals.is_number(text):
        advice = options.advise(": give its unit with {}", "epoch", "s", "ms", "us", "ns")
        raise Ambiguous(f"is a number, not a date{advice}")
    raise ValueError(f"is not a time in a known form{options.advise(' ({})', 'time_format')}")


def next_day(text: str, options: ReadOptions) -> int | None:
    """When the day ends, if text is a date with no time of day."""
    if options.time_format is not None:
        if re.search("%[HIMSXcfTR]", options.time_format) or "%" not in options.time_format:
            return None
        day = _strptime(text.strip(), options.time_format, options)
    else:
        counted = options.epoch is not None and numerals.is_number(text)
        if counted or not (fields := _fields(text)) or fields["hour"]:
            return None
        day = _from_fields(fields, options)
    if day.date() == datetime.max.date():
        return LATEST
    return _day_start(day + timedelta(days=1), options)


def options_for_typed(text: str, options: ReadOptions) -> ReadOptions:
    """How to read a time that the caller typed, who need not follow the files' own form."""
    options = dataclasses.replace(options, decimal=".")
    with contextlib.suppress(ValueError):
        if options.time_format is not None:
            _strptime(text.strip(), options.time_format, options)
        return options
    return dataclasses.replace(options, time_format=None)


def _strptime(text: str, form: str, options: ReadOptions) -> datetime:
    # Python reads %Z and then forgets it, so each word of the text is tried in its place.
    words = re.findall("[A-Z]{3,5}|Z", text) if "%Z" in form and "%z" not in form else [""]
    for word in words:
        try:
            time = datetime.strptime(text, form.replace("%Z", word) if word else form)
        except (ValueError, re.error):
            continue
        return _in_named_zone(time, word.lower(), options) if word else time
    raise ValueError(f"does not match the time format {form!r}")


def _in_range(nanos: int) -> int:
    if not EARLIEST <= nanos <= LATEST:
        raise ValueError(calendar.OUT_OF_RANGE)
    return nanos


def _from_fields(fields: dict[str, str], options: ReadOptions) -> datetime:
    if "a" in fields:
        year, month, day = _order_date(fields, options)
    else:
        year, month, day = fields["year"], fields["month"], fields["day"]
    hour, minute, second = (int(fields[name] or 0) for name in ("hour", "minute", "second"))
    if fields["half"]:
        hour = hour % 12 + 12 * (fields["half"] == "p") if 1 <= hour <= 12 else -1
    end_of_day = (hour, minute, second, int(fields["fraction"] or 0)) == (24, 0, 0, 0)
    try:
        # Two-digit years follow POSIX: 69 is 1969, and 68 is 2068.
        full_year = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
        date = full_year, MONTH_NUMBERS.get(month) or int(month), int(day)
        time = datetime(*date, 0 if end_of_day else hour, minute, second)
        time += timedelta(days=end_of_day)
    except (ValueError, OverflowError):
        raise ValueError("is not a time that exists") from None
    if offset := re.search(r"([-+])(\d\d?):?(\d\d)?(?![\d:])", fields["zone"]):
        return time.replace(tzinfo=_offset(*offset.groups("0")))
    return _in_named_zone(time, fields["zone"], options) if fields["zone"] else time


def _order_date(fields: dict[str, str], options: ReadOptions) -> tuple[str, str, str]:
    first, second, last = fields["a"], fields["b"], fields["year"]
    order, needed = options.date_order, _needed_order(fields)
    advice = options.advise(": give {}", "date_order", "dmy", "mdy")
    if len(last) == 2 and (order is None or advice):
        advice = options.advise(": give {}", "date_order", *CHOICES["date_order"])
        raise Ambiguous(f"has a two-digit year{advice}")
    if order is None and int(first) != int(second) and max(int(first), int(second)) <= 12:
        raise UnknownDateOrder(f"may have its day or month first{advice}")
    if advice and order and needed and order != needed:  # The order came from the file.
        raise Ambiguous(f"has its day and month in another order than earlier dates{advice}")
    parts = dict(zip(order or needed or "mdy", (first, second, last), strict=True))
    return parts["y"], parts["m"], parts["d"]


def _offset(sign: str, hours: str, minutes: str) -> tzinfo:
    if int(hours) > _MOST_OFFSET_HOURS:
        raise ValueError("has an offset from UTC that no zone has")
    span = timedelta(hours=int(hours), minutes=int(minutes))
    return timezone(span if sign == "+" else -span)


def _in_named_zone(time: datetime, name: str, options: ReadOptions) -> datetime:
    """Read a zone's abbreviation. EST has many meanings, so it must be one of the given zone's."""
    if name in ("z", "utc", "gmt"):
        return time.replace(tzinfo=UTC)
    for fold in (0, 1):
        local = time.replace(tzinfo=options.zone(), fold=fold)
        if (local.tzname() or "").lower() == name:
            return local
    if options.timezone is not None:
        raise ValueError(f"has a zone that is not in use in {options.timezone} at that time")
    advice = options.advise(": name the zone, as in {}", "timezone", "America/New_York")
    raise ValueError(f"has a zone that is no offset from UTC{advice}")


def _day_start(day: datetime, options: ReadOptions) -> int:
    """A day's first instant, even where a clock change skips or repeats midnight."""
    return _since_1970(day.replace(tzinfo=day.tzinfo or options.zone()), options)


def _since_1970(time: datetime, options: ReadOptions) -> int:
    if time.tzinfo is None:
        earlier, later = (time.replace(tzinfo=options.zone(), fold=fold) - EPOCH for fold in (0, 1))
        if later < earlier:
            raise ValueError(f"is skipped by a clock change in {options.timezone}")
        if later > earlier and options.repeated_hour is None:
            advice = options.advise(": give {}", "repeated_hour", *CHOICES["repeated_hour"])
            raise ValueError(f"is repeated by a clock change in {options.timezone}{advice}")
        since = later if options.repeated_hour == "later" else earlier
    else:
        since = time - EPOCH
    return _in_range(since // MICROSECOND * 1000)
