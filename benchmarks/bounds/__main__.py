"""`python -m benchmarks.bounds`. Its figures are not timings, so the machine may be busy."""

import argparse

from benchmarks.bounds import SEEDS, main
from benchmarks.bounds.cases import CASES

parser = argparse.ArgumentParser(prog="python -m benchmarks.bounds")
parser.add_argument("kinds", nargs="*", metavar="KIND", help=f"any of {', '.join(CASES)}; by default all")
parser.add_argument("--seeds", type=int, default=SEEDS, help="how many seeds each shape is tried with")
parser.add_argument("--each", action="store_true", help="also list every shape")
given = parser.parse_args()
if unknown := set(given.kinds) - set(CASES):
    parser.error(f"no such kind: {', '.join(unknown)}. Choose from {', '.join(CASES)}")
if given.seeds < 1:
    parser.error("--seeds must be at least 1")
main(given.kinds or list(CASES), given.seeds, each=given.each)
