# Needs only Python 3.11 or later. Pass arguments with ARGS, as in: make demo ARGS=overvoltage
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench campaign

demo: ARGS ?= solar-noon
demo: $(VENV)/.sim
	@$(BIN)/voltmesh demo $(ARGS)

# Many tests wait on real processes, so three workers pay even on two cores.
test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 3 --dist worksteal $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

bench: $(VENV)/.dev $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

campaign: $(VENV)/.dev
	$(BIN)/python -m tests.campaign $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.sim $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	@echo "Installing voltmesh[$*] into $(VENV)" >&2
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[$*]' >&2
	@touch $@
