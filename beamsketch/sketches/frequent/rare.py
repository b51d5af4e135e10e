"""How many values occurred only once, or at most a few times? Which, for example?

A hash sample of the distinct values with their exact counts (Datar and Muthukrishnan, "Estimating Rarity and
Similarity over Data Stream Windows", 2002).

Guarantee: exact up to `capacity` distinct values. Beyond that unbiased, with a standard error of
1 / sqrt(capacity x the share of distinct values that are rare): 1.7% by default if a tenth are. The examples
and their counts are always right.
Size: 25 bytes and the value itself for each value in the sample.
Merge grade: identical.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from beamsketch._kernels.jit import I64, U64, kernel, u64
from beamsketch._values.column import NO_ENTRIES, Entries, Values
from beamsketch._values.encoding import INT, sort_key
from beamsketch._values.murmur import DEFAULT_SEED, avalanche
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import MAX_WEIGHT, CostAndAccuracy, Sketch, register
from beamsketch.sketches.estimate import Estimate, LabelledEstimate
from beamsketch.sketches.exact_counts import find, table_size
from beamsketch.sketches.sets import hash_sample
from beamsketch.sketches.sets.hash_sample import Sample


@dataclass(frozen=True)
class RareEstimate(Estimate):
    """How many values are rare. `examples` maps some of them, picked at random, to their exact counts."""

    examples: dict[Any, int]


@register
class RareValues(Sketch[RareEstimate]):
    """The number of different values that occurred `at_most` times, and up to `examples` of them."""

    kind = "rare"
    merge_grade = "identical"
    _title = "Rare values of {column}{weighted}"
    _question = "How many values occur only once, or --at-most so often?"

    def __init__(
        self,
        at_most: int = 1,
        *,
        examples: int = 5,
        capacity: int = 32_768,
        confidence: float = 0.95,
        seed: int = DEFAULT_SEED,
    ) -> None:
        self._at_most = parameter_checks.whole("at_most", at_most, 1, MAX_WEIGHT)
        often = "only once" if self._at_most == 1 else f"at most {self._at_most:,} times"
        self._title = f"Values of {{column}} that occur {often}{{weighted}}"
        self._examples = parameter_checks.whole("examples", examples, 0, hash_sample.MAX_CAPACITY)
        self._capacity = parameter_checks.whole("capacity", capacity, 16, hash_sample.MAX_CAPACITY)
        self._confidence = parameter_checks.confidence(confidence)
        super().__init__(seed)

    def _settings(self) -> dict[str, Any]:
        return {
            "at_most": self._at_most,
            "examples": self._examples,
            "capacity": self._capacity,
            "confidence": self._confidence,
        }

    def _clear(self) -> None:
        self._sample, self._items = Sample(), NO_ENTRIES

    def _absorb(self, values: Values, weights: I64) -> None:
        keys = values.fingerprints(self._seed) >> u64(1)
        self._replace_sample(self._sample.plus(keys, weights), keys, values)

    def _merge(self, other: Self) -> None:
        self._replace_sample(self._sample.union(other._sample), other._sample.keys, Values(other._items, 0))

    def _replace_sample(self, grown: Sample, keys: U64, values: Values) -> None:
        """Keeps `grown`, cut to capacity, and takes the items of its new keys from `values`."""
        sample = grown.cut(self._capacity)
        if sample.theta != self._sample.theta or len(sample.keys) != len(self._sample.keys):
            origins = _origins(sample.keys, self._sample.keys, keys)
            if values.picks is not None:
                new = origins >= len(self._items)
                origins[new] = len(self._items) + values.picks[origins[new] - len(self._items)]
            items = self._items.gather(origins, values.entries)
            # True is kept as 1, so that it does not matter which of the two came first.
            self._items = Entries(np.maximum(items.tags, np.uint8(INT)), items.offsets, items.data)
        self._sample = sample

    def _promise(self) -> CostAndAccuracy:
        within = hash_sample.accuracy(self._capacity / 10, self._confidence)
        answer = f"exact up to {self._capacity:,} values, then, if a tenth are rare, {within}"
        return CostAndAccuracy(25 * self._capacity, answer, f"up to {self._capacity:,} items")

    def _estimate(self) -> RareEstimate:
        rare = np.flatnonzero(self._sample.counts <= self._at_most)
        shown = rare[: self._examples]
        examples = zip(self._items.gather(shown).decode(), self._sample.counts[shown].tolist(), strict=True)
        number = self._sample.scale_up(len(rare), self._confidence)
        value, lower, upper = (min(n, self._added) for n in (number.value, number.lower, number.upper))
        return RareEstimate(
            value, lower, upper, number.exact, dict(sorted(examples, key=lambda pair: sort_key(pair[0])))
        )

    def _rows(self) -> Sequence[Estimate]:
        answer = self._estimate()
        return [
            answer,
            *(LabelledEstimate(n, n, n, True, item, "example") for item, n in answer.examples.items()),
        ]

    def _write(self) -> bytes:
        counts = byte_format.pack_integers(self._sample.counts)
        return hash_sample.pack_theta(self._sample) + counts + byte_format.pack_entries(self._items)

    def _read(self, reader: byte_format.Reader) -> None:
        theta, size = hash_sample.read_theta(reader, self._capacity)
        counts, self._items = reader.integers(size), reader.entries(size)
        keys = Values(self._items.slice(0, size), 0).fingerprints(self._seed) >> u64(1)
        self._sample = hash_sample.checked(Sample(keys, counts, theta), self._added)

    def _state_bytes(self) -> int:
        return 16 * len(self._items) + self._items.nbytes


@kernel
def _origins(wanted: U64, old: U64, new: U64) -> I64:
    """The position of each wanted key in `old` followed by `new`. `wanted` and `old` are ascending."""
    origins = np.zeros(len(wanted), np.int64)
    new_key_slots = np.zeros(table_size(min(len(wanted), len(new))), np.int32)
    # The hash table indexes by high bits, which are zero in a sample's keys, so the keys are mixed first.
    mixed = np.empty(len(wanted), np.uint64)
    at = 0
    greatest = u64(0)
    for i in range(len(wanted)):
        if at < len(old) and old[at] == wanted[i]:
            origins[i] = at
            at += 1
        else:
            mixed[i] = avalanche(wanted[i])
            new_key_slots[find(new_key_slots, mixed, mixed[i])], greatest = i + 1, wanted[i]
    for row in range(len(new)):
        if new[row] <= greatest:
            found = new_key_slots[find(new_key_slots, mixed, avalanche(new[row]))]
            if found:
                origins[found - 1] = len(old) + row
    return origins
