"""Merges the partial sketches that reach a shard into one sketch for each window, key and metric."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

from beamsketch._engine.census import Census
from beamsketch._engine.packs import Sealed, seal, shard_of_window, unpack
from beamsketch._engine.results import Group
from beamsketch._engine.windows import Periodic, Whole, Windows, merges
from beamsketch._errors import DataError
from beamsketch.sketches import Sketch, from_bytes

Sketches: TypeAlias = list[Sketch[Any]]
Span: TypeAlias = tuple[int, int, Sketches]
_MOST_PARTIALS = 256
_SMALL_BYTES = 64 << 10


class Shard:
    def __init__(self, number: int, packs: Iterable[bytes]) -> None:
        self.census = Census()
        self.packed_bytes = self._count = 0
        self._number = number
        self._partials: dict[bytes, dict[tuple[int, int], list[Sealed]]] = defaultdict(dict)
        for data in packs:
            census, pieces = unpack(data)
            self.census.merge(census)
            self.packed_bytes += len(data)
            self._count += len(pieces)
            for (key, start, end), sealed, _ in pieces:
                partials = self._partials[key].setdefault((start, end), [])
                partials.append(sealed)
                if len(partials) > _MOST_PARTIALS:
                    partials[:] = [seal(merge_sealed(partials))]

    @property
    def is_small_work(self) -> bool:
        return self.packed_bytes < _SMALL_BYTES * self._count

    def groups(self, windows: Windows) -> Iterator[Group]:
        timeless, chains = isinstance(windows, Whole), merges(windows)
        for key, partials in self._partials.items():
            spans: Iterator[Span] = (
                (*times, merge_sealed(partials.pop(times))) for times in sorted(partials)
            )
            if chains:
                spans = chain_sessions(spans)
            elif isinstance(windows, Periodic) and windows.slides:
                spans = slide(spans, windows, self._owner(windows, key))
            decoded = self.census.decode_key(key)
            for start, end, sketches in spans:
                yield Group(None if timeless else start, None if timeless else end, decoded, key, sketches)

    def _owner(self, windows: Periodic, key: bytes) -> Callable[[int], bool]:
        return lambda window: shard_of_window(windows, key, window) == self._number


def merge_sealed(partials: list[Sealed]) -> Sketches:
    """Merged in the order of their bytes, so that a result does not depend on which worker was quicker."""
    try:
        first, *rest = sorted(partials)
        merged = list(map(from_bytes, first))
        for sealed in rest:
            merge_into(merged, map(from_bytes, sealed))
    except ValueError as error:
        raise DataError(str(error)) from error
    return merged


def merge_into(target: Sketches, others: Iterable[Sketch[Any]]) -> Sketches:
    try:
        for sketch, other in zip(target, others, strict=True):
            sketch.merge(other)
    except (ValueError, OverflowError) as error:
        raise DataError(str(error)) from error
    return target


def chain_sessions(spans: Iterator[Span]) -> Iterator[Span]:
    """Joins the overlapping ones among one or more spans, which come in order of start."""
    start, end, sketches = next(spans)
    for next_start, next_end, others in spans:
        if next_start < end:
            end = max(end, next_end)
            merge_into(sketches, others)
        else:
            yield start, end, sketches
            start, end, sketches = next_start, next_end, others
    yield start, end, sketches


def slide(pieces: Iterator[Span], windows: Periodic, is_wanted: Callable[[int], bool]) -> Iterator[Span]:
    """The wanted windows over the pieces, which come in order.

    About three merges each, however long they are.
    """
    queue = _MergingQueue()
    upcoming = next(pieces, None)
    window = 0
    while upcoming is not None or queue:
        if upcoming is not None and not queue:
            window = windows.windows_over(windows.piece_at(upcoming[0]))[0]
        start, end = windows.bounds(window)
        while upcoming is not None and upcoming[0] < end:
            queue.push(upcoming[0], upcoming[2])
            upcoming = next(pieces, None)
        if is_wanted(window):
            yield start, end, queue.merged()
        window += 1
        queue.drop_before(windows.bounds(window)[0])


class _MergingQueue:
    """A queue of pieces that knows the merge of all it holds.

    Sketches cannot un-merge, so it is two stacks.
    """

    def __init__(self) -> None:
        self._leaving: deque[tuple[int, Sketches]] = deque()  # Each is merged with all those after it here.
        self._arriving: list[tuple[int, Sketches]] = []
        self._arrived: Sketches | None = None

    def __bool__(self) -> bool:
        return bool(self._leaving or self._arriving)

    def push(self, start: int, sketches: Sketches) -> None:
        self._arriving.append((start, sketches))
        self._arrived = _copies(sketches) if self._arrived is None else merge_into(self._arrived, sketches)

    def drop_before(self, time: int) -> None:
        while self._leaving and self._leaving[0][0] < time:
            self._leaving.popleft()
        if not self._leaving and self._arriving and self._arriving[0][0] < time:
            for start, sketches in reversed(self._arriving):
                if start >= time:
                    later = self._leaving[0][1] if self._leaving else None
                    self._leaving.appendleft(
                        (start, sketches if later is None else merge_into(sketches, later))
                    )
            self._arriving, self._arrived = [], None

    def merged(self) -> Sketches:
        if not self._leaving:
            return _copies(self._arrived or [])
        merged = _copies(self._leaving[0][1])
        return merged if self._arrived is None else merge_into(merged, self._arrived)


def _copies(sketches: Sketches) -> Sketches:
    return [sketch.copy() for sketch in sketches]
