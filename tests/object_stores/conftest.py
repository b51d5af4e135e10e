"""These tests need the extras aws and gcp, so `make test-streaming` runs them in the workers' environment."""

import importlib.util

collect_ignore_glob = [] if importlib.util.find_spec("moto") else ["test_*.py"]
