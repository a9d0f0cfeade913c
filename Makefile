PYTHON ?= python3
BIN := .venv/bin

.PHONY: run live test test-slow lint bench clean

run: .venv/installed
	$(BIN)/feederflex run $(ARGS)

live: .venv/installed
	$(BIN)/feederflex operate ieee37-tight --replan-every 18 --live $(ARGS)

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-slow: .venv/installed-dev
	$(BIN)/pytest -m slow --numprocesses 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy feederflex
	$(BIN)/lint-imports --no-cache --no-logo

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "feederflex needs Python 3.11 to 3.14. Try: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	@echo "Installing feederflex and its libraries into .venv (about a minute, once)"
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/python -m compileall -q agents coordinator protocol scenarios  # tests start many processes
	@touch $@
