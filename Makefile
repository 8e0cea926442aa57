PYTHON ?= python3
PORT ?= 8000
BIN := .venv/bin

.PHONY: demo test test-slow lint openapi benchmark

demo: .venv/.has-service
	@$(BIN)/python examples/demo.py --port $(PORT)

test: .venv/.has-test
	$(BIN)/pytest -n 2 --dist loadfile

# One of these runs `make demo`, which must not install while the others import.
test-slow: .venv/.has-ci .venv/.has-service
	$(BIN)/pytest -m slow -n 2 --dist loadfile

lint: .venv/.has-ci
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/hadolint Dockerfile

openapi: .venv/.has-service
	$(BIN)/python -m qregime.api.openapi > openapi/openapi.json

benchmark: .venv/.has-test
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qregime needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

EXTRAS_test := [test]
EXTRAS_ci := [test,ci]

.venv/.has-%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv; the first time takes a minute or two."
	@$(BIN)/pip install --quiet --constraint constraints.txt --editable '.$(EXTRAS_$*)'
	@touch $@
