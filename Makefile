PYTHON ?= python3
PYTHON_3_11 ?= python3.11
PYTHON_3_13 ?= python3.13
OLDEST_CVXPY = 1.7.1
BIN = .venv/bin
SITE = $(BIN)/sphinx-build -q -E -W --keep-going -d build/doctrees docs build/html

# Python compiles the few modules that are imported, and keeps them. pip would compile all.
INSTALL = pip install -q --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test docs fuzz versions bench study

demo: .venv/.base
	$(BIN)/python examples/portfolio.py

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(SITE)
	$(BIN)/pytest -q -n 2

docs: .venv/.docs
	$(SITE)
	@echo Open build/html/index.html

# Every case of every test, and the long versions of the generated ones.
fuzz: .venv/.dev
	CVXDRO_THOROUGH=1 $(BIN)/pytest -q -n 2
	printf '%s\n' "tests.generated 0 9999" "tests.generated 10000 19999" "tests.generated_sets 0 499" \
	  "tests.stages.generated 0 299" | xargs -P 2 -L 1 $(BIN)/python -m

# The tests on the oldest and the newest CVXPY, under both Pythons.
versions:
	set -e; for python in $(PYTHON_3_11) $(PYTHON_3_13); do \
	  for cvxpy in cvxpy==$(OLDEST_CVXPY) cvxpy; do \
	    $$python -m venv --clear .venv-versions; \
	    .venv-versions/bin/$(INSTALL) "$$cvxpy" -e ".[test]"; \
	    .venv-versions/bin/python -c "import cvxpy, sys; print(sys.version, 'CVXPY', cvxpy.__version__)"; \
	    .venv-versions/bin/pytest -q -n 2; \
	  done; \
	done

# All of docs/benchmarks.md, or some of it: make bench SECTIONS="field targets"
bench: .venv/.bench
	$(BIN)/python -m benchmarks $(SECTIONS)

study: .venv/.dev
	$(BIN)/python examples/paper_study.py

.venv/.base: pyproject.toml | .venv
	$(BIN)/$(INSTALL) -e .
	touch $@

.venv/.dev .venv/.docs .venv/.bench: .venv/.%: pyproject.toml | .venv
	$(BIN)/$(INSTALL) -e ".[$*]"
	touch $@

.venv:
	$(PYTHON) -m venv $@
