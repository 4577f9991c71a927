PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint

# The main job. Pass options as ARGS="--rank 20 --out results".
run: $(VENV)/.experiments
	$(BIN)/python -m experiments.online_classification $(ARGS)

test: lint $(VENV)/.peers
	$(BIN)/pytest -n auto --dist worksteal -q

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A stamp for each extra, so that set-up runs again only when the dependencies change.
$(VENV)/.experiments $(VENV)/.dev: $(VENV)/.%: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "psijax needs Python 3.11 or later: try make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# contextualbandits is built from source. Without a C compiler its tests are skipped, except in CI.
$(VENV)/.peers: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable ".[peers]" || test -z "$$CI"
	touch $@
