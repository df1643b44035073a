ifeq ($(OS),Windows_NT)  # With Git's bash as the shell.
PYTHON ?= python
SCRIPTS := Scripts
else
PYTHON ?= python3
SCRIPTS := bin
endif
VENV ?= .venv
BIN := $(VENV)/$(SCRIPTS)
BENCH_VENV ?= .venv-bench
LOWEST_VENV ?= .venv-lowest

# Packages are installed without bytecode, which is quicker, so Python must be free to write it.
unexport PYTHONDONTWRITEBYTECODE

# uv is many times quicker; pip steps in where only its own settings reach a package index.
install = $(BIN)/uv pip install --quiet --python $(dir $(BIN)) --editable "$(1)" $(2) \
	|| $(BIN)/python -m pip install --quiet --no-compile --editable "$(1)" $(2)

.PHONY: demo test lint lowest docs bench

demo: $(VENV)/.base
	$(BIN)/sweepfarm run jobs/demo.toml --store demo.zarr --recompute --show intervals --show sobol
	$(BIN)/sweepfarm report demo.zarr
	@echo "Open it in a browser to see every stage. For a chain of your own, see docs/tutorial.md."

# The tests write their own files as UTF-8, which is not the default on Windows.
test: export PYTHONUTF8 = 1
test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/check-jsonschema --builtin-schema vendor.github-workflows .github/workflows/*.yml
	$(BIN)/zizmor --offline --quiet .github

# Every dependency at exactly its lowest declared version. Their wheels are for Python 3.11.
lowest: $(LOWEST_VENV)/.lowest
	$(LOWEST_VENV)/$(SCRIPTS)/python -m pytest tests/lowest/main_job.py tests/farm/test_either_pandas.py

docs: $(VENV)/.docs $(addprefix build/,$(wildcard notebooks/*.ipynb))
	$(BIN)/python docs/generate.py
	$(BIN)/python -m docs._site

# The site shows the notebooks as the tests ran them, so after `make test` none is run again.
export EXECUTED_NOTEBOOKS = $(CURDIR)/build/notebooks
build/notebooks/%.ipynb: notebooks/%.ipynb | $(VENV)/.test
	$(BIN)/python -m pytest -q "tests/report/test_notebooks.py::test_a_notebook_runs_and_draws[$*]"

bench: $(BENCH_VENV)/.peers
	$(BENCH_VENV)/$(SCRIPTS)/python -m benchmarks

$(BENCH_VENV)/.peers: BIN := $(BENCH_VENV)/$(SCRIPTS)
$(BENCH_VENV)/.peers: pyproject.toml benchmarks/requirements.txt
	$(PYTHON) -m venv $(BENCH_VENV)
	-$(BIN)/python -m pip install --quiet uv
	$(call install,.[s3],-r benchmarks/requirements.txt "moto[s3]" flask flask-cors)
	touch $@

$(LOWEST_VENV)/.lowest: BIN := $(LOWEST_VENV)/$(SCRIPTS)
$(LOWEST_VENV)/.lowest: pyproject.toml
	$(PYTHON) -m venv $(LOWEST_VENV)
	-$(BIN)/python -m pip install --quiet uv
	$(BIN)/python tests/lowest/floors.py > $(LOWEST_VENV)/floors.txt
	$(call install,.,-r $(LOWEST_VENV)/floors.txt pytest hypothesis)
	touch $@

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	-$(BIN)/python -m pip install --quiet uv
	$(call install,.)
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: $(VENV)/.base
	$(call install,.[$*])
	touch $@
