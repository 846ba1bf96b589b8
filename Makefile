PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
OPENING := One day, a little fox found a shiny key.

.PHONY: demo gpu-check test lint

demo: $(READY)
	@printf '\n== Lanes, on the bundled lanes model: several sentences grow side by side\n'
	@$(BIN)/klflow generate "$(OPENING)" --model bundled-lanes --sampler lanes --seed 0 --count-calls
	@printf '\n== The paper'"'"'s flow, on the default model: all tokens of a block emerge together\n'
	@$(BIN)/klflow generate "$(OPENING)" --seed 0 --count-calls
	@printf '\n== Filling "Tom lost his <mask>. He was very <mask>."\n'
	@$(BIN)/klflow generate "Tom lost his <mask>. He was very <mask>." -n 3 --seed 0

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
