PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test lint

demo: $(READY)
	@printf '\n== A story from nothing\n'
	@$(BIN)/klflow generate --seed 0
	@printf '\n== Continuing "Once upon a time, there was a"\n'
	@$(BIN)/klflow generate "Once upon a time, there was a" --max-new-tokens 64 --seed 0
	@printf '\n== Filling "Tom lost his <mask>. He was very <mask>."\n'
	@$(BIN)/klflow generate "Tom lost his <mask>. He was very <mask>." -n 3 --seed 0

test: $(READY)
	$(BIN)/pytest -n 2 --dist loadgroup

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev,demo,eval,peft,serve,langchain,harness]"
	touch $@
