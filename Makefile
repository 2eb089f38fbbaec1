PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test slow lint installed docs bench studies conformance gpu

demo: $(VENV)/.core
	$(BIN)/python examples/paper.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

# The long simulations, and most of the tests that compile or start processes.
slow: $(VENV)/.dev
	$(PYTEST) -m slow

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The demo and the command line, from a wheel installed outside the checkout.
installed: $(VENV)/.core
	target=$$(mktemp -d) && trap 'rm -rf "$$target"' EXIT && \
	  $(INSTALL) --no-deps --target "$$target" . && cp examples/paper.py "$$target" && \
	  python=$$(cd $(BIN) && pwd)/python && cd "$$target" && $$python paper.py > /dev/null && \
	  $$python -m torchsem examples && test -f configs/power.yaml && \
	  $$python -m torchsem fit paper.lav holzinger.csv --report report.html > /dev/null

# The manual and the API reference, in site/. Once the packages are installed it needs no network.
docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# The first three need R with jsonlite and lavaan 0.6 or 0.7; ARGS="--rscript PATH" picks the R.
conformance: $(VENV)/.studies slow
	OMP_NUM_THREADS=1 $(BIN)/python -m conformance $(ARGS)
	OMP_NUM_THREADS=1 $(BIN)/python -m conformance.calls $(ARGS)
	OMP_NUM_THREADS=1 $(BIN)/python -m conformance.levels $(ARGS)
	OMP_NUM_THREADS=1 $(BIN)/python -m conformance.recovery $(ARGS)

# It needs a build of torch for the GPU in $(VENV).
gpu: $(VENV)/.core
	$(BIN)/python -m conformance.devices

studies: $(VENV)/.studies
	for name in simulation1 simulation2 simulation3 nonnormal test_size \
	    accuracy_correct accuracy_small_omissions accuracy_large_omissions mdsem; do \
	  $(BIN)/torchsem study configs/$$name.yaml || exit 1; \
	done

# torch goes in first and alone, so that no other package picks a different build of it.
$(VENV)/.core: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) -e .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench $(VENV)/.studies: $(VENV)/.%: $(VENV)/.core
	$(INSTALL) -e '.[$*]'
	touch $@
