"""Finds a stored sketch's class and rebuilds it. Pickles name `from_bytes` here: never move it."""

import functools
import importlib
import inspect
import json
import os
import pkgutil
import weakref
from typing import BinaryIO

from beam_sketches import sketches
from beam_sketches.errors import CorruptSketch
from beam_sketches.model.aliases import FilePath
from beam_sketches.model.origin import Origin
from beam_sketches.sketches.answers.queries import QueryKind
from beam_sketches.sketches.base import CLASSES, Sketch, set_origin
from beam_sketches.sketches.core import envelope


def _module_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(sketches.__path__) if module.ispkg]


def sketch_class(kind: str) -> type[Sketch] | None:
    """The class of a stored kind, importing only its module."""
    if kind not in CLASSES and kind in _module_names():
        importlib.import_module(f"{sketches.__name__}.{kind}")
    return CLASSES.get(kind)


def sketch_classes() -> dict[str, type[Sketch]]:
    """Every sketch in the package, by kind."""
    return {name: found for name in _module_names() if (found := sketch_class(name))}


def declared_queries() -> dict[str, QueryKind]:
    """Every query that some kind answers, by its method's name."""
    return {query.method: query for cls in sketch_classes().values() for query in cls._queries}


# A table has a header for each window. They share one layout, which may be large.
_templates_by_layout: weakref.WeakValueDictionary[str, Sketch] = weakref.WeakValueDictionary()


def _new_template(header: envelope.Header) -> Sketch:
    axes = [(type(axis).__name__, axis.cells) for axis in header.domain.axes]
    layout = json.dumps([header.kind, axes, header.size, header.seed, header.options])
    if (alike := _templates_by_layout.get(layout)) is not None:
        template = alike.empty_copy(header.domain)
    elif (found := sketch_class(header.kind)) is None:
        raise envelope.needs_newer_release(f"the kind {header.kind!r}")
    elif unknown := set(header.options) - set(inspect.signature(found).parameters):
        raise envelope.needs_newer_release(f"the options {sorted(unknown)}")
    else:
        template = found(header.domain, header.size, header.seed, **header.options)
    _templates_by_layout[layout] = template
    return template


@functools.lru_cache(maxsize=1024)
def _template(header_bytes: bytes) -> Sketch:
    """The empty sketch of a stored header. Cached, since a pipeline decodes one header often."""
    try:
        header = envelope.Header.decode(header_bytes)
        template = _new_template(header)
    except CorruptSketch:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as e:
        raise CorruptSketch(f"the sketch's header is not valid: {e}") from e
    if template._header != header:
        raise CorruptSketch("the sketch's header is not valid: a field has the wrong type")
    return template


def template_in(file: BinaryIO) -> Sketch:
    """An empty sketch like a stored one, from the first bytes of its file."""
    return _template(envelope.read_header(file)).empty_copy()


def from_bytes(data: bytes) -> Sketch:
    """Read a sketch of any kind. Runs no code from the bytes.

    Args:
        data: What `Sketch.to_bytes` gave, in this or an earlier release.

    Returns:
        A sketch of the class that was stored.

    Raises:
        CorruptSketch: The bytes are not a whole sketch, or only a newer release can read them.
    """
    header, payload = envelope.unseal(data, lambda header: _template(header).nbytes)
    sketch = _template(header).empty_copy()
    if not sketch._contents.restore(payload):
        raise CorruptSketch("the sketch's payload holds impossible values")
    return set_origin(sketch, Origin.decode(payload.origin)) if payload.origin else sketch


def load(path: FilePath) -> Sketch:
    """Read a sketch of any kind.

    Args:
        path: A local file that `Sketch.save`, `WriteSketches` or the command wrote.

    Returns:
        A sketch of the class that was stored.

    Raises:
        CorruptSketch: The file is not a whole sketch, or only a newer release can read it.
        OSError: The file cannot be read.
    """
    try:
        return from_bytes(envelope.read_file(path))
    except CorruptSketch as error:
        raise CorruptSketch(f"{os.fspath(path)}: {error}") from error
