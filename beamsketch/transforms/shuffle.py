"""The one shuffle of a bounded summary: packs of partial sketches in, complete groups out."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from beamsketch._engine.assembly import Shard
from beamsketch._engine.census import Census
from beamsketch._engine.packs import CENSUS_SHARD, Pack, Routing, seal
from beamsketch._engine.results import Group
from beamsketch._engine.summary import Summary
from beamsketch._engine.turns import taking_turns
from beamsketch._engine.windows import Whole, Windows
from beamsketch.transforms.spill import Spill, unspilled

NAMESPACE = "beamsketch"
"""Of all our Beam metrics."""


class MergePacks(beam.PTransform):
    """A `strict` merge refuses a column that mixes numbers and text.

    `needed` are fields that some row must have. `spill_to` is a folder that all
    the workers share, for a runner that would keep the whole shuffle in memory.
    """

    def __init__(
        self, windows: Windows, *, strict: bool, needed: tuple[str, ...] = (), spill_to: str | None = None
    ) -> None:
        super().__init__()
        self._windows = windows
        self._strict = strict
        self._needed = needed
        self._spill_to = spill_to

    def expand(self, packs: Any) -> Any:
        if self._spill_to is not None:
            packs |= "Spill" >> beam.ParDo(Spill(self._spill_to)).with_output_types(Pack)
        merge = _Merge(self._windows, self._strict, self._needed, is_local=self._spill_to is not None)
        return packs | beam.GroupByKey() | "Merge" >> beam.ParDo(merge).with_output_types(Any)


class _Merge(beam.DoFn):
    def __init__(self, windows: Windows, strict: bool, needed: tuple[str, ...], *, is_local: bool) -> None:
        self._windows = windows
        self._strict = strict
        self._needed = needed
        self._is_local = is_local

    def process(self, grouped: tuple[int, Iterable[bytes]]) -> Iterator[Group]:
        number, packs = grouped
        with taking_turns(self._is_local):
            shard = Shard(number, map(unspilled, packs))
        beam.metrics.Metrics.counter(NAMESPACE, "shuffled_bytes").inc(shard.packed_bytes)
        if number == CENSUS_SHARD:
            shard.census.refuse_absent(self._needed)
            if self._strict:
                shard.census.refuse_mixed()
        with taking_turns(self._is_local and shard.is_small_work):
            yield from shard.groups(self._windows)


def with_empty_answer(packs: Any, summary: Summary) -> Any:
    """Without keys and windows there is one group, and it has an answer even if there are no rows."""
    if summary.by or not isinstance(summary.windows, Whole):
        return packs
    sealed = seal(metric.empty for metric in summary.metrics)
    nothing = Routing(summary.windows).pack([((b"", 0, 0), sealed, 0)], Census())
    empty = packs.pipeline | "NoRows" >> beam.Create(list(nothing), reshuffle=False).with_output_types(Pack)
    return (packs, empty) | beam.Flatten()


def in_global_window(values: Iterable[Any], timestamp: Any = MIN_TIMESTAMP) -> Iterator[Any]:
    return (GlobalWindows.windowed_value(value, timestamp) for value in values)
