# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: test test-defaults test-long test-full test-oldest test-docs demo bench docs lint

# The tests of a file share shapes, and only a worker that runs them all traces each shape once.
# The other targets have a few long files, which would leave workers idle.
test: $(VENV)/.has-test $(if $(TESTS),,test-defaults)
	$(PYTEST) --dist loadfile -m "not long and not full" $(TESTS)

# PLAIN_JAX=1 leaves out the settings of tests/conftest.py, so the code runs as it does for users.
test-defaults: $(VENV)/.has-test
	PLAIN_JAX=1 $(PYTEST) tests/defaults.py

test-long: $(VENV)/.has-test
	$(PYTEST) -m "long and not full" $(TESTS)

test-full: $(VENV)/.has-test
	$(PYTEST) -m full $(TESTS)

# Every `name>=version` among the dependencies is installed as `name==version`.
test-oldest: VENV := $(VENV)-oldest
test-oldest:
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet --disable-pip-version-check --editable . pytest hypothesis \
		$$($(VENV)/bin/python -m tests.oldest)
	$(VENV)/bin/python -m pytest -q tests/oldest.py

test-docs: $(VENV)/.has-test
	PLAIN_JAX=1 $(PYTEST) tests/manual.py tests/porting.py

demo: $(VENV)/.has-examples
	$(BIN)/python examples/palette.py $(IMAGES)

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(WORKLOADS)

docs: $(VENV)/.has-docs
	$(BIN)/python -m mkdocs build --strict

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python jaxmot

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

.PRECIOUS: $(VENV)/.has-%
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@
