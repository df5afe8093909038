"""Names for what public functions take and give. Each covers too many types to list as a union."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

Corners: TypeAlias = Any
"""One corner of a box or many, in the user's units.

One corner is a value on one axis, or a tuple or dict with a value for each axis. Many are a list
of corners, an (n, d) or structured array, a frame, or a dict from axis name to column.
"""

Weights: TypeAlias = Any
"""One number for all boxes, or a sequence or array with one for each."""

Numbers: TypeAlias = Any
"""A float for one query, or an array of floats for many."""

Truths: TypeAlias = Any
"""A bool for one query, or an array of bools for many."""

Time: TypeAlias = Any
"""A datetime, date, datetime64, Beam timestamp or ISO 8601 text. No zone means UTC."""

Records: TypeAlias = Any
"""An Arrow table or batch, a pandas frame, a dict of columns, a record, or a list of records."""

Key: TypeAlias = Any
"""Whatever names one sketch among many: text, a number, a time, or a tuple of them."""

Inclusive: TypeAlias = bool | Sequence[bool]
"""Whether an upper corner is itself covered: one bool, or one for each axis."""

Size: TypeAlias = int | str
"""Bytes, as a number or as text such as '64KiB' or '1.5 MB'."""

FilePath: TypeAlias = str | os.PathLike[str]

PlainData: TypeAlias = Mapping[str, Any]
"""Dicts, lists, text and numbers, as JSON and YAML hold them."""


Event: TypeAlias = Any
"""A `Box` or `Boxes`; or, read through `columns`, a dict, a row, an Arrow batch or a frame."""
