PYTHON ?= python3
BIN := .venv/bin
PARALLEL := -n 3 --dist worksteal

.PHONY: serve test lint test-bounds test-wheel test-oldest clean

serve: .venv/.installed
	$(BIN)/ftcore serve $(ARGS)

test: .venv/.developer
	$(BIN)/pytest $(PARALLEL) $(ARGS)

lint: .venv/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The same kernels, compiled to refuse any index outside an array.
test-bounds: .venv/.developer
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -n 2 tests/compiled tests/control tests/realtime tests/sim \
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

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.developer: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/.installed

clean:
	rm -rf .venv
