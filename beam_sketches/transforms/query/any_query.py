"""The transform that asks any query: by its name, or as a user's function."""

import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from beam_sketches.errors import SketchError
from beam_sketches.model.estimate import Estimate
from beam_sketches.sketches.answers.result_rows import ESTIMATE_COLUMNS, ESTIMATES
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.loading import declared_queries
from beam_sketches.transforms import rows
from beam_sketches.transforms.query.ask_each_sketch import Answers, Ask
from beam_sketches.transforms.query.declared_query import AskDeclared

SketchFunction: TypeAlias = Callable[[Any], object]
"""A function of one sketch, of whichever kind the PCollection holds."""


def _apply(sketch: Sketch, *_: object, fn: SketchFunction) -> Answers:
    results = fn(sketch)
    for name, result in results.items() if isinstance(results, Mapping) else [(None, results)]:
        if isinstance(result, Estimate):
            for position, fields in enumerate(ESTIMATES.rows(result)):
                among_many = position if name is None else (name, position)
                query_id = name if isinstance(result.value, float) else among_many
                yield {"query_id": query_id, **fields, "result": None}
        else:
            unknown = dict.fromkeys(ESTIMATE_COLUMNS)
            value = float(result) if isinstance(result, numbers.Real) else None
            yield {"query_id": name, **unknown, "value": value, "result": result}


class Query(Ask):
    """Asks any question of each sketch: a function of your own, or with `Named` any of its queries.

    Example:
        >>> sketch = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440))).update(60, 76)
        >>> with beam.Pipeline("FnApiRunner") as p:
        ...     rows = p | beam.Create([sketch]) | bs.Query(lambda sketch: sketch.l2_norm())
        ...     _ = rows | beam.Map(lambda row: print(round(row.value)))
        4

    Args:
        fn: A function of a sketch, which must not change it.

    Returns:
        Applied to sketches or `(key, sketch)` pairs, rows with the fields of `RangeSum`'s and
        `result`. An `Estimate` fills `value`, `lower` and `upper`, with a row for each of its
        values. A dict gives rows for each entry, with its name as `query_id`. Anything else goes
        in `result`.

    Raises:
        SketchError: `fn` is not a function.
    """

    def __init__(self, fn: SketchFunction) -> None:
        super().__init__()
        if not callable(fn):
            raise SketchError(
                f"Query takes a function of a sketch, not {fn!r}: for a name, use Query.Named"
            )
        self._answer = functools.partial(_apply, fn=fn)

    def _check(self, template: Sketch) -> None:
        """A user's function may well fail on an empty sketch, so it is not tried."""

    def _fields(self, template: Sketch | None) -> rows.Fields:
        estimate = [(name, rows.nullable(kind)) for name, kind in rows.ESTIMATE_FIELDS]
        return [("query_id", Any), *estimate, ("result", Any)]

    class Named(AskDeclared):
        """Asks each sketch one of its own queries, and gives the rows the fields that it declares.

        Example:
            >>> sketch = bs.WaveletSketch(bs.Domain(minute=bs.IntAxis(0, 1440))).update(60, 76)
            >>> busiest = bs.Query.Named("hotspots", k=1, width=60)
            >>> with beam.Pipeline("FnApiRunner") as p:
            ...     rows = p | beam.Create([sketch]) | busiest
            ...     _ = rows | beam.Map(lambda row: print(row.lo, row.hi, row.value))
            60 120 16.0

        Args:
            name: The name of a sketch's method, such as "hotspots" or "depth_quantiles".
            **arguments: That method's own. A query of a range takes `queries` and `every`, as
                `RangeSum` does, in place of `lo` and `hi`.

        Returns:
            Applied to sketches or `(key, sketch)` pairs, rows with the key, window and pane, any
            place that the query finds, and `value`, `lower`, `upper` and `confidence`.

        Raises:
            SketchError: The sketches do not answer that query, or it does not take the arguments.
        """

        def __init__(self, name: str, **arguments: Any) -> None:
            if name not in tuple(declared := declared_queries()):
                raise SketchError(f"there is no query {name!r}, but {', '.join(declared)}")
            super().__init__(declared[name], **arguments)

        def default_label(self) -> str:
            return f"Query.Named({self._answer.query.method})"
