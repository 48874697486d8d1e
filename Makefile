PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCHMARKS := waiting fitting members sums models garch scale maxima forecasts coverage
GPU_JAX := 0.10.2
# XLA may hurry through these folders' tests, but for those of accuracy. The others run many fits.
MOSTLY_COMPILING := tests/laws tests/eager tests/ecosystem
ACCURACY := accuracy.py or test_fast_paths
# .ci/run may add a clause to the choice of their other tests.
NARROWED :=

.PHONY: demo test test-thorough check-gpu lint docs pictures benchmarks

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/pytest -n 2 -q -m "not thorough" $(PYTEST_FLAGS)

test-thorough: $(VENV)/.test
	$(BIN)/pytest -n 2 -q -k "thorough and not ($(ACCURACY)) $(NARROWED)" $(MOSTLY_COMPILING)
	NCJAX_TEST_OPTIMISED=1 $(BIN)/pytest -n 2 -q -k "$(ACCURACY)" $(MOSTLY_COMPILING)
	NCJAX_TEST_OPTIMISED=1 $(BIN)/pytest -n 2 -q -m thorough $(addprefix --ignore=,$(MOSTLY_COMPILING))

check-gpu: .venv-gpu/.compiler
	.venv-gpu/bin/python -m benchmarks.gpu_memory

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy ncjax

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
	.venv-gpu/bin/pip install -q -e . $(addsuffix ==$(GPU_JAX),jax jaxlib jax-cuda13-plugin jax-cuda13-pjrt) nvidia-cuda-nvcc
	touch $@

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.core
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
