PYTHON ?= $(shell python3.11 -V >/dev/null 2>&1 && echo python3.11 || echo python3)
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: help install demo test test-django simulation fuzz check-wheel bench paper lint format protos check-protos

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-13s %s\n", $$1, $$2 }' Makefile

install: $(INSTALLED) ## Build .venv; every target below does so when it must

demo: $(INSTALLED) ## Take a short tour on a local cluster
	$(BIN)/rjcache demo

test: $(INSTALLED) ## Run the tests; ARGS goes to pytest
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

DJANGO = $(shell $(BIN)/python -m django --version)
test-django: $(INSTALLED) ## Download Django's own cache tests, and run them on the backend
	test -f build/django-$(DJANGO).tar.gz || $(BIN)/python -m pip download --quiet \
		--disable-pip-version-check --no-deps --no-binary django --dest build django==$(DJANGO)
	tar -xzf build/django-$(DJANGO).tar.gz -C build django-$(DJANGO)/tests/cache
	$(BIN)/python -m tests.apps.django_suite build/django-$(DJANGO)/tests

SEEDS ?= 2000
FIRST ?= 0
simulation: $(INSTALLED) ## Run the cluster simulation for SEEDS seeds, from FIRST
	$(BIN)/python -m tests.simulation $(SEEDS) $(FIRST)

TARGETS ?= framing layout handler ring value
DURATION ?= 20
fuzz: $(INSTALLED) ## Fuzz each of TARGETS for DURATION seconds
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--constraint constraints.txt --editable '.[fuzz]'
	for target in $(TARGETS); do $(BIN)/python -m tests.fuzz $$target $(DURATION) || exit; done

check-wheel: $(INSTALLED) ## Build the wheel, and try it in a new environment
	rm -rf build/wheel
	$(BIN)/python -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir build/wheel .
	.ci/check-package $(BIN)/python "file://$$(ls "$(CURDIR)"/build/wheel/*.whl)"

bench: $(INSTALLED) ## Measure beside memcached and Redis; ARGS names the parts
	$(BIN)/python -m benchmarks $(ARGS)

TRIALS ?= 100
paper: $(INSTALLED) ## Measure the paper's tables again, and redraw docs/paper.md
	$(BIN)/python -m rjcache._simulate.paper docs/paper.md $(TRIALS)

lint: $(INSTALLED) ## Check lint, formatting and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

format: $(INSTALLED) ## Sort imports and format
	$(BIN)/ruff check --select I --fix .
	$(BIN)/ruff format .

protos: $(INSTALLED) ## Generate rjcache/v1 from protos/
	$(BIN)/python protos/generate.py

check-protos: $(INSTALLED) ## Fail if rjcache/v1 is out of date
	$(BIN)/python protos/generate.py --check

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check \
		--constraint constraints.txt --editable '.[local,dev]'
	touch $@
