# Needs Python 3.11+ and make. Every target creates .venv when it is missing or out of date.
PYTHON ?= python3
PROFILE ?= quick
VENV = .venv
# The versions that may be installed. With `BOUNDS=` they are the newest.
BOUNDS = constraints.txt
TESTS = tests tuckerlab dashboards notebooks

BIN = $(VENV)/bin
# Two processes of one BLAS thread each: with more threads than cores, BLAS is many times slower.
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadscope

.PHONY: reproduce test check lint docs lab dashboard bounds

reproduce: $(VENV)/.has-core
	$(BIN)/tuckerlab reproduce --profile $(PROFILE) $(ARGS)

# nbval would take a notice of compiling, or of a font cache being built, for a changed output.
test: $(VENV)/.has-test
	$(BIN)/python -c 'import tuckerlab.plots, tuckerlab.kernels.compiled as kernels; \
		kernels.load(); kernels.load(is_complex=True)'
	$(PYTEST) $(TESTS) --nbval --nbval-current-env --nbval-sanitize-with tests/nbval.cfg $(ARGS)

check: lint
	$(PYTEST) --quiet -m "not slow and not browser" $(ARGS)

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# From scratch, since Sphinx does not repeat the warnings of a page that has not changed.
docs: $(VENV)/.has-docs
	rm -rf build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/docs
	$(BIN)/python .ci/check_site.py build/docs
	@echo "Open build/docs/index.html"

lab: $(VENV)/.has-lab
	$(BIN)/jupyter lab notebooks

dashboard: $(VENV)/.has-core
	$(BIN)/tuckerlab dashboard $(ARGS)

bounds:
	rm -rf build/newest
	$(MAKE) lint docs test VENV=build/newest BOUNDS=
	build/newest/bin/python .ci/bounds.py renew

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tuckerlab needs Python 3.11 or later: run make PYTHON=python3.13")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml $(BOUNDS) | $(BIN)/pip
	$(BIN)/python -m pip install --quiet $(BOUNDS:%=--constraint %) --editable ".$(if $(filter core,$*),,[$*])" \
		|| { echo "If your Python is too new for the tested versions, see docs/development/testing.md."; exit 1; }
	@touch $@
