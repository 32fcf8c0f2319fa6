# Each target makes its own virtual environment. PYTHON picks the interpreter, and so the jax:
#   make test PYTHON=python3.13
PYTHON ?= python3
VERSION := $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
PROGRAMS ?= 2000
SEARCH ?= programs kinetics slopes edits
CUDA ?= 13
ENV = .venv-$(VERSION)
PYTEST = $(<D)/bin/pytest -q -n auto --dist worksteal

.PHONY: demo docs test test-slow test-tracing test-sample test-backends coverage fuzz bench \
	gpu-bench gpu-check paper
.PRECIOUS: $(ENV)-%/installed

demo: $(ENV)-demo/installed
	$(<D)/bin/python examples/demo.py

docs: $(ENV)-docs/installed
	$(<D)/bin/mkdocs build
	@echo "Built in build/site. To read and search it, run: $(<D)/bin/mkdocs serve"

test: $(ENV)-dev/installed
	$(<D)/bin/ruff check .
	$(<D)/bin/ruff format --check .
	$(<D)/bin/mypy
	$(PYTEST) -m "not slow"

test-slow: $(ENV)-dev/installed
	$(PYTEST) -m slow

test-tracing: $(ENV)-dev/installed
	$(PYTEST) -m "not slow" tests/tracing tests/backends/test_cpu.py --ignore-glob='*/test_fields*'

# As users run it: with the compiler's optimisations on, and small gradients in forward mode.
test-sample: $(ENV)-dev/installed
	XLA_FLAGS= $(PYTEST) -m "not slow" --sample 16 --chosen

# The tests of what a solve promises, by the two programs that a GPU can get.
CONTRACT = $(patsubst %,tests/methods/test_%.py,methods taylor implicit rosenbrock) \
	$(patsubst %,tests/loop/test_%.py,saving events switches knots domain_edges mass doses poles) \
	$(patsubst %,tests/derivatives/test_%.py,derivatives adjoint) \
	tests/linalg/test_dense_lu.py tests/composition/test_auto.py tests/plan/test_handing_over.py \
	tests/backends/test_ensemble.py
test-backends: $(ENV)-dev/installed
	$(PYTEST) -m "not slow" --backend fused $(CONTRACT) $(if $(SAMPLE),--sample $(SAMPLE))
	$(PYTEST) -m "not slow" --backend gpu-loop $(CONTRACT) $(if $(SAMPLE),--sample $(SAMPLE))

# The lines that no test reaches, the slow ones included.
coverage: $(ENV)-dev/installed
	$(PYTEST) --cov

fuzz: $(ENV)-test/installed
	status=0; for search in $(SEARCH); do \
		$(<D)/bin/python -m tests.fuzz $$search $(PROGRAMS) $(SEED) || status=1; \
	done; exit $$status

bench: $(ENV)-bench/installed
	$(<D)/bin/python -m benchmarks $(ONLY)

gpu-bench: $(ENV)-gpu-bench/installed
	JAX_PLATFORMS=cpu $(<D)/bin/python -m benchmarks.gpu.compiled

gpu-check: $(ENV)-gpu-check/installed
	if command -v nvidia-smi >/dev/null; then $(<D)/bin/pip install --quiet "jax[cuda$(CUDA)]"; fi
	$(<D)/bin/python -m benchmarks.gpu.check $(MEMBERS)

paper: $(ENV)-bench/installed
	$(<D)/bin/python -m benchmarks.paper

# An older wheel beats a newer source release: heyoka's needs its C++ library to build.
$(ENV)-%/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --prefer-binary --editable ".[$*]"
	touch $@
