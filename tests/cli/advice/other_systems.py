"""The advice about the sketches of other systems."""

from tests.cli.advice.case import Case, column

_TWO = column("a", "b")
_TABLE = {"t.parquet": {"day": ["2024-05-01"], "users": ["CHAQBRgCIAiCBxIQBRgKIA8yCt8fkmTTHOwU3AM="]}}

CASES = [
    Case(
        "--export-bigquery needs an hll_count metric",
        "run in.csv --distinct v --export-bigquery h.parquet",
        ["run in.csv --hll-count v --export-bigquery h.parquet -o -"],
        [2],
        _TWO,
    ),
    Case(
        "--export-{}: {}",
        "run in.csv --hll-count v --seed 1 --export-bigquery h.parquet",
        ["run in.csv --hll-count v --export-bigquery h.parquet -o -"],
        [2],
        _TWO,
    ),
    Case(
        "If it holds another system's sketches, name their column with --sketch",
        "rollup t.parquet",
        ["rollup t.parquet --sketch users"],
        [5],
        _TABLE,
    ),
    Case(
        "--{} is for a table of another system's sketches",
        "rollup t.parquet --time day --window 1d",
        ["rollup t.parquet --time day --window 1d --sketch users"],
        [5],
        _TABLE,
    ),
]
