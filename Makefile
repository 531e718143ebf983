# Each target makes .venv when it is missing, and installs what it needs.
#   make train ARGS="env=pendulum h=5"     make test ARGS="-k mirror"     make lint
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt -e

.PHONY: train test lint

train: .venv/.installed
	$(BIN)/python train.py $(ARGS)

test: .venv/.installed-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 $(ARGS)

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# pip comes last when an environment is made, so a half-made one is made again.
$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/.installed-test: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) ".[test]"
	touch .venv/.installed $@
