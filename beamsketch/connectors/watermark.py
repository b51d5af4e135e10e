"""Computes the watermark of a stream that is read from several partitions.

The watermark is the progress of the slowest partition that is not idle, less the allowed delay. It never goes
back. Followed files count as one partition.

- A partition's progress is the newest time that two consecutive rows have both reached. So a single timestamp
  far ahead of its neighbours does not advance the watermark. The watermark never passes the wall clock.
- A partition is idle once the source has *confirmed* for a while that nothing waits in it. A backlog, an open
  transaction or an unreachable server is therefore never idle, however long it lasts.
- When every partition is idle, event time goes on from the newest row at the pace of the wall clock. That
  closes the last windows of a live stream, while a pause in a replay costs only its own length.

Times are microseconds since 1970 UTC. Nothing here reads a clock.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from beamsketch._engine.clock import parse_duration
from beamsketch._errors import UsageError
from beamsketch._rows.zones import DAY, SECOND

_CLOCK_SKEW = 600 * SECOND
"""A producer's clock may run this far ahead of ours. Later times say nothing about progress."""
_MAX_JUMP_WHEN_BUSY = 60 * SECOND
"""A partition's last time, which no later row has confirmed yet, counts only if at most this far ahead."""
_MAX_JUMP_WHEN_IDLE = 7 * DAY
"""The same limit once the partition is idle, and no later row is expected."""


@dataclass(frozen=True)
class WatermarkPolicy:
    """All in seconds."""

    max_delay: float = 0.0
    """How far a row may be behind the newest of its partition and still be on time."""
    idle_after: float = 10.0
    """How long a partition has to be empty before windows stop waiting for it."""
    stop_after_idle: float | None = None
    """Ends the stream, and so closes every window, once all partitions have been empty this long."""

    def __post_init__(self) -> None:
        for name, seconds in asdict(self).items():
            if seconds is not None and not 0 <= seconds < math.inf:
                raise UsageError(f"{name} must be zero or more seconds, not {seconds}.")

    @classmethod
    def parse(cls, max_delay: object, idle_after: object, stop_after_idle: object) -> Self:
        """From durations such as "5s", or timedeltas."""
        delay = parse_duration(max_delay, "max_delay", allow_zero=True).micros
        idle = parse_duration(idle_after, "idle_after", allow_zero=True).micros
        stop = None if stop_after_idle is None else parse_duration(stop_after_idle, "stop_after_idle").micros
        return cls(delay / SECOND, idle / SECOND, stop and stop / SECOND)


@dataclass
class PartitionProgress:
    progress: int | None = None
    last: int | None = None
    """The time of the row read last."""
    empty_since: int | None = None
    empty_for: int = -1
    """How long the partition is known to have been empty; negative if it is not."""

    def trusted_time(self, max_jump: int) -> int | None:
        if self.progress is None or self.last is None:
            return None
        return self.last if self.progress < self.last <= self.progress + max_jump else self.progress


@dataclass
class WatermarkTracker:
    partitions: dict[str, PartitionProgress] = field(default_factory=dict)
    watermark: int | None = None
    all_idle: bool = False
    source_id: str | None = None
    """What the partitions belong to, where a source can be deleted and made again under the same name."""

    def observe(self, name: str, times: NDArray[np.int64] | None, now: int) -> None:
        """Takes the times of newly read rows, in the order of their partition."""
        partition = self.expect(name)
        if times is None or not len(times := times[times <= now + _CLOCK_SKEW]):
            return
        run = times if partition.last is None else np.concatenate(([partition.last], times))
        partition.last = int(run[-1])
        if len(run) > 1:
            confirmed = int(np.minimum(run[:-1], run[1:]).max())
            partition.progress = (
                confirmed if partition.progress is None else max(partition.progress, confirmed)
            )

    def expect(self, name: str) -> PartitionProgress:
        """Notes that rows wait in a partition, or may."""
        woken = self.partitions.setdefault(name, PartitionProgress())
        # A burst after a silence reaches one partition first, which must not run ahead without the others.
        for partition in self.partitions.values() if self.all_idle else [woken]:
            partition.empty_since, partition.empty_for = None, -1
        self.all_idle = False
        return woken

    def forget(self, name: str) -> None:
        self.partitions.pop(name, None)

    def confirm_empty(self, name: str, now: int) -> None:
        partition = self.partitions.setdefault(name, PartitionProgress())
        if partition.empty_since is None:
            partition.empty_since = now
        partition.empty_for = max(0, now - partition.empty_since)

    def advance(self, policy: WatermarkPolicy, now: int) -> int | None:
        """The watermark, or None while nothing is known."""
        idle_after = round(policy.idle_after * SECOND)
        self.all_idle = self._all_empty_for() >= idle_after
        progress = self._progress(idle_after)
        if progress is not None:
            mark = min(progress, now) - round(policy.max_delay * SECOND)
            # Runners keep milliseconds, and a stamp must come back from them as it went in.
            mark -= mark % 1000
            self.watermark = mark if self.watermark is None else max(self.watermark, mark)
        return self.watermark

    def has_ended(self, policy: WatermarkPolicy) -> bool:
        return policy.stop_after_idle is not None and self._all_empty_for() >= policy.stop_after_idle * SECOND

    def to_json(self) -> dict[str, Any]:
        # Savepoints hold this, so its keys cannot change.
        partitions = {name: asdict(partition) for name, partition in self.partitions.items()}
        stored = {"lanes": partitions, "watermark": self.watermark, "all_idle": self.all_idle}
        return stored if self.source_id is None else {**stored, "source_id": self.source_id}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        partitions = {name: PartitionProgress(**partition) for name, partition in stored["lanes"].items()}
        return cls(partitions, stored["watermark"], stored["all_idle"], stored.get("source_id"))

    def _all_empty_for(self) -> int:
        return min((partition.empty_for for partition in self.partitions.values()), default=-1)

    def _progress(self, idle_after: int) -> int | None:
        partitions = self.partitions.values()
        if busy := [
            partition.trusted_time(_MAX_JUMP_WHEN_BUSY)
            for partition in partitions
            if partition.empty_for < idle_after
        ]:
            known = [time for time in busy if time is not None]
            return min(known) if len(known) == len(busy) else None
        # Here one partition may confirm another's time, since a sparse topic may hold one row in each.
        lasts = sorted(partition.last for partition in partitions if partition.last is not None)
        if not lasts:
            return None
        progress = [partition.progress for partition in partitions if partition.progress is not None]
        confirmed = max([*lasts[-2:-1], *progress], default=lasts[0])
        newest = max([confirmed, *(time for time in lasts if time <= confirmed + _MAX_JUMP_WHEN_IDLE)])
        return newest + self._all_empty_for() - idle_after
