# `make test PYTHON=python3.13 VENV=.venv313` tests another Python beside the default one.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: run app test test-slow lint docs papers countries funding

run: $(VENV)/installed
	$(BIN)/hivjax run --country Uganda --out runs/uganda-cascade

app: $(VENV)/installed-app
	$(BIN)/hivjax serve runs --open

test: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -q -m 'not slow'

test-slow: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -q -m slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

papers: $(VENV)/installed
	$(BIN)/python -m experiments

countries: $(VENV)/installed
	$(BIN)/python -m calibration.countries

funding: $(VENV)/installed-benchmarks
	$(BIN)/python -m calibration.funding

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
