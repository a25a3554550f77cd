PYTHON ?= python3
VENV ?= .venv
PIP = $(VENV)/bin/python -m pip install --quiet -c constraints.txt

.PHONY: demo test lint wheel experiments-env

demo: $(VENV)/.base
	$(VENV)/bin/torchdpp demo

test: $(VENV)/.test
	$(VENV)/bin/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/.test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

wheel: $(VENV)/.test
	.ci/check-wheel $(VENV)

experiments-env: $(VENV)/.experiments

$(VENV)/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) -e .
	@touch $@

$(VENV)/.test $(VENV)/.experiments: $(VENV)/.%: $(VENV)/.base
	$(PIP) -e ".[$*]"
	@touch $@
