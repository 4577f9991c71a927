PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

PYTEST := -m pytest -n auto --dist worksteal -q
# What leans most on other libraries' interfaces, and the examples of every public name.
QUICK := psijax $(addprefix tests/,_host/test_process.py _inputs/test_checks.py _inputs/test_host_arrays.py \
	_tables _xla/test_compilation.py agent/encoding bilinear/test_search.py cli/test_recommender_commands.py datasets/interactions \
	bilinear/test_index.py::test_it_equals_the_scores_of_the_explicit_rows datasets/test_download.py recommend/test_recommender.py sharding)

.PHONY: run docs test test-slow test-as-users test-all lint test-lowest test-lowest-quick test-newest

# The main job. Pass options as ARGS="--rank 20 --out results".
run: $(VENV)/.experiments
	$(BIN)/python -m experiments.online_classification $(ARGS)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

test: lint $(VENV)/.peers
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(VENV)/.peers
	$(BIN)/python $(PYTEST) -m slow

# The suite compiles without XLA's optimisations, which users have.
test-as-users: $(VENV)/.peers
	XLA_FLAGS= JAX_DISABLE_MOST_OPTIMIZATIONS=0 $(BIN)/python $(PYTEST) -m as_users

test-all: lint $(VENV)/.peers
	$(BIN)/python $(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Every dependency at its lower bound. The oldest NumPy needs Python 3.11 or 3.12.
test-lowest: $(VENV)-lowest/.installed
	$(VENV)-lowest/bin/python -m pip install --quiet --constraint $(VENV)-lowest/bounds.txt contextualbandits faiss-cpu vowpalwabbit
	$(VENV)-lowest/bin/python $(PYTEST)

test-lowest-quick: $(VENV)-lowest/.installed
	$(VENV)-lowest/bin/python $(PYTEST) $(QUICK)

$(VENV)-lowest/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > $(@D)/bounds.txt
	$(@D)/bin/python -m pip install --quiet --constraint $(@D)/bounds.txt --editable ".[test]"
	touch $@

# Today's newest of everything. An old Python would quietly get an old JAX.
test-newest:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12) and "the newest JAX needs Python 3.12 or later: try make test-newest PYTHON=python3.13")'
	$(PYTHON) -m venv --clear $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install --quiet --editable ".[test,peers]"
	$(VENV)-newest/bin/python $(PYTEST)

# A stamp for each extra, so that set-up runs again only when the dependencies change.
$(VENV)/.experiments $(VENV)/.dev $(VENV)/.docs: $(VENV)/.%: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "psijax needs Python 3.11 or later: try make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# contextualbandits is built from source. Without a C compiler its tests are skipped, except in CI.
$(VENV)/.peers: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable ".[peers]" || test -z "$$CI"
	touch $@
