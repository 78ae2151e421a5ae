PY := .venv/bin/python

.PHONY: demo setup test lint

demo: setup
	$(PY) demos/letter_A_2d.py

setup:
	@PYTHON="$(PYTHON)" SOLVER="$(SOLVER)" VENV=.venv bash scripts/setup.sh

test: setup
	$(PY) -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

lint: setup
	$(PY) -m ruff check
	$(PY) -m ruff format --check
	$(PY) -m mypy fem_gelfand
	.venv/bin/lint-imports
