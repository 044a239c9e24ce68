PYTHON ?= python3
WORKERS ?= 2
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/installed
	$(BIN)/invtag demo --out demo --overwrite

# Two processes of one thread each keep two cores busier than one process of two.
test:
	PYTHON="$(PYTHON)" tools/install_system_packages.sh
	$(MAKE) --jobs=2 lint .venv/installed-ants .venv/installed-slicer-5.10
	OMP_NUM_THREADS=1 INVTAG_ANTS_PYTHON="$(CURDIR)/.venv/ants/bin/python" $(BIN)/pytest --numprocesses $(WORKERS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# torch goes in first, so that the package's range does not pull another build. An Intel Mac gets the last one made for it.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "torch==2.13.0; sys_platform != 'darwin' or platform_machine != 'x86_64'"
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

# The oldest Slicer that is supported brings these, and the reader must work with them.
.venv/installed-slicer-5.10: Testing/InvTagSlicer/harness/slicer-5.10.txt | .venv/installed
	$(PYTHON) -m venv .venv/slicer-5.10
	.venv/slicer-5.10/bin/pip install --quiet --no-deps --requirement $<
	touch $@
