# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: test test-all demo lint

test: $(VENV)/test.stamp
	$(PYTEST) -m "not slow"

test-all: $(VENV)/test.stamp
	$(PYTEST)

demo: $(VENV)/base.stamp
	$(BIN)/spiremap demo --overwrite

lint: $(VENV)/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy spiremap

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("spiremap needs Python 3.11 or later: \
	try make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

# Not compiling every module of every dependency ahead of time shortens the first run.
$(VENV)/base.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/test.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[test]'
	touch $@ $(VENV)/base.stamp
