PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt

.PHONY: demo test test-slow test-all lint docs benchmarks

demo: .venv/.product
	$(BIN)/riskalloc demo

test: .venv/.test
	$(BIN)/pytest -n auto --dist worksteal -m "not slow"

test-slow: .venv/.test
	$(BIN)/pytest -n auto --dist worksteal -m "slow and not exhaustive"

test-all: .venv/.test
	$(BIN)/pytest -n auto --dist worksteal

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/basedpyright

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --builder html docs build/manual
	@echo "Open build/manual/index.html"

benchmarks: .venv/.benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("riskalloc needs Python 3.11 or later: set PYTHON." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	@touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[test,cluster,s3]"
	@touch $@ .venv/.product

.venv/.benchmarks: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[benchmarks,test,s3]"
	@touch $@ .venv/.product

.venv/.lint: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[lint,cluster,s3]"
	@touch $@ .venv/.product

.venv/.docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e ".[docs]"
	@touch $@ .venv/.product
