"""Chooses between mapping a file and reading it, and says which was done."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.probed.mapped import arrow_columns, mapped_format, numpy_columns
from beamsketch.sampling import Graph

_Data = TypeVar("_Data")
_MAP_ROWS = "Its format forced a full read. A NumPy file or an uncompressed Arrow file would be mapped."
_MAP_EDGES = "Its format forced a full read. `beamsketch check convert` makes a file that is mapped."
_MAPPED = "The file was mapped."


@dataclass(frozen=True)
class Opened(Generic[_Data]):
    data: _Data
    full_read: bool
    how: str
    """A sentence that tells the user whether the file was mapped or read whole, and why."""


def open_ordered(options: FileOptions, spec: RowSpec, names: Sequence[str]) -> Opened[Any]:
    """One column to check for order. Cells of text are parsed as numbers or times if most of them are."""
    if mapped := _mapped_columns(options, spec, names, 1):
        return Opened(mapped.data[0], mapped.full_read, mapped.how)
    from beamsketch.connectors.files.probed import whole

    with whole.opened(options, spec) as files:
        column, kind = whole.ordered_column(files, _named(options, names)[0])
    return Opened(column, True, f"Cells were compared as {kind}. " * bool(kind) + _MAP_ROWS)


def open_points(options: FileOptions, spec: RowSpec, names: Sequence[str]) -> Opened[list[Any]]:
    if mapped := _mapped_columns(options, spec, names, None):
        return mapped
    from beamsketch.connectors.files.probed import whole

    with whole.opened(options, spec) as files:
        names = _named(options, names)
        if files.is_untyped:
            return Opened([whole.numbers(files, name) for name in names], True, _MAP_ROWS)
        return Opened(files.columns(names, dict.fromkeys(names, "float")), True, _MAP_ROWS)


def open_graph(options: FileOptions, spec: RowSpec, names: Sequence[str]) -> Opened[Graph]:
    path = options.paths[0]
    if mapped_format(path) == "graph":
        _refuse_text_flags(options, spec)
        if names:
            raise UsageError(f"{path} is a graph file, which has no columns. Leave out --column.")
        return Opened(Graph.open(path), False, _MAPPED)
    if len(names or (options.columns or "..")[:2]) != 2:
        raise UsageError("An edge has two ends: name two columns, such as --column origin --column dest.")
    if mapped := _mapped_columns(options, spec, names, 2):
        ends = mapped.data
        _validate_fully(ends, path)
    else:
        from beamsketch.connectors.files.probed import edges, whole

        with whole.opened(options, spec) as files:
            ends = edges.edge_columns(files, names)
    try:
        return Opened(Graph.from_columns(*ends), True, _MAP_EDGES)
    except DataError as fault:
        raise DataError(f"{path}: {fault}. --type COLUMN=text makes names of other values.") from None


def _validate_fully(columns: list[Any], path: str) -> None:
    """Checks the offsets in a mapped file, since Arrow's kernels would follow damaged ones."""
    import pyarrow as pa

    try:
        for column in columns:
            if isinstance(column, pa.ChunkedArray):
                column.validate(full=True)
    except pa.ArrowException as fault:
        raise DataError(f"{path} is damaged: {fault}") from None


def _mapped_columns(
    options: FileOptions, spec: RowSpec, names: Sequence[str], count: int | None
) -> Opened[list[Any]] | None:
    path = options.paths[0]
    if (format := mapped_format(path)) is None:
        return None
    if format == "graph":
        raise UsageError(f"{path} is a graph file, but this check reads the columns of a table.")
    _refuse_text_flags(options, spec)
    if format == "numpy":
        return Opened(numpy_columns(path, names, count), False, _MAPPED)
    columns, compressed = arrow_columns(path, names, count)
    how = "Its compression forced a full read. An uncompressed Arrow file would be mapped."
    return Opened(columns, compressed, how if compressed else _MAPPED)


def _refuse_text_flags(options: FileOptions, spec: RowSpec) -> None:
    if options != FileOptions(options.paths) or spec != RowSpec(()):
        raise UsageError(
            f"{options.paths[0]} is mapped as it stands, so flags on how to read it, such as --type, "
            "--null and --format, do not apply."
        )


def _named(options: FileOptions, names: Sequence[str]) -> Sequence[str]:
    if not names:
        raise UsageError(f"{options.paths[0]} needs --column to say what to read.")
    return names
