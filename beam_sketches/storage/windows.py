"""The windows that a `Timeline` asks, in order. Stored ones are read when first needed."""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

from beam_sketches.errors import CorruptSketch, IncompatibleSketches, SketchError, with_article
from beam_sketches.model.axes import TimeAxis
from beam_sketches.model.domain import Domain
from beam_sketches.model.keys import plain_key
from beam_sketches.model.time.along import TimeSpan, following_axes, time_spans
from beam_sketches.sketches.answers.range_queries import RangeSketch
from beam_sketches.sketches.base import Sketch
from beam_sketches.storage import folders, stored
from beam_sketches.storage.families import Member, key_text
from beam_sketches.storage.stored_sketches import Family, Part, load_sum

_MOST_OPEN_BYTES = 2**27
_SHOWN_KEYS = 10

# Not a shelf's own, so that a Timeline can be pickled and sent to workers.
_opening = threading.Lock()


class WindowShelf:
    """Windows that do not overlap. `like` is one's domain, and `along` names its time axis."""

    def __init__(
        self, like: Domain, along: str, windows: Iterable[tuple[TimeSpan, Callable[[], Sketch]]]
    ) -> None:
        axis = like[along]
        assert isinstance(axis, TimeAxis)
        self.like, self.along, self.axis = like, along, axis
        ordered = sorted(windows, key=lambda window: window[0])
        self.spans = [span for span, _ in ordered]
        self._openers = [opener for _, opener in ordered]
        self._open: OrderedDict[int, RangeSketch] = OrderedDict()
        self._open_bytes = 0
        for earlier, later in pairwise(self.spans):
            if later[0] < earlier[1]:
                raise SketchError(
                    f"the windows {_show(earlier)} and {_show(later)} overlap, so events would "
                    "count twice: use fixed windows, and merge the sketches of each"
                )
        for span in self.spans:
            if any((bound - axis.start) % axis.step for bound in span):
                raise IncompatibleSketches(
                    f"the window {_show(span)} is out of step with cells of {axis.step}"
                )

    def open(self, window: int) -> RangeSketch:
        """A window's sketch. Those opened last are kept, up to a limit."""
        with _opening:
            if (sketch := self._open.get(window)) is None:
                sketch = self._open[window] = self.checked(self._openers[window](), window)
                self._open_bytes += sketch.held_bytes
            self._open.move_to_end(window)
            while self._open_bytes > _MOST_OPEN_BYTES and len(self._open) > 1:
                self._open_bytes -= self._open.popitem(last=False)[1].held_bytes
        return sketch

    def checked(self, sketch: Sketch, window: int) -> RangeSketch:
        """Refuse a sketch that is not like the others, or not of this window."""
        span, step, axis = self.spans[window], self.axis.step, sketch.domain.get(self.along)
        # Making a Domain to compare with would cost more than a small sketch's query.
        fits = isinstance(axis, TimeAxis) and (axis.start, axis.stop, axis.step) == (*span, step)
        if not fits or [*{**sketch.domain, self.along: self.axis}.items()] != [*self.like.items()]:
            expected = Domain(**{**self.like, self.along: TimeAxis(*span, step)})
            raise IncompatibleSketches(
                f"the sketch of the window {_show(span)} is on {sketch.domain}, not {expected}"
            )
        return _with_sums(sketch)


