"""Missing ids from an invertible Bloom lookup table: more space, at a fixed cost for each id.

See Goodrich and Mitzenmacher, "Invertible Bloom Lookup Tables" (2011). An id goes to one cell in each of four
tables, and a cell sums its ids' weights, the ids and their checks. A cell that holds a single fault reveals
it. Subtracting that fault from its other cells ("peeling") reveals more, until none is left.

The cell is the id modulo the table's length, a prime that the seed picks. So a range falls into arithmetic
progressions, whose sums have closed forms.
"""

import numpy as np

from beamsketch._kernels.jit import I64, U64, MutU64, kernel, u64
from beamsketch.sketches.missing.id_code import IdCode, check_of
from beamsketch.sketches.missing.prime_field import PRIME, plus, times, weight_of
from beamsketch.sketches.missing.primes import next_prime

_TABLES = 4
_CELL = 3  # Words in a cell: the sums of weight, weight x id and weight x check.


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

    def decode(self, sums: list[int]) -> dict[int, int] | None:
        faults: dict[int, int] = {}
        waiting = list(range(self.size // _CELL))
        # Each fault empties a cell for good, so only damaged sums can yield more faults than there are cells.
        while waiting and len(faults) <= self.size // _CELL:
            cell = waiting.pop()
            surplus, total, check = sums[_CELL * cell : _CELL * cell + _CELL]
            if not surplus:
                continue
            id = total * pow(surplus, -1, PRIME) % PRIME
            cells = [first + id % length for first, length in self._tables]
            if cell in cells and id not in faults and surplus * self._check_of(id) % PRIME == check:
                faults[id] = surplus
                for other in cells:
                    _take(sums, other, surplus, total, check)
                waiting += cells
        return None if any(sums) else faults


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
