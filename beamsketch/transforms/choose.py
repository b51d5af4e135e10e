"""Keeps the keys of each window that `having` and `limit` ask for, in the order of `order_by`."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import apache_beam as beam
import numpy as np

from beamsketch._engine.batch_marks import Replacement, distinct_windows
from beamsketch._engine.description import Description
from beamsketch._engine.leaders import Chooser, replacing_whole_windows, spread_by_window
from beamsketch._engine.result_batches import WindowAnswers, WindowStates
from beamsketch._engine.result_choice import ResultChoice
from beamsketch._engine.schedule import Schedule
from beamsketch._rows.run_counters import NAMESPACE
from beamsketch.transforms.live_ranking import RankPanes
from beamsketch.transforms.local_shuffle import local_store
from beamsketch.transforms.shuffle import Carrier

_LOG = logging.getLogger(__name__)
_BUCKETS = 16
"""How many workers can rank windows at once."""


class ChooseResults(beam.PTransform):
    """Takes `WindowStates` with all the metrics, and gives `WindowAnswers`. A stream has a `schedule`."""

    def __init__(
        self, choice: ResultChoice, description: Description, schedule: Schedule | None = None
    ) -> None:
        super().__init__()
        self._choice = choice
        self._description = description
        self._schedule = schedule
        if description.metrics:  # Those of stored sketches may be known only once they are read.
            choice.check(description.metrics, description.by, sessions=description.sessions)

    def expand(self, states: Any) -> Any:
        choice = self._choice
        if not choice.ranks:
            return states | "Having" >> beam.ParDo(_Filter(choice)).with_output_types(WindowAnswers)
        if not self._description.by:
            _LOG.warning(
                "warning: keys are ranked within each window, and this job has none. Name them with --by"
            )
        if self._schedule is not None:
            return states | "RankPanes" >> RankPanes(choice, self._description, self._schedule)
        carrier = Carrier(local_store(states.pipeline))
        return (
            states
            | "FindLeaders" >> beam.ParDo(_FindLeaders(choice, carrier)).with_output_types(tuple[int, bytes])
            | beam.GroupByKey()
            | "Rank"
            >> beam.Map(_rank, replace(choice, having=None), carrier).with_output_types(WindowAnswers)
        )


class _Choosing(beam.DoFn):
    def __init__(self, choice: ResultChoice) -> None:
        self._choice = choice
        self._chooser: Chooser | None = None

    def _chooser_for(self, windows: WindowStates) -> Chooser:
        self._chooser = self._chooser or Chooser(self._choice, windows.description)
        return self._chooser


class _Filter(_Choosing):
    def process(self, windows: WindowStates) -> Iterator[WindowAnswers]:
        answers = windows.answers()
        if not len(answers):
            yield answers
            return
        kept = self._chooser_for(windows).passing(answers)
        if windows.timing is None:
            yield replacing_whole_windows(answers.take(kept), answers)
            return
        withdrawn = None
        if len(kept) < len(answers):
            (withdrawn,) = answers.take(np.delete(np.arange(len(answers)), kept)).to_batches("results", {})
        yield replace(answers.take(kept), replacement=Replacement(withdrawn=withdrawn))


class _FindLeaders(_Choosing):
    """Only the leaders of each shard cross the shuffle, and only their answers."""

    def __init__(self, choice: ResultChoice, carrier: Carrier) -> None:
        super().__init__(choice)
        self._carrier = carrier

    def process(self, windows: WindowStates) -> Iterator[tuple[int, bytes]]:
        leaders = answers = windows.answers()
        if len(answers):
            chooser = self._chooser_for(windows)
            leaders = chooser.filtered(answers)
            if self._choice.limit is not None:
                leaders = chooser.leaders(leaders)
        beam.metrics.Metrics.counter(NAMESPACE, "ranked_keys_shuffled").inc(len(leaders))
        for bucket, part in spread_by_window(replacing_whole_windows(leaders, answers), _BUCKETS):
            yield bucket, self._carrier.send(part, part.nbytes)


def _rank(bucket: tuple[int, Iterable[bytes]], choice: ResultChoice, carrier: Carrier) -> WindowAnswers:
    parts: list[WindowAnswers] = list(map(carrier.receive, bucket[1]))
    answers = WindowAnswers.concat(parts)
    if len(answers):
        answers = Chooser(choice, answers.description).leaders(answers)
    windows = distinct_windows(np.concatenate([part.replacement.windows for part in parts]))
    return replace(answers, is_ranked=True, replacement=Replacement(windows))
