"""Picks and joins the `Answers` of groups, each of which has one result row or more."""

import json
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from beamsketch._engine.assembly import ranges
from beamsketch._engine.key_types import to_arrow
from beamsketch._kernels.jit import I64
from beamsketch._values.column import Entries, Values, offsets_of
from beamsketch.sketches.table import Answers

NUMBER_FIELDS = ("value", "lower", "upper", "exact", "counts", "nulls")
"""The fields of `Answers` that are arrays with an entry for each row, apart from `states`."""


def row_bounds(answers: Answers) -> I64:
    """Group g has the rows from `bounds[g]` up to `bounds[g + 1]`."""
    return offsets_of(np.bincount(answers.states))


def take_groups(answers: Answers, positions: I64) -> Answers:
    bounds = row_bounds(answers)
    rows, new_bounds = ranges(bounds[positions], bounds[positions + 1])
    return Answers(
        states=np.repeat(np.arange(len(positions)), np.diff(new_bounds)),
        items=None if answers.items is None else answers.items.gather(rows),
        verdicts=None if answers.verdicts is None else answers.verdicts.take(to_arrow(rows, pa.int64())),
        digits=take_sparse(answers.digits, rows),
        unproven=take_sparse(answers.unproven, rows),
        **{name: getattr(answers, name)[rows] for name in NUMBER_FIELDS},
    )


def concat_answers(parts: Sequence[Answers], group_counts: Sequence[int]) -> Answers:
    sizes = [len(part.states) for part in parts]
    first_groups = offsets_of(np.array(group_counts))[:-1].tolist()
    items = verdicts = None
    if any(part.items is not None for part in parts):
        columns = [_no_items(len(part.states)) if part.items is None else part.items for part in parts]
        items = Values.concat([Values(column, 0) for column in columns]).entries
    if any(part.verdicts is not None for part in parts):
        texts = [pa.nulls(len(part.states)) if part.verdicts is None else part.verdicts for part in parts]
        verdicts = pa.concat_arrays([text.cast(pa.string()) for text in texts])
    return Answers(
        states=np.concatenate([part.states + first for part, first in zip(parts, first_groups, strict=True)]),
        items=items,
        verdicts=verdicts,
        digits=concat_sparse([part.digits for part in parts], sizes),
        unproven=concat_sparse([part.unproven for part in parts], sizes),
        **{name: np.concatenate([getattr(part, name) for part in parts]) for name in NUMBER_FIELDS},
    )


def take_sparse(by_row: Mapping[int, Any], rows: I64) -> dict[int, Any]:
    """Takes these rows from a column that is stored as a mapping by row number, such as `Answers.digits`."""
    if not by_row:
        return {}
    kept = np.flatnonzero(np.isin(rows, np.fromiter(by_row, np.int64, len(by_row))))
    return {new: by_row[old] for new, old in zip(kept.tolist(), rows[kept].tolist(), strict=True)}


def concat_sparse(parts: Sequence[Mapping[int, Any]], sizes: Sequence[int]) -> dict[int, Any]:
    """Joins such columns end to end. `sizes` has the number of rows in each."""
    firsts = offsets_of(np.array(sizes))[:-1].tolist()
    return {
        first + row: each for part, first in zip(parts, firsts, strict=True) for row, each in part.items()
    }


def digits_to_json(digits: Any) -> str:
    """A `Decimal` becomes a string, so that reading it back does not round it."""
    return json.dumps(digits, default=str)


def digits_from_json(encoded: str | bytes) -> dict[int, Any]:
    return {
        int(row): [Decimal(number) if isinstance(number, str) else number for number in answer]
        for row, answer in json.loads(encoded).items()
    }


def _no_items(size: int) -> Entries:
    return Entries(np.zeros(size, np.uint8), np.zeros(size + 1, np.int64), np.zeros(0, np.uint8))
