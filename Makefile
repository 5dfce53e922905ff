# Each target does its own set-up, in .venv. PYTHON must be 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
FLOORS := .venv/floors
# These call on every dependency, and leave out the long statistical tests.
QUICK ?= tests/abm_models tests/polyabm/results tests/polyabm/cli/test_model_file.py \
	tests/polyabm/cli/test_sample.py tests/polyabm/cli/test_check.py tests/polyabm/sampler/test_starts.py

.PHONY: demo test lint floors

demo: .venv/.installed
	$(BIN)/polyabm demo --out demo

test: .venv/.installed-test
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The quick tests, with the oldest version that pyproject.toml allows of each dependency. Use Python 3.11.
floors: $(FLOORS)/.installed
	$(FLOORS)/bin/python -m pytest -q $(QUICK)

$(FLOORS)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(FLOORS)
	grep -oE '"[a-z0-9]+(\[[a-z]+\])?>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/' \
		| grep -v '^setuptools' > $(FLOORS)/floors.txt
	$(FLOORS)/bin/python -m pip install --quiet --no-compile --constraint $(FLOORS)/floors.txt \
		--editable ".[cluster,gis,mesa]" arviz pytest
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@ .venv/.installed
