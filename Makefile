# Each target sets up what it needs in .venv. Choose the interpreter with `make PYTHON=...`.
PYTHON ?= $(shell python3.11 -c "" 2>/dev/null && echo python3.11 || echo python3)
VENV ?= .venv
RUN = "$(VENV)/bin/python" -m

.PHONY: help demo serve test lint docs install install-dev clean
.NOTPARALLEL:

help:
	@echo "make demo      compare all methods on a simulated crowd, into dslam-demo/"
	@echo "make serve     show a simulated crowd on the live map"
	@echo "make test      run the tests"
	@echo "make lint      check style, layers and types"
	@echo "make docs      write the API reference from the docstrings"
	@echo "make install   only install dslam into $(VENV)"
	@echo "make clean     remove $(VENV) and the tools' caches"

demo: install
	$(RUN) dslam demo $(ARGS)

serve:
	@sh .ci/install "$(PYTHON)" "$(VENV)" server
	data=$$(mktemp -d) && trap 'rm -rf "$$data"' EXIT INT && $(RUN) dslam serve --data "$$data" --demo $(ARGS)

# The workers share one compilation cache, which starts empty. Tests compile much and run little, so XLA optimises nothing.
QUICK = --xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1
test: install-dev
	cache=$$(mktemp -d) && trap 'rm -rf "$$cache"' EXIT && \
	DSLAM_CACHE="$$cache" JAX_COMPILATION_CACHE_DIR="$$cache" JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.1 \
	OPENBLAS_NUM_THREADS=1 XLA_FLAGS="$(QUICK)" $(RUN) pytest -n 2 --dist worksteal $(ARGS)

lint: install-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	if command -v npx >/dev/null; then npx --yes @biomejs/biome@2.3.8 ci; else echo "Skipped the page's code: no npx"; fi
	"$(VENV)/bin/lint-imports"
	$(RUN) mypy --explicit-package-bases dslam $(wildcard fitting experiments)

docs: install
	$(RUN) docs.make_api

install:
	@sh .ci/install "$(PYTHON)" "$(VENV)"

install-dev:
	@sh .ci/install "$(PYTHON)" "$(VENV)" dev

clean:
	rm -rf "$(VENV)" .mypy_cache .ruff_cache .import_linter_cache .pytest_cache .hypothesis dist
