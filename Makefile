# Each target makes its own virtual environment. PYTHON picks the interpreter, and ARGS is passed on.
PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
BIN := $(VENV)/bin

.PHONY: run test test-cuda lint bench launches docs figures wheel
.PRECIOUS: $(VENV)/.has-%

run: $(VENV)/.has-experiments
	$(BIN)/python -m experiments $(ARGS)

# The slow tests run with ARGS="-m thorough", and all with ARGS="-m ''".
test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 8 --dist worksteal -m 'not thorough' $(ARGS)

# Compiles for a GPU, without one. JAX's CUDA plugin may hold JAX back, so it gets its own environment.
test-cuda:
	$(MAKE) $(VENV)-cuda/.has-cuda-compiler test VENV=$(VENV)-cuda ARGS="-m '' tests/backend/test_gpu.py -k H100"

lint: $(VENV)/.has-lint $(VENV)/.has-experiments
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# With an NVIDIA GPU, it installs JAX's CUDA build first.
bench: $(VENV)/.has-bench $(if $(shell nvidia-smi -L 2>/dev/null | grep ^GPU),$(VENV)/.has-cuda)
	$(BIN)/python -m benchmarks $(ARGS)

launches: $(VENV)/.has-bench $(VENV)/.has-cuda-compiler
	$(BIN)/python -m benchmarks.launches $(ARGS)

docs: $(VENV)/.has-docs
	$(BIN)/python -m mkdocs build $(ARGS)

figures: $(VENV)/.has-experiments
	$(BIN)/python -m docs.tools.figures $(ARGS)

wheel: $(BIN)/python
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
