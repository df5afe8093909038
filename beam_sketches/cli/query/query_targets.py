"""What a question is put to: a sketch, the windows of one key, or a difference."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from beam_sketches.cli import selection
from beam_sketches.cli.flags.arguments import UsageError
from beam_sketches.cli.query.query_flags import flag_of
from beam_sketches.errors import SketchError, with_article
from beam_sketches.model.domain import Domain
from beam_sketches.model.time.along import endless
from beam_sketches.model.time.calendar import DAY
from beam_sketches.sketches.answers.difference import Difference, extent_of
from beam_sketches.sketches.answers.queries import HOTSPOTS, RANGE_SUM, QueryKind, queries_of
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.loading import sketch_classes
from beam_sketches.storage.families import Member
from beam_sketches.storage.stored_sketches import Family, template_among
from beam_sketches.storage.timeline import timeline_of


@dataclasses.dataclass
class QueryTarget:
    """Something that answers queries, and the axes on which their boxes are read.

    Attributes:
        answerer: A sketch, a `Timeline` or a `Difference`.
        empty: An empty sketch with the same settings as the sketches behind the answerer.
        along: The time axis that follows the family's windows.
        time_span: The whole family's time, if the answerer runs across windows.
        windows: Loads those windows' sketches.
    """

    member: Member
    answerer: Any
    empty: Sketch
    along: str | None = None
    time_span: tuple[Any, Any] | None = None
    windows: Callable[[], Iterable[Sketch]] = tuple

    @property
    def spans(self) -> bool:
        """Whether it runs across windows."""
        return self.time_span is not None

    @functools.cached_property
    def frame(self) -> Domain:
        """The domain on which boxes are read. An axis that follows windows holds all of time."""
        domain = self.empty.domain
        # The margin lets a period that is cut by the clock begin or end outside the box.
        return domain if self.along is None else endless(domain, self.along, margin=365 * DAY)

    @functools.cached_property
    def whole(self) -> list[tuple[Any, Any]]:
        """For each axis, the start and end to use where a box leaves one out."""
        ends = zip(self.frame, extent_of(self.answerer), strict=True)
        return [self.time_span or pair if name == self.along else pair for name, pair in ends]

    @functools.cached_property
    def occupied(self) -> list[tuple[Any, Any]]:
        """Like `whole`, but only as far as the data reaches on a digest's axes.

        A mean or a picture of a whole unbounded axis would show nothing. Finding the data's reach
        opens every window, so sums use `whole`.
        """
        if self.frame.ndim == 1 or not getattr(self.empty, "follows_data", False):
            return self.whole
        if not (found := [extent_of(each) for each in self.windows() if not each.is_empty]):
            return self.whole
        ends = zip(self.frame, self.whole, np.moveaxis(np.array(found, object), 0, -1), strict=True)
        return [pair if name == self.along else (min(lo), max(hi)) for name, pair, (lo, hi) in ends]

    @property
    def corners(self) -> tuple[Any, Any]:
        """The occupied box, as two corners."""
        lo, hi = zip(*self.occupied, strict=True)
        return (lo, hi) if len(lo) > 1 else (lo[0], hi[0])

    @property
    def flags(self) -> list[str]:
        """The flags of the queries on offer."""
        queries = queries_of(self.answerer)
        return list(
            map(flag_of, ((queries_of(self.empty) if self.spans else {}) | queries).values())
        )

    def check_answers(self, question: QueryKind) -> None:
        """Refuse a query that is not on offer."""
        if flag_of(question) not in self.flags:
            name = type(self.empty).__name__
            what = (
                f"the difference of two {name}s"
                if type(self.answerer) is Difference
                else with_article(name)
            )
            kinds = [
                k for k, cls in sketch_classes().items() if question in queries_of(cls).values()
            ]
            raise SketchError(
                f"{what} does not answer {flag_of(question)}, but answers {', '.join(self.flags)}; "
                f"for that, build with --sketch {' or '.join(kinds)}"
            )


def spanning(chosen: selection.Selection, key: Member, windows: Family) -> QueryTarget | None:
    """One key's windows as one, or None if their kind of sketch has no sums to add up."""
    empty = template_among(paths[0] for paths in windows.values())
    if RANGE_SUM.method not in queries_of(empty):
        return None
    if selection.overlap(windows):
        raise UsageError("these windows overlap: ask each alone, with --per-window or --window")
    timeline, span = timeline_of(windows, chosen.along), chosen.time_span()
    return QueryTarget(key, timeline, empty, chosen.along, span, lambda: map(chosen.load, windows))


def can_span(target: QueryTarget, question: QueryKind) -> bool:
    """Whether a query has one answer across windows."""
    return question is HOTSPOTS or question.method in queries_of(target.answerer)
