PYTHON ?= python3
# On Linux, PyPI's torch is a CUDA build of several GB. Without a GPU, first install PyTorch's CPU build:
#   python3 -m venv .venv && .venv/bin/pip install torch --index-url https://download.pytorch.org/whl/cpu
TORCH ?= torch
BIN := .venv/bin
PIP := $(BIN)/pip

.PHONY: demo test lint docs notebooks

demo: .venv/installed
	$(BIN)/hsde fit --config configs/demo.yaml

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-dev
	$(BIN)/sphinx-build -q --fail-on-warning --keep-going --fresh-env -c docs . build/docs

notebooks: .venv/installed-dev
	$(BIN)/python notebooks/renew.py

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) install "$(TORCH)" -e .
	touch $@

.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) install "$(TORCH)" -e ".[dev]"
	touch .venv/installed $@
