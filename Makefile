# Each target installs what it needs into .venv, and again when pyproject.toml changes.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-long lint notebooks bench suites bench-training bench-rates bench-new-data docs
.PRECIOUS: $(VENV)/.%

demo: $(VENV)/.examples
	$(BIN)/python -m constrax.demo

test: $(VENV)/.test
	$(PYTEST) -m "not long"

test-long: $(VENV)/.test
	$(PYTEST) -m long

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/execute.py $(ARGS)

bench: $(VENV)/.bench $(VENV)/.pinet
	$(BIN)/python -m benchmarks $(ARGS)

suites: $(VENV)/.bench
	$(BIN)/python -m benchmarks.suites $(ARGS)

bench-training: $(VENV)/.bench
	$(BIN)/python -m benchmarks.training $(ARGS)

bench-rates: $(VENV)/.bench
	$(BIN)/python -m benchmarks.rates

bench-new-data: $(VENV)/.bench
	$(BIN)/python -m benchmarks.new_data $(ARGS)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Its layer needs few of the many packages that it declares.
$(VENV)/.pinet: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps pinet-hcnn
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
