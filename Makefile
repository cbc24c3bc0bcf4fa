# `make demo` and `make test` need only Python 3.11 to 3.14. They install into .venv.
PYTHON ?= $(shell for p in python3 python3.14 python3.13 python3.12 python3.11 python; do \
	$$p -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15))' 2>/dev/null && echo $$p && break; done)
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4
DEMO := simbench-village -s fragmented -s sequential -s envelope -s exact

.PHONY: demo test test-slow lint docs benchmark clean

demo: $(VENV)/installed
	@mkdir -p runs
	@out=$$(mktemp -d runs/demo-XXXXXX) && \
		$(BIN)/flexrelay compare $(DEMO) --out $$out && $(BIN)/flexrelay report $$out

test: lint
	$(PYTEST) -m 'not slow'

test-slow: $(VENV)/installed-dev
	$(PYTEST) -m slow

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

# A broken link is a warning, and a warning fails the build.
docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/manual
	@echo "The manual is at build/manual/index.html"

# The peers get an environment of their own, as highspy cannot always share a process with OR-Tools.
# pandapower is slower without numba.
benchmark: $(VENV)/installed-dev
	$(INSTALL) numba opendssdirect.py
	test -e $(VENV)/peers/installed || { $(PYTHON) -m venv $(VENV)/peers && \
		$(VENV)/peers/bin/pip install --quiet pypsa highspy helics && touch $(VENV)/peers/installed; }
	$(BIN)/python benchmarks/run.py $(VENV)/peers/bin/python $(addprefix --only ,$(ONLY))

$(VENV)/made:
	@test -n "$(PYTHON)" || { echo "flexrelay needs Python 3.11 to 3.14; try: make PYTHON=/path/to/python"; exit 1; }
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/installed: pyproject.toml | $(VENV)/made
	@echo "Installing flexrelay and its libraries, which takes a minute or two the first time."
	$(INSTALL) --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(VENV)/made
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/installed

clean:
	rm -rf $(VENV) build dist *.egg-info .import_linter_cache .pytest_cache .ruff_cache
