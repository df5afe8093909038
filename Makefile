# Every target makes the virtual environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
RUNNERS_VENV := .venv-runners
PRISM := .cache/prism/prism
LOOPBACK_ONLY := bash .ci/loopback-only

.PHONY: demo test test-slow lint docs pin bench wheel test-prism test-dask test-dataflow test-install test-newest
.DELETE_ON_ERROR:
.DEFAULT_GOAL := demo

demo: $(VENV)/installed
	$(BIN)/python -m pipelines.flights

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 -m 'not slow' $(PYTEST_ARGS)

test-slow: $(VENV)/installed-test
	$(BIN)/python -m pytest -n 2 -m slow $(PYTEST_ARGS)

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed-bench
	$(BIN)/python -m benchmarks $(if $(DATA),--data $(DATA))

docs: $(VENV)/installed-test
	$(BIN)/python -m tests.support.api_page

# Adds to tests/stored/ whatever is new, and changes nothing that is there.
pin: $(VENV)/installed-test
	$(BIN)/python -m tests.support.released_names
	$(BIN)/python -m tests.support.stored_elements
	$(BIN)/python -m tests.support.stored_samples

wheel: $(VENV)/installed
	PYTHON=$(BIN)/python bash deploy/build_wheel.sh

# The tests in tests/runners/ run only under the target that RUNNER_TESTS names.
test-prism: $(VENV)/installed-test $(PRISM)
	RUNNER_TESTS=prism PRISM_LOCATION=$(abspath $(PRISM)) $(LOOPBACK_ONLY) 2400 \
		$(BIN)/python -m pytest tests/transforms tests/runners/test_on_prism.py $(PYTEST_ARGS)

test-dask test-dataflow: test-%: $(RUNNERS_VENV)/installed
	RUNNER_TESTS=$* $(LOOPBACK_ONLY) 1200 \
		$(RUNNERS_VENV)/bin/python -m pytest tests/runners/test_on_$*.py $(PYTEST_ARGS)

test-install: $(VENV)/created
	PYTHON=$(BIN)/python timeout 2400 bash .ci/check-install

test-newest:
	timeout 1800 bash .ci/check-newest

$(VENV)/created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed: try 'make PYTHON=python3.12'." >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)
	touch $@

$(VENV)/installed: pyproject.toml $(VENV)/created
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: pyproject.toml $(VENV)/created
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ $(VENV)/installed

# Layered over the main environment: that saves a second install, and keeps cloud clients out of it.
SITE_PACKAGES := -c 'import sysconfig; print(sysconfig.get_path("purelib"))'
$(RUNNERS_VENV)/installed: tests/runners/requirements.txt $(VENV)/installed-test
	$(PYTHON) -m venv --clear --without-pip $(RUNNERS_VENV)
	echo "import site; site.addsitedir('$$($(BIN)/python $(SITE_PACKAGES))')" \
		> "$$($(RUNNERS_VENV)/bin/python $(SITE_PACKAGES))/main.pth"
	$(BIN)/python .ci/constraints.py gcp > $(RUNNERS_VENV)/constraints.txt
	$(RUNNERS_VENV)/bin/python -m pip install --quiet -r $< -c $(RUNNERS_VENV)/constraints.txt
	touch $@

# Prism is built at the installed SDK's version, without debug data to shorten the build.
BEAM_VERSION := -c 'from importlib.metadata import version; print(version("apache-beam"))'
$(PRISM): $(VENV)/installed-test
	GOBIN=$(abspath $(@D)) timeout 900 go install -gcflags=all=-dwarf=false -ldflags='-s -w' \
		github.com/apache/beam/sdks/v2/go/cmd/prism@v$$($(BIN)/python $(BEAM_VERSION))
	touch $@

include $(wildcard .ci/*.mk)
