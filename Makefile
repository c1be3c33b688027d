# Needs Python 3.11+ and make. Every target creates .venv when it is missing or out of date.
PYTHON ?= python3
PROFILE ?= quick
BIN := .venv/bin

.PHONY: reproduce test lint lab dashboard

reproduce: .venv/.has-core
	$(BIN)/tuckerlab reproduce --profile $(PROFILE) $(ARGS)

# Two processes of one BLAS thread each: with more threads than cores, BLAS is many times slower.
test: .venv/.has-test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest tests tuckerlab notebooks \
		--numprocesses 2 --dist loadscope \
		--nbval --nbval-current-env --nbval-sanitize-with tests/nbval.cfg $(ARGS)

lint: .venv/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

lab: .venv/.has-lab
	$(BIN)/jupyter lab notebooks

dashboard: .venv/.has-core
	$(BIN)/tuckerlab dashboard $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tuckerlab needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
