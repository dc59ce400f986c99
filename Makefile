PYTHON ?= python3
BIN := .venv/bin
RUNNABLE := .venv/.runnable
INSTALLED := .venv/.installed
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt
# The tests' arrays are too small for threads to share, so each core gets a process.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: demo test quick lint types site benchmark gpu-check deploy-env zoo

demo: $(RUNNABLE)
	$(BIN)/hybrid-recon run acs --output_dir out

test: $(INSTALLED)
	$(MAKE) --jobs 2 types lint site
	$(PYTEST)

quick: lint
	$(PYTEST) -m "not slow"

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONPATH=$$(printf '%s:' bundles/*) $(BIN)/lint-imports --no-logo

types: $(INSTALLED)
	$(BIN)/mypy

site: $(INSTALLED)
	$(BIN)/mkdocs build --strict

benchmark: $(INSTALLED)
	for name in acs convolutions dcnwpdc dip low_dose pd_unet pet projectors scaling server waits; do $(BIN)/python -m scripts.benchmarks.$$name || exit; done

gpu-check: $(INSTALLED)
	-$(BIN)/pytest -m gpu
	$(BIN)/python -m scripts.benchmarks.gpu

zoo: $(INSTALLED)
	$(BIN)/python -m scripts.release.build_zoo dist/zoo

# The Deploy SDK loads with every `import monai`, so it gets an environment of its own on top of the first.
deploy-env: $(INSTALLED)
	$(BIN)/python -m venv --without-pip .venv/deploy
	$(BIN)/python -c "import site; print(*site.getsitepackages(), '$(CURDIR)/common', sep='\n')" \
		> "$$(.venv/deploy/bin/python -c 'import site; print(site.getsitepackages()[0])')/base.pth"
	.venv/deploy/bin/python -m pip install --quiet --constraint constraints.txt --ignore-installed --no-deps monai
	.venv/deploy/bin/python -m pip install --quiet --constraint constraints.txt --editable ".[deploy]"
	touch .venv/deploy/.installed

# torch goes first and alone, so that pip takes a CPU build where one is on offer.
$(RUNNABLE): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

$(INSTALLED): $(RUNNABLE)
	$(INSTALL) --editable ".[dev]"
	touch $@
