"""The flags that choose a sketch. They come from the sketches' own constructors."""

import argparse
import inspect
from collections.abc import Callable
from typing import Any

from beam_sketches.cli.build.domain_flags import DOMAIN_FLAGS
from beam_sketches.cli.flags.arguments import UsageError
from beam_sketches.errors import with_article
from beam_sketches.model.domain import Domain
from beam_sketches.model.parameters import parse_seed, parse_size
from beam_sketches.sketches.base import Sketch
from beam_sketches.sketches.loading import sketch_classes
from beam_sketches.storage import stored

_DEFAULT_KIND = "wavelet"


def _keywords(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(function).parameters
    return {name: p for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY}


def _options() -> dict[str, list[str]]:
    """Each constructor keyword, and the kinds that take it."""
    options: dict[str, list[str]] = {}
    for kind, cls in sketch_classes().items():
        for name in _keywords(cls):
            options.setdefault(name, []).append(kind)
    return options


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _kind(text: str) -> str:
    """The kind that `--sketch` names, which may also be written with hyphens or as its class."""
    names = {cls.__name__.lower(): kind for kind, cls in sketch_classes().items()}
    return names.get(text.lower(), text.lower().replace("-", "_"))


def _literal(text: str) -> int | float | str:
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return text


def add_template_flags(parser: argparse.ArgumentParser) -> None:
    """The flags for `template_maker` and `template_like`."""
    classes = sketch_classes()
    add = parser.add_argument_group("the sketch").add_argument
    add("--sketch", type=_kind, choices=list(classes), help=f"default: {_DEFAULT_KIND}")
    add("--size", help="bytes of counters, such as 64KiB; default: the sketch's own")
    add("--epsilon", type=float, help="in place of --size: the error that the theorem allows")
    add("--delta", type=float, help="with --epsilon: the chance of a larger error; default: 0.05")
    add("--seed", type=int, help="default: 0")
    add("--like", metavar="SKETCH", help="take a stored sketch's kind, domain, size, seed and zone")
    for name, kinds in _options().items():
        switch = _keywords(classes[kinds[0]])[name].default is False
        how: dict[str, Any] = {"action": "store_true"} if switch else {"type": _literal}
        add(_flag(name), dest=name, default=None, help=f"for {', '.join(kinds)}", **how)


def template_like(args: argparse.Namespace) -> Sketch:
    """The empty sketch that `--like` names."""
    for name in ("sketch", "size", "epsilon", "delta", "seed", *DOMAIN_FLAGS, *_options()):
        if getattr(args, name) not in (None, []):
            raise UsageError(f"--like settles the sketch and its domain: leave out {_flag(name)}")
    return stored.first_template(args.like)


def template_maker(args: argparse.Namespace) -> Callable[[Domain], Sketch]:
    """Check the flags now, before any file is read, and make the sketch once there is a domain."""
    kind, seed = args.sketch or _DEFAULT_KIND, parse_seed(args.seed or 0)
    cls: Any = sketch_classes()[kind]
    options = {name: value for name in _options() if (value := getattr(args, name)) is not None}
    for name in options.keys() - _keywords(cls).keys():
        raise UsageError(f"{_flag(name)} is for --sketch {' or '.join(_options()[name])}")
    if args.epsilon is None:
        if args.delta is not None:
            raise UsageError("--delta goes with --epsilon")
        size = None if args.size is None else parse_size(args.size)
        return lambda domain: cls(domain, size=size, seed=seed, **options)
    if args.size is not None or not hasattr(cls, "for_error"):
        raise UsageError("--epsilon replaces --size, for sketches whose theorem gives a size")
    for name in options.keys() - _keywords(cls.for_error).keys():
        raise UsageError(f"--epsilon settles {_flag(name)}: leave it out")
    delta = 0.05 if args.delta is None else args.delta
    return lambda domain: cls.for_error(domain, args.epsilon, delta, seed=seed, **options)


def needs_no_bounds(args: argparse.Namespace) -> bool:
    """Whether the chosen kind is as accurate on an unbounded axis as on one that fits the data."""
    return bool(getattr(sketch_classes()[args.sketch or _DEFAULT_KIND], "follows_data", False))


def check_prorating(args: argparse.Namespace, template: Sketch) -> None:
    """Refuse `--prorate` for a kind that counts whole boxes."""
    if args.prorate and not template.takes_prorating:
        raise UsageError(f"{with_article(type(template))} counts whole boxes: leave out --prorate")
