PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCHMARKS := waiting fitting members models scale

.PHONY: demo test test-thorough lint docs benchmarks

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/pytest -n 2 -q -m "not thorough"

test-thorough: $(VENV)/.test
	NCJAX_TEST_OPTIMISED=1 $(BIN)/pytest -n 2 -q

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy ncjax

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/.test
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
