PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
BENCH_VENV ?= .venv-bench

# Packages are installed without bytecode, which is quicker, so Python must be free to write it.
unexport PYTHONDONTWRITEBYTECODE

# uv is many times quicker; pip steps in where only its own settings reach a package index.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python --editable "$(1)" $(2) \
	|| $(BIN)/python -m pip install --quiet --no-compile --editable "$(1)" $(2)

.PHONY: demo test lint docs bench

demo: $(VENV)/.base
	$(BIN)/sweepfarm run jobs/demo.toml --store demo.zarr --recompute
	$(BIN)/sweepfarm report demo.zarr

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.base
	$(BIN)/python docs/generate.py

bench: $(BENCH_VENV)/.peers
	$(BENCH_VENV)/bin/python -m benchmarks

$(BENCH_VENV)/.peers: BIN := $(BENCH_VENV)/bin
$(BENCH_VENV)/.peers: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv $(BENCH_VENV)
	-$(BIN)/python -m pip install --quiet uv
	$(call install,.,-r benchmarks/requirements.txt)
	touch $@

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	-$(BIN)/python -m pip install --quiet uv
	$(call install,.)
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.base
	$(call install,.[$*])
	touch $@
