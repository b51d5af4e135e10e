"""Divides a shard's groups into pages, so that no value of state is large and no firing reads them all.

Beam's Python SDK has no map state, and Flink's portable runner has nothing but bags, each of which RocksDB
keeps as one value. So a shard has a fixed number of bags, and a directory says which page is in which.

A group's *address* is its end and then the checksum of its key. A page holds a range of addresses, as the
leaf of a B-tree does. New groups are appended to its bag unread, and merged in once they outweigh the rest.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from beamsketch._engine.labels import Labels, sort_by_label
from beamsketch._engine.live_groups import LiveGroups
from beamsketch._engine.schedule import BEGINNING
from beamsketch._engine.states import MetricName
from beamsketch._engine.windows import Windows, merges
from beamsketch._kernels.jit import I64
from beamsketch._values.column import offsets_of

BAGS = 128
"""Each costs a column family in RocksDB, and a few kilobytes of every checkpoint."""
MOST_BAG_BYTES = 15_000_000
"""What is appended is merged in before a bag outgrows this. All sizes are before compression."""
PAGE_BYTES = 8_000_000
"""A page that is larger than this, once merged, is split."""
LEAST_PAGE_BYTES = 128_000
"""Below this, a page is not worth splitting between its windows, nor its appended groups worth merging."""
CHECKSUMS = 1 << 32
_HEADER_BYTES = 1500
"""About what Arrow's schema and padding add to each value in a bag."""


class Bags(Protocol):
    """The bags of one shard, by number."""

    def read(self, bag: int) -> Iterable[LiveGroups]: ...

    def add(self, bag: int, groups: LiveGroups) -> None: ...

    def clear(self, bag: int) -> None: ...


@dataclass
class Page:
    """An entry of the directory. Savepoints hold these fields by name."""

    bag: int
    first_end: int
    first_checksum: int
    """The page holds the addresses from these two up to those of the next page."""
    last_end: int = BEGINNING
    size: int = 0
    appended: int = 0
    """How much of its size has not been merged in yet."""
    first_due: int = 0
    last_due: int = 0
    """The first and the last time at which one of its groups closes or expires."""
    round: int = 0
    """The greatest of its groups' `rounds`."""


