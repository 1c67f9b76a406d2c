PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# pip compiles what it installs, but not an editable package. Each process would do so again where
# it may not write bytecode.
BYTECODE := $(BIN)/python -m compileall -q mlmc_dist
SHRINK := import os, sys, PIL.Image; [PIL.Image.open(x).convert('RGB').quantize(64).save( \
	'docs/papers/' + os.path.basename(x), optimize=True) for x in sys.argv[1:]]

.PHONY: sweep test test-long test-slurm test-nodes test-wheel lint bench papers clean

sweep: $(VENV)/.installed  ## Inui's 128 estimators at full size; run it again to resume
	@$(BYTECODE)
	$(BIN)/mlmc-dist run inui-put --store runs/inui-put.zarr

test: $(VENV)/.dev
	@$(BYTECODE)
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test-long: $(VENV)/.dev  ## the slow checks that `make test` leaves out
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal -m long

test-slurm: $(VENV)/.dev  ## needs a one-node SLURM to itself, as .ci/run starts
	$(BIN)/python -m pip install --quiet --editable '.[dashboard]'
	MLMC_DIST_TEST_SLURM=1 $(BIN)/pytest -m "slurm or dashboard" tests/slurm tests/runtime

test-nodes: $(VENV)/.dev  ## needs a three-node SLURM to itself; see tests/slurm/test_nodes.py
	$(BIN)/pytest -m nodes tests/slurm

test-wheel:  ## the manual, notebooks and papers, from a wheel; PYTHON=python3.13 picks another
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; unset PYTHONPATH; \
	$(PYTHON) -m venv $$away/venv; \
	$$away/venv/bin/pip wheel --quiet --no-deps --wheel-dir $$away .; \
	$$away/venv/bin/pip install --quiet $$away/*.whl ipykernel nbclient pytest pytest-timeout; \
	mkdir $$away/tests; cp -R tests/manual $$away/tests; \
	cp -R README.md docs notebooks pyproject.toml $$away; \
	cd $$away; venv/bin/pytest tests/manual -m "" -k "not links"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev  ## beside the peers; needs the machine to itself
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python -m benchmarks.peers --write docs/benchmarks.md

papers: $(VENV)/.installed  ## all five at full size; rewrites docs/papers.md from its first paper on
	sed '/^## Inui/,$$d' docs/papers.md > docs/papers.new
	set -e; for paper in inui giles higham jain kingsberg; do \
		$(BIN)/mlmc-dist reproduce $$paper; \
		$(BIN)/python -c "$(SHRINK)" runs/papers/$$paper-figure-*.png; \
		{ sed 's|^\(!.*](\)|\1papers/|' runs/papers/$$paper.md; echo; } >> docs/papers.new; \
	done
	sed '$$d' docs/papers.new > docs/papers.md && rm docs/papers.new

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
