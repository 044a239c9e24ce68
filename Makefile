PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/invtag demo --out demo --overwrite

test:
	$(MAKE) --jobs=2 lint .venv/installed-ants
	INVTAG_ANTS_PYTHON=$(CURDIR)/.venv/ants/bin/python $(BIN)/pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# torch goes in first, so that the package's range does not pull another build.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable ".[batch,medforj,dev]"
	touch $@

# antspyx holds numpy and scipy back, so the SyN baselines get an environment of their own.
.venv/installed-ants: | .venv/installed
	$(PYTHON) -m venv .venv/ants
	.venv/ants/bin/pip install --quiet antspyx
	touch $@