class Directory:
    """All the pages of a shard: a list for each of its tables, in the order of their addresses."""

    def __init__(self, tables: dict[str, list[Page]], bags: Bags) -> None:
        self.tables = tables
        self.bags = bags

    def pages(self) -> list[Page]:
        return [page for pages in self.tables.values() for page in pages]

    def is_full(self) -> bool:
        """Whether pages can no longer be split when they should."""
        return sum(page.size - page.appended for page in self.pages()) > BAGS * PAGE_BYTES

    def page_bytes_for_windows(self) -> int:
        """Windows share a page up to this size. It rises with the state, so that bags are left to spare."""
        return min(max(LEAST_PAGE_BYTES, 4 * sum(page.size for page in self.pages()) // BAGS), PAGE_BYTES)

    def free_bags(self, wanted: int, busy: Page) -> list[int]:
        """As many as can be had, if need be by joining the smallest neighbours other than the `busy` page."""
        while len(self.pages()) + wanted > BAGS:
            neighbours = [
                (left.size + right.size, name, at)
                for name, pages in self.tables.items()
                for at, (left, right) in enumerate(pairwise(pages))
                if left is not busy and right is not busy
            ]
            size, name, at = min(neighbours, default=(MOST_BAG_BYTES, "", 0))
            if size > PAGE_BYTES:
                break
            self._join(self.tables[name][at], self.tables[name].pop(at + 1))
        return sorted(set(range(BAGS)) - {page.bag for page in self.pages()})[:wanted]

    def _join(self, left: Page, right: Page) -> None:
        for groups in list(self.bags.read(right.bag)):
            self.bags.add(left.bag, groups)
        self.bags.clear(right.bag)
        left.last_end, left.round = right.last_end, max(left.round, right.round)
        left.size, left.appended = left.size + right.size, left.appended + right.appended
        left.first_due, left.last_due = (
            min(left.first_due, right.first_due),
            max(left.last_due, right.last_due),
        )


class PagedTable:
    """Groups of one sort, in pages. `due` gives the time at which each next closes or expires.

    Writing may split or join any page of the shard. So callers ask for one page at a time.
    """

    def __init__(
        self,
        directory: Directory,
        name: str,
        windows: Windows,
        metrics: Sequence[MetricName],
        due: Callable[[LiveGroups], I64],
    ) -> None:
        self._directory = directory
        self._windows = windows
        self._metrics = metrics
        self._due = due
        self.pages = directory.tables.setdefault(name, [])
        self.expired_through = BEGINNING
        """Groups that were due by then are dropped whenever their page is merged."""

    def first_page(self, is_wanted: Callable[[Page], bool]) -> Page | None:
        return next(filter(is_wanted, self.pages), None)

    def add(self, groups: LiveGroups) -> None:
        for page, share in self.shares(groups):
            size, ends = int(share.sizes.sum()) + _HEADER_BYTES, self._ends(share)
            appended, total = page.appended + size, page.size + size
            has_other_windows = ends.min() < page.first_end or ends.max() > page.last_end
            if (
                appended > max(total - appended, LEAST_PAGE_BYTES)
                or total > MOST_BAG_BYTES
                or (has_other_windows and total > self._directory.page_bytes_for_windows())
            ):
                self.write(page, self.read(page, share))
            else:
                self._append(page, share)
                page.appended = appended

    def shares(self, groups: LiveGroups) -> Iterator[tuple[Page, LiveGroups]]:
        """Each page that some of the groups belong in, with those. The caller must write them there."""
        waiting = [groups] if len(groups) else []
        while waiting:
            share = waiting.pop()
            if not self.pages:
                page = Page(0, int(self._ends(share).min()), 0)
                # The bags that `write` leaves to spare make sure that there is one.
                (page.bag,) = self._directory.free_bags(1, page)
                self.pages.append(page)
            # A share is placed again when its turn comes, since the pages may have changed by then.
            numbers = self._page_numbers(share)
            if numbers.min() == numbers.max():
                yield self.pages[numbers[0]], share
                continue
            order, bounds = sort_by_label(Labels(numbers, len(self.pages)))
            order = np.arange(len(share)) if order is None else order
            waiting += [share.take(positions) for positions in np.split(order, bounds[1:-1])][::-1]

    def read(self, page: Page, *more: LiveGroups) -> LiveGroups:
        """The groups of a page, merged with any `more`."""
        groups = LiveGroups.concat([*(self._directory.bags.read(page.bag) if page.size else ()), *more])
        if self.expired_through != BEGINNING:
            groups = groups.where(self._due(groups) > self.expired_through)
        return groups.merged(self._windows, self._metrics) if page.appended or more else groups

    def write(self, page: Page, groups: LiveGroups) -> None:
        """Replaces what a page holds by these groups, which are merged. They may become several pages."""
        if page.size:
            self._directory.bags.clear(page.bag)
        parts, bags = self._split(groups, page) if len(groups) else ([], [])
        pages: list[Page] = []
        for bag, part in zip(bags, parts, strict=True):
            ends = self._ends(part)
            first = Page(bag, int(ends.min()), 0)
            if pages and first.first_end == pages[-1].last_end:
                first.first_checksum = int(part.checksums[ends == first.first_end].min())
            elif not pages and first.first_end == page.first_end:
                first.first_checksum = page.first_checksum
            self._append(first, part)
            pages.append(first)
        at = self.pages.index(page)
        self.pages[at : at + 1] = pages

    def between(self, after: int, through: int, checksums: range = range(CHECKSUMS)) -> Iterator[LiveGroups]:
        """The groups that end after one time and by another, and whose keys have these checksums."""
        done = (after + 1, checksums.start)
        while found := self._next_page(done, through, checksums):
            page, stop = found
            groups = self.read(page)
            if page.appended:
                self.write(page, groups)
            ends, sums = groups.groups.ends, groups.checksums
            is_new = (ends > done[0]) | ((ends == done[0]) & (sums >= done[1]))
            groups = groups.where(
                is_new & (ends <= through) & (sums >= checksums.start) & (sums < checksums.stop)
            )
            if len(groups):
                yield groups.detached()
            done = stop

    def bytes_between(self, after: int, through: int) -> int:
        return sum(page.size for page in self.pages if page.last_end > after and page.first_end <= through)

    def drop_expired(self) -> None:
        """Frees, unread, the pages in which all groups have expired."""
        for page in [page for page in self.pages if page.last_due <= self.expired_through]:
            self._directory.bags.clear(page.bag)
            self.pages.remove(page)

    def _ends(self, groups: LiveGroups) -> I64:
        """A session may grow to any end, so only its key can place it."""
        return np.zeros(len(groups), np.int64) if merges(self._windows) else groups.groups.ends

    def _page_numbers(self, groups: LiveGroups) -> I64:
        if len(self.pages) == 1:
            return np.zeros(len(groups), np.int64)
        ends, checksums = np.array([(page.first_end, page.first_checksum) for page in self.pages]).T
        # An address becomes one number: twice the rank of its end among the pages', and then its checksum.
        own = self._ends(groups)
        ranks = np.searchsorted(ends, own)
        is_equal = ends[np.minimum(ranks, len(ends) - 1)] == own
        addresses = (2 * ranks + is_equal) * CHECKSUMS + groups.checksums
        firsts = (2 * np.searchsorted(ends, ends) + 1) * CHECKSUMS + checksums
        numbers: I64 = np.searchsorted(firsts[1:], addresses, "right")
        return numbers

    def _next_page(
        self, done: tuple[int, int], through: int, checksums: range
    ) -> tuple[Page, tuple[int, int]] | None:
        """The first page that may hold a wanted address from `done` on, and the address after its last."""
        for page, following in zip(self.pages, [*self.pages[1:], None], strict=False):
            if page.first_end > through:
                break
            shares_end = following is not None and following.first_end == page.last_end
            stop = (page.last_end, following.first_checksum) if following and shares_end else None
            if page.first_end == page.last_end and (
                page.first_checksum >= checksums.stop or (stop and stop[1] <= checksums.start)
            ):
                continue
            if (stop := stop or (page.last_end + 1, 0)) > done:
                return page, stop
        return None

    def _append(self, page: Page, groups: LiveGroups) -> None:
        self._directory.bags.add(page.bag, groups.detached())
        ends, due = self._ends(groups), self._due(groups)
        first_end = int(ends.min())
        lowest = first_end, int(groups.checksums[ends == first_end].min())
        if lowest < (page.first_end, page.first_checksum):  # The first page also takes what lies before it.
            page.first_end, page.first_checksum = first_end, 0
        page.first_due = min(int(due.min()), page.first_due) if page.size else int(due.min())
        page.last_due = max(int(due.max()), page.last_due) if page.size else int(due.max())
        page.last_end = max(page.last_end, int(ends.max()))
        page.round = max(page.round, int(groups.rounds.max()))
        page.size += int(groups.sizes.sum()) + _HEADER_BYTES

    def _split(self, groups: LiveGroups, page: Page) -> tuple[list[LiveGroups], list[int]]:
        """The parts, each with its bag. They are cut between windows, and within one only if it is large."""
        total, ends = int(groups.sizes.sum()), self._ends(groups)
        shared = self._directory.page_bytes_for_windows()
        if total <= (PAGE_BYTES if ends.min() == ends.max() else shared):
            return [groups], [page.bag]
        order = np.lexsort((groups.checksums, ends))
        is_new_end = np.diff(ends[order]) != 0
        is_new_address = is_new_end | (np.diff(groups.checksums[order]) != 0)
        before = offsets_of(groups.sizes[order])
        cuts = _cuts(before, np.flatnonzero(is_new_end) + 1, shared)
        for first, stop in pairwise([0, *cuts, len(order)]):
            if (size := int(before[stop] - before[first])) > PAGE_BYTES:
                places = np.flatnonzero(is_new_address[first : stop - 1]) + 1
                even = size // (size // (PAGE_BYTES * 3 // 4) + 1) + 1
                cuts += [first + cut for cut in _cuts(before[first : stop + 1] - before[first], places, even)]
        # Every table that has no page yet can count on a bag.
        reserved = sum(not pages for pages in self._directory.tables.values())
        spare = self._directory.free_bags(len(cuts) + reserved, page)[reserved:]
        cuts.sort()
        if len(spare) < len(cuts):
            cuts = [cuts[(at + 1) * (len(cuts) + 1) // (len(spare) + 1) - 1] for at in range(len(spare))]
        return [groups.take(part) for part in np.split(order, cuts)], [page.bag, *spare]


def _cuts(before: I64, places: I64, size: int) -> list[int]:
    """Some of the `places`, so that each part has about `size` bytes, and a larger run between two is alone.

    `before[i]` is the number of bytes before position i.
    """
    edges = before[np.concatenate(([0], places, [len(before) - 1]))]
    is_large = np.diff(edges) >= size
    return list(places[(np.diff(edges[:-1] // size) > 0) | is_large[1:]].tolist())
