PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CUDA ?= $(VENV)/cuda
READY := $(VENV)/.installed

.PHONY: demo test test-thorough test-slow test-gpu-compile docs lint format benchmarks setup clean

demo: $(READY)
	$(BIN)/jaxcc mortality jaxcc/io/simulated_ages.csv --plot demo.png

test: $(READY)
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

test-thorough: $(READY)
	$(BIN)/python -m pytest -m "thorough and not slow" -n auto --maxprocesses 4 --dist loadfile

test-slow: $(READY)
	$(BIN)/python -m pytest -m slow -n auto --maxprocesses 4

# JAX's CUDA plugin goes in a folder of its own, where nothing else loads it. It needs Linux.
test-gpu-compile: $(READY)
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)"); \
	test -d $(CUDA)/jax_cuda12_pjrt-$$version.dist-info || $(BIN)/python -m pip install --quiet \
		--upgrade --no-deps --target $(CUDA) jax-cuda12-plugin==$$version \
		jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12
	JAX_PLATFORMS=cpu PYTHONPATH=$(abspath $(CUDA)) $(BIN)/python -m pytest -m gpu_compile -s

# The tutorials are run first, so the site never shows stale output.
docs: $(READY)
	$(BIN)/python -m manual
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(READY)
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

benchmarks: $(READY)
	$(BIN)/python -m benchmarks

setup: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e ".[dev,docs]"
	touch $@

clean:
	rm -rf $(VENV) build dist site *.egg-info demo.png
