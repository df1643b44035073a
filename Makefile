PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# Packages are installed without bytecode, which is quicker, so Python must be free to write it.
unexport PYTHONDONTWRITEBYTECODE

# uv is many times quicker; pip steps in where only its own settings reach a package index.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python --editable "$(1)" \
	|| $(BIN)/python -m pip install --quiet --no-compile --editable "$(1)"

.PHONY: demo test lint docs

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

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	-$(BIN)/python -m pip install --quiet uv
	$(call install,.)
	touch $@

$(VENV)/.test $(VENV)/.lint: $(VENV)/.%: $(VENV)/.base
	$(call install,.[$*])
	touch $@
