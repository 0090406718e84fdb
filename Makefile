PYTHON ?= python3
BIN := .venv/bin
PATHS ?= all
BENCHMARKS ?= all
# The extra that suits an NVIDIA driver, if there is one.
CUDA ?= $(shell nvidia-smi --query-gpu=driver_version --format=csv,noheader 2>/dev/null \
	| awk 'NR == 1 && $$1 + 0 > 0 { print ($$1 + 0 >= 580 ? "cuda13" : "cuda12") }')

.PHONY: run test test-slow lint bench gpu-check reproduce docs

run: .venv/.has-base
	$(BIN)/jaxdyn analyse crypsis.NoChoice --out results/crypsis.png

test: .venv/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile

test-slow: .venv/.has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist loadfile -m slow

lint: .venv/.has-lint .venv/.has-test .venv/.has-bench
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

bench: .venv/.has-bench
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
