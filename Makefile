# Each target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs bench platforms

demo: $(VENV)/.has-examples
	$(BIN)/python examples/co2.py demo

# The tests run in one process for each core, so BLAS must not start threads as well.
test: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist loadfile $(ARGS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src
	$(BIN)/lint-imports
	$(BIN)/python tools/house_rules.py

docs: $(VENV)/.has-dev
	$(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

platforms:
	PYTHON=$(PYTHON) tools/platforms.sh $(or $(ARGS),lowest newest windows arm)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
