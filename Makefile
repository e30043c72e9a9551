PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: bench test lint docs install leaderboard multipliers speed check-install

# The paper's agents and PPO on one scenario: a ranked table, a report and TensorBoard logs.
bench: $(VENV)/.installed-sb3
	$(BIN)/aocsi bench --suite quick --jobs $(JOBS)

# Tests start many processes, which must not each compile our source again.
test: $(INSTALLED)
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n $(JOBS) --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --platform linux
	$(BIN)/mypy --platform darwin --cache-dir .mypy_cache/darwin
	$(BIN)/mypy --platform win32 --cache-dir .mypy_cache/win32
	$(BIN)/lint-imports --no-logo

# The documentation site, in build/docs. It runs the notebook, and a warning is an error.
docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

install: $(INSTALLED)

leaderboard: $(INSTALLED)
	$(BIN)/python benchmarks/write_leaderboard.py --jobs $(JOBS)

# The proofs of the built-in scenarios' pair ceilings.
multipliers: $(INSTALLED)
	$(BIN)/python benchmarks/write_multipliers.py

speed: $(INSTALLED)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/cold.py
	$(BIN)/python benchmarks/run_cost.py
	$(BIN)/python benchmarks/scale.py

# Builds the distributions, and runs the main job from each in a clean environment.
check-install: $(INSTALLED)
	$(BIN)/python tests/check_install.py

# Each job installs only the extras that it needs.
$(VENV)/.installed-sb3: EXTRAS := sb3
$(VENV)/.installed-docs: EXTRAS := sb3,docs
$(INSTALLED): EXTRAS := sb3,parquet,cluster,dev
$(VENV)/.installed-sb3 $(VENV)/.installed-docs $(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$(EXTRAS)]"
	touch $@
