"""Which ids of a range never came? And which came more than once?

A linear code of the ids' counts: power sums up to a capacity of 128 (power_sums.py), and an invertible Bloom
lookup table above that (peeling_table.py). The space does not depend on the length of the range, and the time
to decode does only where a table has to be searched for pairs of faults.

Guarantee: if at most `capacity` ids are missing or repeated, all are listed with their counts; the table
has a very small chance of saying overflow instead. If there are more, it says overflow. A wrong list needs a
coincidence with a probability of about (the length of the range) / 2^64.
Size: 16 bytes an id while that is smaller, then 16 bytes times the capacity for power sums, and about 57
times the capacity plus 7 KB for the table.
Merge grade: identical. Weights may be negative.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from beamsketch._kernels.jit import I64, U64, MutU64
from beamsketch._values.column import Values
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import CostAndAccuracy, Sketch, register
from beamsketch.sketches.estimate import Estimate, LabelledEstimate
from beamsketch.sketches.exact_counts import NO_COUNTS, NO_KEYS
from beamsketch.sketches.missing import prime_field
from beamsketch.sketches.missing.id_code import IdCode
from beamsketch.sketches.missing.ids import GREATEST_ID, LEAST_ID, Ids
from beamsketch.sketches.missing.peeling_table import PeelingTable
from beamsketch.sketches.missing.power_sums import PowerSums
from beamsketch.sketches.missing.prime_field import PRIME
from beamsketch.sketches.sets.hash_sample import add_counts

_EXACT, _SUMS = range(2)
_MOST_FOR_POWER_SUMS = 128  # Power sums cost two multiplications an id for each unit of capacity.


@dataclass(frozen=True)
class MissingEstimate(Estimate):
    """How many ids never came. After an overflow that is known only within bounds, and none is listed."""

    verdict: Literal["complete", "incomplete", "overflow"]
    """Complete: every id came exactly once. Incomplete: all those that did not are listed."""
    missing: list[int]
    duplicates: dict[int, int]
    """How often each repeated id came."""


@register
class MissingElements(Sketch[MissingEstimate]):
    """The ids from `first` to `last`, both included, that never came or came again: up to `capacity` in all.

    The range defaults to the least and greatest id seen, with any weight. Ids outside a given range add only
    to `count`. An id is a whole number from -2^63 to 2^64 - 1, or text that spells one.
    """

    kind = "missing"
    merge_grade = "identical"
    _title = "Missing ids of {column}"
    _question = "Which ids of a range never came, or came twice?"
    _takes_deletions = True
    _columns = ("id",)
    _batched_types = (bool, int, type(None))

    def __init__(
        self,
        first: int | None = None,
        last: int | None = None,
        *,
        capacity: int = 1000,
        seed: int = DEFAULT_SEED,
    ) -> None:
        self._first = None if first is None else parameter_checks.whole("first", first, LEAST_ID, GREATEST_ID)
        least = LEAST_ID if self._first is None else self._first
        self._last = None if last is None else parameter_checks.whole("last", last, least, GREATEST_ID)
        self._capacity = parameter_checks.whole("capacity", capacity, 1, 1_000_000)
        super().__init__(seed)

    @property
    def _code(self) -> IdCode:
        return _code_for(self._capacity, self._seed)

    def _settings(self) -> dict[str, Any]:
        return {"first": self._first, "last": self._last, "capacity": self._capacity}

    def _clear(self) -> None:
        self._extremes: tuple[int, ...] = ()
        self._weight_in_range = 0
        """The positive weight of the ids in the range."""
        self._keys, self._counts = NO_KEYS, NO_COUNTS
        self._sums: MutU64 | None = None

    def _check(self, values: Values, weights: I64) -> None:
        Ids.of(values)

    def _absorb(self, values: Values, weights: I64) -> None:
        ids = Ids.of(values)
        least, greatest = ids.extremes()
        first = least if self._first is None else self._first
        last = greatest if self._last is None else self._last
        if least < first or greatest > last:
            inside = ids.at_least(first) & ~ids.at_least(last + 1) if greatest > last else ids.at_least(first)
            if not inside.any():
                return
            ids = Ids(ids.words[inside], ids.negative[inside])
            weights = weights[inside] if len(weights) else weights
            least, greatest = ids.extremes()
        self._widen(least, greatest)
        self._weight_in_range += int(weights[weights > 0].sum()) if len(weights) else len(ids.words)
        self._absorb_residues(ids.residues(), weights)

    def _widen(self, *ids: int) -> None:
        if ids:
            self._extremes = min(*ids, *self._extremes), max(*ids, *self._extremes)

    def _absorb_residues(self, residues: U64, weights: I64) -> None:
        if self._sums is None:
            keys, counts = add_counts(self._keys, self._counts, residues, weights)
            if len(keys) <= self._code.size // 2:
                self._keys, self._counts = keys, counts
                return
        self._code.add(self._to_sums(), residues, weights)

    def _to_sums(self) -> MutU64:
        if self._sums is None:
            self._sums = np.zeros(self._code.size, np.uint64)
            self._code.add(self._sums, self._keys, self._counts)
            self._keys, self._counts = NO_KEYS, NO_COUNTS
        return self._sums

    def _merge(self, other: Self) -> None:
        self._widen(*other._extremes)
        self._weight_in_range += other._weight_in_range
        if other._sums is None:
            self._absorb_residues(other._keys, other._counts)
        else:
            prime_field.add_into(self._to_sums(), other._sums)

    def _range(self) -> range:
        first = min(self._extremes, default=None) if self._first is None else self._first
        last = max(self._extremes, default=None) if self._last is None else self._last
        return range(0) if first is None or last is None else range(first, last + 1)

    def _faults(self, ids: range) -> dict[int, int] | None:
        """How often each id came that did not come once, or None if there are too many."""
        length = ids.stop - ids.start
        if length - (len(self._keys) if self._sums is None else self._weight_in_range) > self._capacity:
            return None
        # The range is shorter than the prime now, so each id in it has a residue of its own.
        if self._sums is None:
            counts = dict(zip(self._keys.tolist(), self._counts.tolist(), strict=True))
            return {id: count for id in ids if (count := counts.get(id % PRIME, 0)) != 1}
        sums, start = self._sums.tolist(), ids.start % PRIME
        ranges = [range(start, min(start + length, PRIME))]
        if start + length > PRIME:
            ranges.append(range(start + length - PRIME))
        for residues in ranges:
            self._code.subtract(sums, residues)
        if (surpluses := self._code.decode(sums, ranges)) is None:
            return None
        faults = {
            ids.start + (residue - start) % PRIME: (surplus + 1 + self._removed) % PRIME - self._removed
            for residue, surplus in surpluses.items()
        }
        possible = all(id < ids.stop and count <= self._weight_in_range for id, count in faults.items())
        return dict(sorted(faults.items())) if possible else None

    def _promise(self) -> CostAndAccuracy:
        return CostAndAccuracy(
            8 * self._code.size, f"the exact list of ids, or overflow beyond {self._capacity:,}"
        )

    def _estimate(self) -> MissingEstimate:
        ids = self._range()
        length = ids.stop - ids.start
        if (faults := self._faults(ids)) is not None:
            missing = [id for id, count in faults.items() if count < 1]
            lower = upper = len(missing)
            if len(faults) <= self._capacity:
                duplicates = {id: count for id, count in faults.items() if count > 1}
                verdict: Any = "incomplete" if faults else "complete"
                return MissingEstimate(lower, lower, upper, True, verdict, missing, duplicates)
        elif self._sums is None and length <= PRIME:
            lower = upper = length - int(np.count_nonzero(self._counts > 0))
        else:
            lower, upper = max(length - self._weight_in_range, 0), length
        return MissingEstimate(lower, lower, upper, lower == upper, "overflow", [], {})

    def _rows(self) -> Sequence[Estimate]:
        answer = self._estimate()
        if answer.verdict != "incomplete":
            return [answer]
        rows = [LabelledEstimate(0, 0, 0, True, id, "missing") for id in answer.missing]
        rows += [LabelledEstimate(n, n, n, True, id, "duplicate") for id, n in answer.duplicates.items()]
        return sorted(rows, key=lambda row: row.item)

    def _warning(self, rows: Sequence[Estimate]) -> str | None:
        answer: Any = rows[0]
        if answer.verdict != "overflow" or answer.lower > self._capacity:
            return None
        cause = "Repeated or deleted ids" if self._removed else "Repeated ids"
        return f"{cause} used up the capacity of {self._capacity:,}, which missing ids share."

    def _write(self) -> bytes:
        # An id has 65 bits, which the ten bytes of a number can hold.
        extremes = (id - LEAST_ID for id in self._extremes)
        head = byte_format.pack_numbers(self._weight_in_range, len(self._extremes) // 2, *extremes)
        if self._sums is not None:
            return head + byte_format.pack_numbers(_SUMS) + self._sums.tobytes()
        head += byte_format.pack_numbers(_EXACT, len(self._keys))
        return head + self._keys.tobytes() + byte_format.pack_integers(self._counts)

    def _read(self, reader: byte_format.Reader) -> None:
        self._weight_in_range = reader.number(self._added)
        self._widen(*[LEAST_ID + reader.number(GREATEST_ID - LEAST_ID) for _ in range(2 * reader.number(1))])
        if reader.number(_SUMS) == _SUMS:
            self._sums = prime_field.read_residues(reader, self._code.size)
            return
        self._keys = reader.ascending_words(reader.number(self._code.size // 2))
        self._counts = reader.integers(len(self._keys))
        ids = self._range()
        if any((key - ids.start) % PRIME >= ids.stop - ids.start for key in self._keys.tolist()) or (
            self._keys.max(initial=0) >= PRIME
        ):
            raise byte_format.damaged("it holds an id outside its range")

    def _state_bytes(self) -> int:
        return 16 * len(self._keys) if self._sums is None else self._sums.nbytes


@functools.lru_cache(maxsize=64)
def _code_for(capacity: int, seed: int) -> IdCode:
    return (PowerSums if capacity <= _MOST_FOR_POWER_SUMS else PeelingTable)(capacity, seed)
