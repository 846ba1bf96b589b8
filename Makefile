PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo gpu-check test lint

demo: $(READY)
	@$(BIN)/python examples/tour.py

gpu-check: $(READY)
	$(BIN)/python tools/gpu_check.py gpu-report.md

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadgroup

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev,demo,eval,serve,langchain,harness]"
	touch $@
