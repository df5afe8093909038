"""Joins a time that is split over several columns, named as `date+time`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beam_sketches.model.coordinates import Mask
from beam_sketches.readers.options import ReadOptions
from beam_sketches.readers.values.conversion import as_mask, as_text, is_missing

_MIDNIGHT = r"[ T](0?0:00(:00(\.0+)?)?|12:00(:00)? ?[aA][mM])$"
_GAP = "(missing)"
_UNPADDED = r"^(\d{1,3}|\d{5})$"


def parts_of(name: str) -> list[str]:
    """The columns that a name would join."""
    return [part.strip() for part in name.split("+")]


def lacks_time(ends: Any, lo: str, hi: str) -> Mask:
    """For a range such as `day+from..day+to`, which rows have the day but no `to`."""
    if hi == lo or parts_of(hi)[:-1] != [parts_of(lo)[0]] or not pa.types.is_string(ends.type):
        return np.zeros(len(ends), bool)
    return as_mask(pc.ends_with(ends, f" {_GAP}"))


def join(columns: Sequence[Any], options: ReadOptions) -> Any:
    """The columns' texts with spaces between. It is empty only where they all are."""
    parts = [pc.ascii_trim_whitespace(as_text(column)) for column in columns]
    missing = [is_missing(part) for part in parts]
    if options.time_format is None:
        # Databases export a date as its midnight. And 5 may be five o'clock, or 00:05.
        parts[0] = pc.replace_substring_regex(parts[0], _MIDNIGHT, "")
        parts[-1] = pc.replace_substring_regex(parts[-1], _UNPADDED, r"+ \1")
    # A date without its time must not pass for midnight.
    marked = (pc.if_else(gone, _GAP, part) for gone, part in zip(missing, parts, strict=True))
    whole = pc.binary_join_element_wise(*marked, " ")
    return pc.if_else(sum(missing) == len(parts), "", whole)
