"""Missing ids from an invertible Bloom lookup table: more space, at a fixed cost for each id.

See Goodrich and Mitzenmacher, "Invertible Bloom Lookup Tables" (2011). An id goes to one cell in each of four
tables, and a cell sums its ids' weights, the ids and their checks. A cell that holds a single fault reveals
it. Subtracting that fault from its other cells ("peeling") reveals more, until none is left.

The cell is the id modulo the table's length, a prime that the seed picks. So a range falls into arithmetic
progressions, whose sums have closed forms.

Such cells are not independent, and periodic faults can leave no cell with a single fault well within the
capacity. Peeling then goes on from a cell with two faults. For each id of the range that belongs to the cell,
a guess of its surplus and the first two sums give the other fault, and the third sum tells whether both are
right.
"""

import numpy as np

from beamsketch._kernels.jit import I64, U64, MutU64, kernel, u64
from beamsketch.sketches.missing.id_code import IdCode, check_of
from beamsketch.sketches.missing.prime_field import PRIME, minus, plus, times, weight_of
from beamsketch.sketches.missing.primes import next_prime

_TABLES = 4
_CELL = 3  # Words in a cell: the sums of weight, weight x id and weight x check.
_MOST_FAILED_SEARCHES = 64  # After so many cells in a row that hold no pair, the table counts as overfull.
_MOST_CANDIDATES = 1 << 24  # The ids of one cell that are searched, which takes about a second.


