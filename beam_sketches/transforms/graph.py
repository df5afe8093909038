"""What can be known of a PCollection of sketches while the graph is built."""

import warnings
from typing import Any

import apache_beam as beam
from apache_beam.transforms.core import Windowing
from apache_beam.transforms.window import GlobalWindows
from apache_beam.typehints import row_type, typehints

from beam_sketches.errors import IncompatibleSketches, SketchError, with_article
from beam_sketches.model.boxes import Box, Boxes
from beam_sketches.model.keys import CONVERTED, plain_key
from beam_sketches.sketches.base import Sketch
from beam_sketches.transforms import portable, upstream
from beam_sketches.transforms.beam_internals import get_note, set_note
from beam_sketches.transforms.combine import use_sketch_coder
from beam_sketches.transforms.merge.joined import Joined
from beam_sketches.transforms.rejects import Outputs
from beam_sketches.transforms.windowing.windows import same_windows

_SUMS = (Sketch, Joined)


def describe_output(
    sketches: beam.PCollection,
    kind: Any,
    template: Sketch | None,
    *,
    along: str | None = None,
) -> beam.PCollection:
    """Type a grouping's sketches by their own class, and note what later steps need to know.

    Typed as the base class, they would be refused by a function annotated with their own.

    Args:
        sketches: One sketch for each key, window and pane.
        kind: Their class.
        template: An empty sketch like them, but for where the axis `along` starts.
        along: The time axis that follows the window.
    """
    if has_type(kind, Sketch, Joined):
        use_sketch_coder(kind)
    pair = pair_types(sketches)
    sketches.element_type = kind if pair is None else typehints.Tuple[pair[0], kind]
    notes = {"one_a_key": True, "template": template, "along": along, "joined": kind is Joined}
    for name, note in notes.items():
        if note is not None:
            set_note(sketches, name, note)
    return sketches


def known_templates(sketches: beam.PCollection) -> list[Sketch]:
    """Templates that some of these sketches are known to have."""
    found = (get_note(source, "template") for source in upstream.sources(sketches))
    return [template for template in found if template is not None]


def common_template(sketches: beam.PCollection) -> Sketch | None:
    """The template of all these sketches, if there is one and it is known."""
    templates = known_templates(sketches)
    if len(templates) < len(upstream.sources(sketches)):
        return None
    try:
        for template in templates:
            templates[0].check_compatible(template)
    except IncompatibleSketches:
        return None
    return templates[0]


def check_runner(pipeline: beam.Pipeline, windowing: Windowing, dead_letters: bool = False) -> None:
    """Refuse what the pipeline's runner is known to get wrong."""
    if type(pipeline.runner).__name__ != "DaskRunner":
        return
    if not isinstance(windowing.windowfn, GlobalWindows):
        raise SketchError("Beam's DaskRunner ignores windows: put the period in the key instead")
    if dead_letters:
        raise SketchError("Beam's DaskRunner has no tagged outputs: leave dead_letters off")


def pair_types(pcoll: beam.PCollection) -> tuple[Any, Any] | None:
    """The key's and the value's type, if the elements are known to be pairs."""
    hint = pcoll.element_type
    if isinstance(hint, typehints.TupleConstraint) and len(hint.tuple_types) == 2:
        return hint.tuple_types[0], hint.tuple_types[1]
    return None


def key_type(pcoll: beam.PCollection) -> Any:
    """The type of these pairs' keys once `plain_key` has converted them."""
    pair = pair_types(pcoll)
    return pair[0] if pair is not None and _stays(pair[0]) else Any


def _stays(hint: Any) -> bool:
    if isinstance(hint, typehints.TupleConstraint):
        return all(map(_stays, hint.tuple_types))
    if isinstance(hint, type):
        return not issubclass(hint, CONVERTED)
    return isinstance(hint, row_type.RowTypeConstraint) and not portable.has_any_field(hint)


def has_type(hint: Any, *classes: type) -> bool:
    """Whether a type hint is one of these classes or of their subclasses."""
    hint = getattr(hint, "user_type", hint)
    return isinstance(hint, type) and issubclass(hint, classes)


def refuse_outputs(name: str, inputs: Any) -> None:
    """Refuse a transform's two outputs, which would pass for two PCollections of sketches."""
    if isinstance(inputs, Outputs):
        raise SketchError(
            f"{name} was given dead letters too: unpack them, as in `accepted, rejected = ...`"
        )


