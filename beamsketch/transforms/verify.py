"""Reads the input a second time, to make the counts of top values and of majorities exact."""

import secrets
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import apache_beam as beam

from beamsketch._engine.recount import (
    CandidatesId,
    Recount,
    RecountCandidates,
    candidates_of,
    with_exact_counts,
)
from beamsketch._engine.result_batches import WindowStates
from beamsketch._engine.summary import Summary
from beamsketch._engine.validator import CheckedRows, RowValidator
from beamsketch._kernels.jit import I64
from beamsketch._rows.spec import RowSpec
from beamsketch.transforms.intake import TakeRows
from beamsketch.transforms.local_shuffle import local_store
from beamsketch.transforms.shuffle import Carrier
from beamsketch.transforms.windowing import into_global_window

_CANDIDATES = "candidates"


class Verify(beam.PTransform):
    """Takes the `WindowStates` of the first pass and the rows again, and gives states with exact counts."""

    def __init__(self, summary: Summary, spec: RowSpec) -> None:
        super().__init__()
        self._summary = summary
        self._spec = spec

    def expand(self, inputs: tuple[Any, Any]) -> Any:
        states, rows = inputs
        carrier = Carrier(local_store(states.pipeline))
        found = states | "FindCandidates" >> beam.FlatMap(_set_aside, carrier).with_outputs(
            _CANDIDATES, main="states"
        )
        count = _CountCandidates(self._summary, self._spec)
        counts = (
            rows
            | "Recount"
            >> into_global_window(count, self._summary.windows, beam.pvalue.AsIter(found[_CANDIDATES]))
            | "SumCounts" >> beam.CombinePerKey(_sum_arrays).with_input_types(tuple[Any, Any])
        )
        settle = beam.Map(_settle, carrier, beam.pvalue.AsDict(counts))
        return found.states | "Settle" >> settle.with_output_types(WindowStates)


class _CountCandidates(TakeRows):
    def __init__(self, summary: Summary, spec: RowSpec) -> None:
        # The first pass has dealt with the bad rows.
        super().__init__(
            summary, spec, RowValidator(summary, spec, is_stream=False, bad_rows="keep"), is_stream=False
        )

    def start_bundle(self) -> None:
        super().start_bundle()
        self._recount: Recount | None = None

    def process(  # type: ignore[override]
        self,
        element: Any,
        candidates: Iterable[tuple[CandidatesId, RecountCandidates]],
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
    ) -> Iterator[Any] | None:
        if self._recount is None:
            self._recount = Recount(self._summary, candidates)
        return super().process(element, timestamp, window) if self._recount else None

    def _use(self, checked: CheckedRows) -> Iterable[Any]:
        assert self._recount is not None
        self._recount.add(checked.rows)
        return ()

    def _finish(self) -> Iterable[Any]:
        return self._recount.counts() if self._recount else ()


def _set_aside(windows: Any, carrier: Carrier) -> Iterator[Any]:
    """The states wait under a name of their own until their candidates have been counted."""
    name = secrets.token_hex(8)
    for candidates in candidates_of(name, windows.states):
        yield beam.pvalue.TaggedOutput(_CANDIDATES, candidates)
    yield name, carrier.send(windows, windows.states.nbytes)


def _sum_arrays(arrays: Iterable[Any]) -> Any:
    return sum(arrays)


def _settle(waiting: Any, carrier: Carrier, counts: Mapping[CandidatesId, I64]) -> WindowStates:
    name, sent = waiting
    windows: WindowStates = carrier.receive(sent)
    return replace(windows, states=with_exact_counts(name, windows.states, counts))
