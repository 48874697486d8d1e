PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Compiling every module to bytecode would take most of an installation's time.
INSTALL := pip install -q --no-compile
# So a module is compiled when it is first imported, and that is kept.
unexport PYTHONDONTWRITEBYTECODE
BENCHMARKS := waiting fitting methods training sums models regressor own_model curves garch scale maxima forecasts coverage
GPU_JAX := 0.10.2

.PHONY: demo test test-thorough check-gpu lint docs pictures benchmarks

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

# It starts with no stored programs, so that its count of them can be compared from run to run.
test: $(VENV)/.test
	rm -rf .pytest_cache/programs
	$(BIN)/pytest -n 2 -q -m "not thorough" $(PYTEST_FLAGS)

test-thorough: $(VENV)/.test
	$(BIN)/pytest -n 2 -q -m thorough $(PYTEST_FLAGS)

check-gpu: .venv-gpu/.compiler
	.venv-gpu/bin/python -m benchmarks.gpu_memory

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy ncjax _ncjax_command.py

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

pictures: $(VENV)/.test
	$(BIN)/python examples/why.py docs/why.png
	$(BIN)/python examples/paper_figures.py docs/paper_figures.png
	$(BIN)/python -m tests.ecosystem.pages

benchmarks: $(VENV)/.test
	for name in $(BENCHMARKS); do $(BIN)/python -m benchmarks.$$name || exit 1; done

# XLA's GPU compiler, without CUDA's libraries. The plugin must be of jaxlib's own version.
.venv-gpu/.compiler: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/$(INSTALL) -e . $(addsuffix ==$(GPU_JAX),jax jaxlib jax-cuda13-plugin jax-cuda13-pjrt) nvidia-cuda-nvcc
	touch $@

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/$(INSTALL) -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.core
	$(BIN)/$(INSTALL) -e ".[$*]"
	touch $@
