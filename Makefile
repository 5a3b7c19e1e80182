PYTHON ?= python3
BIN := .venv/bin

.PHONY: serve test lint test-bounds test-wheel clean

serve: .venv/.installed
	$(BIN)/ftcore serve $(ARGS)

test: .venv/.developer
	$(BIN)/pytest -n 3 --dist worksteal $(ARGS)

lint: .venv/.developer
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The same kernels, compiled to refuse any index outside an array.
test-bounds: .venv/.developer
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -n 2 tests/compiled tests/control tests/realtime tests/sim \
		tests/rmn/test_blocks.py tests/rmn/test_faults.py tests/recording/test_replay.py

# A new environment outside the checkout, with nothing but the wheel.
test-wheel: .venv/.developer
	$(BIN)/python -m tests.installs wheel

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
