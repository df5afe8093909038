"""Writes docs/api.md from the docstrings. `make docs` runs it."""

import inspect
import re
import textwrap
import typing
from pathlib import Path

import beam_sketches as bs
from beam_sketches.sketches.answers.depth_queries import DepthQueries
from beam_sketches.sketches.answers.range_queries import RangeQueries

PAGE = Path(__file__).parents[2] / "docs" / "api.md"
SECTIONS = ("Args", "Attributes", "Returns", "Yields", "Raises", "Example")
GROUPS = {
    "model": "Domains, events and answers",
    "sketches": "Sketches",
    "storage": "Sketches",
    "transforms": "Beam transforms",
    "errors": "Errors",
}
SHARED = {"range queries": RangeQueries, "depth queries": DepthQueries}
"""Queries that several classes answer, and that are documented once."""
INTRODUCTION = """# API reference

`make docs` writes this page from the docstrings. The examples assume `import beam_sketches as bs`,
`import apache_beam as beam` and `import numpy as np`. The [tutorial](tutorial.md) is the place to
start, and the functions for Flink have [a page of their own](flink.md).
"""


def is_ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("beam_sketches")


def exports():
    """Each public class and function, under its heading and its name."""
    groups = {heading: {} for heading in GROUPS.values()}
    for name in sorted(bs.__all__, key=lambda name: name != "Sketch"):
        found = getattr(bs, name)
        if inspect.ismodule(found):
            groups[f"`bs.{name}`"] = {
                f"{name}.{each}": getattr(found, each) for each in found.__all__
            }
        else:
            groups[GROUPS[found.__module__.split(".")[1]]][name] = found
    return groups


def members(cls):
    """The public methods, properties and nested classes that are documented with this class."""
    owners = [
        owner
        for owner in reversed(cls.__mro__)
        if is_ours(owner) and (owner is cls or owner not in (bs.Sketch, *SHARED.values()))
    ]
    for name in dict.fromkeys(name for owner in owners for name in vars(owner)):
        member = getattr(cls, name, None)
        by_beam = any(hasattr(base, name) for base in cls.__mro__ if not is_ours(base))
        nested = inspect.isclass(member) and member.__qualname__ == f"{cls.__qualname__}.{name}"
        shown = nested or inspect.isroutine(member) or isinstance(member, property)
        if shown and name[0] != "_" and not by_beam:
            yield name, member


def everything():
    """Every public callable and property, by its dotted name."""

    def walk(name, thing):
        yield name, thing
        for inner, member in members(thing) if inspect.isclass(thing) else ():
            yield from walk(f"{name}.{inner}", member)

    groups = exports() | {"": {cls.__name__: cls for cls in SHARED.values()}}
    return dict(pair for group in groups.values() for item in group.items() for pair in walk(*item))


def result_types():
    """The classes that public methods return, which users read but never make."""
    public, found = set(map(id, everything().values())), {}

    def note(hint):
        for inner in typing.get_args(hint):
            note(inner)
        if inspect.isclass(hint) and is_ours(hint) and id(hint) not in public:
            found[hint.__name__] = hint
            for base in getattr(hint, "__orig_bases__", ()):
                note(base)

    for thing in everything().values():
        if inspect.isroutine(thing):
            note(thing.__annotations__.get("return"))
    return dict(sorted(found.items()))


def parameters(thing):
    """What a user may pass."""
    if isinstance(thing, property) or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return []
    return [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]


def sections(thing):
    """A docstring's prose under None, and each section's text under its heading."""
    parts = re.split(rf"^({'|'.join(SECTIONS)}):\n", inspect.getdoc(thing) or "", flags=re.M)
    headed = zip(parts[1::2], map(textwrap.dedent, parts[2::2]), strict=True)
    return {None: parts[0].strip()} | {heading: text.strip("\n") for heading, text in headed}


def entry(name, thing, level, *, made_by_users=True):
    lines = [f"{'#' * level} `{name}`"]
    if made_by_users and (given := parameters(thing)):
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in given])
        call = textwrap.fill(f"{name.rpartition('.')[2]}{bare}", 100, subsequent_indent="    ")
        lines.append(f"```pycon\n{call}\n```")
    for heading, text in sections(thing).items():
        if heading is None:
            lines.append(text)
        elif heading == "Example":
            lines.append(f"```pycon\n{text}\n```")
        elif heading in ("Returns", "Yields"):
            lines.append(f"**{heading}:** {text}")
        else:
            items = re.sub(r"^([\w*, ]+):", r"- `\1`:", text, flags=re.M)
            lines.append(f"**{heading.replace('Args', 'Arguments')}:**\n\n{items}")
    if inspect.isclass(thing):
        shared = [title for title, cls in SHARED.items() if issubclass(thing, cls)]
        if links := [f"the [{title}](#{title.replace(' ', '-')})" for title in shared]:
            lines.append(f"It also answers {' and '.join(links)}.")
        lines += [entry(f"{name}.{inner}", member, 4) for inner, member in members(thing)]
    return "\n\n".join(lines)


def page():
    parts = [INTRODUCTION.strip()]
    for heading, group in exports().items():
        parts += [f"## {heading}", *(entry(name, thing, 3) for name, thing in group.items())]
        for title, cls in SHARED.items() if heading == "Sketches" else ():
            parts += [f"## {title.capitalize()}", *(entry(*item, 3) for item in members(cls))]
    results = (entry(*item, 3, made_by_users=False) for item in result_types().items())
    return "\n\n".join([*parts, "## What queries return", *results]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
