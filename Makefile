PYTHON ?= python3
VENV ?= .venv
ARGS ?=
SWEEP_ID ?=
TORCH_INDEX ?=
GRAPH ?= outputs/example.jrl

BIN := $(VENV)/bin
STAMP := $(VENV)/.installed

.DEFAULT_GOAL := help
.PHONY: help install solve docs data train sweep eval bench gpu-check test lint

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-10s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

install: $(STAMP) ## Build .venv from the pinned versions, and compile the kernels; TORCH_INDEX=URL picks torch's build

solve: $(STAMP) $(GRAPH) ## Solve GRAPH=FILE, or else an example, into outputs/result
	$(BIN)/deepcord solve "$(GRAPH)" --out outputs/result $(ARGS)

outputs/example.jrl: | $(STAMP)
	$(BIN)/deepcord generate mission --poses 1000 --outliers 0.1 --out $@

docs: $(STAMP) ## Build the manual into outputs/site, and check its links
	$(BIN)/mkdocs build

data: $(STAMP) ## Download the standard benchmarks into DEEPCORD_DATA, or else data/
	$(BIN)/python -m deepcord.cli.data $(ARGS)

train: $(STAMP) ## Train a policy; ARGS="seed=1" passes Hydra overrides
	$(BIN)/deepcord-train $(ARGS)

sweep: $(STAMP) ## Run a W&B agent for SWEEP_ID=entity/project/id, or without one a local sweep
ifeq ($(SWEEP_ID),)
	$(BIN)/deepcord-train sweep=learning_rate $(ARGS)
else
	PATH="$(abspath $(BIN)):$$PATH" wandb agent $(ARGS) $(SWEEP_ID)
endif

eval: $(STAMP) ## Compare solvers; ARGS="evaluation=cost" passes Hydra overrides
	$(BIN)/deepcord-eval $(ARGS)

bench: $(STAMP) ## Measure speed and scale on one core; ARGS="--parts peer rounds" picks parts
	OMP_NUM_THREADS=1 $(BIN)/python -m deepcord.evaluation.bench $(ARGS)

gpu-check: $(STAMP) ## On a CUDA device: test, train briefly, and compare a step with the CPU's
	$(BIN)/pytest -m cuda -n 4 --dist=load tests/training
	$(BIN)/deepcord-train experiment=smoke trainer=gpu logger=csv
	$(BIN)/python -m deepcord.training.gpu_check $(ARGS)

# With glibc, keeping freed memory spares the tests many page faults.
test: export MALLOC_MMAP_THRESHOLD_ = 1000000000
test: export MALLOC_TRIM_THRESHOLD_ = 4000000000
test: $(STAMP) ## Run the tests; ARGS passes pytest options
	$(BIN)/pytest $(ARGS)

lint: $(STAMP) ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Hydra needs ANTLR 4.9, which is pure Python but has no wheel. Nothing else is built from source.
$(STAMP): pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "DeepCORD needs Python 3.11 or later: try make PYTHON=python3.11" >&2; exit 1; }
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
ifneq ($(TORCH_INDEX),)
	$(BIN)/pip install --only-binary :all: --no-deps --index-url "$(TORCH_INDEX)" -c requirements.txt torch
endif
	$(BIN)/pip install --only-binary :all: --no-binary antlr4-python3-runtime -r requirements.txt
	$(BIN)/pip install --no-deps --no-build-isolation --editable .
	$(BIN)/deepcord compile
	touch $@
