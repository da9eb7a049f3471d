PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m uv pip install --quiet --compile-bytecode

.PHONY: run test lint validate paper benchmark

run: .venv/.package
	$(BIN)/python scripts/run_limit.py configs/sys.yaml

test: .venv/.dev
	$(BIN)/python -m pytest -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

validate: .venv/.dev
	$(BIN)/python -m pytest -m validation -s

paper: .venv/.package
	$(BIN)/python scripts/reproduce_paper.py

benchmark: .venv/.dev .venv-root/.root .venv-jax/.jax
	$(BIN)/python benchmarks/compare.py --root-python .venv-root/bin/python
	$(BIN)/python benchmarks/scan.py
	$(BIN)/python benchmarks/published.py --jax-python .venv-jax/bin/python

.venv/.uv:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	touch $@

.venv/.package: .venv/.uv pyproject.toml
	$(INSTALL) --python $(BIN)/python -e .
	touch $@

.venv/.dev: .venv/.package
	$(INSTALL) --python $(BIN)/python -e '.[dev]'
	touch $@

# ROOT brings its own LLVM, so it gets an environment of its own.
.venv-root/.root: .venv/.uv
	$(PYTHON) -m venv .venv-root
	$(INSTALL) --python .venv-root/bin/python --prerelease allow root numpy
	touch $@

.venv-jax/.jax: .venv/.uv
	$(PYTHON) -m venv .venv-jax
	$(INSTALL) --python .venv-jax/bin/python 'pyhf[jax]>=0.7.6,<0.8'
	touch $@
