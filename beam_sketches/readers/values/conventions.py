"""Detects a file's decimal mark and its order of day and month from its values."""

from collections.abc import Sequence

import pyarrow.compute as pc

from beam_sketches.errors import SketchError
from beam_sketches.readers.formats.table import Table
from beam_sketches.readers.values import numerals, times
from beam_sketches.readers.values.conversion import as_text


def settle_decimal(table: Table, numeric: Sequence[str]) -> tuple[str | None, set[str]]:
    """The decimal mark: as the format fixes it, as given, or as the first rows show it.

    Also returns the columns that hold IPv4 addresses, whose dots are never thousands marks.
    """
    given = table.options.decimal
    if not numeric or given == "." or (table.fixed_decimal and given is None):
        return given or table.decimal, set()
    sample = table.sample(numeric)
    addresses = {name for name, texts in sample.items() if numerals.are_addresses(texts)}
    texts = [text for name in sample.keys() - addresses for text in sample[name]]
    if table.fixed_decimal:
        if any("," in text for text in texts):
            raise SketchError(f"{table.source.label}: a decimal comma is only for CSV and TSV")
        return table.decimal, addresses
    return given or numerals.shown_decimal_mark(texts, table.decimal), addresses


def shown_date_order(table: Table, names: Sequence[str]) -> str | None:
    """Search the whole file for a date that tells day from month."""
    for chunk in table.chunks(dict.fromkeys(names, "label")):
        columns = (as_text(column) for column in chunk.columns.values())
        dates = (pc.replace_substring_regex(text, r"[ T]+\d+:.*", "").unique() for text in columns)
        if orders := times.shown_date_orders(date for found in dates for date in found.to_pylist()):
            return orders.pop() if len(orders) == 1 else None
    return None
