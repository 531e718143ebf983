# Each target makes .venv when it is missing, and installs what it needs.
#   make train ARGS="env=pendulum h=5"     make test ARGS="-k mirror"     make quick     make lint     make docs
# The python3 of macOS is too old, so the first that fits is taken.
FITS := 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))'
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11; do $$p -c $(FITS) 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin
# Only what is imported gets compiled, and then once: tests start many interpreters.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --no-compile -c constraints.txt -e

.PHONY: train test quick lint docs

train: .venv/.installed
	$(BIN)/python train.py $(ARGS)

# A thread that spins while it waits takes the core from the one that it waits for.
test: .venv/.installed-test
	OMP_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# About a minute on two cores: the mathematics, settings, spaces, the folder, and tiny runs of each driver.
QUICK := agent collector config design equations features finite_envs folder formats journal layouts \
	logs_arrays logs_saving logs_tables lookahead make masks mirror monitor policy reductions replay spaces state \
	tabular theory train transitions world wrappers
quick:
	$(MAKE) test ARGS="$(QUICK:%=tests/test_%.py)"

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed-test
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/docs

# pip comes last when an environment is made, so a half-made one is made again.
$(BIN)/pip:
	$(or $(PYTHON),$(error Install Python 3.11 to 3.13, or give its path as PYTHON=)) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/.installed-test: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) ".[test]"
	touch .venv/.installed $@
