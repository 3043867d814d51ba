# Every target sets up what it needs, in .venv. Only Python 3.11 or later and make are assumed.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# Quicker than pip's own compiling: it uses every core, and leaves out the packages' tests.
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib || true

.PHONY: run test test-oldest-ray lint format stubs clean

run: .venv/.installed
	$(BIN)/testbed run paper --out out/paper

# The tests start hundreds of Python processes, which should not each compile the package.
# Idle BLAS threads would take the cores from the other test workers.
test: .venv/.installed-dev
	$(BIN)/python -m compileall -q testbed
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist loadfile

# The oldest Ray that pyproject.toml accepts, in a second environment that borrows all else from the first.
# It comes with the dashboard's packages, as on most clusters: they must not make the embedded Ray open a port.
OLDEST := .venv/oldest-ray
OLDEST_RAY = $(shell sed -n 's/.*"ray[>~]=\([0-9.]*\).*/\1/p' pyproject.toml)
OLDEST_TESTS ?= keeps_to_loopback or show_their_demand or sigterm

test-oldest-ray: $(OLDEST)/.installed
	OPENBLAS_NUM_THREADS=1 $(OLDEST)/bin/python -m pytest -n 2 --dist loadfile \
		tests/runtime/test_startup.py tests/cluster -k '$(OLDEST_TESTS)'

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/buf lint protos
	$(BIN)/python protos/generate.py --check

format: .venv/.installed-dev
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

stubs: .venv/.installed-dev
	$(BIN)/python protos/generate.py

clean:
	rm -rf .venv out dist .mypy_cache .ruff_cache .pytest_cache .import_linter_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv; this takes a minute or two, once."
	$(INSTALL) --editable .
	@$(COMPILE)
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing into .venv, with the test tools; this takes a minute or two, once."
	$(INSTALL) --editable '.[dev]'
	@$(COMPILE)
	@touch $@ .venv/.installed

$(OLDEST)/.installed: .venv/.installed-dev
	$(BIN)/python -m venv --clear --without-pip $(OLDEST)
	$(BIN)/python -c 'import site; print(f"import site; site.addsitedir({site.getsitepackages()[0]!r})")' \
		> "$$($(OLDEST)/bin/python -c 'import site; print(site.getsitepackages()[0])')/borrowed.pth"
	$(OLDEST)/bin/python -m pip install --quiet --disable-pip-version-check 'ray[default]==$(OLDEST_RAY)'
	@touch $@
