PYTHON ?= python3
CONFIG ?= configs/demo.yaml
DATA ?=
ARGS ?=
BIN := .venv/bin

.PHONY: train test bench

train: .venv/.train
	$(BIN)/python train.py --config "$(CONFIG)" $(if $(DATA),--data.path "$(DATA)") $(ARGS)

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

bench: .venv/.bench
	$(BIN)/python benchmarks/run.py $(ARGS)

.venv/.torch:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install torch==2.13.0 numpy setuptools wheel
	touch $@

.venv/.torchsort: .venv/.torch
	$(BIN)/python scripts/install_torchsort.py
	touch $@

.venv/.train: pyproject.toml .venv/.torchsort
	$(BIN)/pip install -e .
	touch $@

.venv/.test .venv/.bench: .venv/.%: pyproject.toml .venv/.torchsort
	$(BIN)/pip install -e ".[$*]"
	touch $@ .venv/.train
