"""The search for shapes of data on which bounds fail or are wide. It gives the table in docs/bounds.md.

`python -m benchmarks.bounds [KIND...] [--seeds N] [--each]` searches only some kinds, or lists every shape.
"""

import statistics
from collections.abc import Sequence

from benchmarks.bounds.cases import CASES
from benchmarks.bounds.search import FALSE_ALARM, Outcome, search
from benchmarks.timing import print_table, verdict

SEEDS = 60
_WIDTH_TARGETS = {
    **dict.fromkeys(("distinct", "f2", "rare", "entropy", "set"), 2),
    **dict.fromkeys(("frequency", "inner_product", "moment"), 4),
}
"""By the first word of an answer's name."""


def main(kinds: Sequence[str] = tuple(CASES), seeds: int = SEEDS, *, each: bool = False) -> None:
    found = {name: outcomes for kind in kinds for name, outcomes in search(CASES[kind](), seeds).items()}
    every = [(name, outcome) for name, outcomes in found.items() for outcome in outcomes]
    if each:
        print_table(
            ["answer", "shape", "held", "width", "half-width / truth"],
            [
                [name, o.shape, f"{o.held} of {o.seeds}", _number(o.width), _number(o.relative)]
                for name, o in every
            ],
        )
    print_table(
        ["answer", "shapes", "worst coverage", "on", "median width", "greatest width", "target"],
        [_summary(name, outcomes) for name, outcomes in found.items()],
    )
    if failed := [f"{name}: {o.shape}" for name, o in every if o.chance < FALSE_ALARM / len(every)]:
        raise SystemExit("bounds hold less often than chance allows for\n" + "\n".join(failed))


def _summary(name: str, outcomes: list[Outcome]) -> list[object]:
    worst = min(outcomes, key=lambda outcome: outcome.coverage)
    widths = [outcome.width for outcome in outcomes if outcome.width is not None]
    median, target = (
        statistics.median(widths) if widths else None,
        _WIDTH_TARGETS.get(name.split()[0].rstrip(",")),
    )
    return [
        name,
        len(outcomes),
        f"{worst.held} of {worst.seeds}",
        worst.shape if worst.coverage < 1 else "",
        _number(median),
        _number(max(widths, default=None)),
        verdict(str(target), median <= target) if target and median is not None else "",
    ]


def _number(number: float | None) -> str:
    return "" if number is None else f"{number:,.0f}" if number >= 100 else f"{number:.3g}"
