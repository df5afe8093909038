"""The axis of hashed labels."""

import hashlib
import math
import numbers
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beam_sketches.model import coordinates
from beam_sketches.model.axes.base import MAX_CELLS, Axis, Cells, Span
from beam_sketches.model.coordinates import Column, Reading
from beam_sketches.model.parameters import whole_number


@dataclass(frozen=True)
class HashedLabel:
    """A label that a search found, and knows only by its cell. Queries take it as that label."""

    cell: int


@dataclass(frozen=True)
class CategoryAxis(Axis):
    """Labels hashed to cells. They have no order, so a box names one label as both its ends.

    A label is text or an integer, which counts as its decimal text. Two labels share a cell with
    probability 1 / cells.

    Args:
        cells: How many cells to hash to, up to 2^62.

    Raises:
        SketchError: `cells` is not a positive whole number.
    """

    cells: int = 2**32

    def __post_init__(self) -> None:
        self._set(cells=whole_number("cells", self.cells, 1, MAX_CELLS))

    def edges(self, cells: ArrayLike) -> Column:
        # A hash cannot be turned back into its label.
        return np.asarray(cells, np.int64)

    def spec(self) -> dict[str, Any]:
        return {"type": "category", "cells": self.cells}

    def _cell_of(self, label: str) -> int:
        digest = hashlib.sha256(label.encode(errors="surrogatepass")).digest()
        return int.from_bytes(digest[:8], "little") % self.cells

    def _read(self, column: Column, allow_infinite: bool) -> Reading:
        seen: dict[str, int] = {}

        def cell_of(label: Any) -> int:
            if isinstance(label, HashedLabel) and label.cell in range(self.cells):
                return label.cell
            if not isinstance(label, str):
                label = _number_text(label)
            if label not in seen:
                seen[label] = self._cell_of(label)
            return seen[label]

        return coordinates.read_each(column, cell_of, np.int64)

    def _span(self, lo: Reading, hi: Reading, inclusive: bool) -> tuple[Cells, Cells]:
        return lo.values, lo.values + 1

    def _one_span(self, lo: Any, hi: Any, inclusive: bool) -> Span | None:
        if type(lo) is type(hi) and type(lo) in (str, int) and lo == hi:
            cell = self._cell_of(str(lo))
            return cell, cell + 1
        return None

    def __str__(self) -> str:
        return f"labels hashed to {self.cells:,} cells"


def _number_text(label: Any) -> str:
    # pandas turns a column of integers into floats when one of them is missing.
    real = isinstance(label, float | np.floating | Decimal) and math.isfinite(label)
    if real and abs(int(label)) < 2**53 and label == int(label):
        return str(int(label))
    if isinstance(label, bool) or not isinstance(label, numbers.Integral):
        raise ValueError("is not a label (give text or an integer)")
    return str(label)
