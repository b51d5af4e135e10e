"""Reads the input again, to prove top lists and majorities and to make their counts exact."""

import secrets
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeAlias

import apache_beam as beam
import numpy as np

from beamsketch._engine.further_pass import (
    MetricPass,
    NamedRequest,
    PassResult,
    PassWorker,
    apply_results,
    fold_results,
    requests_of,
)
from beamsketch._engine.recount import Recount
from beamsketch._engine.resketch import Resketch
from beamsketch._engine.result_batches import WindowStates
from beamsketch._engine.summary import Summary
from beamsketch._engine.validator import CheckedRows, RowValidator
from beamsketch._rows.spec import RowSpec
from beamsketch.transforms.intake import TakeRows
from beamsketch.transforms.local_shuffle import local_store
from beamsketch.transforms.shuffle import Carrier
from beamsketch.transforms.sources import source_of
from beamsketch.transforms.windowing import into_global_window

_REQUESTS, _NAMES = "requests", "names"
_Sent: TypeAlias = tuple[str, tuple[bool, bytes]]
"""The name of some states, whether the bytes carry the states or their results, and the bytes."""


class Verify(beam.PTransform):
    """Takes the `WindowStates` of the first pass and its rows, and gives states good only for answers.

    Files are not read for a pass that no window needs.
    """

    def __init__(self, summary: Summary, spec: RowSpec) -> None:
        super().__init__()
        self._summary = summary
        self._spec = spec

    def expand(self, inputs: Any) -> Any:
        states, rows = inputs
        for kind in (Resketch, Recount):
            states = (states, rows) | kind.label >> _FurtherPass(kind, self._summary, self._spec)
        return states


class _FurtherPass(beam.PTransform):
    def __init__(self, kind: type[MetricPass], summary: Summary, spec: RowSpec) -> None:
        super().__init__()
        self._kind = kind
        self._summary = summary
        self._spec = spec

    def expand(self, inputs: Any) -> Any:
        states, rows = inputs
        carrier = Carrier(local_store(states.pipeline))
        request = beam.FlatMap(_set_aside, self._kind, carrier).with_output_types(_Sent)
        found = states | "Request" >> request.with_outputs(_REQUESTS, _NAMES, main="states")
        source = source_of(rows)
        if source is not None and (again := source.read_again(only_if=found[_NAMES])) is not None:
            rows = rows.pipeline | "ReadAgain" >> again
        work = _WorkOnRequests(self._kind, self._summary, self._spec, carrier)
        work_on_rows = into_global_window(work, self._summary.windows, beam.pvalue.AsIter(found[_REQUESTS]))
        # The results cannot go straight into the Flatten. FnApiRunner would wait there until every step that
        # takes `rows` has run, and the next pass is one of those.
        results = (
            rows
            | "Count" >> work_on_rows.with_output_types(tuple[str, bytes])
            | "GroupResults" >> beam.GroupByKey()
            | "Fold" >> beam.Map(_fold, self._kind, carrier).with_output_types(_Sent)
        )
        return (
            (found.states, results)
            | beam.Flatten()
            | "Join" >> beam.GroupByKey()
            | "Settle" >> beam.Map(_settle, self._kind, carrier).with_output_types(WindowStates)
        )


class _WorkOnRequests(TakeRows):
    def __init__(self, kind: type[MetricPass], summary: Summary, spec: RowSpec, carrier: Carrier) -> None:
        # The first pass has dealt with the bad rows.
        super().__init__(
            summary, spec, RowValidator(summary, spec, is_stream=False, bad_rows="keep"), is_stream=False
        )
        self._kind = kind
        self._carrier = carrier

    def start_bundle(self) -> None:
        super().start_bundle()
        self._worker: PassWorker | None = None

    def process(  # type: ignore[override]
        self,
        element: Any,
        requests: Iterable[NamedRequest],
        timestamp: Any = beam.DoFn.TimestampParam,
        window: Any = beam.DoFn.WindowParam,
    ) -> Iterator[Any] | None:
        if self._worker is None:
            self._worker = PassWorker(self._kind, self._summary, requests)
        return super().process(element, timestamp, window) if self._worker else None

    def _use(self, checked: CheckedRows) -> Iterable[Any]:
        assert self._worker is not None
        return map(self._send, self._worker.add(checked.rows))

    def _finish(self) -> Iterable[Any]:
        return map(self._send, self._worker.finish()) if self._worker else ()

    def _send(self, result: PassResult) -> tuple[str, bytes]:
        return result.name, self._carrier.send(result, result.value.nbytes)


def _set_aside(windows: Any, kind: Any, carrier: Carrier) -> Iterator[Any]:
    """The states wait under a name of their own until their requests have been met.

    `kind` is a subclass of `MetricPass`, which Beam's check of type hints would refuse.
    """
    cuts = kind.cuts(windows.states)
    for start, stop in pairwise(cuts):
        part = windows if len(cuts) == 2 else windows.take(np.arange(start, stop))
        name, requests = secrets.token_hex(8), requests_of(kind, part.states)
        for metric, request in requests.items():
            yield beam.pvalue.TaggedOutput(_REQUESTS, NamedRequest(name, metric, request))
        if requests:
            yield beam.pvalue.TaggedOutput(_NAMES, name)
        yield name, (True, carrier.send((part, requests), part.states.nbytes))


def _fold(named: Any, kind: Any, carrier: Carrier) -> _Sent:
    name, results = named
    values = fold_results(kind, map(carrier.receive, results))
    return name, (False, carrier.send(values, sum(value.nbytes for value in values.values())))


def _settle(named: Any, kind: Any, carrier: Carrier) -> WindowStates:
    arrived = {are_states: carrier.receive(sent) for are_states, sent in named[1]}
    windows: WindowStates = arrived[True][0]
    states = apply_results(kind, windows.states, arrived[True][1], arrived.get(False, {}))
    return replace(windows, states=states)
