"""`python -m benchmarks [PART...]`. Run it on a machine that is doing nothing else."""

import compileall
import importlib
import logging
import os
import sys
from pathlib import Path

PARTS = (
    "updates",
    "combine_fns",
    "jobs",
    "groups",
    "quantiles",
    "growth",
    "profile",
    "readers",
    "messages",
    "tables",
    "startup",
    "accuracy",
    "bounds",
    "more_sketches",
    "other_systems",
    "sampling",
)
ON_REQUEST = ("streaming", "stream_readers")

os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1")
logging.disable(logging.WARNING)
# As an installation does, whatever PYTHONDONTWRITEBYTECODE says.
compileall.compile_dir(Path(__file__).parents[1] / "beamsketch", quiet=1)
wanted = sys.argv[1:] or PARTS
if unknown := set(wanted) - {*PARTS, *ON_REQUEST}:
    sys.exit(f"no such part: {', '.join(unknown)}. Choose from {', '.join((*PARTS, *ON_REQUEST))}")
for part in wanted:
    print(f"## {part}\n", flush=True)
    importlib.import_module(f"benchmarks.{part}").main()
