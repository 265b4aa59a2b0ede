PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal
QUICK := $(addprefix tests/method/test_,criteria.py saddlepoint.py training_free.py) \
	tests/rules/test_rule.py tests/baselines tests/io/recordings tests/test_api.py tests/test_plot.py

# The test tools are installed without bytecode, which each process would otherwise compile anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test slow quick lint docs table bench accelerators gpu tpu notebooks

demo: $(VENV)/.core
	$(BIN)/mtjax demo

test: $(VENV)/.dev
	$(MAKE) -j 2 lint docs
	$(PYTEST) -m "not slow"

slow: $(VENV)/.dev
	$(PYTEST) -m slow

quick: $(VENV)/.dev
	$(BIN)/ruff check .
	$(PYTEST) -m "not slow" $(QUICK)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict --quiet

table: $(VENV)/.bench
	$(BIN)/python benchmarks/table.py

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/transformed.py
	$(BIN)/python benchmarks/waiting.py
	$(BIN)/python benchmarks/tuning.py sets

accelerators: gpu tpu

gpu: .venv-gpu/.installed
	JAX_PLATFORMS=cpu .venv-gpu/bin/python benchmarks/accelerators.py gpu

# The CUDA compiler alone, without the libraries that it would take to run anything.
.venv-gpu/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-gpu
	.venv-gpu/bin/pip install --quiet --editable .
	version=$$(.venv-gpu/bin/python -c 'import jaxlib; print(jaxlib.__version__)') \
		&& .venv-gpu/bin/pip install --quiet --no-deps jax-cuda13-pjrt==$$version \
		jax-cuda13-plugin==$$version nvidia-cuda-nvcc nvidia-nvvm
	touch $@

# Google's TPU library looks for a cloud's metadata server. So it has an environment of its own,
# which only ever runs without a network.
tpu: .venv-tpu/.installed
	JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 TPU_ACCELERATOR_TYPE=v5litepod-4 \
		TPU_WORKER_HOSTNAMES=localhost TPU_LOG_DIR=disabled \
		unshare -n -r .venv-tpu/bin/python benchmarks/accelerators.py tpu

.venv-tpu/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-tpu
	.venv-tpu/bin/pip install --quiet --editable . "jax[tpu]"
	touch $@

notebooks: $(VENV)/.dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# uv installs these in a sixth of pip's time. It ignores pip's index, so pip serves where one is set.
$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	! $(BIN)/pip config list | grep -q '[.]index-url' && $(BIN)/pip install --quiet uv \
		&& $(BIN)/uv pip install --quiet --python $(VENV) --editable ".[$*]" \
		|| $(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
