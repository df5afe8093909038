"""Reads the parts of a transform's config that are objects in Python."""

import difflib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from apache_beam.transforms.window import FixedWindows, Sessions, SlidingWindows, WindowFn

from beam_sketches.errors import SketchError
from beam_sketches.model.time.lengths import read_length
from beam_sketches.transforms.local_days import LocalDays

_WINDOWS: dict[str, Callable[..., WindowFn]] = {
    "fixed": lambda size, offset=0: FixedWindows(size, offset),
    "sliding": lambda size, period, offset=0: SlidingWindows(size, period, offset),
    "sessions": lambda gap: Sessions(gap),
    "local_days": LocalDays,
}


def read_window(config: object) -> WindowFn | None:
    """Windows as Beam YAML writes them. Its own reader takes a day for twelve hours."""
    if config is None:
        return None
    settings = dict(config) if isinstance(config, Mapping) else {}
    if (kind := settings.pop("type", None)) not in tuple(_WINDOWS):
        raise SketchError(f"a window needs a type among {', '.join(_WINDOWS)}, not {config!r}")
    try:
        inspect.signature(_WINDOWS[kind]).bind(**settings)
    except TypeError as error:
        raise SketchError(f"a window of type {kind}: {error}") from None
    for name in settings.keys() - {"zone"}:
        settings[name] = _window_seconds(name, settings[name])
    return _WINDOWS[kind](**settings)


def _window_seconds(name: str, value: object) -> float:
    """Only an offset may be zero or negative."""
    label = f"the window's {name}"
    if name == "offset" and str(value).startswith("-"):
        return -read_length(label, str(value)[1:]).total_seconds()
    if not (length := read_length(label, value)) and name != "offset":
        raise SketchError(f"{label} must be positive, not {value!r}")
    return length.total_seconds()


def check_options(transform: type, options: Mapping[str, object]) -> None:
    """Refuse what the transform's own constructor would misread, or refuse in Python's words."""
    known = inspect.signature(transform).parameters
    for name, value in options.items():
        if name == "dead_letters":
            raise SketchError("for dead letters, give error_handling: {output: NAME}")
        if name not in known:
            near = difflib.get_close_matches(name, known, 1)
            advice = f": did you mean {near[0]}?" if near else ""
            raise SketchError(f"there is no option {name!r}{advice}")
        if isinstance(known[name].default, bool):
            check_switch(name, value)


def check_switch(name: str, value: object) -> None:
    """Any text, "false" too, would count as true."""
    if isinstance(value, str) and value.lower() not in ("true", "yes", "on", "1", ""):
        raise SketchError(f"{name} must be true or false, with no quotes, not {value!r}")


def error_output(error_handling: Any) -> str | None:
    """The name of the output for bad events, if there is to be one."""
    if error_handling is None:
        return None
    if not isinstance(error_handling, Mapping) or set(error_handling) != {"output"}:
        raise SketchError(f"error_handling takes only an output's name, not {error_handling!r}")
    return str(error_handling["output"])
