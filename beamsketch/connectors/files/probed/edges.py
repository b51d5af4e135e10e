"""Finds the two ends of each edge in a file that is read whole."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.cells import as_argument, decoded, is_text, shown, value_type
from beamsketch.connectors.files.probed.whole import Files

_ENDS = ("source", "target")
_NUMERAL = r"^-?[0-9]+$"
_AS_FLOAT = r"^-?[0-9]+(\.0+|(\.[0-9]+)?[eE][+-][0-9]+)$"


def edge_columns(files: Files, names: Sequence[str]) -> list[Any]:
    """The two columns of ends.

    Without `names` they are the first two of --columns, or else `source` and `target`, or else the two
    columns of a file with no header.
    """
    names = names or (files.options.columns or ())[:2]
    ends = files.columns(names) if names else _unnamed_columns(files)
    if files.is_untyped:
        named = zip(names or _ENDS, ends, strict=True)
        _refuse_non_integers(
            {name: _names(end) for name, end in named if name not in files.spec.types}, files
        )
    return ends


def _unnamed_columns(files: Files) -> list[Any]:
    try:
        return files.columns(_ENDS)
    except UsageError as fault:
        unnamed = UsageError(f"{fault} Name the two ends of an edge with --column A --column B.")
        if not files.is_untyped:
            raise unnamed from None
    files.options = replace(files.options, columns=_ENDS)
    try:
        ends = files.columns(_ENDS)
    except UsageError:
        raise unnamed from None
    return [end[1:] for end in ends] if _has_header(ends, files.options.paths[0]) else ends


def _has_header(ends: list[Any], path: str) -> bool:
    """Whether the first row is a header: two words that occur nowhere else, above vertices that are numbers.

    If the other vertices are words too, it cannot be known, and UsageError is raised.
    """
    first = pa.concat_arrays([_names(end[:1]) for end in ends])
    others = pa.concat_arrays([_names(end[1:]) for end in ends])
    if (
        len(first) < 2
        or not len(others)
        or _are_numerals(first).true_count
        or pc.is_in(others, first).true_count
    ):
        return False
    if not _are_numerals(others).false_count:
        return True
    one, other = map(shown, first.to_pylist())
    raise UsageError(
        f"{path} starts with {one} and {other}, which may be a header or an edge. "
        "For a header, name the two columns with --column. For an edge, add --columns source,target."
    )


def _refuse_non_integers(columns: dict[str, pa.Array], files: Files) -> None:
    """Refuses other text among numbered vertices: NA would become a vertex, and 7.0 would differ from 7."""
    numerals = {name: _are_numerals(column) for name, column in columns.items()}
    if not any(found.true_count for found in numerals.values()):
        return
    for name, column in columns.items():
        numbered = numerals[name].true_count > numerals[name].false_count
        outliers = pc.invert(numerals[name]) if numbered else pc.match_substring_regex(column, _AS_FLOAT)
        if outliers.true_count:
            outlier, typed = column.filter(outliers)[0].as_py(), shlex.quote(name)
            raise DataError(
                f"{files.options.paths[0]}: column {name!r} holds {shown(outlier)} among numbered vertices. "
                f"Add --null {as_argument(outlier)} if it is missing, --type {typed}=int if it is a number, "
                f"or --type {typed}=text."
            )


def _are_numerals(names: pa.Array) -> pa.Array:
    return pc.match_substring_regex(names, _NUMERAL)


def _names(end: Any) -> pa.Array:
    """The distinct texts of a column."""
    if isinstance(end, list):
        return pa.array(list(dict.fromkeys(cell for cell in end if isinstance(cell, str))), pa.large_string())
    chunks = [decoded(chunk) for chunk in end.chunks] if is_text(value_type(end.type)) else []
    return pa.chunked_array(chunks, value_type(end.type)).unique().drop_null().cast(pa.large_string())
