"""The groups that a stream keeps in state: their sketches, and what is known of their panes.

Savepoints hold them as Arrow IPC streams with the columns that `LiveGroups.to_bytes` names.
docs/stream-state.md describes that format, which cannot change without a new `STATE_VERSION`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from beamsketch._engine import groups as columns
from beamsketch._engine.groups import Grouping, Groups, regroup
from beamsketch._engine.key_types import to_arrow
from beamsketch._engine.states import MetricName
from beamsketch._engine.stream_format import StoredStates, binary_parts, key_checksums
from beamsketch._engine.windows import Windows
from beamsketch._errors import DataError
from beamsketch._kernels.jit import I64
from beamsketch._values.column import Entries, offsets_of
from beamsketch.sketches.table_interface import binary_array

Mask: TypeAlias = NDArray[np.bool_]

_FIXED_COLUMNS: dict[str, type[np.integer[Any]]] = {
    "start": np.int64,
    "end": np.int64,
    "checksum": np.uint32,
    "panes": np.int64,
    "closed": np.uint8,
    "round": np.int64,
}
_FIXED_BYTES = sum(np.dtype(kind).itemsize for kind in _FIXED_COLUMNS.values())
_OFFSET_BYTES = 8
_LARGE_GROUP_BYTES = 1000
"""Large sketches shrink only by entropy coding. In small ones it triples the time and saves a tenth."""


@dataclass(frozen=True)
class LiveGroups:
    """A group may occur many times, until `merged` combines its sketches and each of its columns."""

    states: StoredStates
    checksums: I64
    """The CRC-32 of each key, by which pages divide the keys."""
    panes: I64
    """How many panes the group has given."""
    closed: Mask
    """Its on-time pane is past, so any further one is late."""
    rounds: I64
    """The number of the early firing that is to report its newest rows. Rounds are numbered from 1."""

    def __len__(self) -> int:
        return len(self.states)

    @classmethod
    def of(
        cls, states: StoredStates, *, panes: Any = 0, closed: Any = False, rounds: Any = 0
    ) -> "LiveGroups":
        """Each column is given as an array, or as one value for all."""
        size = len(states)
        return cls(
            replace(states, rows=columns.zeros(size)),
            key_checksums(states.groups),
            np.full(size, panes, np.int64),
            np.full(size, closed, np.bool_),
            np.full(size, rounds, np.int64),
        )

    @property
    def groups(self) -> Groups:
        return self.states.groups

    @cached_property
    def sizes(self) -> I64:
        """The bytes that each group takes in `to_bytes`, before compression."""
        sizes = np.full(len(self), _FIXED_BYTES)
        for key in self.groups.keys:
            sizes += np.diff(key.offsets) + (1 + _OFFSET_BYTES)
        for sketches in self.states.sketches:
            sizes += np.diff(binary_parts(sketches)[0])[self.states.positions] + _OFFSET_BYTES
        return sizes

    def take(self, positions: I64) -> "LiveGroups":
        own = self.checksums, self.panes, self.closed, self.rounds
        return LiveGroups(self.states.take(positions), *(column[positions] for column in own))  # type: ignore[arg-type]

    def where(self, chosen: Mask) -> "LiveGroups":
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def detached(self) -> "LiveGroups":
        """Without the sketches of other groups, which `take` keeps alive, if those are the most."""
        states = self.states
        if not states.sketches or 2 * len(self) >= len(states.sketches[0]):
            return self
        own = replace(states, sketches=tuple(states.compact_sketches()), positions=np.arange(len(self)))
        return replace(self, states=own)

    @staticmethod
    def concat(parts: Sequence["LiveGroups"]) -> "LiveGroups":
        if len(parts) == 1:
            return parts[0]
        own = zip(*((part.checksums, part.panes, part.closed, part.rounds) for part in parts), strict=True)
        return LiveGroups(StoredStates.concat([part.states for part in parts]), *map(np.concatenate, own))

    def merged(self, windows: Windows, metrics: Sequence[MetricName]) -> "LiveGroups":
        """With each group once, and with the sessions that overlap joined."""
        grouping = regroup(self.groups, windows)
        return self if len(grouping.groups) == len(self) else self.combine(grouping, metrics)

    def combine(self, grouping: Grouping, metrics: Sequence[MetricName]) -> "LiveGroups":
        """Only sketches that have another to merge with are opened as a table of states."""
        members, counts = grouping.members, np.diff(grouping.bounds)
        firsts, is_shared = members[grouping.bounds[:-1]], counts > 1
        states = self.states.take(firsts)
        if states.sketches and is_shared.any():
            shared, alone = np.flatnonzero(is_shared), np.flatnonzero(~is_shared)
            opened = self.states.take(members[np.repeat(is_shared, counts)]).opened(metrics)
            together = opened.combine(
                Grouping(grouping.groups.take(shared), None, offsets_of(counts[shared]))
            )
            parts = zip(
                states.take(alone).compact_sketches(), StoredStates.of(together).sketches, strict=True
            )
            positions = np.empty(len(counts), np.int64)
            positions[np.append(alone, shared)] = np.arange(len(counts))
            states = replace(states, sketches=tuple(map(pa.concat_arrays, parts)), positions=positions)
        return LiveGroups(
            replace(states, groups=grouping.groups),
            self.checksums[firsts],
            grouping.reduce(np.maximum, self.panes),
            # A session that grows past the watermark opens again.
            grouping.reduce(np.logical_and, self.closed),
            grouping.reduce(np.maximum, self.rounds),
        )

    def to_bytes(self) -> bytes:
        groups = self.groups
        fixed = groups.starts, groups.ends, self.checksums, self.panes, self.closed, self.rounds
        arrays = {
            name: _to_arrow(column, kind)
            for (name, kind), column in zip(_FIXED_COLUMNS.items(), fixed, strict=True)
        }
        for number, key in enumerate(groups.keys):
            first, last = key.offsets[[0, -1]]
            arrays[f"tag{number}"] = _to_arrow(key.tags, np.uint8)
            arrays[f"key{number}"] = binary_array(key.data[first:last], key.offsets - first)
        for number, sketches in enumerate(self.states.compact_sketches()):
            arrays[f"sketch{number}"] = sketches
        batch, out = pa.RecordBatch.from_arrays(list(arrays.values()), list(arrays)), pa.BufferOutputStream()
        level = 1 if self.sizes.mean() >= _LARGE_GROUP_BYTES else -3
        options = pa.ipc.IpcWriteOptions(compression=pa.Codec("zstd", level), use_threads=False)
        with pa.ipc.new_stream(out, batch.schema, options=options) as writer:
            writer.write_batch(batch)
        return bytes(out.getvalue())

    @classmethod
    def from_bytes(cls, encoded: bytes) -> "LiveGroups":
        try:
            batch = pa.ipc.open_stream(
                encoded, options=pa.ipc.IpcReadOptions(use_threads=False)
            ).read_next_batch()
            batch.validate(full=True)  # Kernels trust the offsets.
            starts, ends, checksums, panes, closed, rounds = (
                _to_numpy(batch[name], kind) for name, kind in _FIXED_COLUMNS.items()
            )
            names = batch.schema.names
            keys = tuple(
                Entries(_to_numpy(batch[f"tag{name[3:]}"], np.uint8), *binary_parts(batch[name]))
                for name in names
                if name.startswith("key")
            )
        except (pa.ArrowException, OSError, KeyError, ValueError, StopIteration) as error:
            raise DataError(f"the stream's stored state is damaged: {error}") from error
        sketches = tuple(batch[name] for name in names if name.startswith("sketch"))
        size = len(starts)
        states = StoredStates(Groups(keys, starts, ends), columns.zeros(size), sketches, np.arange(size))
        return cls(states, checksums.astype(np.int64), panes, closed != 0, rounds)


def _to_arrow(column: NDArray[Any], kind: type[np.integer[Any]]) -> pa.Array:
    return to_arrow(column.astype(kind, copy=False), pa.from_numpy_dtype(kind))


def _to_numpy(column: pa.Array, kind: type[np.integer[Any]]) -> NDArray[Any]:
    return np.frombuffer(column.buffers()[1], kind, len(column))
