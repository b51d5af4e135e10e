"""Reads result files back, in any format that a run writes, as one table with its keys as text."""

import gzip
import io
import json
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.json
import pyarrow.parquet as pq

from beamsketch._engine.description import FIELDS_AFTER_KEYS
from beamsketch._engine.results import as_text
from beamsketch._errors import DataError
from beamsketch._values.arrow import from_arrow
from beamsketch.connectors.files.output.columns import WINDOW_NAMES
from beamsketch.connectors.files.output.job_footer import job_in
from beamsketch.connectors.files.output.text import unguarded
from beamsketch.connectors.files.storage import open_stored

_TEXT = pa.dictionary(pa.int32(), pa.string())
_TYPES = {field.name: field.type for field in FIELDS_AFTER_KEYS["results"]}


class ResultFiles(NamedTuple):
    paths: Sequence[str]
    table: pa.Table
    """The rows, with window times in microseconds and the number of their `file` among the paths."""
    key_names: list[str]
    job: dict[str, Any]
    """What the files' footers agree on. Only Parquet files have one, and not those of every release."""


def read_results(paths: Sequence[str]) -> ResultFiles:
    tables: list[pa.Table] = []
    jobs: list[dict[str, Any]] = []
    keys: list[str] = []
    first = ""
    for number, path in enumerate(paths):
        try:
            table = _read(path)
            if table is None:
                continue
            if "metric" not in table.schema.names and table.schema.names[:2] == WINDOW_NAMES:
                raise DataError(
                    f"{path} has wide results, and a report is made of those with a row for each metric"
                )
            if missing := [name for name in (*WINDOW_NAMES, *_TYPES) if name not in table.schema.names]:
                raise DataError(f"{path} is not a file of results: it has no column {missing[0]!r}")
            own_keys = [name for name in table.schema.names if name not in (*WINDOW_NAMES, *_TYPES)]
            if tables and own_keys != keys:
                raise DataError(
                    f"{first} has the keys {keys} and {path} has {own_keys}: report on them apart"
                )
            keys, first = own_keys, first or path
            jobs.append(job_in(table.schema.metadata))
            tables.append(_uniform(table, keys, number))
        except (pa.ArrowException, OSError, EOFError, UnicodeDecodeError, json.JSONDecodeError) as error:
            raise DataError(f"{path} cannot be read as results: {str(error).splitlines()[0]}") from error
    if not tables:
        return ResultFiles(paths, pa.table({}), [], {})
    table = pa.concat_tables(tables).unify_dictionaries().combine_chunks()
    return ResultFiles(paths, table, keys, _shared(jobs))


def _shared(jobs: list[dict[str, Any]]) -> dict[str, Any]:
    """The fields that are equal in all, with all their inputs. `differs` names the other fields."""
    shared = {name: value for name, value in jobs[0].items() if all(job.get(name) == value for job in jobs)}
    if all(jobs):
        shared["differs"] = sorted(jobs[0].keys() - shared.keys())
        shared["inputs"] = list(dict.fromkeys(path for job in jobs for path in job.get("inputs", ())))
        metrics = {json.dumps(metric): metric for job in jobs for metric in job.get("metrics", ())}.values()
        labels = [(metric["name"], metric["column"]) for metric in metrics]
        shared["metrics"] = [
            each for each, label in zip(metrics, labels, strict=True) if labels.count(label) == 1
        ]
    return shared


def _read(path: str) -> pa.Table | None:
    """None for an empty file, which is what JSON Lines with no rows is."""
    with open_stored(path, path) as file:
        content = file.read()
    content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    if content.startswith(b"PAR1"):
        return pq.read_table(
            pa.BufferReader(content), read_dictionary=["metric", "column", "item", "verdict", "timing"]
        )
    content = content.removeprefix(b"\xef\xbb\xbf").lstrip()
    if not content:
        return None
    return _read_json(content) if content.startswith(b"{") else _read_delimited(content)


def _read_json(content: bytes) -> pa.Table:
    first = json.loads(io.BytesIO(content).readline())
    # JSON has no infinity, so an infinite answer was written as a string. Arrow reads the bare word.
    content = (
        re.sub(rb'(,"(?:estimate|lower|upper)":)"(-?)inf"', rb"\1\2Inf", content)
        if b'inf"' in content
        else content
    )
    # Arrow would take text that looks like a time for one, so any key that is text is declared as such.
    texts = {
        name: pa.string() for name, value in first.items() if isinstance(value, str) or name in WINDOW_NAMES
    }
    declared = pa.schema(texts | {name: kind for name, kind in _TYPES.items() if name in first})
    table = pyarrow.json.read_json(
        pa.BufferReader(content), parse_options=pyarrow.json.ParseOptions(explicit_schema=declared)
    )
    return table.select(list(first))


def _read_delimited(content: bytes) -> pa.Table:
    header = io.BytesIO(content).readline()
    parsing = pyarrow.csv.ParseOptions(
        delimiter=max("\t,;", key=lambda mark: header.count(mark.encode())), newlines_in_values=True
    )
    names = pyarrow.csv.read_csv(pa.BufferReader(header), parse_options=parsing).schema.names
    converting = pyarrow.csv.ConvertOptions(
        column_types={name: _TYPES.get(name, pa.string()) for name in names},
        null_values=[""],
        strings_can_be_null=True,
        quoted_strings_can_be_null=False,
    )
    table = pyarrow.csv.read_csv(pa.BufferReader(content), parse_options=parsing, convert_options=converting)
    columns = [_relabelled(column, unguarded) if _has_guards(column) else column for column in table.columns]
    return pa.table(columns, list(map(unguarded, names)))


def _has_guards(column: pa.ChunkedArray) -> bool:
    """Whether a cell may have been marked as text for spreadsheets."""
    return column.type == pa.string() and bool(pc.any(pc.starts_with(column, "'")).as_py())


def _uniform(table: pa.Table, keys: list[str], number: int) -> pa.Table:
    columns = {}
    for name in WINDOW_NAMES:
        column = table[name].cast(pa.string()) if pa.types.is_dictionary(table[name].type) else table[name]
        if column.type == pa.string():  # The last window there is ends in a year that Arrow cannot parse.
            column = pc.replace_substring_regex(column, "^10000-.*", "9999-12-31T23:59:59Z")
        columns[name] = column.cast(pa.timestamp("us", "UTC")).cast(pa.int64())
    columns |= {name: _as_texts(table[name]) for name in keys}
    for name, kind in _TYPES.items():
        columns[name] = _as_texts(table[name]) if kind == pa.string() else table[name].cast(kind)
    return pa.table({**columns, "file": pa.repeat(pa.scalar(number, pa.int32()), table.num_rows)})


def _as_texts(column: pa.ChunkedArray) -> pa.Array:
    """As a dictionary of text. Arrow converts the commonest keys, of which there may be millions."""
    if len(column) and (column.type == pa.string() or pa.types.is_integer(column.type)):
        return column.cast(pa.string()).dictionary_encode().unify_dictionaries().combine_chunks()
    return _relabelled(column, as_text)


def _relabelled(column: pa.ChunkedArray, label: Callable[[Any], str]) -> pa.Array:
    """As a dictionary of text, with `label` called once for each different value."""
    if column.null_count == len(column):
        return pa.nulls(len(column), _TEXT)
    coded = column.dictionary_encode().unify_dictionaries().combine_chunks()
    values = from_arrow(coded.dictionary).compact().decode()
    texts = pa.array(["" if value is None else label(value) for value in values], pa.string())
    return pa.DictionaryArray.from_arrays(coded.indices.cast(pa.int32()), texts)