def shelf_of_sketches(given: Any, key: Any, along: str | None) -> WindowShelf:
    """Windows from sketches, or from (key, sketch) pairs."""
    if isinstance(given, Sketch) or not isinstance(given, Iterable):
        raise SketchError(f"a Timeline takes a list of sketches or a folder, not {given!r:.200}")
    by_key: dict[str | None, list[Sketch]] = {}
    for item in given:
        pair = item if isinstance(item, tuple) and len(item) == 2 else (None, item)
        if not isinstance(pair[1], Sketch):
            raise SketchError(f"expected a sketch or a (key, sketch) pair, not {item!r:.200}")
        by_key.setdefault(_text(pair[0]), []).append(pair[1])
    sketches = by_key[_chosen_key(list(by_key), key)]
    spans = [time_spans(sketch.domain) for sketch in sketches]
    names = [name for name in spans[0] if all(name in other for other in spans)]
    moving = [name for name in names if len({span[name] for span in spans}) > 1]
    along = _chosen_axis(names if along is not None else moving or names, along)
    ordered = sorted(
        zip((span[along] for span in spans), sketches, strict=True), key=lambda p: p[0]
    )
    openers = [(span, functools.partial(_with_sums, sketch)) for span, sketch in ordered]
    shelf = WindowShelf(sketches[0].domain, along, openers)
    for window, (_, sketch) in enumerate(ordered):
        shelf.checked(sketch, window)
    return shelf


def shelf_at(path: str, key: Any, along: str | None) -> WindowShelf:
    """The windows of one key in a folder, a table or a file."""
    found = stored.open_family(path)
    # Without that key, the others are listed so that the error can name them.
    family = (key is not None and found.members([key_text(plain_key(key))])) or found.members()
    if any(member.window for member in family):
        return shelf_of_family(family, key, along)
    if Member() in family:  # One sketch, whose file may be named for its key.
        name, parts = (folders.member_at(path) or Member()).key, family[Member()]
    else:
        name = _chosen_key([member.key for member in family], key)
        parts = [part for member in family if member.key == name for part in family[member]]
    return shelf_of_sketches([(name, load_sum(parts))], key, along)


def shelf_of_family(family: Family, key: Any, along: str | None) -> WindowShelf:
    """The windows of one key among some stored members. A window's parts add up."""
    chosen = _chosen_key(list(dict.fromkeys(member.key for member in family)), key)
    by_window: dict[Any, list[Part]] = {}
    for member, parts in family.items():
        if member.key == chosen:
            by_window.setdefault(member.window, []).extend(parts)
    window, template = _first_template([(span, parts[0]) for span, parts in by_window.items()])
    names = following_axes([(template.domain, window)])
    if not names:
        raise SketchError(
            "these sketches have no time axis that follows their windows: build them along one"
        )
    openers = [(span, functools.partial(load_sum, p)) for span, p in by_window.items()]
    return WindowShelf(_with_sums(template).domain, _chosen_axis(names, along), openers)


def _first_template(parts: Sequence[tuple[Any, Part]]) -> tuple[Any, Sketch]:
    """The first window whose part can be read, and an empty sketch like that part."""
    for window, part in parts:
        with contextlib.suppress(CorruptSketch):
            return window, part.template()
    return parts[0][0], parts[0][1].load()


def _with_sums(sketch: Sketch) -> RangeSketch:
    if not isinstance(sketch, RangeSketch):
        raise SketchError(f"a Timeline needs range sums, and {with_article(type(sketch))} has none")
    return sketch


def _text(key: Any) -> str | None:
    return None if key is None else key_text(plain_key(key))


def _chosen_key(found: list[str | None], key: Any) -> str | None:
    if not found:
        raise SketchError("a Timeline needs at least one sketch")
    if key is None and len(found) == 1:
        return found[0]
    if key is None or _text(key) not in found:
        shown = ", ".join(map(repr, found[:_SHOWN_KEYS])) + ", ..." * (len(found) > _SHOWN_KEYS)
        fault = "follows one key" if key is None else f"found no key {key!r}"
        raise SketchError(f"a Timeline {fault}: give key=, one of {shown}")
    return _text(key)


def _chosen_axis(names: list[str], along: str | None) -> str:
    if along is None and len(names) == 1:
        return names[0]
    if along is None or along not in names:
        advice = f"give along=, one of {names}" if names else "these sketches have none"
        raise SketchError(f"a Timeline runs along one time axis: {advice}")
    return along


def _show(span: TimeSpan) -> str:
    return f"[{span[0].isoformat()}, {span[1].isoformat()})"
