PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock

.PHONY: demo quick test lint schemas manual lock kafka soak bench bytecode

demo: .venv/has-product  ## Run the whole job on the bundled example
	$(BIN)/beliefstream demo

quick: lint bytecode  ## Lint, and run the short tests that need no other process and no corpus
	$(BIN)/pytest -n 2 --dist worksteal --quick -q -rfE

test: bytecode  ## Run the tests. Most of them wait on processes, so three workers suit two cores
	$(BIN)/pytest -n 3 --dist worksteal --durations 15

lint: .venv/has-tools  ## Check style and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/has-peers  ## Measure speed, memory and accuracy beside the peers. NETWORKS names their folder, and ONLY some parts
	$(BIN)/python -m benchmarks $(NETWORKS) $(addprefix --only ,$(ONLY))
	$(if $(ONLY),,$(BIN)/python -m benchmarks.accuracy)

soak: bytecode  ## Strike workers and three brokers with random faults, and run the long tests
	$(BIN)/pytest -n 2 -m long
	$(BIN)/python -m tests.soak

schemas: .venv/has-product  ## Write schemas/ from the models
	$(BIN)/python -m tools.schemas

manual: .venv/has-product  ## Write docs/reference/commands.md from the command line
	$(BIN)/python -m tools.command_reference

lock: | $(BIN)/python  ## Renew requirements.lock with the newest versions that pyproject.toml allows. Then run the tests
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --upgrade --universal --python-version 3.11 --fork-strategy fewest \
		--no-annotate --custom-compile-command "make lock" --quiet --output-file requirements.lock

kafka:  ## Run Apache Kafka on 127.0.0.1:9092. Needs Java 17 and Maven
	$(PYTHON) -m tools.kafka.broker

# Under PYTHONDONTWRITEBYTECODE, each of the many processes that the tests start would compile the package anew.
bytecode: .venv/has-tools
	$(BIN)/python -m compileall -q pipeline

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-product: pyproject.toml requirements.lock | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/has-tools: pyproject.toml requirements.lock | $(BIN)/python
	$(INSTALL) --editable '.[test]'
	touch $@ .venv/has-product

.venv/has-peers: pyproject.toml requirements.lock | $(BIN)/python
	$(INSTALL) --editable '.[bench]'
	touch $@ .venv/has-tools .venv/has-product
