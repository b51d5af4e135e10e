"""Our readers against libraries, in processor time on one thread, and on input that is not clean."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.csv
import pyarrow.json
import pyarrow.parquet as pq

from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.plan import plan
from benchmarks.inputs import events
from benchmarks.timing import Run, alternate, print_table, require

_TEXT_ROWS, _PARQUET_ROWS = 2_000_000, 10_000_000
_AWKWARD = (
    ("a quote that never closes", "csv", 'user,n\na,1\n"b,2\nc,3\n'),
    ("blanks round a quoted cell", "csv", 'user,n\n "a,b" ,1\n'),
    ("a cell that is not UTF-8", "csv", "user,n\na,1\n\udcff,2\nc,3\n"),
    ("a line that is cut off", "jsonl", '{"user":"a"}\n{"user":\n{"user":"c"}\n'),
    ("a number among text", "jsonl", '{"user":"a"}\n{"user":7}\n'),
    ("an integer beyond 64 bits", "jsonl", '{"user":18446744073709551617}\n'),
)


def _raw_batches(path: Path, names: tuple[str, ...]) -> Iterable[Any]:
    for split in plan(FileOptions((str(path),)), RowSpec(names), workers=1, scratch=""):
        yield from split.reader.batches(split, lambda _: None)


def ours(path: Path, names: tuple[str, ...]) -> Iterable[pa.Array]:
    return (batch.columns["user"] for batch in _raw_batches(path, names))


def arrow_csv(path: Path, names: tuple[str, ...]) -> Iterable[pa.Array]:
    """Reads cells as text, as ours does, with line breaks allowed inside quotes."""
    batches = pyarrow.csv.open_csv(
        path,
        pyarrow.csv.ReadOptions(use_threads=False),
        pyarrow.csv.ParseOptions(newlines_in_values=True, invalid_row_handler=lambda _: "skip"),
        pyarrow.csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.string())),
    )
    return (batch["user"] for batch in batches)


def arrow_json(path: Path, names: tuple[str, ...]) -> Iterable[pa.Array]:
    """With no names, it infers the types."""
    schema = pa.schema(dict.fromkeys(names, pa.string()))
    parsing = pyarrow.json.ParseOptions(schema, unexpected_field_behavior="ignore") if names else None
    batches = pyarrow.json.open_json(path, pyarrow.json.ReadOptions(use_threads=False), parsing)
    return (batch["user"] for batch in batches)


def arrow_parquet(path: Path, names: tuple[str, ...]) -> Iterable[pa.Array]:
    return (batch["user"] for batch in pq.ParquetFile(path).iter_batches(columns=names, use_threads=False))


def polars_parquet(path: Path, names: tuple[str, ...]) -> Iterable[pa.Array]:
    """Gives string views, which the kernels could not read without a further copy."""
    for start in range(0, _PARQUET_ROWS, 1_000_000):
        frame = pl.scan_parquet(path).select(names).slice(start, 1_000_000).collect()
        yield frame["user"].to_arrow(compat_level=pl.CompatLevel.newest())


def _processor_time(read: Callable[..., Iterable[pa.Array]], path: Path, names: tuple[str, ...]) -> Run:
    started = time.process_time()
    rows, last = 0, None
    for column in read(path, names):
        rows, last = rows + len(column), column[-1].as_py()
    return Run(time.process_time() - started, (rows, last))


def _compared(label: str, path: Path, names: tuple[str, ...], peer: Callable[..., Any]) -> list[object]:
    own, other = alternate(*(partial(_processor_time, read, path, names) for read in (ours, peer)))
    require(own.answer == other.answer, f"the rows of {path.name}")
    return [label, f"{own.seconds:.2f} s", f"{other.seconds:.2f} s", f"{own.seconds / other.seconds:.2f}×"]


def _on_awkward_input(label: str, ending: str, text: str, folder: Path) -> list[object]:
    path = folder / f"input.{ending}"
    path.write_bytes(text.encode(errors="surrogateescape"))
    (batch,) = _raw_batches(path, ("user",))
    column = batch.columns["user"]
    cells = column if isinstance(column, list) else column.to_pylist()
    own = [f"{batch.locate(at)[0]} rejected" if at in batch.faults else repr(c) for at, c in enumerate(cells)]
    try:
        columns = arrow_csv(path, ("user",)) if ending == "csv" else arrow_json(path, ())
        other = ", ".join(repr(cell) for column in columns for cell in column.to_pylist()) or "no rows"
    except pa.ArrowInvalid:
        other = "the whole file fails"
    return [f"{ending}: {label}", ", ".join(own), other]


def main() -> None:
    csv, jsonl = (events(_TEXT_ROWS, ending=ending) for ending in ("csv", "jsonl"))
    parquet, both = events(_PARQUET_ROWS), ("at", "user")
    print_table(
        ["reading, in processor time", "ours", "the library", "ratio"],
        [
            _compared("2 M rows of CSV, against Arrow", csv, both, arrow_csv),
            _compared("one of its two columns", csv, ("user",), arrow_csv),
            _compared("2 M rows of JSON Lines, against Arrow", jsonl, both, arrow_json),
            _compared("one of its two fields", jsonl, ("user",), arrow_json),
            _compared("10 M rows of Parquet, against PyArrow's defaults", parquet, both, arrow_parquet),
            _compared("the same against Polars", parquet, both, polars_parquet),
        ],
    )
    with TemporaryDirectory() as folder:
        rows = [_on_awkward_input(*case, Path(folder)) for case in _AWKWARD]
    print_table(["awkward input", "ours", "Arrow"], rows)
