PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test long-test docs scoreboard browser-test kernel-test gpu-check lint wheel-check lowest-check

demo: .venv/installed
	$(BIN)/torchperf demo

test: .venv/installed-dev
	$(PYTEST) -m 'not long'

long-test: .venv/installed-dev
	$(PYTEST) -m long

docs: .venv/installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

scoreboard: .venv/installed-dev
	$(BIN)/python experiments/scoreboard.py --figure docs/figures/regret.png

browser-test: .venv/installed-browser
	$(BIN)/python -m pytest tests/browser.py

kernel-test: .venv/installed-dev .venv/triton
	PYTHONPATH=.venv/triton TRITON_INTERPRET=1 $(BIN)/python -m pytest tests/kernel/interpreted.py
	PYTHONPATH=.venv/triton $(BIN)/python -m pytest --numprocesses 2 tests/kernel/compiled.py

# On the Python at hand, with nothing installed.
gpu-check:
	PYTHONPATH=.:$$PYTHONPATH $(PYTHON) experiments/gpu_check.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: .venv/installed-dev
	bash .ci/wheel-check

lowest-check:
	PYTHON=$(PYTHON) bash .ci/lowest-check

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable .
	touch $@

# Apart from the other packages, so that all other tests run without it.
.venv/triton: | $(BIN)/python
	$(PIP) --no-deps --target $@ 'triton==3.9.*'

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/python
	$(PIP) --editable '.[$*]'
	touch $@
