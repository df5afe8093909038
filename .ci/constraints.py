"""Print pip constraints: `oldest` for our lower bounds, `gcp` for Beam's own cloud clients."""

import re
import sys
import tomllib
from importlib.metadata import requires
from pathlib import Path


def oldest() -> list[str]:
    """Hold each dependency to the release series that pyproject.toml names as its minimum."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    constraints = []
    for dependency in project["dependencies"]:
        bound = re.match(r"([\w-]+)>=([\d.]+)", dependency)
        if not bound:
            raise SystemExit(f"{dependency!r} in pyproject.toml has no lower bound to test")
        constraints.append(f"{bound[1]}=={bound[2]}.*")
    return constraints


def gcp() -> list[str]:
    """Return the ranges that the installed Beam gives in its `gcp` extra."""
    marker = 'extra == "gcp"'
    return [
        requirement.replace(marker, 'python_version >= "3"')
        for requirement in requires("apache-beam") or []
        if marker in requirement
    ]


if __name__ == "__main__":
    print(*{"oldest": oldest, "gcp": gcp}[sys.argv[1]](), sep="\n")
