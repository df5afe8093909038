"""Names for what the public transforms take and give."""

from collections.abc import Callable
from typing import Any, TypeAlias

import apache_beam as beam
from apache_beam.transforms.window import WindowFn

from beam_sketches.model.aliases import Key

Windows: TypeAlias = WindowFn | beam.WindowInto
"""A WindowFn such as `FixedWindows(60)`, or a `beam.WindowInto` with triggers and lateness."""

Fanout: TypeAlias = int | Callable[[Key], int] | None
"""How many shards to merge each key in first, or a function from a key to that number."""

Element: TypeAlias = Any
"""Whatever a PCollection holds."""


Collections: TypeAlias = Any
"""A PCollection; or several in a tuple, such as `(accepted, rejected)` with dead letters."""
