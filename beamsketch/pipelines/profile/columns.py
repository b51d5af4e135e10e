"""What is known of each column once all workers' sketches and notes have been joined."""

import datetime as dt
import functools
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from beamsketch._engine.results import as_text
from beamsketch._rows.zones import FIRST, LAST, find_zone
from beamsketch.connectors.files.names import folded
from beamsketch.pipelines.profile.kinds import Kind
from beamsketch.pipelines.profile.notes import ColumnNotes
from beamsketch.sketches import Estimate, ItemEstimate, Quantiles, Sketch
from beamsketch.sketches.estimate import listed_item

TOP_VALUES = 5
METRICS_OF_VALUES = {"distinct": {}, "top": {"k": TOP_VALUES}}
METRICS_OF_NUMBERS = {"min": {}, "max": {}, "quantiles": {"q": (0.5, 0.99)}}

Sketches: TypeAlias = dict[tuple[Kind, str], Sketch[Any]]
"""By the kind of cell and the metric."""

_COUNTED_AS = {
    Kind.AMBIGUOUS_NUMBER: Kind.NUMBER,
    Kind.AMBIGUOUS_TIME: Kind.TIME,
    Kind.TIME_OUT_OF_RANGE: Kind.TIME,
    Kind.NULL_MARKER: Kind.TEXT,
    Kind.NOT_CAST: Kind.TEXT,
}
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)


@dataclass
class ColumnProfile:
    name: str
    notes: ColumnNotes
    rows: int
    """Of the whole input."""
    sketches: Sketches = field(default_factory=dict)

    @functools.cached_property
    def count(self) -> int:
        return self.notes.counts.total()

    @property
    def nulls(self) -> int:
        return self.rows - self.count

    @functools.cached_property
    def kinds(self) -> Counter[Kind]:
        """The cells of each kind that has a type of its own. A marker such as NA is text."""
        kinds: Counter[Kind] = Counter()
        for kind, count in sorted(self.notes.counts.items()):
            kinds[_COUNTED_AS.get(kind, kind)] += count
        return kinds

    @functools.cached_property
    def kind(self) -> Kind | None:
        """The commonest, apart from markers such as NA and cells that failed a cast. None with no cells."""
        aside = self.notes.counts[Kind.NULL_MARKER] + self.notes.counts[Kind.NOT_CAST]
        kinds = self.kinds - Counter({Kind.TEXT: aside}) or self.kinds
        return max(kinds, key=lambda kind: (kinds[kind], kind != Kind.TEXT), default=None)

    def type_name(self, kind: Kind | None) -> str:
        traits = self.notes.traits
        if kind == Kind.NUMBER:
            return next((name for name in ("float", "decimal", "integer") if name in traits), "decimal")
        if kind == Kind.TIME:
            return "date" if "date" in traits and "time" not in traits else "time"
        return "empty" if kind is None else kind.value

    @functools.cached_property
    def distinct(self) -> Estimate | None:
        """It is at most the number of cells, which the sketch's own bounds may exceed."""
        if (sketch := self._merged("distinct")) is None:
            return None
        found = sketch.estimate()
        value, lower, upper = (min(each, sketch.count) for each in (found.value, found.lower, found.upper))
        return Estimate(value, lower, upper, found.exact)

    @functools.cached_property
    def top(self) -> list[ItemEstimate]:
        """A value whose count is mostly unknown is left out, unless it is the only example there is."""
        sketch = self._merged("top")
        listed = [] if sketch is None else list(map(self._with_known_count, sketch.estimate()))
        return [each for each in listed if 2 * each.lower > each.upper] or listed[:1]

    def commonest(self, kind: Kind) -> str:
        """A value of that kind, as text."""
        sketch = self.sketches.get((kind, "top"))
        listed = [] if sketch is None else sketch.estimate()
        return as_text(listed[0].item) if listed else self.notes.examples.get(kind, "")

    @functools.cached_property
    def quantiles(self) -> Quantiles | None:
        """Of the cells of the column's own kind. None if some of those could be read in two ways."""
        counts = self.notes.counts
        doubtful = {Kind.NUMBER: Kind.AMBIGUOUS_NUMBER, Kind.TIME: Kind.AMBIGUOUS_TIME}
        if self.kind is None or (self.kind in doubtful and counts[doubtful[self.kind]]):
            return None
        sketch = self.sketches.get((self.kind, "quantiles"))
        return sketch if isinstance(sketch, Quantiles) else None

    def extreme(self, metric: str) -> Any:
        """The "min" or the "max" of a column that has `quantiles`."""
        assert self.kind is not None
        return self.sketches[self.kind, metric].estimate().value

    def _with_known_count(self, listed: ItemEstimate) -> ItemEstimate:
        """Markers such as NA have been counted exactly."""
        if not (count := self.notes.markers[listed.item]):
            return listed
        return listed_item(listed.item, count, count, is_proven=listed.verdict == "yes")

    def _merged(self, metric: str) -> Sketch[Any] | None:
        sketches = [sketch for (_, name), sketch in sorted(self.sketches.items()) if name == metric]
        merged = sketches[0].copy() if sketches else None
        for other in sketches[1:]:
            assert merged is not None
            merged.merge(other)
        return merged


def column_profiles(
    notes: Mapping[str, ColumnNotes], rows: int, sketches: Iterable[tuple[str, Kind, str, Sketch[Any]]]
) -> list[ColumnProfile]:
    """In the order of the input. `sketches` has the column, the kind of cell and the metric of each."""
    profiles: dict[str, ColumnProfile] = {}
    by_identity: dict[tuple[bool, str], ColumnProfile] = {}
    for name, own in sorted(notes.items(), key=lambda item: (item[1].place, item[0])):
        identity = own.is_name_exact, name if own.is_name_exact else folded(name)
        if identity in by_identity:  # Such as `ID` in one file and `id` in another, which a job takes as one.
            by_identity[identity].notes.merge(own)
        profiles[name] = by_identity.setdefault(identity, ColumnProfile(name, own, rows))
    for name, kind, metric, sketch in sketches:
        if (held := profiles[name].sketches.setdefault((kind, metric), sketch)) is not sketch:
            held.merge(sketch)
    holders = holders_of(notes)
    # JSON gives a column of nulls for an object that is null in a whole batch.
    return [each for each in by_identity.values() if each.count or each.name not in holders]


def holders_of(names: Iterable[str]) -> dict[str, list[str]]:
    """For the start of each dotted name, such as `user` of `user.id`, the names that begin with it."""
    holders = defaultdict(list)
    for name in names:
        for at in (at for at, character in enumerate(name) if character == "."):
            holders[name[:at]].append(name)
    return holders


def spelt_time(micros: float, type_name: str, timezone: str) -> str:
    """A `date`, a `time`, a `time of day` or a `duration` as text."""
    if type_name == Kind.DURATION:
        return "-" * (micros < 0) + str(dt.timedelta(microseconds=abs(micros)))
    moment = _EPOCH + dt.timedelta(microseconds=min(max(int(micros), FIRST), LAST))
    if type_name == Kind.TIME_OF_DAY:
        return moment.time().isoformat()
    try:
        moment = moment.astimezone(find_zone(timezone))
    except OverflowError:
        return as_text(moment)
    return as_text(moment.date() if type_name == "date" else moment)
