PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-oldest bench docs docs-examples lint install cluster-start cluster-stop

demo: install  ## Validate BCRAT on a simulated cohort. ARGS="--engine local" needs no Java.
	@$(BIN)/riskspark demo $(ARGS)

test: install  ## ARGS="-m 'not spark'" runs the quick tests alone.
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder $(ARGS)

test-slow: install  ## What is too long for CI; docs/development.md lists it.
	OMP_NUM_THREADS=1 $(BIN)/pytest --slow $(ARGS)

test-oldest:  ## The tests, on the oldest supported versions.
	$(MAKE) test VENV=.venv-oldest CONSTRAINTS=constraints-oldest.txt

bench: install  ## Time it beside R, NumPy and Spark's floor. ARGS names some lines; see docs/speed.md.
	OMP_NUM_THREADS=1 $(BIN)/python benchmarks/bench.py $(ARGS)

docs: install  ## Build the manual into site/. A broken link fails it.
	$(BIN)/python scripts/make_reference.py
	$(BIN)/mkdocs build --strict
	@echo "The manual is site/index.html"

docs-examples: install  ## Run the manual's examples, and refresh their printed output and figures.
	$(BIN)/python scripts/manual_examples.py

cluster-start: install  ## A standalone cluster and a Spark Connect server, on 127.0.0.1.
	@$(BIN)/python scripts/cluster.py start

cluster-stop: install
	@$(BIN)/python scripts/cluster.py stop

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml $(CONSTRAINTS)
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("riskspark needs Python 3.11 or later: make PYTHON=python3.11")'
	@echo "Installing riskspark and Spark into $(VENV) (a few minutes, once) ..."
	@$(PYTHON) -m venv $(VENV)
	@$(BIN)/pip install --quiet --disable-pip-version-check --constraint $(CONSTRAINTS) --editable ".[spark,connect,dev,docs]"
	@touch $@
