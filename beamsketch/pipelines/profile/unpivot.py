"""Turns each cell of a batch into a row of its own, keyed by its column and its kind.

So one fixed set of metrics profiles any number of columns, even a field that only the last row has.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa

from beamsketch._engine.footers import FooterFinder
from beamsketch._engine.metrics import Metric
from beamsketch._engine.summary import Summary
from beamsketch._engine.validator import RowValidator
from beamsketch._engine.windows import Whole
from beamsketch._rows.cells import as_column, is_text, take
from beamsketch._rows.choose import choose
from beamsketch._rows.nulls import markers_to_null
from beamsketch._rows.origin import Origin, SourceInfo, origin_of
from beamsketch._rows.prepare import cast_column
from beamsketch._rows.readings import Conventions
from beamsketch._rows.reasons import count_kinds
from beamsketch._rows.rejects import POSITION, rejects_batch
from beamsketch._rows.rows import Column, Reject
from beamsketch._rows.selection import Selection
from beamsketch._rows.spec import RowSpec
from beamsketch.connectors.files.names import folded, no_column, position
from beamsketch.pipelines.profile.cells import item_fields, opened, split_column
from beamsketch.pipelines.profile.kinds import BY_FORMAT, WITHOUT_VALUES, Cells, Kind
from beamsketch.pipelines.profile.notes import ColumnNotes, Notes
from beamsketch.pipelines.profile.texts import Spelling
from beamsketch.sketches import Count, Sum
from beamsketch.transforms.shuffle import in_global_window

VALUES, NUMBERS, NOTES, REJECTS = "values", "numbers", "notes", "rejects"
"""The outputs. The first two are batches with the following columns."""
KEY, VALUE, WEIGHT = "key", "value", "rows"

_FEW_ROWS = 1 << 14
"""Fewer rows than this share a batch with those of other columns, since each batch has a fixed cost."""
_SMALL_FILE = 1000
_MOST_SUMMED = 3
"""In a small file, so many columns of numbers are added up to find a total that has no label."""

_folded = functools.lru_cache(maxsize=4096)(folded)


def key_of(name: str, kind: Kind) -> str:
    return f"{kind}:{name}"


def name_and_kind(key: str) -> tuple[str, Kind]:
    kind, _, name = key.partition(":")
    return name, Kind(kind)


class Unpivot(beam.DoFn):
    """Takes a reader's batches. `spec` has the null values, the casts and the selection, and no `values`."""

    def __init__(self, spec: RowSpec) -> None:
        self._spec = spec

    def start_bundle(self) -> None:
        self._notes = Notes()
        self._file: str | None = None

    def finish_bundle(self) -> Iterator[Any]:
        yield beam.pvalue.TaggedOutput(NOTES, *in_global_window([self._notes]))

    def process(self, batch: pa.RecordBatch) -> Iterator[Any]:
        info, origin = SourceInfo.of(batch.schema), origin_of(batch)
        assert info is not None
        columns = dict(zip(batch.schema.names, map(as_column, batch.columns), strict=True))
        spec = self._spec_for(list(columns), info)
        size = batch.num_rows
        if spec.chooses_rows:
            columns, size, faults = self._chosen(columns, size, spec, info)
            if faults:
                rejects = [
                    origin.reject(*fault) if origin else Reject(info.name, "a row", fault[1])
                    for fault in faults
                ]
                yield beam.pvalue.TaggedOutput(REJECTS, rejects_batch(rejects))
        first, self._notes.rows = self._notes.rows, self._notes.rows + size
        spellings = defaultdict[str, int](int)
        for name in columns:
            spellings[_folded(name)] += 1
        found: list[tuple[str, Cells]] = []
        for place, (name, column) in enumerate(columns.items()):
            notes = self._notes.columns.setdefault(name, ColumnNotes((first, place)))
            notes.is_name_exact |= info.infers_types or spellings[_folded(name)] > 1
            for cells in _cells_of(name, markers_to_null(column, spec.null_values), spec, origin):
                notes.add(cells)
                if cells.kind == Kind.LIST:
                    notes.item_fields.update(item_fields(column))
                found.append((name, cells))
        if origin is not None and not spec.chooses_rows and all(map(is_text, batch.schema.types)):
            self._find_footer(batch, info.name, origin, found)
        keyed = [
            (key_of(name, cells.kind), cells) for name, cells in found if cells.kind not in WITHOUT_VALUES
        ]
        yield from _batches([(key, cells.values, cells) for key, cells in keyed])
        ordered = [(key, cells.numbers, cells) for key, cells in keyed if cells.numbers is not None]
        yield from (beam.pvalue.TaggedOutput(NUMBERS, each) for each in _batches(ordered))

    def _spec_for(self, names: list[str], info: SourceInfo) -> RowSpec:
        """With each cast under the name that this batch has for its column."""
        types = {}
        for name, type_name in self._spec.types.items():
            at = None if info.infers_types else position(name, names, info.name)
            if at is None and not info.infers_types and self._spec.selection.is_as_in_source(name):
                raise no_column(name, names, info.name)
            types[name] = types[name if at is None else names[at]] = type_name
        return replace(self._spec, types=types)

    def _chosen(
        self, columns: dict[str, Column], size: int, spec: RowSpec, info: SourceInfo
    ) -> tuple[dict[str, Column], int, list[tuple[int, str]]]:
        """The columns and the number of the rows that `where` and `explode` give, and the bad rows."""
        names, given = list(columns), dict(columns)
        for name in spec.needed:
            if info.may_lack_columns:
                given.setdefault(name, pa.nulls(size))
            elif (at := position(name, names, info.name)) is None:
                raise no_column(name, names, info.name)
            else:
                given[name] = columns[names[at]]
                if name in spec.selection.explode:
                    names[at] = name
        spec = replace(spec, values=tuple(dict.fromkeys((*names, *spec.selection.explode))))
        chosen = choose(given, size, spec, Conventions.of(spec), is_inferred=info.infers_types)
        self._notes.filtered += chosen.filtered
        self._notes.named |= {*columns, *chosen.fields}
        result: dict[str, Column] = {}
        for name, column in chosen.columns.items():
            result.pop(name, None)  # A list inside a list stood here before its own items came.
            result.update(opened(name, column) if name in spec.selection.explode else [(name, column)])
        return result, chosen.size, chosen.faults

    def _find_footer(
        self, batch: pa.RecordBatch, file: str, origin: Origin, found: Sequence[tuple[str, Cells]]
    ) -> None:
        """Asks what a job that counts every column would be warned of, and then one that sums a column."""
        footers, is_first = self._notes.findings.footers, file != self._file
        self._file = file
        footers.pop(file, None)
        names = [name for name in batch.schema.names if name]
        numeric = [
            name for name, cells in found if cells.kind == Kind.NUMBER and cells.size == batch.num_rows
        ]
        summed = numeric[-_MOST_SUMMED:] if is_first and batch.num_rows < _SMALL_FILE else []
        counts = tuple(Metric("count", (name,), Count()) for name in names)
        for metrics in [counts, *((Metric("sum", (name,), Sum()),) for name in summed)]:
            if metrics and file not in footers:
                summary = Summary(metrics, (), Whole(), Selection())
                spec = summary.row_spec(
                    time=None,
                    time_format=None,
                    timezone="UTC",
                    weight=None,
                    types={},
                    null_values=(),
                    decimal_mark=None,
                )
                checked = RowValidator(summary, spec, is_stream=False, bad_rows="keep").split(batch)
                if checked.rows.size:
                    FooterFinder(summary, spec, footers).inspect(checked, origin)


