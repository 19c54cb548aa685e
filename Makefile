PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet

.PHONY: demo test test-long lint test-cluster test-system benchmark

demo: $(VENV)/.run
	$(BIN)/mpiexec -n 2 $(BIN)/hpc-erto design jobs/field.toml -o results/demo --set design.bound=true --overwrite

# Many tests start the command, which is slow where Python is told to write no bytecode.
test: $(VENV)/.dev
	$(BIN)/python -m compileall -q hpc_erto
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

test-long: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m long

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The next two install Debian packages, as root or through sudo.
test-cluster: $(VENV)/.dev
	VENV=$(VENV) bash .ci/cluster

test-system: $(VENV)/.dev
	bash .ci/packages chromium
	$(PIP) pandas chardet importlib_resources
	$(PIP) --no-deps resipy reda || echo "ResIPy and reda do not install here, so their tests will be skipped"
	$(BIN)/python -m pytest -q -n 2 -m system

benchmark: $(VENV)/.run
	$(BIN)/python benchmarks/real.py
	$(BIN)/python benchmarks/speed.py

$(VENV)/.run: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(PIP) -e '.[mpich]'
	touch $@

$(VENV)/.dev: $(VENV)/.run
	$(PIP) -e '.[mpich,dev]'
	$(PIP) --only-binary pgcore -e '.[invert]' || echo "pyGIMLi does not install here, so its tests will be skipped"
	touch $@
