PYTHON ?= python3
VENV ?= .venv
PIP = $(VENV)/bin/python -m pip install --quiet -c constraints.txt

.PHONY: browser lammps demo test test-pretrained docs lint wheel experiments-env

demo: $(VENV)/.base
	$(VENV)/bin/torchdpp demo

test:
	$(MAKE) -j 3 $(VENV)/.test browser lammps
	$(VENV)/bin/python -m pytest -q -n 2 --dist loadfile

# The pages are tested in Chromium. As root on Debian this installs it; elsewhere those tests skip.
browser:
	-@if ! command -v chromium >/dev/null && [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null; then \
		apt-get update -qq && apt-get install -y -qq --no-install-recommends chromium >/dev/null; fi

# Exports are tested in conda-forge's LAMMPS, since Debian's and PyPI's lack pair_style pace.
# Without micromamba those tests skip, unless TORCHDPP_LAMMPS names such a build.
lammps:
	@if [ -z "$$TORCHDPP_LAMMPS" ] && command -v micromamba >/dev/null; then $(MAKE) .venv-lammps/.ready; fi

.venv-lammps/.ready:
	rm -rf .venv-lammps
	micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-lammps" --override-channels \
		--channel conda-forge 'lammps=2025.07.22=cpu*nompi*'
	@touch $@

# SevenNet with its real weights, and a tiny MACE that is trained on the spot.
test-pretrained: $(VENV)/.sevennet .venv-mace/.ready
	TORCHDPP_TEST_MODELS=sevennet $(VENV)/bin/python -m pytest -q tests/pretrained/test_adapters.py \
		tests/pretrained/test_finetuning.py
	TORCHDPP_TEST_MODELS=mace .venv-mace/bin/python -m pytest -q tests/pretrained/test_adapters.py \
		tests/pretrained/test_mace_loader.py tests/pretrained/test_finetuning.py

# The manual as a site, with the reference. A warning, such as that of a broken link, fails it.
docs: $(VENV)/.docs
	$(VENV)/bin/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/site
	@echo "Open build/site/index.html"

lint: $(VENV)/.test
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

wheel: $(VENV)/.test
	.ci/check-wheel $(VENV)

experiments-env: $(VENV)/.experiments .venv-mace/.ready

$(VENV)/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) -e .
	@touch $@

# Compiling every module of these packages takes minutes, and few of them are ever imported. Those
# few are compiled when they first are, and must be kept for the processes that follow.
unexport PYTHONDONTWRITEBYTECODE
$(VENV)/.test $(VENV)/.docs $(VENV)/.experiments: $(VENV)/.%: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) --no-compile -e ".[$*]"
	@touch $@ $(VENV)/.base

$(VENV)/.sevennet: $(VENV)/.test
	$(PIP) -e ".[sevennet]"
	@touch $@

# MACE pins an e3nn that SevenNet cannot use, so it has an environment of its own.
.venv-mace/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-mace
	.venv-mace/bin/python -m pip install --quiet -c constraints.txt -e ".[mace]" pytest hypothesis
	@touch $@
