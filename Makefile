# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
NEWEST_PYTHON ?= $(or $(shell python3.13 -c 'import sys; print(sys.executable)' 2>/dev/null),\
	$(VENV)-python/bin/python)
# Dependencies are installed without bytecode, so their first import must be free to write it.
export PYTHONDONTWRITEBYTECODE :=
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: test test-slow test-all test-jax test-oldest test-newest demo lint benchmarks

test: $(VENV)/test.stamp
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/test.stamp
	$(PYTEST) -m slow

test-all: $(VENV)/test.stamp
	$(PYTEST)

test-jax: $(VENV)/base.stamp
	$(BIN)/python -m pip install --quiet --no-compile pytest pytest-xdist
	$(PYTEST) -m anyjax $$(grep -rl --include='test_*.py' mark.anyjax tests)

# On the jax that Colab pins, and on the newest, each in an environment of its own.
test-oldest:
	$(MAKE) test-jax VENV=$(VENV)-oldest PINS="jax==0.7.2 jaxlib==0.7.2"

test-newest: $(NEWEST_PYTHON)
	$(MAKE) test-jax VENV=$(VENV)-newest PYTHON=$(NEWEST_PYTHON) PINS="'jax>=0.12'"

$(VENV)-python/bin/python:
	micromamba create --quiet --yes --prefix $(abspath $(VENV)-python) -c conda-forge python=3.13

# DATA is a folder of outside files; see docs/benchmarks.md.
benchmarks: $(VENV)/base.stamp .venv-cuqi
	$(BIN)/python -m pip install --quiet --editable '.[rivals]'
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)")

# CUQIpy needs an older NumPy.
.venv-cuqi:
	$(PYTHON) -m venv $@
	$@/bin/python -m pip install --quiet cuqipy || { rm -r $@; false; }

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
	$(BIN)/python -m pip install --quiet --no-compile --editable . $(PINS)
	touch $@

$(VENV)/test.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[test]'
	touch $@ $(VENV)/base.stamp
