PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: demo test benchmark

demo: $(INSTALLED)
	$(BIN)/hybrid-recon run acs --output_dir out

test: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest

benchmark: $(INSTALLED)
	$(BIN)/python scripts/benchmark_acs.py
	$(BIN)/python scripts/benchmark_low_dose.py
	$(BIN)/python scripts/benchmark_pd_unet.py
	$(BIN)/python scripts/benchmark_projectors.py

# torch goes first and alone, so that pip takes a CPU build where one is on offer.
$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt torch
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
