PYTHON ?= python3
PYTHON_3_11 ?= python3.11
PYTHON_3_13 ?= python3.13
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

# Every case of every test, the tests again under other rounding, and the long versions of the generated ones.
fuzz: .venv/.dev
	CVXDRO_THOROUGH=1 $(BIN)/pytest -q -n 2
	set -e; for seed in 0 1 2; do CVXDRO_PERTURB=$$seed $(BIN)/python -m pytest -q -n 2 -p tests.perturbed; done
	printf '%s\n' "tests.generated 0 9999" "tests.generated 10000 19999" "tests.edges 0 4999" "tests.edges 5000 9999" \
	  "tests.generated_sets 0 499" "tests.stages.generated 0 299" | xargs -P 2 -L 1 $(BIN)/python -m

# The tests on the lowest version of every dependency, and on the newest. Several of the lowest
# predate Python 3.13, so there only CVXPY is held back.
versions:
	$(call test_with,$(PYTHON_3_11),$(LOWEST))
	$(call test_with,$(PYTHON_3_11),)
	$(call test_with,$(PYTHON_3_13),$(filter cvxpy==%,$(LOWEST)))
	$(call test_with,$(PYTHON_3_13),)

# The lower bounds in pyproject.toml, as pins.
LOWEST = $(or $(shell $(PYTHON_3_11) -c 'import tomllib; \
  project = tomllib.load(open("pyproject.toml", "rb"))["project"]; \
  extras = project["optional-dependencies"]; \
  print(*(line.replace(">=", "==") for line in project["dependencies"] + extras["plot"] + extras["pandas"]))'), \
  $(error Could not read the lower bounds in pyproject.toml with $(PYTHON_3_11)))

# The tests in a new environment of the interpreter $(1), with the pins $(2).
define test_with
$(1) -m venv --clear .venv-versions
.venv-versions/bin/$(INSTALL) $(2) -e ".[test]"
.venv-versions/bin/python -c "import cvxpy, sys; print(sys.version, 'CVXPY', cvxpy.__version__)"
.venv-versions/bin/pytest -q -n 2
endef

# All of docs/benchmarks.md, or some of it: make bench SECTIONS="field portfolio"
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
