"""Finds the columns that a job names in the schema of a Parquet file."""

import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from beamsketch._errors import UsageError
from beamsketch._rows.records import inside_list
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.names import MissingColumn, folded, positions, with_all
from beamsketch.connectors.files.split import InputFile

Path: TypeAlias = tuple[str, ...]
"""A column's name, and those of the fields down to a value."""


def find_columns(schema: pa.Schema, spec: RowSpec, file: InputFile) -> dict[str, Path]:
    """The path of each column to read, other than those that only the file's folders give."""
    fields = list(fields_of(schema))
    names = [".".join(path) for path, _ in fields]
    needed: Sequence[str] = spec.needed
    if spec.reads_all_columns:
        needed = with_all(needed, [".".join(path) for path, kind in fields if not pa.types.is_struct(kind)])
    try:
        found = positions(needed, names, file)
    except MissingColumn as fault:
        _refuse_field_in_list(fault.column, dict(zip(names, (kind for _, kind in fields), strict=True)), file)
        raise
    for name, index in found.items():
        kind = fields[index][1]
        if pa.types.is_nested(kind) and not (spec.reads_all_columns or (spec.keeps_nested and is_list(kind))):
            inner = f", such as {names[index + 1]!r}" if pa.types.is_struct(kind) else ""
            raise UsageError(
                f"{file.name}: column {name!r} holds lists, maps or records, not single values. "
                f"Name a column of single values{inner}."
            )
    return {name: fields[index][0] for name, index in found.items()}


def refuse_lists(file: InputFile, names: Iterable[str]) -> None:
    for name in names:
        advice = f"for a row for each item, add --explode {shlex.quote(name)}"
        raise UsageError(f"{file.name}: column {name!r} holds lists, not single values: {advice}")


def fields_of(fields: pa.Schema | pa.StructType, above: Path = ()) -> Iterator[tuple[Path, pa.DataType]]:
    """Every column, with the fields of each struct after it."""
    for field in fields:
        yield (*above, field.name), field.type
        if pa.types.is_struct(field.type):
            yield from fields_of(field.type, (*above, field.name))


def leaves_below(metadata: pq.FileMetaData, paths: Iterable[Path]) -> dict[Path, list[int]]:
    """The numbers of the stored columns that make up each path. A list of records has one for each field."""
    stored = [metadata.schema.column(at).path for at in range(metadata.num_columns)]
    numbers = {dotted: at for at, dotted in enumerate(stored)}
    return {
        path: [numbers[dotted]]
        if (dotted := ".".join(path)) in numbers
        else [at for at, other in enumerate(stored) if other.startswith(f"{dotted}.")]
        for path in paths
    }


def is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind))


def _refuse_field_in_list(name: str, types: Mapping[str, pa.DataType], file: InputFile) -> None:
    for column, kind in types.items():
        if is_list(kind) and folded(name).startswith(f"{folded(column)}."):
            raise UsageError(f"{file.name}: {inside_list(name, column)}")
