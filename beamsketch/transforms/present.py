"""Turns the states of windows into what users asked for: Arrow batches, or Beam Rows in real windows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, cast

import apache_beam as beam
from apache_beam.utils.windowed_value import WindowedValue

from beamsketch._engine.description import Content, Description
from beamsketch._engine.key_types import python_keys
from beamsketch._engine.result_batches import WindowAnswers, WindowStates
from beamsketch._engine.results import COLUMNS_AFTER_KEYS, WINDOW_COLUMNS
from beamsketch._errors import UsageError
from beamsketch.transforms.arrow_batches import ArrowBatch
from beamsketch.transforms.beam_private import ParDoInto
from beamsketch.transforms.schemas import row_type, to_beam_row
from beamsketch.transforms.unproven import count_unproven
from beamsketch.transforms.windowing import interval

Output: TypeAlias = Literal["rows", "arrow"]


def checked_output(output: str) -> Output:
    if output not in ("rows", "arrow"):
        raise UsageError(f"output must be 'rows' or 'arrow', not {output!r}")
    return cast(Output, output)


@dataclass(frozen=True)
class RowForm:
    """What Beam Rows need beyond their values."""

    keys: Mapping[str, Any]
    """The field and type of each key."""
    window_fn: Any
    lateness_micros: int = 0


def present(states: Any, content: Content, description: Description, rows: RowForm | None) -> Any:
    """Beam Rows in the given form, or without one Arrow batches, which are in the global window."""
    label = content.title()
    if rows is None:
        batches = states | label >> beam.ParDo(_ToBatches(content)).with_output_types(ArrowBatch)
        return described(batches, content, description)
    tail = COLUMNS_AFTER_KEYS[content]
    to_rows = _ToRows(
        content, [*WINDOW_COLUMNS, *rows.keys, *tail], isinstance(rows.window_fn, beam.window.GlobalWindows)
    )
    in_windows = ParDoInto(rows.window_fn, to_rows, lateness_micros=rows.lateness_micros)
    beam_rows = states | label >> in_windows.with_output_types(row_type(rows.keys, tail))
    beam_rows.beamsketch_metrics = description.metrics
    return beam_rows


def described(batches: Any, content: Content, description: Description) -> Any:
    """Lets later transforms check their work before the pipeline runs."""
    batches.beamsketch_content, batches.beamsketch_description = content, description
    return batches


def description_of(batches: Any) -> Description | None:
    """None unless `batches` is the very PCollection that one of our transforms gave."""
    description: Description | None = getattr(batches, "beamsketch_description", None)
    return description


def _answered(windows: WindowStates | WindowAnswers, content: Content) -> WindowStates | WindowAnswers:
    """For results, the answers, whose unproven lists are counted on the way."""
    if content != "results":
        return windows
    answered = windows.answers() if isinstance(windows, WindowStates) else windows
    for metric, answers in answered.by_metric.items():
        count_unproven(metric, answers)
    return answered


class _ToBatches(beam.DoFn):
    def __init__(self, content: Content) -> None:
        self._content = content
        self._metadata: dict[bytes, bytes] | None = None

    def process(self, windows: WindowStates | WindowAnswers) -> Iterator[Any]:
        self._metadata = self._metadata or windows.description.to_schema_metadata(self._content)
        return _answered(windows, self._content).to_batches(self._content, self._metadata)


class _ToRows(beam.DoFn):
    def __init__(self, content: Content, names: list[str], is_global: bool) -> None:
        self._is_global = is_global
        self._content = content
        self._names = names

    def process(self, windows: WindowStates | WindowAnswers) -> Iterator[Any]:
        groups, not_boolean = windows.keys.groups, windows.keys.not_boolean
        edges = [
            times.tolist() if windows.keys.has_windows else [None] * len(groups)
            for times in (groups.starts, groups.ends)
        ]
        keys = (python_keys(key, is_boolean=at not in not_boolean) for at, key in enumerate(groups.keys))
        heads = list(zip(*edges, *keys, strict=True))
        for owners, columns, _ in _answered(windows, self._content).metric_columns(self._content):
            tails = zip(*(column.to_pylist() for column in columns.values()), strict=True)
            for group, tail in zip(
                range(len(heads)) if owners is None else owners.tolist(), tails, strict=True
            ):
                window = interval(None, None) if self._is_global else interval(*heads[group][:2])
                yield WindowedValue(
                    to_beam_row((*heads[group], *tail), self._names), window.max_timestamp(), [window]
                )
