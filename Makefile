PYTHON ?= python3
BIN := .venv/bin
PATHS ?= all
BENCHMARKS ?= all
# The extra that suits an NVIDIA driver, if there is one.
CUDA ?= $(shell nvidia-smi --query-gpu=driver_version --format=csv,noheader 2>/dev/null \
	| awk 'NR == 1 && $$1 + 0 > 0 { print ($$1 + 0 >= 580 ? "cuda13" : "cuda12") }')

# The tests of everything that touches JAX's internals, and where they run on the newest JAX.
INTERNALS := tests/core tests/kernels tests/sweeps/test_failures.py tests/evolution/test_users_code.py \
	tests/dynamics/test_forcing.py tests/integrate
NEWEST := .venv/newest
NEWEST_OPTIONS ?= -n auto --maxprocesses 4 --dist loadfile

.PHONY: run test test-slow test-newest lint bench gpu-check reproduce docs

run: .venv/.has-base
	$(BIN)/jaxdyn analyse crypsis.NoChoice --out results/crypsis.png

test: .venv/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

# The tests of a file share compiled code, so they go to one worker. Each guide has its own process, and can go to any.
test-slow: .venv/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m slow --ignore tests/test_docs.py
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m slow tests/test_docs.py

test-newest:
	.ci/newest-venv $(NEWEST)
	@if [ -x $(NEWEST)/bin/python ]; then \
		$(NEWEST)/bin/python -m pip install -q --upgrade --upgrade-strategy eager -e ".[test]" \
		&& $(NEWEST)/bin/python -c "import jax; print('JAX', jax.__version__)" \
		&& $(NEWEST)/bin/python -m pytest -q $(NEWEST_OPTIONS) $(INTERNALS); \
	else \
		echo "The newest JAX is not tested: it needs Python 3.13 or later, or micromamba to fetch one."; \
	fi

lint: .venv/.has-lint .venv/.has-test .venv/.has-bench
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

# heyoka has wheels for only some systems, and its rows are left out on the others.
bench: .venv/.has-bench
	-$(BIN)/python -m pip install -q --only-binary :all: heyoka
	$(BIN)/python -m experiments.benchmarks

gpu-check: .venv/.has-bench
	$(if $(CUDA),$(MAKE) .venv/.has-$(CUDA))
	$(BIN)/python -m experiments.gpu_check --paths $(PATHS) --benchmarks $(BENCHMARKS)

reproduce: .venv/.has-base
	$(BIN)/python -m experiments

docs: .venv/.has-docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