def check_sketches(transform: beam.PTransform, pcoll: Any) -> None:
    """Refuse an input that is known to hold something other than sketches."""
    name = type(transform).__qualname__
    refuse_outputs(name, pcoll)
    if not isinstance(pcoll, beam.PCollection):
        raise SketchError(
            f"{name} takes one PCollection of sketches, not {with_article(type(pcoll))}"
        )
    pair = pair_types(pcoll)
    if has_type(pair[1] if pair else pcoll.element_type, Box, Boxes):
        raise SketchError(f"{name} takes sketches, not events: apply BuildSketch first")
    check_runner(pcoll.pipeline, pcoll.windowing)


def is_bare(sketches: beam.PCollection) -> bool:
    """Whether these sketches, or timelines, are known to have no keys."""
    return has_type(sketches.element_type, Sketch, Joined)


def refuse_timelines(sketches: beam.PCollection) -> None:
    """Refuse what is known to come from `MergeSketches(times="join")`."""
    if any(get_note(source, "joined") for source in upstream.sources(sketches)):
        raise SketchError(Joined.REFUSAL)


def check_windows(name: str, sketches: beam.PCollection, *, any_intervals: bool = False) -> None:
    """Refuse sketches that were flattened together from unlike windows.

    With `any_intervals`, only the global window is unlike the others. So too for files, whose
    WindowFn may be a guess.
    """
    found = upstream.window_sources(sketches)
    declared = [each for each in found if not (any_intervals or get_note(each, "guessed"))]
    pairs = [(found[0], each, False) for each in found]
    for one, other, strictly in (*pairs, *((declared[0], each, True) for each in declared)):
        ours, theirs = one.windowing.windowfn, other.windowing.windowfn
        one_global = isinstance(ours, GlobalWindows) != isinstance(theirs, GlobalWindows)
        if one_global or (strictly and not same_windows(ours, theirs)):
            raise SketchError(
                f"all the sketches that {name} is given must have the same windows, and these "
                f"have {_show(ours)} and {_show(theirs)}: apply one WindowInto to each of them"
            )


def has_untyped_keys(*inputs: beam.PCollection) -> bool:
    """Whether some of these sketches come from files that do not say whether 7 or "7" is meant."""
    return any(get_note(each, "untyped_keys") for one in inputs for each in upstream.sources(one))


def refuse_typed_key(key: Any) -> None:
    """Refuse a key that would miss its own sketch among such files."""
    if isinstance(key, int | float | tuple):
        raise SketchError(
            f"the key {key!r} is no text, and would not meet the stored sketches, whose files "
            "have their keys only as text: convert the keys of one side with beam.MapTuple"
        )


def _show(windowfn: Any) -> str:
    spans = (getattr(windowfn, name, None) for name in ("size", "period", "gap_size", "offset"))
    return f"{type(windowfn).__name__}({', '.join(f'{float(s):g}' for s in spans if s)})"


def warn_of_overlay(sketches: beam.PCollection, along: str | None, advice: str) -> None:
    """Warn unless each window is known to hold only one stretch of the axis `along`."""
    made, own = upstream.noted(sketches, "along"), sketches.windowing.windowfn
    stayed = made and all(same_windows(each.windowing.windowfn, own) for each in made)
    if along is not None and not stayed:
        warnings.warn(
            f"sketches of different stretches of {along!r} will be laid on top of one another, as "
            f"for a daily profile, so one long event counts once for each of them: {advice}",
            stacklevel=2,
        )


def warn_of_several_lengths(sketches: beam.PCollection) -> None:
    """A stream cannot be searched for two sketches of one name, but the graph shows this cause."""
    merges = upstream.sources(sketches)
    if not sketches.is_bounded and any(get_note(each, "several_lengths") for each in merges):
        warnings.warn(
            "when the clocks change, MergeSketches gives the day of 23 or 25 hours a profile of "
            "its own, and that and the other days' profile would replace each other's file "
            "or row: put the number of cells of each sketch's time axis in its key",
            stacklevel=2,
        )


def split_key(element: Any) -> tuple[bool, Any, Any]:
    """Whether an element has a key, the key, and its sketch or joined timeline."""
    if isinstance(element, _SUMS):
        return False, None, element
    if isinstance(element, tuple | list) and len(element) == 2 and isinstance(element[1], _SUMS):
        return True, element[0], element[1]
    raise SketchError(f"expected a sketch or a (key, sketch) pair, not {element!r:.200}")


def with_any_key(element: Any) -> tuple[tuple[bool, Any], Sketch]:
    """A pair to group, whether or not the sketch has a key."""
    keyed, key, sketch = split_key(element)
    return (keyed, plain_key(key)), sketch


def restore_key(pair: Any) -> Any:
    """Undo `with_any_key`."""
    (keyed, key), sketch = pair
    return (key, sketch) if keyed else sketch
