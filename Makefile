PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
RUN := OMP_NUM_THREADS=1 $(BIN)/python -m
PYTEST := $(RUN) pytest --numprocesses auto --maxprocesses 8 --dist worksteal --quiet

.PHONY: help demo test test-slow arm test-gpu lint docs notebooks check-package bench-whole bench-cutest \
	bench-methods bench-repeated bench-control bench-race bench-records bench-fits bench-sets \
	bench-large bench-learning bench-papers bench-gpu bench-kernels

help: ## list the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-16s %s\n", $$1, $$2}' Makefile

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

# Any dependency group of pyproject.toml, with the plots.
$(VENV)/.group-%: $(VENV)/.package
	$(BIN)/python -m pip install --quiet --editable ".[plot]" --group $*
	@touch $@

demo: $(VENV)/.package ## solve Thomson's problem from a thousand starts
	$(RUN) examples.thomson

test: $(VENV)/.group-test ## run the tests, apart from the slow ones
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.group-test ## run the slow ones: more precisions, methods, back ends and devices
	$(PYTEST) -m slow

arm: $(VENV)/.package ## install a Python for ARM, which a slow test runs under QEMU
	PATH="$(abspath $(BIN)):$$PATH" .ci/make-arm

test-gpu: $(VENV)/.group-test ## run the kernels on an NVIDIA GPU, for which .venv needs jax[cuda]
	$(RUN) pytest --quiet -m gpu

lint: $(VENV)/.group-lint ## run ruff and pyright
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

docs: $(VENV)/.group-docs ## build the manual into site/
	$(BIN)/mkdocs build --strict --quiet

notebooks: $(VENV)/.group-docs ## run the notebooks; SAVE=--inplace keeps their new output
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(SAVE) notebooks/*.ipynb

check-package: $(VENV)/.group-lint ## install a wheel with the oldest dependencies, and run quick tests
	PATH="$(abspath $(BIN)):$$PATH" .ci/check-package

bench-whole: $(VENV)/.group-peers ## whole programs, from a new process to the answer, beside SciPy
	$(RUN) benchmarks.whole
	$(RUN) benchmarks.whole starts_100 arm acquisition --compile all

bench-cutest: $(VENV)/.group-peers ## reliability and speed of one solve, beside IPOPT
	$(RUN) benchmarks.cutest small PrimalDual ipopt
	$(RUN) benchmarks.cutest small PrimalDual ipopt --compile all
	$(RUN) benchmarks.cutest bounded PrimalDual ipopt
	$(RUN) benchmarks.cutest small PrimalDual ipopt --varied
	$(RUN) benchmarks.cutest small PrimalDual --float32

bench-methods: $(VENV)/.group-peers ## every method on CUTEst
	for method in PrimalDual PHR GeneralizedQuadratic PiecewiseNCP PatternSearchNCP \
		RegularizedNewton SmoothedSIP; do $(RUN) benchmarks.cutest small $$method; done
	$(RUN) benchmarks.evaluations

bench-repeated: $(VENV)/.package ## one more solve of a small problem, called in each way
	$(RUN) benchmarks.repeated

bench-control: $(VENV)/.group-peers ## control loops beside Fatrop and IPOPT, from 9 to 2,004 variables
	$(RUN) benchmarks.control
	$(RUN) benchmarks.control --sizes --peers fatrop --plot docs/images/sizes.png

bench-race: $(VENV)/.group-peers ## multistart beside the peers, on two cores, and a million starts
	$(RUN) benchmarks.race
	$(RUN) benchmarks.race hs100 --cores 2 --no-peers
	$(RUN) benchmarks.race hs71 --jit
	$(RUN) benchmarks.race hs71 --methods PHR GeneralizedQuadratic PiecewiseNCP PatternSearchNCP \
		RegularizedNewton SmoothedSIP
	$(RUN) benchmarks.scale

bench-records: $(VENV)/.package ## published records of problems with very many minima, beside SciPy
	$(RUN) benchmarks.records

bench-fits: $(VENV)/.package ## least squares beside SciPy: one fit, a sweep, a pose graph, much data
	$(RUN) benchmarks.fits

bench-sets: $(VENV)/.group-test ## cones and complementarity, from many starts and at many sizes
	$(RUN) benchmarks.sets

bench-large: $(VENV)/.group-peers ## large problems, beside IPOPT
	$(RUN) benchmarks.large alfamily
	$(RUN) benchmarks.large ipopt
	$(RUN) benchmarks.large alfamily wider
	$(RUN) benchmarks.large ipopt wider
	$(RUN) benchmarks.factorisations

bench-gpu: $(VENV)/.group-gpu-peers ## time a GPU beside the CPU and the peers, and check its answers
	$(BIN)/python -m benchmarks.gpu

bench-kernels: $(VENV)/.group-test ## with no GPU: assemble its kernels, and emulate them beside the CPU
	$(RUN) benchmarks.kernels

bench-learning: $(VENV)/.group-peers ## layers beside qpax, and the cost of a gradient and of training
	$(RUN) benchmarks.layers
	$(RUN) benchmarks.learning

bench-papers: $(VENV)/.package ## the papers' experiments
	$(RUN) benchmarks.papers
