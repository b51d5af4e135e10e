"""Runs random cases until the time is up, with bounds checks on. Exits with 1 if any case failed."""

import argparse
import faulthandler
import itertools
import os
import random
import sys
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

_MOST_FAILURES_SHOWN = 20
_HANG_SECONDS = 600
"""A case that takes this long is taken for an endless loop. The first cases also compile the kernels."""


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.fuzz", description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="how long to run")
    parser.add_argument("--seed", type=int, default=1, help="the same seed gives the same cases")
    parser.add_argument("--case", type=int, help="run only the case with this number")
    arguments = parser.parse_args()
    faulthandler.enable()
    os.environ["NUMBA_BOUNDSCHECK"] = "1"  # It is read when the kernels are imported.
    with tempfile.TemporaryDirectory() as folder:
        return _run(arguments.seed, arguments.seconds, arguments.case, Path(folder))


def _run(seed: int, seconds: float, only: int | None, folder: Path) -> int:
    from scripts.fuzz import csv_cases, json_cases, log_cases

    checks = (*csv_cases.CHECKS, *json_cases.CHECKS, *log_cases.CHECKS)
    records: Counter[str] = Counter()
    cases = failures = 0
    started = reported = time.monotonic()
    for case in itertools.count() if only is None else [only]:
        faulthandler.dump_traceback_later(_HANG_SECONDS, exit=True)
        check = checks[case % len(checks)]
        try:
            records[check.__name__] += check(random.Random(f"{seed}/{case}"), folder)
        except Exception:
            failures += 1
            if failures <= _MOST_FAILURES_SHOWN:
                print(f"FAILED: --seed {seed} --case {case}\n{traceback.format_exc()[-3000:]}", flush=True)
        cases, now = cases + 1, time.monotonic()
        if cases == len(checks):
            started = now  # Compiling does not count.
        elif cases > len(checks) and now - started >= seconds:
            break
        if now - reported >= 60:
            reported = now
            print(f"{now - started:.0f} s: {cases:,} cases, {failures} failed", flush=True)
    faulthandler.cancel_dump_traceback_later()
    print(f"Seed {seed}: {cases:,} cases, {failures} failed, {time.process_time():.0f} s of processor time.")
    for name, count in records.items():
        print(f"  {name}: {count:,} records")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
