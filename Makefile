# Each command runs in a virtual environment that it makes from the tested versions.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONSTRAINTS ?= constraints.txt
# Few of the installed modules are ever imported, so each is compiled at its first use, and kept.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint $(CONSTRAINTS)
LOWEST_VENV ?= .venv-lowest

.PHONY: demo test test-quick test-gpu test-frameworks test-lowest lint docs bench

demo: $(VENV)/examples.stamp
	$(BIN)/python examples/karate.py

test: $(VENV)/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 \
		--dist loadfile --no-loadscope-reorder $(ONLY)

test-quick:
	$(MAKE) test ONLY="-m 'not slow' $(ONLY)"

test-gpu: $(VENV)/dev.stamp
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet --device cuda --numprocesses auto \
		--maxprocesses 14 $(ONLY)

test-frameworks: $(VENV)/frameworks.stamp
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --quiet tests/frameworks

test-lowest: $(LOWEST_VENV)/lowest.txt
	$(MAKE) test VENV=$(LOWEST_VENV) CONSTRAINTS=$<

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/dev.stamp
	$(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/dev.stamp
	$(BIN)/python -m benchmarks $(ONLY)

$(VENV)/examples.stamp: setup.cfg $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable '.[examples]'
	touch $@

$(VENV)/dev.stamp: $(VENV)/examples.stamp
	$(INSTALL) --editable '.[examples,benchmarks,dev]'
	touch $@

$(VENV)/frameworks.stamp: $(VENV)/dev.stamp
	$(INSTALL) --editable '.[frameworks]'
	touch $@

# Each lower bound of setup.cfg as an exact version. pip chooses the rest to suit them.
$(LOWEST_VENV)/lowest.txt: setup.cfg
	mkdir -p $(@D)
	sed -n 's/^  *\([[:alnum:]_.-]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg > $@
