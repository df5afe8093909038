"""Columns of labels, such as keys and windows, and the rows that share them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from beam_sketches.model.keys import number_keys

Index = NDArray[np.intp]


class Labels(NamedTuple):
    """A column of few distinct values: row i has `values[codes[i]]`."""

    values: list[Any]
    codes: Index

    def at(self, row: int) -> Any:
        """One row's value."""
        return self.values[self.codes[row]]

    def take(self, rows: Index) -> "Labels":
        """Some of the rows."""
        return Labels(self.values, self.codes[rows])

    @classmethod
    def of(cls, keys: Sequence[Any]) -> "Labels":
        """A row for each key, which is given its plain form."""
        return cls(*number_keys(keys))

    @classmethod
    def joined(cls, columns: Sequence["Labels"]) -> "Labels":
        """The rows of several columns, one after another."""
        # Columns that were taken from one share their list of values, which may be long.
        lists = {id(column.values): column.values for column in columns}
        values, codes = number_keys(list(itertools.chain.from_iterable(lists.values())))
        if len(values) == 1:
            return cls(values, np.zeros(sum(len(column.codes) for column in columns), np.intp))
        starts = dict(zip(lists, np.cumsum([0, *map(len, lists.values())]), strict=False))
        rows = [codes[starts[id(column.values)] :][column.codes] for column in columns]
        return cls(values, np.concatenate(rows))


class Groups(NamedTuple):
    """Rows in the order of their labels. Group g has the rows `order[edges[g]:edges[g + 1]]`."""

    order: Index
    edges: Index

    @property
    def firsts(self) -> Index:
        """The first row of each group."""
        return self.order[self.edges[:-1]]

    def slices(self) -> Iterator[slice]:
        """Where each group lies in `order`."""
        return map(slice, self.edges[:-1].tolist(), self.edges[1:].tolist())

    def rows(self) -> Iterator[Index]:
        """The rows of each group."""
        return map(self.order.__getitem__, self.slices())

    def no_larger_than(self, most: int) -> "Groups":
        """The same, with further edges so that no group has more than `most` rows."""
        large = np.flatnonzero(np.diff(self.edges) > most)
        cuts = [np.arange(self.edges[group], self.edges[group + 1], most) for group in large]
        return Groups(self.order, np.unique(np.concatenate([self.edges, *cuts])))


def sort_rows(*labels: NDArray[np.integer]) -> Groups:
    """Group the rows that agree on every one of the labels. A group's rows keep their order."""
    count = len(labels[0])
    if not count:
        return Groups(np.zeros(0, np.intp), np.zeros(1, np.intp))
    ranges = ((label, int(label.min()), int(label.max())) for label in labels)
    varied = [(label, least, most - least + 1) for label, least, most in ranges if least < most]
    if not varied:
        return Groups(np.arange(count), np.array([0, count]))
    row_bits = count.bit_length()
    if math.prod(span for _, _, span in varied) << row_bits < 2**63:
        # Sorting one number that holds the labels and the row is several times quicker.
        packed = np.zeros(count, np.int64)
        for label, least, span in varied:
            packed *= span
            packed += np.subtract(label, least, dtype=np.int64)
        packed <<= row_bits
        packed |= np.arange(count)
        if (packed[1:] < packed[:-1]).any():
            packed.sort()
        order = packed & (2**row_bits - 1)
        packed >>= row_bits
        changes = packed[1:] != packed[:-1]
    else:
        order = np.lexsort([label for label, _, _ in reversed(varied)])
        changes = np.any([np.diff(label[order]) != 0 for label, _, _ in varied], axis=0)
    return Groups(order, np.concatenate([[0], np.flatnonzero(changes) + 1, [count]]))


def tuples_of(columns: Sequence[Labels]) -> Labels:
    """One column of tuples, from columns of equal length."""
    groups = sort_rows(*(column.codes for column in columns))
    firsts, codes = groups.firsts, np.empty(len(groups.order), np.intp)
    codes[groups.order] = np.repeat(np.arange(len(firsts)), np.diff(groups.edges))
    parts = (map(values.__getitem__, rows[firsts].tolist()) for values, rows in columns)
    return Labels(list(zip(*parts, strict=True)), codes)