def _cells_of(name: str, column: Column, spec: RowSpec, origin: Origin | None) -> Iterator[Cells]:
    spelling = Spelling(spec.decimal_mark, spec.timezone, spec.time_format)
    if origin is not None:
        spelling = replace(spelling, proven_order=functools.partial(origin.date_order, name))
    if name not in spec.types:
        yield from split_column(column, spelling)
        return
    if spec.types[name] == "time" and spec.time_format is None:
        spec = replace(spec, time_format=spelling.proven_order())
    cast, faults = cast_column(column, name, spec)
    for cells in split_column(cast, spelling, reads_text=False):
        yield replace(cells, traits=cells.traits | {BY_FORMAT})
    if faults:
        for cells in split_column(take(column, np.array(sorted(faults))), spelling, reads_text=False):
            yield cells if cells.kind in WITHOUT_VALUES else Cells(Kind.NOT_CAST, cells.values, cells.rows)


def _batches(parts: Sequence[tuple[str, pa.Array, Cells]]) -> Iterator[pa.RecordBatch]:
    """From the key, the values and the cells of each part."""
    small = defaultdict(list)
    for part in parts:
        if len(part[1]) < _FEW_ROWS:
            small[part[1].type].append(part)
        else:
            yield _batch([part])
    yield from map(_batch, small.values())


def _batch(parts: Sequence[tuple[str, pa.Array, Cells]]) -> pa.RecordBatch:
    keys, arrays, cells = zip(*parts, strict=True)
    indices = np.repeat(np.arange(len(parts), dtype=np.int32), list(map(len, arrays)))
    weights = [np.ones(len(each.values), np.int64) if each.rows is None else each.rows for each in cells]
    return pa.record_batch(
        {
            KEY: pa.DictionaryArray.from_arrays(indices, pa.array(keys), safe=False),
            VALUE: arrays[0] if len(parts) == 1 else pa.concat_arrays(arrays),
            WEIGHT: weights[0] if len(parts) == 1 else np.concatenate(weights),
        }
    )


def note_rejects(rejects: pa.RecordBatch) -> Notes:
    notes = Notes()
    notes.findings.reasons = count_kinds(rejects["reason"].to_pylist())
    (first,) = rejects.slice(int(rejects[POSITION].to_numpy().argmin()), 1).to_pylist()
    notes.first_reject = first[POSITION], str(Reject(first["file"], first["place"], first["reason"]))
    return notes