class PeelingTable(IdCode):
    def __init__(self, capacity: int, seed: int) -> None:
        super().__init__(capacity, seed)
        # Random faults would need only capacity / 3 cells in each table. But consecutive ones cover a table
        # evenly, and leave no cell with a single fault unless it has more than capacity / 2: hence 11 / 20.
        length = 11 * capacity // 20 + 64
        self._tables: list[tuple[int, int]] = []
        """The first cell and the length of each."""
        cells = 0
        for table in range(_TABLES):
            length = next_prime(length + 1 + self._random(f"table {table}") % (length // 16))
            self._tables.append((cells, length))
            cells += length
        self._lengths = np.array([length for _, length in self._tables], np.uint64)
        self.size = _CELL * cells

    def add(self, sums: MutU64, ids: U64, weights: I64) -> None:
        _add(sums, self._lengths, self._checks, ids, weights)

    def subtract(self, sums: list[int], ids: range) -> None:
        for first, length in self._tables:
            laps, extra = divmod(ids.stop - ids.start, length)
            series = {count: self._check_of(0, length, count) for count in (laps, laps + 1)}
            check = self._check_of(ids.start)
            for position, id in enumerate(ids[:length]):
                count = laps + (position < extra)
                total = count * id + length * count * (count - 1) // 2
                _take(sums, first + id % length, count, total, check * series[count])
                check = check * self._base % PRIME

    def decode(self, sums: list[int], ranges: list[range]) -> dict[int, int] | None:
        faults: dict[int, int] = {}
        self._peel(sums, faults, list(range(self.size // _CELL)))
        while any(sums):
            if not self._peel_from_pairs(sums, faults, ranges):
                return None
        return faults

    def _peel(self, sums: list[int], faults: dict[int, int], waiting: list[int]) -> None:
        """Moves faults from `sums` to `faults`, for as long as a waiting cell holds a single one."""
        # Each fault empties a cell for good, so only damaged sums can yield more faults than there are cells.
        while waiting and len(faults) <= self.size // _CELL:
            cell = waiting.pop()
            surplus, total, check = sums[_CELL * cell : _CELL * cell + _CELL]
            if not surplus:
                continue
            id = total * pow(surplus, -1, PRIME) % PRIME
            if (
                cell in self._cells_of(id)
                and id not in faults
                and surplus * self._check_of(id) % PRIME == check
            ):
                faults[id] = surplus
                waiting += self._remove(sums, id, surplus, check)

    def _peel_from_pairs(self, sums: list[int], faults: dict[int, int], ranges: list[range]) -> bool:
        """Goes once through the cells, and peels on from each that holds two faults. Says whether any did."""
        cells = [
            (first, length, cell) for first, length in self._tables for cell in range(first, first + length)
        ]
        # Most faults have a surplus of 1 or -1, so a pair most likely sums to 0, 2 or -2.
        sizes = [abs(_signed(surplus)) for surplus in sums[::_CELL]]
        cells.sort(key=lambda place: (sizes[place[2]] not in (0, 2), sizes[place[2]]))
        before, failures = len(faults), 0
        for first, length, cell in cells:
            if failures == _MOST_FAILED_SEARCHES or len(faults) > self.capacity:
                break
            if not any(cell_sums := sums[_CELL * cell : _CELL * cell + _CELL]):
                continue
            candidates = (ids[(cell - first - ids.start) % length :: length] for ids in ranges)
            found = next(filter(None, (self._one_of_pair(ids, *cell_sums) for ids in candidates)), None)
            if found is None or found[0] in faults:
                failures += 1
                continue
            id, surplus = found
            faults[id], failures = surplus, 0
            self._peel(sums, faults, self._remove(sums, id, surplus, surplus * self._check_of(id)))
        return len(faults) > before

    def _one_of_pair(self, ids: range, surplus: int, total: int, check: int) -> tuple[int, int] | None:
        """One id and its surplus, if a cell with these sums holds two faults, and one of them is among `ids`
        and is missing, came twice, or has the same surplus as the other."""
        if not ids or ids[_MOST_CANDIDATES:]:
            return None
        guesses = [-1, 1] if _signed(surplus) % 2 else [_signed(surplus) // 2, -1, 1]
        for own in dict.fromkeys(guess % PRIME for guess in guesses):
            if own and (rest := (surplus - own) % PRIME):
                # Dividing by the other fault's surplus leaves its id and its check with a factor of 1.
                scaled = (u64(amount * pow(rest, -1, PRIME) % PRIME) for amount in (own, total, check))
                if (at := _find_pair(self._checks, u64(ids.start), u64(ids.step), len(ids), *scaled)) >= 0:
                    return ids[at], own
        return None

    def _cells_of(self, id: int) -> list[int]:
        return [first + id % length for first, length in self._tables]

    def _remove(self, sums: list[int], id: int, surplus: int, check: int) -> list[int]:
        """Takes a fault out of its cells, and gives those cells."""
        cells = self._cells_of(id)
        for cell in cells:
            _take(sums, cell, surplus, surplus * id, check)
        return cells


def _signed(residue: int) -> int:
    return residue - PRIME if residue > PRIME // 2 else residue


def _take(sums: list[int], cell: int, *amounts: int) -> None:
    for at, amount in enumerate(amounts, _CELL * cell):
        sums[at] = (sums[at] - amount) % PRIME


@kernel
def _add(sums: MutU64, lengths: U64, checks: U64, ids: U64, weights: I64) -> None:
    for i in range(len(ids)):
        weight, total, check = weight_of(weights, i), ids[i], check_of(checks, ids[i])
        if weight != 1:
            total, check = times(weight, total), times(weight, check)
        first = u64(0)
        for length in lengths:
            at = u64(_CELL) * (first + ids[i] % length)
            sums[at] = plus(sums[at], weight)
            sums[at + u64(1)] = plus(sums[at + u64(1)], total)
            sums[at + u64(2)] = plus(sums[at + u64(2)], check)
            first += length


@kernel
def _find_pair(
    checks: U64,
    id: np.uint64,
    step: np.uint64,
    count: int,
    weight: np.uint64,
    total: np.uint64,
    check: np.uint64,
) -> int:
    """The position of the first of `count` ids, `step` apart, that leaves the sums of a single other id when
    it is taken away with `weight`. Gives -1 if there is none."""
    for at in range(count):
        other = minus(total, times(weight, id))
        if other != id and plus(times(weight, check_of(checks, id)), check_of(checks, other)) == check:
            return at
        id += step
    return -1
