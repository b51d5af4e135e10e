"""Sorts the cells of a column by kind, whatever its Arrow type. No cell is refused."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from beamsketch._rows.cells import as_column, bits, from_cells, is_text, take, value_type
from beamsketch._rows.lists import holds_lists
from beamsketch._rows.readings import as_mixed, is_number
from beamsketch._rows.rows import Column
from beamsketch._rows.times import read_times
from beamsketch._values.arrow import numbers
from beamsketch.pipelines.profile.kinds import Cells, Kind, number_trait, without_positions
from beamsketch.pipelines.profile.texts import Spelling, split_texts

_SAMPLE = 2048
_MOST_DISTINCT_SHARE = 0.5
"""Equal texts are counted first, and then read once, if at most this share of a sample is distinct."""


def split_column(column: Column, spelling: Spelling, *, reads_text: bool = True) -> Iterator[Cells]:
    """The cells that are not null. Unless it `reads_text`, text is taken as text whatever it spells."""
    if isinstance(column, list):
        yield from _split_objects(column, spelling, reads_text)
        return
    if isinstance(column, pa.ExtensionArray) and column.type != pa.uuid():
        column = as_column(column.storage)
    for cells in _split_array(_counted(column), spelling, reads_text):
        if len(cells.values):
            yield cells


def opened(name: str, column: Column) -> Iterator[tuple[str, Column]]:
    """The column, or the fields of its records under dotted names, as a reader gives them."""
    if isinstance(column, list):
        records = [cell if isinstance(cell, Mapping) else {} for cell in column]
        fields = dict.fromkeys(field for record in records for field in record)
        if not fields or any(cell is not None and not isinstance(cell, Mapping) for cell in column):
            yield name, column
        for field in fields:
            yield from opened(f"{name}.{field}", from_cells([record.get(field) for record in records]))
    elif pa.types.is_struct(column.type) and column.type.num_fields:
        for field, inner in zip(column.type.names, column.flatten(), strict=True):
            yield from opened(f"{name}.{field}", as_column(inner))
    else:
        yield name, column


def _split_objects(cells: list[object], spelling: Spelling, reads_text: bool) -> Iterator[Cells]:
    """Of a column that no one Arrow type holds, such as 7 beside "7"."""
    for kind, classes in ((Kind.LIST, list | tuple), (Kind.OBJECT, Mapping)):
        if count := sum(isinstance(cell, classes) for cell in cells):
            yield Cells(kind, pa.nulls(count))
    single = [cell for cell in cells if cell is not None and not isinstance(cell, list | tuple | Mapping)]
    for part in as_mixed(single, "", is_inferred=True).parts:
        if part.explain is None:
            yield from split_column(part.cells, spelling, reads_text=reads_text)
        else:
            yield Cells(Kind.OBJECT, pa.nulls(len(part.cells)))


def _counted(array: pa.Array) -> Cells:
    """The values that are not null, each once with its number of rows where that is cheap to find."""
    kind = value_type(array.type)
    if pa.types.is_nested(kind) or pa.types.is_null(kind):
        return Cells(Kind.TEXT, pa.nulls(len(array) - array.null_count, kind))
    array = array.drop_null() if array.null_count else array
    if is_text(array.type) and _has_repeats(array):
        array = array.dictionary_encode()
    if isinstance(array, pa.DictionaryArray):
        rows = np.bincount(
            numbers(array.indices).astype(np.intp, copy=False), minlength=len(array.dictionary)
        )
        used = np.flatnonzero((rows > 0) & bits(array.dictionary.is_valid()))
        return Cells(Kind.TEXT, take(array.dictionary, used), rows[used])
    if pa.types.is_boolean(kind):
        rows = np.array([array.false_count, array.true_count])
        return Cells(Kind.TEXT, pa.array([False, True]).filter(rows > 0), rows[rows > 0])
    if (pa.types.is_signed_integer(kind) or pa.types.is_temporal(kind)) and len(array) > _SAMPLE:
        return _counted_integers(array)
    return Cells(Kind.TEXT, array)


def _has_repeats(texts: pa.Array) -> bool:
    if len(texts) <= _SAMPLE:
        return True
    return bool(len(texts[:_SAMPLE].unique()) <= _MOST_DISTINCT_SHARE * _SAMPLE)


def _counted_integers(array: pa.Array) -> Cells:
    """Of integers or times. They are counted if they lie close together, or come in runs."""
    if pa.types.is_interval(array.type):
        return Cells(Kind.TEXT, array)
    words = numbers(array)
    least, most = int(words.min()), int(words.max())
    if 2 * (most - least) < len(words):
        rows = np.bincount(np.subtract(words, least, dtype=np.int64))
        used = np.flatnonzero(rows)
        return Cells(Kind.TEXT, pa.array((used + least).astype(words.dtype)).view(array.type), rows[used])
    if 2 * np.count_nonzero(is_new := words[1:] != words[:-1]) < len(words):
        bounds = np.concatenate([[0], np.flatnonzero(is_new) + 1, [len(words)]])
        return Cells(Kind.TEXT, take(array, bounds[:-1]), np.diff(bounds))
    return Cells(Kind.TEXT, array)


def _split_array(cells: Cells, spelling: Spelling, reads_text: bool) -> Iterator[Cells]:
    values, kind = cells.values, cells.values.type
    if not len(values):
        return
    if is_text(kind):
        yield from split_texts(cells, spelling) if reads_text else [cells]
    elif is_number(kind):
        if pa.types.is_floating(kind) and (is_nan := np.isnan(numbers(values))).any():
            cells = cells.take(np.flatnonzero(~is_nan), Kind.NUMBER)  # NaN is a missing value in a job.
        yield replace(cells, kind=Kind.NUMBER, numbers=cells.values, traits=frozenset([number_trait(kind)]))
    elif pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        times, faults = read_times(values, None, spelling.timezone)
        traits = frozenset(["date" if pa.types.is_date(kind) else "time"])
        if faults:
            yield cells.take(np.array(sorted(faults)), Kind.TIME_OUT_OF_RANGE)
            read = without_positions(len(values), list(faults))
            cells, times = cells.take(read, Kind.TIME), times[read]
        yield replace(cells, kind=Kind.TIME, numbers=pa.array(times), traits=traits)
    elif pa.types.is_time(kind) or pa.types.is_duration(kind):
        is_time = pa.types.is_time(kind)
        micros = pc.cast(values, pa.time64("us") if is_time else pa.duration("us"), safe=False)
        yield replace(
            cells, kind=Kind.TIME_OF_DAY if is_time else Kind.DURATION, numbers=micros.view(pa.int64())
        )
    else:
        yield replace(cells, kind=_other_kind(kind))


def _other_kind(kind: pa.DataType) -> Kind:
    if pa.types.is_boolean(kind):
        return Kind.BOOLEAN
    if kind == pa.uuid():
        return Kind.UUID
    if kind in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(kind):
        return Kind.BYTES
    return Kind.LIST if holds_lists(kind) else Kind.OBJECT


def item_fields(column: Column) -> list[str]:
    """Some fields of the records in a column of lists."""
    if not isinstance(column, list):
        items = column.type.value_type if holds_lists(column.type) else pa.null()
        return list(items.names) if pa.types.is_struct(items) else []
    items = (item for cell in column[:100] if isinstance(cell, list) for item in cell[:1])
    return list(dict.fromkeys(str(name) for item in items if isinstance(item, Mapping) for name in item))
