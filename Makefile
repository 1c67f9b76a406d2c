PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: sweep test test-slurm lint bench clean

sweep: $(VENV)/.installed  ## Inui's 128 estimators at full size; run it again to resume
	$(BIN)/mlmc-dist run inui-put --store runs/inui-put.zarr

test: $(VENV)/.dev
	$(BIN)/pytest

test-slurm: $(VENV)/.dev  ## needs a one-node SLURM to itself, as .ci/run starts
	$(BIN)/python -m pip install --quiet --editable '.[dashboard]'
	MLMC_DIST_TEST_SLURM=1 $(BIN)/pytest -m "slurm or dashboard" tests/slurm tests/runtime

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev  ## needs the machine to itself
	$(BIN)/python -m benchmarks.sweep
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.driver

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.installed
