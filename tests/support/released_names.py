"""Lists every name that a release promises to keep. Run as a module, it pins the new ones.

Each list is a set of facts, one a line, kept in `tests/stored/names/`. A fact is small, such as
one argument of one method, so that adding to the package adds lines and never changes one.
"""

import argparse
import dataclasses
import functools
import importlib
import importlib.util
import inspect
import re
import tempfile
from datetime import timedelta
from pathlib import Path

import apache_beam as beam
from apache_beam.pipeline import PipelineVisitor
from apache_beam.transforms import userstate
from apache_beam.typehints.row_type import RowTypeConstraint
from apache_beam.typehints.schemas import named_fields_from_element_type

import beam_sketches as bs
from beam_sketches import cli
from beam_sketches.cli.flags.arguments import Parser
from beam_sketches.sketches.answers.queries import queries_of
from beam_sketches.sketches.loading import sketch_classes
from beam_sketches.sql.typed_answers import answer_columns
from tests.java import graphs
from tests.support import api_page
from tests.support.frozen_graphs import GRAPHS, is_ours, step_labels

FOLDER = Path(__file__).parents[1] / "stored" / "names"


def _arguments(name, thing):
    """An argument's position is promised if it may be given by position, and so is its default."""
    for position, argument in enumerate(api_page.parameters(thing)):
        fact = f"{name}({argument.replace(annotation=argument.empty, default=argument.empty)})"
        yield fact
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD):
            yield f"{fact} is at {position}"
        if argument.default is not argument.empty:
            yield f"{fact} = {argument.default!r}"


