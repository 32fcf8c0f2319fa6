# Each target makes its own virtual environment. PYTHON picks the interpreter, and so the jax:
#   make test PYTHON=python3.13
PYTHON ?= python3
VERSION := $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
PROGRAMS ?= 2000
ENV = .venv-$(VERSION)
PYTEST = $(<D)/bin/pytest -q -n auto --dist worksteal

.PHONY: demo test test-slow test-tracing test-sample fuzz bench paper
.PRECIOUS: $(ENV)-%/installed

demo: $(ENV)-demo/installed
	$(<D)/bin/python examples/demo.py

test: $(ENV)-dev/installed
	$(<D)/bin/ruff check .
	$(<D)/bin/ruff format --check .
	$(<D)/bin/mypy
	$(PYTEST) -m "not slow"

test-slow: $(ENV)-dev/installed
	$(PYTEST) -m slow

test-tracing: $(ENV)-dev/installed
	$(PYTEST) -m "not slow" tests/tracing --ignore-glob='*/test_fields*'

# As users run it: with the compiler's optimisations on.
test-sample: $(ENV)-dev/installed
	XLA_FLAGS= $(PYTEST) -m "not slow" --sample 16

fuzz: $(ENV)-test/installed
	$(<D)/bin/python -m tests.fuzz $(PROGRAMS) $(SEED)

bench: $(ENV)-bench/installed
	$(<D)/bin/python -m benchmarks $(ONLY)

paper: $(ENV)-bench/installed
	$(<D)/bin/python -m benchmarks.paper

# An older wheel beats a newer source release: heyoka's needs its C++ library to build.
$(ENV)-%/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --prefer-binary --editable ".[$*]"
	touch $@
