#!/usr/bin/env bash
# Usage: [PYTHON=python] bash deploy/build_wheel.sh [FOLDER]
# Writes what a worker needs into FOLDER (default: dist/ in the checkout): the wheel, and
# worker-requirements.txt, which pins its dependencies to the versions that PYTHON has.
# PYTHON should be the interpreter that will launch the pipeline.
set -euo pipefail
python=${PYTHON:-python3}
checkout=$(cd "$(dirname "$0")/.." && pwd)
folder=${1:-$checkout/dist}

pins=$("$python" - "$checkout/pyproject.toml" <<'PYTHON'
import re, sys, tomllib
from importlib.metadata import PackageNotFoundError, version

with open(sys.argv[1], "rb") as file:
    dependencies = tomllib.load(file)["project"]["dependencies"]
for name in (re.match(r"[\w-]+", dependency)[0] for dependency in dependencies):
    try:
        print(f"{name}=={version(name)}")
    except PackageNotFoundError:
        sys.exit(f"{sys.executable} lacks {name}: set PYTHON to the launching environment's python")
PYTHON
)

# Build from a copy: setuptools would pack modules that an earlier build left in build/.
sources=$(mktemp -d)
trap 'rm -rf "$sources"' EXIT
tar -C "$checkout" --exclude=__pycache__ -cf - pyproject.toml README.md LICENSE beam_sketches |
  tar -C "$sources" -xf -
"$python" -m pip wheel --quiet --no-deps --wheel-dir "$sources/wheel" "$sources"

mkdir -p "$folder"
rm -f "$folder"/beam_sketches-*.whl
mv "$sources"/wheel/beam_sketches-*.whl "$folder"
echo "$pins" >"$folder/worker-requirements.txt"
ls "$folder"/beam_sketches-*.whl "$folder/worker-requirements.txt"
