# Each command runs in a virtual environment that it makes from the tested versions.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint docs bench

demo: $(VENV)/examples.stamp
	$(BIN)/python examples/karate.py

test: $(VENV)/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/dev.stamp
	$(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/dev.stamp
	$(BIN)/python -m benchmarks $(ONLY)

$(VENV)/examples.stamp: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable '.[examples]'
	touch $@

$(VENV)/dev.stamp: $(VENV)/examples.stamp
	$(INSTALL) --editable '.[examples,benchmarks,dev]'
	touch $@
