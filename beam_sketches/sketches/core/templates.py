"""An empty sketch described as plain data, for YAML pipelines and configuration files."""

import inspect
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np

from beam_sketches.errors import SketchError, with_article
from beam_sketches.model.aliases import PlainData
from beam_sketches.model.axes import AXIS_TYPES, Axis
from beam_sketches.model.domain import Domain
from beam_sketches.model.time.lengths import read_length
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.loading import sketch_class, sketch_classes

_LENGTHS = (timedelta, np.timedelta64)


def from_dict(data: PlainData) -> Sketch:
    """Make an empty sketch from a description, such as `Sketch.to_dict` gives.

    Example:
        >>> day = {"name": "at", "type": "time", "start": "2024-01-01", "stop": "2024-01-02"}
        >>> bs.from_dict({"kind": "wavelet", "domain": [day | {"step": "5m"}]}).domain.shape
        (288,)

    Args:
        data: `domain`, and if need be `kind` (by default "wavelet"), `size`, `seed` and the kind's
            own options. `domain` is a list of axes that each have a `name`, or a dict from name to
            axis. An axis has a `type` (int, float, time or category) and its class's arguments.
            A time axis's `step` is seconds, or text such as "30s", "5m", "1.5h" or "1w".

    Returns:
        The sketch that the same arguments would give in Python.

    Raises:
        SketchError: Something is missing, unknown or not valid. The message says what.
    """
    if not isinstance(data, Mapping) or "domain" not in data:
        raise SketchError(f"a sketch's description is a dict with a 'domain', not {data!r:.200}")
    settings = dict(data)
    kind, axes = settings.pop("kind", "wavelet"), settings.pop("domain")
    if not isinstance(kind, str) or (cls := sketch_class(kind)) is None:
        raise SketchError(f"kind must be one of {', '.join(sketch_classes())}, not {kind!r}")
    domain = _domain(axes)
    _check_keywords(f"{with_article(kind)} sketch", cls, settings)
    return cls(domain, **settings)


def _domain(axes: Any) -> Domain:
    listed = list(axes.values()) if isinstance(axes, Mapping) else axes
    if not isinstance(listed, list | tuple) or not all(isinstance(a, Mapping) for a in listed):
        raise SketchError(f"domain must be a list or a dict of axes, not {axes!r:.200}")
    described = [dict(axis) for axis in listed]
    names = list(axes) if isinstance(axes, Mapping) else [a.pop("name", None) for a in described]
    if not all(isinstance(name, str) for name in names) or len(set(names)) != len(names):
        raise SketchError(f"each axis needs a name of its own, as text, not {names}")
    return Domain(**{name: _axis(name, axis) for name, axis in zip(names, described, strict=True)})


def _axis(name: str, settings: dict[str, Any]) -> Axis:
    if (kind := settings.pop("type", None)) not in tuple(AXIS_TYPES):
        raise SketchError(f"axis {name!r} needs a type among {', '.join(AXIS_TYPES)}, not {kind!r}")
    _check_keywords(f"axis {name!r}", AXIS_TYPES[kind], settings)
    try:
        if kind == "time" and not isinstance(settings.get("step", timedelta()), _LENGTHS):
            settings["step"] = read_length("cannot read the step:", settings["step"])
        return AXIS_TYPES[kind](**settings)
    except SketchError as error:
        raise SketchError(f"axis {name!r}: {error}") from None


def _check_keywords(what: str, cls: type, settings: Mapping[str, Any]) -> None:
    known = [name for name in inspect.signature(cls).parameters if name != "domain"]
    if unknown := [name for name in settings if name not in known]:
        raise SketchError(f"{what} takes {', '.join(known)}, not {unknown[0]!r}")
