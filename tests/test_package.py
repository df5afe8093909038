"""The package's shape: its exports, and imports that point one way."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import beam_sketches as bs

PACKAGE = Path(bs.__file__).parent
# Top first. Only `errors` and `__version__` lie below them all.
LAYERS = [
    "cli",
    "flink",
    "yaml",
    "transforms",
    "testing",
    "duckdb",
    "sql",
    "intake",
    "reference",
    "readers",
    "plot",
    "storage",
    "sketches",
    "variates",
    "kernels",
    "model",
]


def imported_modules(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer(name):
    return LAYERS.index(name) if name in LAYERS else len(LAYERS)


def test_imports_point_one_way_and_only_the_top_layers_know_beam():
    wrong = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = layer(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for module in imported_modules(path):
            top, _, rest = module.partition(".")
            upwards = top == "beam_sketches" and layer(rest.partition(".")[0]) < own
            # URLs go through Beam's file systems, which `remote` imports on first use.
            knows_beam = own <= layer("testing") or path == PACKAGE / "storage" / "remote.py"
            if upwards or (top == "apache_beam" and not knows_beam):
                wrong.append((path.name, module))
    assert not wrong


def test_the_sketches_and_their_sql_work_without_importing_beam():
    pytest.importorskip("duckdb")
    program = (
        "import sys, beam_sketches as bs\n"
        "bs.WaveletSketch(bs.Domain(x=bs.IntAxis(0, 9))).update(1).to_bytes()\n"
        "import duckdb, beam_sketches.duckdb\n"
        "beam_sketches.duckdb.register_functions(duckdb.connect())\n"
        "sys.exit('apache_beam' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_every_export_resolves_and_type_checkers_see_the_same():
    declared = {
        module.rpartition(".")[2]
        for module in imported_modules(PACKAGE / "__init__.py")
        if module.startswith("beam_sketches")
    }
    assert declared == set(bs.__all__) == {*bs._HOMES, "plot", "testing", "variates"}
    assert all(getattr(bs, name).__doc__ for name in bs.__all__)
    with pytest.raises(AttributeError):
        _ = bs.Missing


def test_no_modules_import_each_other():
    paths = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }
    needs = {
        name: {
            found
            for module in imported_modules(path)
            for found in (module, module.rpartition(".")[0])
            if found in paths
        }
        for name, path in paths.items()
    }
    assert set(graphlib.TopologicalSorter(needs).static_order()) == set(paths)
