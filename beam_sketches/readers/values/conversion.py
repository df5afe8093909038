"""Arrow columns to NumPy columns: by Arrow's casts where all is plain, else value by value.

Both ways must give the same values, since one odd row sends its whole chunk the slow way.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.model.coordinates import Column, Mask, Reading, read_each
from beam_sketches.model.time import calendar, lengths
from beam_sketches.model.time.lengths import NANOS_IN
from beam_sketches.readers.options import Ambiguous, Kind, ReadOptions
from beam_sketches.readers.values import durations, numerals, times

EMPTY = "is empty"
MISSING = ("", "null", "na", "n/a", "#n/a", "nan", "nat", "none", "unknown", "-", "\\n", "infinity")
"""What tools write for no value, in lower case."""

_END_OF_ARROW_ZONES = np.datetime64("2037-01-01")
"""Arrow knows no clock changes after this."""
_ARROW_RULES = {None: "raise", "earlier": "earliest", "later": "latest"}
_LOCAL_DATE = r"^\d\d?(/\d\d?/|[.]\d\d?[.]|-\d\d?-)\d{4}( \d\d?:\d\d(:\d\d)?)?$"
_PLAIN_OFFSET = r"([:.]\d+|\d{3})(Z|[-+](0\d|1[0-4])(:?\d\d)?)$"
_BOOLEANS = {"true": 1.0, "false": 0.0}


class AmbiguousRow(Exception):
    """An `Ambiguous` value, with the first row that holds it."""

    def __init__(self, row: int, cause: Ambiguous) -> None:
        super().__init__(row, cause)
        self.row, self.cause = row, cause


def as_text(array: Any) -> Any:
    """A column as text, with a missing value as empty text."""
    if not pa.types.is_string(array.type):
        array = array.cast(pa.string())
    return array.fill_null("") if array.null_count else array


def as_mask(truths: Any) -> Mask:
    """An Arrow column of bools, in which a missing one is false."""
    return np.asarray(truths.fill_null(False).to_numpy(zero_copy_only=False))


def is_missing(text: Any) -> Mask:
    """Which texts stand for no value."""
    words = pc.ascii_lower(pc.ascii_trim_whitespace(as_text(text)))
    return as_mask(pc.is_in(words, pa.array(MISSING)))


def convert(array: Any, kind: Kind, options: ReadOptions, *, last: bool | None = None) -> Reading:
    """Read a column. `last` says which address a CIDR block stands for: see `parse_integer`.

    Times and durations come in microseconds, with the rest in `nanos`.
    """
    if kind == "label":
        labels = np.array(as_text(array).to_pylist(), dtype=object)
        return Reading(labels, [(labels == "", EMPTY)])
    textual = pa.types.is_string(array.type)
    if array.null_count or (textual and pc.min(pc.binary_length(array)).as_py() == 0):
        present = pc.not_equal(array, "") if textual else array.is_valid()
        return _convert_some(array, as_mask(present), kind, options, last)
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        options = dataclasses.replace(options, time_format=None)
    with contextlib.suppress(pa.ArrowException):
        if (reading := _cast(array, kind, options)) is not None:
            return reading
    return _parse_each(array, kind, options, last)


def _convert_some(
    array: Any, present: Mask, kind: Kind, options: ReadOptions, last: bool | None
) -> Reading:
    """Convert only the values that are present, so that empty ones do not force the slow way."""

    def spread(part: Any) -> Column:
        whole = np.zeros(len(present), np.asarray(part).dtype)
        whole[present] = part
        return whole

    try:
        values, faults, nanos = convert(array.filter(pa.array(present)), kind, options, last=last)
    except AmbiguousRow as doubt:
        raise AmbiguousRow(int(np.flatnonzero(present)[doubt.row]), doubt.cause) from None
    faults = [(~present, EMPTY), *((spread(rows), why) for rows, why in faults)]
    return Reading(spread(values), faults, spread(nanos) if np.any(nanos) else 0)


def _cast(array: Any, kind: Kind, options: ReadOptions) -> Reading | None:
    """The fast way. It gives up, or raises, unless the slow way would give the same."""
    if kind in ("time", "duration"):
        return _cast_times(array, kind, options)
    values = _cast_numbers(array, kind, options)
    return None if values is None else Reading(values)


def _cast_numbers(array: Any, kind: Kind, options: ReadOptions) -> Column | None:
    if pa.types.is_string(array.type):
        array = _cast_numerals(array, kind, options.decimal)
        if array is None:
            return None
    if pa.types.is_integer(array.type) and kind in ("int", "number"):
        return np.asarray(array.cast(pa.int64()).to_numpy())
    if not (pa.types.is_integer(array.type) or pa.types.is_floating(array.type)):
        return None
    if pa.types.is_float32(array.type) and kind != "int":
        # Widening the shortest decimal, not the bits, keeps 0.29 on the edge where it was typed.
        array = array.cast(pa.string()).cast(pa.float64())
    floats = np.asarray(array.to_numpy(), np.float64)
    if not np.isfinite(floats).all():
        return None
    if kind in ("int", "number") and (floats == np.floor(floats)).all():
        return floats.astype(np.int64) if (np.abs(floats) < 2.0**63).all() else None
    return None if kind == "int" else floats


def _cast_numerals(text: Any, kind: Kind, decimal: str | None) -> Any:
    text = pc.ascii_trim_whitespace(text)
    mark = {",": ",", None: None}.get(decimal, "[.]")
    zeros = f"({mark}0*)?" if mark else ""
    if _all_match(text, f"^-?[0-9]+{zeros}$"):
        return pc.replace_substring_regex(text, "[.,]0*$", "").cast(pa.int64())
    if kind == "int" or mark is None or (mark == "," and holds(text, ".")):
        return None
    return pc.replace_substring(text, ",", ".").cast("float64") if mark == "," else text.cast("f8")


def _all_match(text: Any, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(text, pattern)).as_py())


def holds(array: Any, part: str) -> bool:
    """Whether a column is text, and some of it contains `part`."""
    return pa.types.is_string(array.type) and bool(pc.any(pc.match_substring(array, part)).as_py())


def _cast_times(array: Any, kind: Kind, options: ReadOptions) -> Reading | None:
    unit = options.epoch if kind == "time" else options.duration_unit
    if kind == "time" and options.time_format:
        return None
    if unit in NANOS_IN and (counts := _cast_numbers(array, "int", options)) is not None:
        return _scale(counts, NANOS_IN[unit], kind)
    if kind == "duration":
        return _scale_typed(array, kind) if pa.types.is_duration(array.type) else None
    if textual := pa.types.is_string(array.type):
        array = _cast_iso(_as_iso(array, options.date_order))
    elif pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("ms"))
    if not pa.types.is_timestamp(array.type):
        return None
    if array.type.tz is None and options.timezone is not None:
        if (array.to_numpy() >= _END_OF_ARROW_ZONES).any():
            return None
        rule = _ARROW_RULES[options.repeated_hour]
        array = pc.assume_timezone(array, options.timezone, ambiguous=rule)
    reading = _scale_typed(array, kind)
    return None if textual and reading.faults else reading


def _cast_iso(text: Any) -> Any:
    """Cast ISO 8601 text to timestamps, or return it unchanged if that is not safe.

    Nanoseconds are tried only for years that fit them, since older Arrows overflow in silence.
    """
    for unit in ("us", "ns"):
        for zone in (None, "UTC") if unit == "us" or _all_match(text, "^(1[7-9]|2[01])") else ():
            with contextlib.suppress(pa.ArrowInvalid):
                text[:1].cast(pa.timestamp(unit, zone))  # A cast is slow to fail on many.
                if not zone or _have_plain_offsets(text):
                    return text.cast(pa.timestamp(unit, zone))
    return text


def _have_plain_offsets(text: Any) -> bool:
    """Whether all UTC offsets are ordinary. Arrow accepts odd ones that the slow way refuses."""
    if pc.all(pc.ends_with(text, "Z")).as_py():
        return True
    return _all_match(pc.utf8_slice_codeunits(text, -len(":00+00:00")).unique(), _PLAIN_OFFSET)


def _as_iso(text: Any, date_order: str | None) -> Any:
    """Rewrite a column that is all like 3/2/2013 4:05, the commonest form after ISO 8601."""
    if date_order not in ("dmy", "mdy") or not _all_match(text, _LOCAL_DATE):
        return text
    for pattern in (r"^()(\d\D)", r"^(...)(\d\D)", r"^(.{11})(\d:)"):
        text = pc.replace_substring_regex(text, pattern, r"\10\2", max_replacements=1)
    order = r"\3-\2-\1" if date_order == "dmy" else r"\3-\1-\2"
    return pc.replace_substring_regex(text, r"^(..).(..).(....)", order, max_replacements=1)


def _scale_typed(array: Any, kind: Kind) -> Reading:
    return _scale(array.cast(pa.int64()).to_numpy(), NANOS_IN[array.type.unit], kind)


def _scale(counts: Column, nanos_each: int, kind: Kind) -> Reading:
    """Counts of a unit as times or durations."""
    timed, faults = kind == "time", []
    least, most = -(-times.EARLIEST // nanos_each) * timed, times.LATEST // nanos_each
    if int(counts.min(initial=0)) < least or int(counts.max(initial=0)) > most:
        below, above = counts < max(least, -(2**63)), counts > min(most, 2**63 - 1)
        reasons = (calendar.OUT_OF_RANGE,) * 2 if timed else (lengths.NEGATIVE, lengths.TOO_LONG)
        faults = list(zip((below, above), reasons, strict=True))
        counts = np.where(below | above, 0, counts)
    micros, nanos = divmod(counts, 1000) if nanos_each == 1 else (counts * (nanos_each // 1000), 0)
    return Reading(np.asarray(micros).view("M8[us]" if timed else "m8[us]"), faults, nanos)


def _parse_each(array: Any, kind: Kind, options: ReadOptions, last: bool | None) -> Reading:
    """The slow way, once for each distinct value."""
    coded = array.dictionary_encode()
    texts, codes = as_text(coded.dictionary).to_pylist(), coded.indices.to_numpy()
    if pa.types.is_duration(array.type):
        texts = [text + array.type.unit for text in texts]
    elif pa.types.is_floating(array.type) and kind in ("int", "time", "duration"):
        # The shortest decimal of a large float is not its whole number.
        exact = zip(coded.dictionary.to_pylist(), texts, strict=True)
        texts = [f"{value:.0f}" if value.is_integer() else text for value, text in exact]
    parse = _parser(kind, options, last)

    def parse_or_stop(text: str) -> Any:
        try:
            return parse(text)
        except Ambiguous as cause:
            raise AmbiguousRow(int((codes == texts.index(text)).argmax()), cause) from None

    values, faults, _ = read_each(np.array(texts, dtype=object), parse_or_stop, object)
    faults = [(rows[codes], why) for rows, why in faults]
    if kind in ("time", "duration"):
        micros = np.asarray(values // 1000, np.int64).view("M8[us]" if kind == "time" else "m8[us]")
        return Reading(micros[codes], faults, np.asarray(values % 1000, np.int64)[codes])
    whole = kind in ("int", "number") and all(isinstance(value, int) for value in values)
    return Reading(values.astype(np.int64 if whole else np.float64)[codes], faults)


def _parser(kind: Kind, options: ReadOptions, last: bool | None) -> Callable[[str], Any]:
    def integer(text: str) -> int:
        return numerals.parse_integer(text, options, last=last)

    def real(text: str) -> float:
        return numerals.parse_float(text, options)

    def number(text: str) -> int | float:
        try:
            return integer(text)
        except ValueError:
            if not numerals.is_number(text) or abs(value := real(text)) >= 2**63:
                raise
            return value

    def weight(text: str) -> float:
        return _BOOLEANS[text.lower()] if text.lower() in _BOOLEANS else real(text)

    if kind == "time":
        return lambda text: times.parse_time(text, options)
    if kind == "duration":
        return lambda text: durations.parse_duration(text, options)
    return {"int": integer, "float": real, "number": number, "weight": weight}[kind]
