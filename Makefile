PYTHON ?= python3
BIN := .venv/bin

# Installing skips byte-compiling, so Python must be free to cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-oldest lint docs notebooks

demo: .venv/.installed
	$(BIN)/tntf demo

test: .venv/.installed-test
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal --durations 10 --nbmake tests notebooks

# The same tests on the lower bounds of pyproject.toml, in an environment of their own.
test-oldest: .venv-oldest/.installed
	OMP_NUM_THREADS=1 .venv-oldest/bin/pytest -q -n 2 --dist worksteal tests

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-docs
	$(BIN)/mkdocs build --strict

# Runs the notebooks again, and stores their outputs.
notebooks: .venv/.installed-test
	$(BIN)/python notebooks/store.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -e .
	touch $@

.venv/.installed-test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -e ".[test]"
	touch $@ .venv/.installed

.venv/.installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile -e ".[docs]"
	touch $@ .venv/.installed

.venv-oldest/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > .venv-oldest/bounds.txt
	.venv-oldest/bin/pip install --quiet --no-compile --constraint .venv-oldest/bounds.txt -e ".[test]"
	touch $@
