"""Finds a stored sketch's class and rebuilds it. Pickles name `from_bytes` here: never move it."""

import functools
import importlib
import inspect
import os
import pkgutil
from typing import Any

import numpy as np

from beam_sketches import sketches, storage
from beam_sketches.boxes import CellBoxes, record_type
from beam_sketches.domain import Domain
from beam_sketches.errors import CorruptSketch
from beam_sketches.sketches.base import CLASSES, Sketch


def _module_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(sketches.__path__)]


def sketch_class(kind: str) -> type[Sketch] | None:
    """The class of a stored kind, importing only its module."""
    if kind not in CLASSES and kind in _module_names():
        importlib.import_module(f"{sketches.__name__}.{kind}")
    return CLASSES.get(kind)


def sketch_classes() -> dict[str, type[Sketch]]:
    """Every sketch in the package, by kind."""
    return {name: found for name in _module_names() if (found := sketch_class(name))}


@functools.lru_cache(maxsize=16)
def _template(header_bytes: bytes) -> Sketch:
    """The empty sketch of a stored header. Cached, since a pipeline decodes one header often."""
    try:
        header = storage.Header.decode(header_bytes)
        if (found := sketch_class(header.kind)) is None:
            raise storage.needs_newer_release(f"the kind {header.kind!r}")
        if unknown := set(header.options) - set(inspect.signature(found).parameters):
            raise storage.needs_newer_release(f"the options {sorted(unknown)}")
        template = found(header.domain, header.size, header.seed, **header.options)
    except CorruptSketch:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as e:
        raise CorruptSketch(f"the sketch's header is not valid: {e}") from e
    if template._header != header:
        raise CorruptSketch("the sketch's header is not valid: a field has the wrong type")
    return template


def from_bytes(data: bytes) -> Any:
    """Read a sketch of any kind from `Sketch.to_bytes`' bytes. Runs no code from them."""
    header, contents = storage.unseal(data, lambda header: _template(header).nbytes)
    sketch = _template(header)._blank()
    sketch._signed = contents.signed
    if contents.holds_counters:
        counters = np.frombuffer(contents.payload, "<f8").astype(np.float64)
        sketch._counters = counters.reshape(sketch._shape)
        sound = bool(np.isfinite(counters).all())
    else:
        sketch._events += contents.payload
        whole = len(sketch._events) % record_type(sketch.domain.ndim).itemsize == 0
        sound = whole and _are_sound(sketch._held_events(), sketch.domain, contents.signed)
    if not sound:
        raise CorruptSketch("the sketch's payload holds impossible values")
    return sketch


def _are_sound(events: CellBoxes, domain: Domain, signed: bool) -> bool:
    """Kernels check no bounds, so stored events must be checked before they reach one."""
    lo, hi, weight = events
    inside = ((lo >= 0) & (lo < hi) & (hi <= domain.shape)).all()
    return bool(inside and np.isfinite(weight).all() and (signed or (weight >= 0).all()))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a sketch of any kind from a local file."""
    try:
        return from_bytes(storage.read_file(path))
    except CorruptSketch as error:
        raise CorruptSketch(f"{os.fspath(path)}: {error}") from error