def _members(cls):
    """Inherited members too, and the fields of records."""
    ours = [owner for owner in cls.__mro__ if api_page.is_ours(owner)]
    foreign = {name for owner in cls.__mro__ if owner not in ours for name in vars(owner)}
    names = {name for owner in ours for name in vars(owner)} - foreign
    names |= {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    return sorted(name for name in names if name[0] != "_")


def _callable_facts(name, thing, *, made_by_users=True):
    yield name
    if made_by_users and (inspect.isroutine(thing) or inspect.isclass(thing)):
        yield from _arguments(name, thing)
    for inner in _members(thing) if inspect.isclass(thing) else ():
        member = getattr(thing, inner, None)
        nested = inspect.isclass(member) and member.__qualname__ == f"{thing.__qualname__}.{inner}"
        if nested or inspect.isroutine(member):
            yield from _callable_facts(f"{name}.{inner}", member)
        else:
            yield f"{name}.{inner}"


def _module_facts(name):
    module = importlib.import_module(f"beam_sketches.{name}")
    for each in module.__all__:
        yield from _callable_facts(f"{name}.{each}", getattr(module, each))


def python_api():
    for name in bs.__all__:
        thing = getattr(bs, name)
        yield from _module_facts(name) if inspect.ismodule(thing) else _callable_facts(name, thing)
    for name, cls in api_page.result_types().items():
        yield from _callable_facts(name, cls, made_by_users=False)
    yield from _module_facts("duckdb")


def flink_api():
    return _module_facts("flink")


def yaml_api():
    provider = Path(bs.__file__).with_name("yaml") / "provider.yaml"
    for name, path in re.findall(r"^ +(\w+): (beam_sketches\S+)$", provider.read_text(), re.M):
        yield f"{name} is {path}"
        function = getattr(importlib.import_module("beam_sketches.yaml"), path.rpartition(".")[2])
        yield from _arguments(name, function)


def flags():
    for name in cli._VERBS:
        verb, parser = importlib.import_module(f"beam_sketches.cli.verbs.{name}"), Parser()
        verb.add_arguments(parser)
        # The queries of a single kind of sketch get their flags only when help is asked for.
        parser.parse = lambda *_: argparse.Namespace()
        getattr(verb, "parse", lambda *_: None)(parser, ["--help"])
        for action in parser._actions:
            for flag in action.option_strings:
                yield f"{name} {flag}" + " VALUE" * (action.nargs != 0)
                yield from (f"{name} {flag} {choice}" for choice in action.choices or ())


def sql_columns():
    """The columns of each query's answer in SQL and YAML, in order."""
    axes = {"t": bs.TimeAxis(0, 64, timedelta(days=1), epoch="d"), "x": bs.FloatAxis(0, 1, 8)}
    for kind, cls in sketch_classes().items():
        template = cls(bs.Domain(**dict(list(axes.items())[: cls._axis_counts[-1]])))
        for query in queries_of(template):
            columns = answer_columns(template, query)
            yield f"{kind} {query}: " + ", ".join(f"{n} {t.__name__}" for n, t in columns.items())


def _path(thing):
    return f"{type(thing).__module__}.{type(thing).__name__}"


def _coder_text(coder):
    """A coder's class, with those that it is made of."""
    name = _path(coder) if api_page.is_ours(coder) else type(coder).__name__
    parts = ", ".join(map(_coder_text, coder._get_component_coders()))
    return f"{name}[{parts}]" if parts else name


def _step_facts(pipeline):
    facts = []

    class Collect(PipelineVisitor):
        def visit_transform(self, node):
            step = node.full_label.rpartition("/")[2]
            fn = getattr(node.transform, "fn", None)
            if isinstance(fn, beam.DoFn) and api_page.is_ours(fn):
                states, timers = userstate.get_dofn_specs(fn)
                facts.extend(f"{step} has the timer {timer.name}" for timer in timers)
                for state in states:
                    kind, coder = type(state).__name__, _coder_text(state.coder)
                    facts.append(f"{step} has the {kind} {state.name}: {coder}")

        def enter_composite_transform(self, node):
            if node.transform is not None and is_ours(node):
                for output in node.outputs.values():
                    facts.extend(_output_facts(type(node.transform).__qualname__, output))

    pipeline.visit(Collect())
    return facts


def _output_facts(transform, output):
    if transform.partition(".")[0] in bs.__all__:
        coder = beam.coders.registry.get_coder(output.element_type)
        yield f"{transform} gives {_coder_text(coder)}"
        if isinstance(output.element_type, RowTypeConstraint):
            for name, _ in named_fields_from_element_type(output.element_type):
                yield f"{transform} gives the field {name}"


@functools.cache
def _pipelines():
    with tempfile.TemporaryDirectory() as folder:
        builds = (graphs.GRAPHS | GRAPHS).items()
        return [(name, graphs.built(build, Path(folder))) for name, build in builds]


def labels():
    for name, pipeline in _pipelines():
        yield from (f"{name}: {label}" for label in step_labels(pipeline) if "/" in label)


def coders_and_state():
    for _, pipeline in _pipelines():
        yield from _step_facts(pipeline)


LISTS = [python_api, yaml_api, flags, sql_columns, labels, coders_and_state]


def pinned(names):
    path = FOLDER / f"{names.__name__}.txt"
    return set(path.read_text("utf-8").splitlines()) if path.exists() else set()


def retired():
    """The released steps that have gone. docs/deployment.md says which jobs to drain for them."""
    lines = (FOLDER / "retired.txt").read_text("utf-8").splitlines()
    return {line for line in lines if line and not line.startswith("#")}


def check(names):
    """Nothing released may go, and nothing may be released before it is pinned."""
    now, released = set(names()), pinned(names)
    gone = retired() if names in (labels, coders_and_state) else set()
    assert sorted(released - gone - now) == [], "these were released, and must stay"
    assert sorted(gone & now) == [], "these are listed as retired, but are still there"
    assert sorted(now - released) == [], "if these are meant to be public, run `make pin`"


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for names in [flink_api] if importlib.util.find_spec("pyflink") else LISTS:
        facts = sorted(pinned(names) | set(names()))
        (FOLDER / f"{names.__name__}.txt").write_text("\n".join(facts) + "\n", "utf-8")
