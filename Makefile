PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-oldest lint docs

demo: .venv/installed
	$(BIN)/python run_study.py --scenario nested --replicates 3 --results results/demo

test: .venv/installed
	$(BIN)/python -m pytest -q -n auto

# Needs Python 3.11, for which the oldest versions have wheels.
test-oldest:
	$(PYTHON) -m venv --clear build/oldest
	sed -n -e '/^dependencies/,/^]/s/^ *"\(.*\)>=\([0-9.]*\).*/\1==\2/p' \
		-e 's/^cluster = ."\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > build/oldest/versions.txt
	build/oldest/bin/python -m pip install --quiet --constraint build/oldest/versions.txt --editable ".[cluster,test]"
	build/oldest/bin/python -m pytest -q -n auto

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed
	$(BIN)/mkdocs build --strict

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
