PYTHON ?= python3
BIN := .venv/bin
PARALLEL := -n 3 --dist worksteal
KERNEL_TESTS := tests/compiled tests/control tests/realtime tests/sim

.PHONY: serve test docs lint test-bounds test-wheel test-oldest test-numba clean
.PHONY: test-numba-oldest test-numba-newest

serve: .venv/.installed
	$(BIN)/ftcore serve $(ARGS)

test: .venv/.developer
	$(BIN)/pytest $(PARALLEL) $(ARGS)

# A warning, such as that of a dead link, fails the build.
docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir .venv/doctrees docs site
	@echo "Open site/index.html"

lint: .venv/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The same kernels, compiled to refuse any index outside an array.
test-bounds: .venv/.developer
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -n 2 $(KERNEL_TESTS) \
		tests/rmn/test_blocks.py tests/rmn/test_faults.py tests/replay/test_replay.py

# A new environment outside the checkout, with nothing but the wheel.
test-wheel: .venv/.developer
	$(BIN)/python -m tests.helpers.scripts.installs wheel

# The suite, with every dependency at its lower bound.
test-oldest:
	$(PYTHON) -m venv .venv/oldest
	grep -oE '[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > .venv/oldest/pins.txt
	.venv/oldest/bin/pip install --quiet --requirement .venv/oldest/pins.txt --editable '.[dev]'
	.venv/oldest/bin/pytest $(PARALLEL) -W default::DeprecationWarning $(ARGS)

# The kernels' tests, with the oldest and the newest numba that pyproject.toml allows.
test-numba: test-numba-oldest test-numba-newest

test-numba-oldest: NUMBA = $(shell grep -oE 'numba>=[0-9.]+' pyproject.toml | sed 's/>=/==/')
test-numba-newest: NUMBA = $(shell grep -oE 'numba>=[0-9.]+,<[0-9.]+' pyproject.toml)
test-numba-oldest test-numba-newest: test-numba-%:
	$(PYTHON) -m venv .venv/numba-$*
	.venv/numba-$*/bin/pip install --quiet --upgrade '$(NUMBA)' --editable '.[dev]'
	.venv/numba-$*/bin/python -c 'import numba; print("numba", numba.__version__)'
	.venv/numba-$*/bin/pytest $(PARALLEL) $(KERNEL_TESTS) $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.developer: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ .venv/.installed

clean:
	rm -rf .venv site
