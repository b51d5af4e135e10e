"""The sketches of many groups: a table of states for each metric, beside the groups that they belong to."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from beamsketch._engine import groups as columns
from beamsketch._engine.groups import Grouping, Groups, regroup
from beamsketch._engine.windows import Windows
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._values.column import NO_ENTRIES
from beamsketch.sketches import Sketch
from beamsketch.sketches.table import StateTable, concat_tables, empty_table

MetricName: TypeAlias = tuple[str, str]
"""What results call a metric, and the column that it read."""

_LEAST_UNSHARED = 0.5
"""The least share of the groups that must need no merging for `union` to set the rest apart. Doing so copies
the unshared groups once less, and the shared ones once more."""


@dataclass(frozen=True)
class GroupStates:
    """State i of each table belongs to group i."""

    groups: Groups
    tables: dict[MetricName, StateTable]
    rows: I64
    """How many rows went into each group. Only a stream, which reports late rows, counts them."""

    def __len__(self) -> int:
        return len(self.groups)

    @classmethod
    def empty(cls, metrics: Mapping[MetricName, Sketch[Any]], key_count: int, size: int) -> "GroupStates":
        """`size` groups that have had no rows. There can be any only where there are no keys."""
        groups = Groups((NO_ENTRIES,) * key_count, columns.zeros(size), columns.zeros(size))
        tables = {name: empty_table(empty, size) for name, empty in metrics.items()}
        return cls(groups, tables, columns.zeros(size))

    @property
    def nbytes(self) -> int:
        return self.groups.nbytes + sum(table.nbytes for table in self.tables.values())

    def sizes(self) -> I64:
        """About how many bytes each group takes."""
        sizes = np.full(len(self), self.groups.nbytes // max(len(self), 1) + 1)
        for table in self.tables.values():
            sizes += table.sizes()
        return sizes

    def take(self, positions: I64) -> "GroupStates":
        tables = {name: table.take(positions) for name, table in self.tables.items()}
        return GroupStates(self.groups.take(positions), tables, columns.take(self.rows, positions))

    def slice(self, start: int, stop: int) -> "GroupStates":
        tables = {name: table.slice(start, stop) for name, table in self.tables.items()}
        return GroupStates(self.groups.slice(start, stop), tables, self.rows[start:stop])

    @staticmethod
    def concat(parts: Sequence["GroupStates"]) -> "GroupStates":
        """Of one or more parts with the same metrics."""
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        tables = {name: concat_tables([part.tables[name] for part in parts]) for name in parts[0].tables}
        groups = Groups.concat([part.groups for part in parts])
        return GroupStates(groups, tables, columns.concat([part.rows for part in parts]))

    def combine(self, grouping: Grouping) -> "GroupStates":
        """Merges the states of the members of each new group, in their order."""
        members, tables = grouping.members, {}
        for name, table in self.tables.items():
            with naming(name):
                tables[name] = table.combine(members, grouping.bounds)
        is_counted = self.rows.strides != (0,) and len(members)
        rows = grouping.reduce(np.add, self.rows) if is_counted else columns.zeros(len(grouping.groups))
        return GroupStates(grouping.groups, tables, rows)

    def merged(self, windows: Windows) -> "GroupStates":
        """With each group once, and with the sessions that overlap joined."""
        grouping = regroup(self.groups, windows)
        return self if len(grouping.groups) == len(self) else self.combine(grouping)

    @staticmethod
    def union(parts: list["GroupStates"], windows: Windows) -> "GroupStates":
        """What `concat` and then `merged` give, in some order. It empties the list, to free memory early.

        Parts of rows that came in time order share only the groups at their edges. Only those are then
        merged, and the others are copied once instead of twice.
        """
        grouping = regroup(Groups.concat([part.groups for part in parts]), windows)
        middles = _unshared_runs(grouping, list(map(len, parts)))
        if not middles:
            joined = GroupStates.concat(parts)
            parts.clear()
            return joined if len(grouping.groups) == len(joined) else joined.combine(grouping)
        cut = [
            (part.slice(0, start), part.slice(start, stop), part.slice(stop, len(part)))
            for part, (start, stop) in zip(parts, middles, strict=True)
        ]
        parts.clear()
        edges = GroupStates.concat([edge for head, _, tail in cut for edge in (head, tail)])
        return GroupStates.concat([*(middle for _, middle, _ in cut), edges.merged(windows)])


def _unshared_runs(grouping: Grouping, lengths: list[int]) -> list[tuple[int, int]]:
    """For each part, the start and the stop of its longest run of groups that merge with no other.

    It gives none if nothing merges, or if those runs hold too few of the groups to be worth keeping apart.
    """
    total = sum(lengths)
    if not _LEAST_UNSHARED * total <= len(grouping.groups) < total:
        return []
    sizes = np.diff(grouping.bounds)
    is_shared = np.empty(total, np.bool_)
    is_shared[grouping.members] = np.repeat(sizes > 1, sizes)
    runs = []
    for own in np.split(is_shared, np.cumsum(lengths)[:-1]):
        fences = np.concatenate([[-1], np.flatnonzero(own), [len(own)]])
        widest = np.diff(fences).argmax()
        runs.append((int(fences[widest]) + 1, int(fences[widest + 1])))
    return runs if sum(stop - start for start, stop in runs) >= _LEAST_UNSHARED * total else []


@contextlib.contextmanager
def naming(metric: MetricName) -> Iterator[None]:
    """Turns the error of a sketch into one that says which metric it is about."""
    try:
        yield
    except DataError:
        raise
    except (ValueError, TypeError, OverflowError) as error:
        raise DataError(f"the {metric[0]} metric of {metric[1]!r}: {error}") from error
