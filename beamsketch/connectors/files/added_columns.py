"""Inspects the files of an input together, so that a column which only some have is null in the rest."""

import functools
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from beamsketch._errors import DataError, UsageError
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.csv.reader import Delimited
from beamsketch.connectors.files.formats import column_names, inspect
from beamsketch.connectors.files.json.reader import JsonLines, absent_keys, check_keys
from beamsketch.connectors.files.names import MissingColumn, folded
from beamsketch.connectors.files.options import FileOptions
from beamsketch.connectors.files.split import InputFile, Split

_LOG = logging.getLogger(__name__)

_NAMED = 3  # How many files, and how many columns, the note names.
_JSON_SEARCH_BYTES = 16 << 20
"""JSON has no header, so a file is known to lack a key only if all of it is read. This much is, in all."""


def inspect_all(
    files: Sequence[InputFile],
    options: FileOptions,
    spec: RowSpec,
    declared: Iterable[str] = (),
    each: Callable[..., Iterable[Any]] = map,
) -> list[Split]:
    """Each file that is not empty, as one split.

    A column that no file has is an error. One warning names the files that lack a column which others have.
    `each` is a `map`, which may run in threads. `check_keys` explains `declared`.
    """
    inspected = [pair for pair in each(lambda file: _inspect(file, options, spec), files) if pair[0]]
    wholes: list[Split] = [whole for whole, _ in inspected]
    json_files = [whole for whole in wholes if isinstance(whole.reader, JsonLines)]
    tables = [(whole, faults) for whole, faults in inspected if not isinstance(whole.reader, JsonLines)]
    holders = {
        name: next((whole for whole, faults in tables if name not in faults), None) for name in spec.needed
    }
    unheld = tuple(name for name, holder in holders.items() if holder is None)
    if json_files:
        check_keys(
            json_files, RowSpec(unheld, types={n: t for n, t in spec.types.items() if n in unheld}), declared
        )
    lacking: dict[str, list[str]] = {name: [] for name in spec.needed}
    names_in = functools.cache(lambda name: _folded_names(holders[name] or json_files[0], options))
    for whole, faults in tables:
        for name, fault in faults.items():
            if holders[name] is None and not json_files:
                raise fault
            # Any text passes for CSV, such as a README, or a part whose first row is taken for its header.
            is_unrelated = isinstance(whole.reader, Delimited) and (others := names_in(name))
            if is_unrelated and others.isdisjoint(
                set(map(folded, fault.offered)) - set(map(folded, whole.file.partitions))
            ):
                raise UsageError(f"{fault} It shares no column with the other files, so it may not belong.")
            lacking[name].append(whole.file.name)
    if len(wholes) > 1:
        _add_json_files(json_files, lacking)
        if spec.reads_all_columns:
            wholes = _with_all_columns(wholes, lacking)
    if notes := [_note(name, paths, len(wholes)) for name, paths in lacking.items() if paths]:
        more = [f"Some files lack {len(notes) - _NAMED:,} more."] if len(notes) > _NAMED else []
        _LOG.warning("%s", " ".join([*notes[:_NAMED], *more]))
    return wholes


def _inspect(
    file: InputFile, options: FileOptions, spec: RowSpec
) -> tuple[Split | None, dict[str, MissingColumn]]:
    """The file as one split, and the error for each needed column that it lacks."""
    faults: dict[str, MissingColumn] = {}
    while True:
        try:
            return inspect(_with_nulls(file, faults), options, spec), faults
        except MissingColumn as fault:
            if fault.column in faults:
                raise
            faults[fault.column] = fault


def _with_nulls(file: InputFile, names: Iterable[str]) -> InputFile:
    """A column that a file lacks is read like that of a partition folder whose value is null."""
    return replace(file, partitions={**file.partitions, **dict.fromkeys(names)})


def _folded_names(whole: Split, options: FileOptions) -> set[str]:
    """All the columns of a file, or none if they cannot all be told."""
    try:
        every = inspect(whole.file, options, RowSpec((), reads_all_columns=True))
    except (UsageError, DataError):
        return set()
    return set(map(folded, column_names(every))) if every else set()


def _add_json_files(files: Sequence[Split], lacking: dict[str, list[str]]) -> None:
    left = _JSON_SEARCH_BYTES
    for whole in files:
        # Text is seldom compressed to less than a tenth.
        size = whole.size * (10 if whole.file.compression else 1)
        if isinstance(whole.reader, JsonLines) and whole.reader.unconfirmed and size <= left:
            left -= size
            for name in absent_keys(whole):
                lacking[name].append(whole.file.name)


def _with_all_columns(wholes: list[Split], lacking: dict[str, list[str]]) -> list[Split]:
    """Gives each file the columns of the others. The batches of JSON have whatever fields their rows have."""
    fold = functools.cache(folded)
    own = [
        None
        if isinstance(whole.reader, JsonLines)
        else {fold(name): name for name in (*column_names(whole), *whole.file.partitions)}
        for whole in wholes
    ]
    every = {key: name for names in own if names for key, name in names.items()}
    widened = []
    for whole, names in zip(wholes, own, strict=True):
        absent = [] if names is None else [name for key, name in every.items() if key not in names]
        for name in absent:
            lacking.setdefault(name, []).append(whole.file.name)
        widened.append(replace(whole, file=_with_nulls(whole.file, absent)))
    return widened


def _note(name: str, paths: list[str], total: int) -> str:
    more = f" and {len(paths) - _NAMED:,} more" if len(paths) > _NAMED else ""
    return (
        f"The column {name!r} is missing from {len(paths):,} of {total:,} files, and is read as null there: "
        f"{', '.join(paths[:_NAMED])}{more}."
    )
