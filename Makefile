PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet

.PHONY: demo test test-long lint test-cluster test-system coverage docs reference examples figures benchmark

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

# Compiled kernels are not traced, so their lines count as missed.
coverage: $(VENV)/.dev
	$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest -q -n auto --maxprocesses 8 --dist worksteal
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage html --quiet --directory build/coverage
	$(BIN)/coverage report

# Any warning fails, and so does a link to a missing page, heading, picture or file.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -E -W --keep-going -c docs -d build/doctrees . build/site
	@echo "The manual is in build/site/index.html."

reference: $(VENV)/.run
	$(BIN)/python docs/tools/reference.py

examples: $(VENV)/.run
	$(BIN)/python docs/tools/examples.py

figures: $(VENV)/.run
	$(BIN)/python docs/tools/figures.py

benchmark: $(VENV)/.run
	$(BIN)/python benchmarks/released.py
	$(BIN)/python benchmarks/speed.py

$(VENV)/.run: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(PIP) -e '.[mpich]'
	touch $@

$(VENV)/.docs: $(VENV)/.run
	$(PIP) -e '.[mpich,docs]'
	touch $@

$(VENV)/.dev: $(VENV)/.run
	$(PIP) -e '.[mpich,dev]'
	$(PIP) --only-binary pgcore 'pygimli>=1.5.4' || echo "pyGIMLi does not install here, so its tests will be skipped"
	touch $@
