"""The CombineFns under `CombinePerKey` with many small keys, beside Beam's `Count.PerKey`."""

import functools
import gc
import inspect
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any

import apache_beam as beam
import numpy as np

from beamsketch.transforms import CountFn, DistinctCountFn, HeavyHittersFn, MajorityFn, SecondMomentFn
from benchmarks.timing import Run, alternate, print_table, python, require, verdict

KEYS, ROWS = 30_000, 300_000
MOST_TIMES_BEAM = 2

_answers: dict[int, Any] = {}
"""Filled by a run that is not timed: holding every answer would add the collector's work to the time."""


def rows_of(kind: str) -> list[tuple[int, Any]]:
    """Ten rows a key on average, nearly all different, so that a top 10 has as many items as it can."""
    rng = np.random.default_rng(1)
    keys, values = rng.integers(0, KEYS, ROWS).tolist(), rng.integers(0, 1000, ROWS).tolist()
    return list(zip(keys, values if kind == "integers" else [f"user-{n}" for n in values], strict=True))


_made_rows = functools.cache(rows_of)


def _read(kind: str) -> list[tuple[int, Any]]:
    return _made_rows(kind)


def _keep(pair: tuple[int, Any]) -> None:
    _answers[pair[0]] = pair[1]


def _top(counts: Counter[Any], k: int) -> list[tuple[Any, int]]:
    return sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))[:k]


CHECKS: dict[Any, Callable[[Any, Counter[Any]], bool]] = {
    beam.combiners.Count.PerKey: lambda answer, counts: answer == counts.total(),
    CountFn: lambda answer, counts: answer.value == counts.total(),
    DistinctCountFn: lambda answer, counts: answer.value == len(counts),
    SecondMomentFn: lambda answer, counts: answer.value == sum(n * n for n in counts.values()),
    HeavyHittersFn: lambda answer, counts: [(each.item, each.value) for each in answer] == _top(counts, 10),
    MajorityFn: lambda answer, counts: (
        [(answer.item, answer.value)] == _top(counts, 1)
        and answer.verdict == ("yes" if 2 * answer.value > counts.total() else "no")
    ),
}


def processor_seconds(combiner: Any, kind: str, sink: Callable[[Any], Any] = len) -> float:
    transform = beam.CombinePerKey(combiner()) if issubclass(combiner, beam.CombineFn) else combiner()
    gc.collect()
    started = time.process_time()
    with beam.Pipeline("FnApiRunner") as pipeline:
        pipeline | beam.Create([kind]) | beam.FlatMap(_read) | transform | beam.Map(sink)
    return time.process_time() - started


def as_process(combiner: Any, kind: str) -> Callable[[], Run]:
    """The same pipeline as a script, which imports beamsketch only if it uses it."""
    imports, transform = "", "beam.combiners.Count.PerKey()"
    if issubclass(combiner, beam.CombineFn):
        imports = f"from beamsketch.transforms import {combiner.__name__}"
        transform = f"beam.CombinePerKey({combiner.__name__}())"
    return python(
        f"from typing import Any\nimport apache_beam as beam, numpy as np\n{imports}\n"
        f"KEYS, ROWS = {KEYS}, {ROWS}\n{inspect.getsource(rows_of)}\n"
        "with beam.Pipeline('FnApiRunner') as pipeline:\n"
        f"    pipeline | beam.Create([{kind!r}]) | beam.FlatMap(rows_of) | {transform} | beam.Map(len)"
    )


def check_answers(combiner: Any, kind: str, truth: dict[int, Counter[Any]]) -> None:
    processor_seconds(combiner, kind, _keep)
    is_right = _answers.keys() == truth.keys() and all(
        CHECKS[combiner](_answers[key], counts) for key, counts in truth.items()
    )
    require(is_right, f"{combiner.__name__} of {kind}")
    _answers.clear()


def main(rounds: int = 5) -> None:
    table = []
    for kind in ("integers", "text"):
        truth: dict[int, Counter[Any]] = defaultdict(Counter)
        for key, value in _made_rows(kind):
            truth[key][value] += 1
        for combiner in CHECKS:
            check_answers(combiner, kind, truth)
        del truth
        runs = [[processor_seconds(combiner, kind) for combiner in CHECKS] for _ in range(rounds)]
        processes = alternate(*(as_process(combiner, kind) for combiner in CHECKS))
        whole = {combiner: run.seconds for combiner, run in zip(CHECKS, processes, strict=True)}
        floor, *ours = map(min, zip(*runs, strict=True))
        for combiner, seconds in zip(list(CHECKS)[1:], ours, strict=True):
            ratio, whole_ratio = seconds / floor, whole[combiner] / whole[beam.combiners.Count.PerKey]
            cells = (verdict(f"{each:.2f}×", each < MOST_TIMES_BEAM) for each in (ratio, whole_ratio))
            table.append([f"`{combiner.__name__}`", kind, f"{seconds:.2f} s against {floor:.2f}", *cells])
    header = [
        f"{KEYS:,} keys, {ROWS:,} rows",
        "values",
        "pipeline",
        "of `Count.PerKey`",
        "as a whole process",
    ]
    print_table(header, table)
