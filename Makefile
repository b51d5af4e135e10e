PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
# An installation from the wheel, with every extra, in which the engines' workers run.
# The tests of S3 and Cloud Storage run there too, since those clients would slow every import of Beam in $(VENV).
WORKERS := .venv-workers

.PHONY: demo demo-stream test test-streaming soak test-spark test-install fuzz lint bench

demo: $(VENV)/.runs
	$(BIN)/beamsketch run --config configs/flights.yaml --quiet
	$(BIN)/beamsketch rollup out/flights-sketches.parquet --by origin --quiet
	@echo "The report, day by day, is out/flights.html"

test: $(VENV)/.tests
	$(BIN)/pytest -q -n auto --dist loadfile --ignore tests/streaming --ignore tests/spark --ignore tests/object_stores
	@# Kernels check no bounds unless asked to.
	NUMBA_BOUNDSCHECK=1 \
		$(BIN)/pytest -q -n auto --dist loadfile tests/_kernels tests/_values tests/sketches tests/_engine tests/_rows tests/connectors/files

# Random CSV, JSON and logs through the readers, with bounds checks. For a long run: make fuzz FUZZ_SECONDS=3600 SEED=7
FUZZ_SECONDS ?= 60
SEED ?= 1
fuzz: $(VENV)/.tests
	$(BIN)/python -m scripts.fuzz --seconds $(FUZZ_SECONDS) --seed $(SEED)

# These two need Linux, a JDK, mvn, go and cc. They fetch the servers once, into the user's cache folder.
demo-stream: $(VENV)/.tests
	$(BIN)/python -m scripts.demo_stream

test-streaming: $(VENV)/.tests
	$(BIN)/python -m scripts.services fetch > /dev/null
	rm -rf build $(WORKERS)/wheel
	test -d $(WORKERS) || $(PYTHON) -m venv $(WORKERS)
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir $(WORKERS)/wheel .
	$(WORKERS)/bin/python -m pip install --quiet --no-compile "$$(ls $(WORKERS)/wheel/*.whl)[kafka,registry,sql,aws,gcp]" \
		'moto[s3]' flask flask-cors hypothesis pytest \
		"$$($(BIN)/python -m pip freeze | grep '^apache-beam==')"
	$(WORKERS)/bin/python -m pip install --quiet --no-deps --force-reinstall $(WORKERS)/wheel/*.whl
	$(BIN)/pytest -q tests/streaming
	$(WORKERS)/bin/python -m pytest -q tests/object_stores

# Kills task managers, workers and the broker 20 times under a stream, in about ten minutes. It needs the same tools.
soak: $(VENV)/.tests
	$(BIN)/python -m benchmarks.soak

# Exchanges sketches with a real Spark, in local mode. It needs a JDK, and downloads about 450 MB.
test-spark: $(VENV)/.tests
	test -d .venv-spark || $(PYTHON) -m venv .venv-spark
	.venv-spark/bin/python -m pip install --quiet --no-compile 'pyspark>=4.3'
	$(BIN)/pytest -q tests/spark

# Installs into new environments outside the checkout. FROM=git installs the last commit; PYTHON= picks the version.
test-install: $(VENV)/.tests
	$(BIN)/python -m scripts.check_install $(PYTHON) $(FROM)

# The parts `streaming` and `stream_readers` need servers, and run only if PARTS names them. The data takes 4 GB in the user's cache folder.
bench: $(VENV)/.tests
	$(BIN)/python -m benchmarks $(PARTS)

lint: $(VENV)/.tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[report]'
	@touch $@

$(VENV)/.tests: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@touch $@ $(VENV)/.runs
