"""Finds the row of totals with which a spreadsheet or a query tool ends a file."""

import math
import re
import shlex
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsketch._engine.summary import Summary
from beamsketch._engine.validator import CheckedRows
from beamsketch._rows.encoded import EncodedRows
from beamsketch._rows.origin import Origin
from beamsketch._rows.spec import RowSpec
from beamsketch._values import encoding
from beamsketch._values.column import Values
from beamsketch._values.numbers import MISSING
from beamsketch.sketches import Sum

_LABELS = (
    r"(?:(?:grand|sub|overall)[ -]?)?total(?:s|e|es)?(?: (?:general|général|geral|result|\(.*?\)))?"
    r"|sum|summe|gesamt(?:summe|ergebnis)?|insgesamt|totaal|totalt|summa|suma|razem|итого|всего|合计|合計|总计"
    r"|\(\d+ rows?(?: affected|\(s\) affected)?\)|\d+ rows? selected\.?"
)
_LABEL = re.compile(rf"\W{{0,3}}(?:{_LABELS})\W{{0,3}}", re.IGNORECASE)
_LAST_ROWS = 3
"""A total may be followed by an average or a note."""
_SMALL_FILE = 1000
"""A file's first batch is its only one if it has fewer rows than this."""
_ROWS_FOR_UNLABELLED = 8
"""Among fewer rows, one may be the sum of the others by chance."""
_LARGEST_AMOUNT = 1e300
"""So that a sum of `_SMALL_FILE` of them is finite."""


class FooterFinder:
    """Keeps in `found` a warning for each file whose latest batch ends in a total."""

    def __init__(self, summary: Summary, spec: RowSpec, found: dict[str, str]) -> None:
        self._spec = spec
        self._found = found
        self._file: str | None = None
        self._inputs = {metric.input for metric in summary.metrics}
        sums = (each.input for each in summary.metrics if isinstance(each.empty, Sum) and each.where is None)
        self._summed = next(sums, None)
        # A row is counted by no metric if it is null in a column that they all read.
        self._read_by_all = set.intersection(*(set(metric.columns) for metric in summary.metrics))

    def inspect(self, checked: CheckedRows, origin: Origin) -> None:
        size = checked.rows.size
        is_whole = checked.source != self._file and size < _SMALL_FILE
        self._file = checked.source
        self._found.pop(checked.source, None)
        for row in range(max(size - _LAST_ROWS, int(is_whole)), size):
            if warning := self._judge(checked, origin, row, is_whole):
                self._found[checked.source] = warning
                return

    def _judge(self, checked: CheckedRows, origin: Origin, row: int, is_whole: bool) -> str | None:
        rows, index = checked.rows, row if checked.kept is None else int(checked.kept[row])
        cells = {name: _text_at(values, row) for name, values in rows.columns.items()}
        column, label = next(((n, c) for n, c in cells.items() if c and _LABEL.fullmatch(c)), (None, None))
        weights = self._amounts(rows, row)
        # A total is at least the sum of the weights in its own batch.
        is_heavy = len(weights) > 1 and weights[-1] >= weights[-2] and weights[-1] >= weights[:-1].sum()
        is_sum = len(weights) > 1 and math.isclose(weights[-1], weights[:-1].sum(), rel_tol=1e-12)
        if label is None and not (is_whole or (is_heavy and row >= _ROWS_FOR_UNLABELLED) or is_sum):
            return None
        if is_whole and len(weights) and checked.kept is None and not is_sum:
            return None
        if column is not None and not is_sum and _occurs_earlier(rows.columns[column], row):
            return None
        # Only now, since finding a line's number may mean counting the lines before it.
        place = origin.reject(index, "")
        line = [cell.strip(' "') for cell in re.split(r"[,;|\t]", place.row or "")]
        first = next(filter(None, line), "")
        if label is None and _LABEL.fullmatch(first) and (is_heavy or "" in line):
            label = first
        if label is None and is_sum:
            label = next(filter(_LABEL.fullmatch, line), None)
        is_unlabelled_sum = is_sum and is_whole and row > 1 and 2 * weights[:-1].max() <= weights[-1]
        if label is None and not (is_unlabelled_sum and row >= _ROWS_FOR_UNLABELLED):
            return None
        if all(_is_null(rows.values_of(metric), row) for metric in self._inputs):
            return None
        sign = f"it says {label!r}" if label else "its number is the sum of those above it"
        advice = "If so, remove it"
        if label is not None and column in self._read_by_all:
            advice += f", or give --null {shlex.quote(label)} to leave it uncounted"
        return f"{place.file}, {place.place} was counted, but looks like a footer: {sign}. {advice}"

    def _amounts(self, rows: EncodedRows, row: int) -> NDArray[Any]:
        """What a total in this row would add up, and the row's own: the weights, or else a summed column."""
        if len(rows.weights) or self._summed is None:
            return rows.weights[: row + 1]
        numbers = rows.unfiltered(self._summed).slice(max(row - _SMALL_FILE, 0), row + 1).numbers()
        floats = numbers.as_floats()
        if floats is None:
            return rows.weights
        return np.where((numbers.forms != MISSING) & (np.abs(floats) < _LARGEST_AMOUNT), floats, 0)


def _entry(values: Values, row: int) -> int:
    return row if values.picks is None else int(values.picks[row])


def _is_null(values: Values, row: int) -> bool:
    return bool(values.entries.tags[_entry(values, row)] == encoding.NULL)


def _text_at(values: Values, row: int) -> str | None:
    entries, at = values.entries, _entry(values, row)
    if entries.tags[at] != encoding.TEXT:
        return None
    return (
        entries.data[entries.offsets[at] : entries.offsets[at + 1]][:100].tobytes().decode(errors="replace")
    )


def _occurs_earlier(values: Values, row: int) -> bool:
    """Whether a row above has the same value, which is then ordinary data and no label of a total."""
    hashes, _ = values.hashes(0)
    return bool(hashes[row] in hashes[:row])
