"""Finds the header of delimited text, below any title."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, Protocol

from beam_sketches.errors import SketchError
from beam_sketches.readers.names import has_column
from beam_sketches.readers.values.split_times import parts_of

_DELIMITERS = ",\t;|"
_SERIAL = re.compile(r"(?i).*(id|index|idx|key|row|number|num|nr|no|seq|rank)\W*|[nix#]?")


class HeaderLine(NamedTuple):
    """A line, split at one delimiter. `line` lines stand above it, and it takes `lines`."""

    fields: list[str]
    delimiter: str
    line: int
    lines: int


class _Splitter(Protocol):
    def __call__(
        self, lines: list[str], delimiter: str, *, padded: bool
    ) -> Iterator[tuple[list[str], int]]: ...


class HeaderSearch(NamedTuple):
    """The first lines of a file, how to split them, and the delimiter if it is known."""

    lines: list[str]
    split: _Splitter
    delimiter: str | None

    def _candidates(self) -> Iterator[HeaderLine]:
        """Each line that is not blank, split at each delimiter."""
        for number, line in enumerate(self.lines):
            for delimiter in (self.delimiter or _DELIMITERS) if line.strip() else ():
                following = self.lines[number : number + 20]
                fields, count = next(self.split(following, delimiter, padded=False))
                if any(field.startswith(' "') for field in fields):
                    fields, count = next(self.split(following, delimiter, padded=True))
                    fields[-1] = f" {fields[-1]}"
                yield HeaderLine(fields, delimiter, number, count)

    def find(self, wanted: Sequence[str], elsewhere: Collection[str]) -> HeaderLine:
        """The first line with every wanted column, or else the likeliest, for the message.

        The columns named in `elsewhere` need not be in the file.
        """
        best, best_score = HeaderLine([], ",", 0, 0), (-1, -1)
        for header in self._candidates():
            if header.line > best.line and best_score[0] == len(wanted) > 0 and best_score[1] > 1:
                break
            named = [field.strip() for field in header.fields if field.strip()]
            known = [*named, *elsewhere]
            matches = sum(
                has_column(name, known) or all(has_column(part, known) for part in parts_of(name))
                for name in wanted
            )
            # Later rows that merely split into more fields are data.
            if matches > best_score[0] or (
                (matches, len(named)) > best_score
                and (header.line == best.line or best_score[1] < 2 or not any(map(_is_data, named)))
            ):
                best, best_score = header, (matches, len(named))
        return best

    def first_of_width(self, width: int) -> HeaderLine:
        """For a file with no header, find the delimiter from an early line of `width` fields."""
        firsts = itertools.islice(self._candidates(), 40)
        header = min(firsts, key=lambda first: len(first.fields) != width)
        return header._replace(line=0, lines=0)

    def check_title(self, header: HeaderLine, places: Sequence[int], label: str) -> None:
        """Refuse to pass over rows of data as though they were a title."""
        title = HeaderSearch(self.lines[: header.line], self.split, header.delimiter)
        for above in title._candidates():
            alike = len(above.fields) == len(header.fields)
            if alike and all(_is_data(above.fields[place]) for place in places):
                raise SketchError(
                    f"{label}, line {above.line + 1}: this looks like data, "
                    f"but stands above the header on line {header.line + 1}"
                )


def _is_data(field: str) -> bool:
    return field.strip().lstrip("-")[:1].isdigit()


def may_have_row_names(
    rows: Sequence[tuple[list[str], str]], names: Sequence[str], places: Sequence[int]
) -> bool:
    """For rows with one field more than the header: whether the extra one may be the first.

    R writes a row's name there. Otherwise the rows end with a stray delimiter. Each row comes as
    its fields and its text. `places` are those of the wanted columns.
    """
    if any(fields[-1].strip() or text.endswith('""') for fields, text in rows):
        return True
    # Read one place further on, the wanted columns may make no sense.
    if any(_is_data(row[at]) and not _is_data(row[at + 1]) for row, _ in rows for at in places):
        return False
    firsts = [fields[0] for fields, _ in rows]
    if _SERIAL.fullmatch(names[0]) or not all(map(str.isdecimal, firsts)):
        return False
    numbers = list(map(int, firsts))
    if numbers in (list(range(start, start + len(rows))) for start in (0, 1)):
        return True
    if all(re.match(r'"\d+".\d', text) for _, text in rows):
        return True
    # The names of a subset of rows have gaps. Few other writers end each row in a tab.
    tabbed = all(text.endswith("\t") for _, text in rows)
    return tabbed and numbers == sorted(set(numbers)) and _still_ascend(rows, sorted(places))


def _still_ascend(rows: Sequence[tuple[list[str], str]], places: Sequence[int]) -> bool:
    """Whether the first two wanted columns could be a range's ends, if read one place further."""
    try:
        return all(float(row[places[0] + 1]) <= float(row[places[1] + 1]) for row, _ in rows)
    except (IndexError, ValueError):
        return False
