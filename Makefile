PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint install

demo: install  ## Validate BCRAT on a simulated cohort. ARGS="--engine local" needs no Java.
	@$(BIN)/riskspark demo $(ARGS)

test: install  ## ARGS="-m 'not spark'" runs the quick tests alone.
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("riskspark needs Python 3.11 or later: make PYTHON=python3.11")'
	@echo "Installing riskspark and Spark into .venv (a few minutes, once) ..."
	@$(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable ".[spark,dev]"
	@touch $@
