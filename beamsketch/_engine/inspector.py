"""Looks at each batch for signs that the answer will not be the one that was meant.

It reads types and a few dozen rows of a batch, so that clean input pays next to nothing.
"""

import re
from datetime import date, datetime
from typing import Any

import numpy as np

from beamsketch._engine.findings import Findings, Spellings
from beamsketch._engine.footers import FooterFinder
from beamsketch._engine.summary import Summary
from beamsketch._engine.validator import CheckedRows
from beamsketch._engine.windows import Periodic, Sessions, Windows
from beamsketch._rows.cells import as_column, python_cells
from beamsketch._rows.spec import RowSpec
from beamsketch._rows.value_types import HASHED_BY_DATASKETCHES, types_in
from beamsketch._rows.zones import DAY, SECOND, find_zone
from beamsketch._values import encoding
from beamsketch._values.column import Values

_FIRST_SAMPLE = 256
_SAMPLE = 16
_QUARTER_HOUR = 900 * SECOND
"""Every midnight, in any zone of today, is a multiple of this."""
_MIDNIGHTS_FOR_PROOF = 3
_BARE_DATE = re.compile(r"(?!.*(:|\d{9}|\d[Tt]\d|\d{4}-\d\d-\d\d \d|[AaPp][Mm]$))(?=.*[^\d.]|\d{8}$).{6,}")


class RowInspector:
    def __init__(self, summary: Summary, spec: RowSpec, *, is_stream: bool) -> None:
        self.findings = Findings()
        self._spec = spec
        metrics = [metric for metric in summary.metrics if metric.empty._compares_values]
        metrics = [metric for metric in metrics if metric.input.reads == "values" and not metric.sketches]
        self._compared = {*summary.by, *(name for metric in metrics for name in metric.columns)}
        self._ordered = [metric for metric in spec.inputs if metric.reads == "ordered"]
        for metric in summary.metrics:
            if metric.sketches is not None and hasattr(metric.empty, "to_datasketches"):
                self.findings.types[metric.column] = {HASHED_BY_DATASKETCHES}
        self._needs_time_of_day = spec.time_of_day is None and _is_finer_than_days(summary.windows)
        self._footers = None if is_stream else FooterFinder(summary, spec, self.findings.footers)

    def inspect(self, checked: CheckedRows) -> None:
        """There must be at least one good row."""
        findings = self.findings
        for name in self._compared:
            values = checked.rows.columns[name]
            known = findings.types.setdefault(name, set())
            known |= types_in(checked.columns[name], values, known)
            if values.families == encoding.TEXTS and name not in self._spec.types:
                _sample_spellings(values, findings.spellings.setdefault(name, Spellings()))
        for metric in self._ordered:
            self._note_kinds(metric.columns[0], checked.rows.values_of(metric))
        if self._needs_time_of_day and findings.dates_only is None and self._has_only_dates(checked):
            findings.dates_only = self._spec.time
        if self._footers is not None and checked.origin is not None:
            self._footers.inspect(checked, checked.origin)

    def _note_kinds(self, column: str, values: Values) -> None:
        """Notes whether a column of a `min` or `max` holds text, or numbers and times, or both."""
        findings = self.findings
        # `families` covers the whole batch. If it shows text, the metric's own rows must be looked at.
        if not values.families & encoding.TEXTS:
            if values.families and ((present := values.present()) is None or present.any()):
                findings.ordered.add(column)
            return
        tags = values.entries.tags if values.picks is None else values.entries.tags[values.picks]
        is_text = tags == encoding.TEXT
        if np.count_nonzero(tags) > np.count_nonzero(is_text):
            findings.ordered.add(column)
        if column not in findings.unordered and is_text[row := int(is_text.argmax())]:
            findings.unordered[column] = values.slice(row, row + 1).compact().decode()[0]

    def _has_only_dates(self, checked: CheckedRows) -> bool:
        times = checked.rows.times
        if times is None or self._spec.time is None or times[-1] % _QUARTER_HOUR:
            return False
        sample = np.unique(times[:: len(times) // _FIRST_SAMPLE + 1])
        if np.any(sample % _QUARTER_HOUR) or np.abs(sample).max() > 100_000 * DAY:
            return False
        zone = find_zone(self._spec.timezone)
        moments = (datetime.fromtimestamp(time // SECOND, zone) for time in sample.tolist())
        if any(moment.hour or moment.minute for moment in moments) or np.any(times % _QUARTER_HOUR):
            return False
        # pandas stores dates as timestamps, but one or two true timestamps may fall at midnight by chance.
        if len(sample) >= _MIDNIGHTS_FOR_PROOF:
            return True
        if checked.time_cells is None:
            return False
        cells, row = as_column(checked.time_cells), 0 if checked.kept is None else int(checked.kept[0])
        return _is_bare_date(cells[row] if isinstance(cells, list) else python_cells(cells.slice(row, 1))[0])


def _is_finer_than_days(windows: Windows) -> bool:
    if isinstance(windows, Sessions):
        return windows.gap < DAY
    return isinstance(windows, Periodic) and windows.clock.unit == "micros" and windows.every < DAY


def _is_bare_date(cell: Any) -> bool:
    if isinstance(cell, date):
        return not isinstance(cell, datetime)
    return isinstance(cell, str | int) and _BARE_DATE.fullmatch(str(cell)) is not None


def _sample_spellings(values: Values, spellings: Spellings) -> None:
    if spellings.is_text:
        return
    entries, picks = values.entries, values.picks
    offsets = entries.offsets

    def add(chosen: Any) -> None:
        texts = (entries.data[offsets[at] : offsets[at + 1]] for at in chosen if entries.tags[at])
        spellings.add(text.tobytes().decode(errors="replace") for text in texts)

    is_small = len(values) <= _FIRST_SAMPLE
    step = 1 if is_small else len(values) // (_SAMPLE if spellings.numbers else _FIRST_SAMPLE)
    add(range(0, len(values), step) if picks is None else np.unique(picks[::step]).tolist())
    if is_small or spellings.is_text or spellings.with_point or spellings.has_fractions:
        return
    # A sample would miss a few ids such as 101.0 among plain ones. The point comes before every digit.
    data = entries.data[offsets[0] : offsets[-1]]
    if data.min(initial=255) <= ord("."):
        points = np.flatnonzero(data == ord("."))[:_SAMPLE] + offsets[0]
        found = np.searchsorted(offsets, points, "right") - 1
        add((found if picks is None or not len(found) else found[np.isin(found, picks)]).tolist())
