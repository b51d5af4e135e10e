"""How many values do two sets share? How many are in one and not in the other?

The Theta sketch (Dasgupta, Lang, Rhodes and Thaler, "A Framework for Estimating Stream Expression
Cardinalities", 2016) holds the least hashes of a set, and the threshold theta below which none was left out.
Below the lower of two thresholds both sets are known in full, so any set operation can be done there and
scaled up.

Guarantee: exact up to `capacity` values. Beyond that unbiased, with a standard error of 1 / sqrt(the hashes
that the result holds): 0.8% for one set by default, and more for a small overlap of large sets. Where one
side is known better than the other, the result uses that too (known_size.py).
Size: 8 bytes a hash when stored, and 16 in memory.
Merge grade: identical. A merge is the union. Different capacities merge at the lower.
"""

import copy
from typing import Any, Self

import numpy as np

from beamsketch._kernels.jit import I64, U64, u64
from beamsketch._values.column import Values
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import UNWEIGHTED, CostAndAccuracy, Sketch, register
from beamsketch.sketches.distinct import datasketches_hll
from beamsketch.sketches.estimate import Estimate, exactly
from beamsketch.sketches.sets import datasketches_theta, hash_sample, known_size
from beamsketch.sketches.sets.hash_sample import EVERYTHING, Sample
from beamsketch.sketches.sets.known_size import NOTHING, UNLIMITED, KnownSize, Operand

_DEFAULT_CAPACITY = 16_384  # A standard error of 1 / sqrt(16,384) = 0.8%.


@register
class ThetaSketch(Sketch[Estimate]):
    """A set of values. `estimate` is its size, and the set operations give new sketches.

    A weight only adds to `count`. An intersection or a difference has no rows, so its `count` is 0.
    """

    kind = "set"
    merge_grade = "identical"
    _title = "Different values of {column}"
    _question = "How many different values, kept as a set for `beamsketch overlap`?"
    _weight_power = 0
    _may_differ = ("capacity", "confidence")

    def __init__(
        self, capacity: int = _DEFAULT_CAPACITY, *, confidence: float = 0.95, seed: int = DEFAULT_SEED
    ) -> None:
        self._capacity = parameter_checks.whole("capacity", capacity, 16, hash_sample.MAX_CAPACITY)
        self._confidence = parameter_checks.confidence(confidence)
        super().__init__(seed)

    def union(self, other: "ThetaSketch") -> Self:
        """The values in either."""
        result = self.copy()
        result.merge(other)
        return result

    def intersection(self, other: "ThetaSketch") -> Self:
        """The values in both."""
        result, ours, theirs = self._operands(other)
        if not (_is_empty(ours.sample) or _is_empty(theirs.sample)):
            keys = np.intersect1d(ours.sample.keys, theirs.sample.keys, True)
            result._set_sample(keys, min(ours.sample.theta, theirs.sample.theta))
            result._known = known_size.of_subset(result._sample, [ours, theirs])
        return result

    def difference(self, other: "ThetaSketch") -> Self:
        """The values here that are not in `other`."""
        result, ours, theirs = self._operands(other)
        if not _is_empty(ours.sample):
            keys, _, theta = ours.sample.below(theirs.sample.theta)
            result._set_sample(np.setdiff1d(keys, theirs.sample.keys, True), theta)
            result._known = known_size.of_subset(result._sample, [ours], ours.least - theirs.most)
        return result

    def jaccard(self, other: "ThetaSketch") -> Estimate:
        """The share of the union that is in both. It is 1 for two empty sets."""
        result, (ours, _), (theirs, _) = self._operands(other)
        if _is_empty(ours) and _is_empty(theirs):
            return exactly(1.0)
        either, confidence = ours.union(theirs), result._confidence
        shared, drawn = int(np.count_nonzero(either.counts == 2)), len(either.keys)
        if either.theta == EVERYTHING or (drawn and (_is_empty(ours) or _is_empty(theirs))):
            return exactly(shared / drawn)
        if not drawn:
            return Estimate(0.0, 0.0, 1.0, False)
        both = self.intersection(other)
        if both._known == NOTHING:
            # A larger union only widens the bounds, so its upper bound stands in for its unknown size.
            size = int(either.scale_up(drawn, confidence).upper)
            fewest, most = hash_sample.population_limits(shared, drawn, size, confidence)
            return Estimate(shared / drawn, fewest / size, most / size, False)
        # The intersection is known better than `either` shows. Each of the two sizes takes half of the risk.
        confidence = (1 + confidence) / 2
        part, whole = both._known.estimate(both._sample, confidence), either.scale_up(drawn, confidence)
        shares = part.value / whole.value, part.lower / whole.upper, part.upper / whole.lower
        value, lower, upper = (min(share, 1.0) for share in shares)
        return Estimate(value, lower, upper, False)

    def to_datasketches(self) -> bytes:
        """An Apache DataSketches compact Theta sketch of the same values.

        Integers and text hash as theirs do. But they skip the empty string, and hash 1.0 apart from 1.
        """
        if self._seed != datasketches_hll.SEED:
            raise ValueError(f"DataSketches Theta needs the seed {datasketches_hll.SEED}, not {self._seed}")
        self._flush()
        return datasketches_theta.write(self._sample.keys, self._sample.theta)

    @classmethod
    def from_datasketches(cls, data: bytes | bytearray | memoryview, *, confidence: float = 0.95) -> Self:
        """Reads a compact Theta sketch, compressed or not. Raises ValueError for anything else.

        The capacity is the default, or more if the sketch holds more. `count` starts at 0.
        """
        keys, theta = datasketches_theta.read(bytes(memoryview(data)))
        capacity = min(max(len(keys), _DEFAULT_CAPACITY), hash_sample.MAX_CAPACITY)
        sketch = cls(capacity, confidence=confidence, seed=datasketches_hll.SEED)
        sketch._set_sample(keys, theta)
        return sketch

    def _operands(self, other: "ThetaSketch") -> tuple[Self, Operand, Operand]:
        """An empty sketch for the result of an operation, and what is known of both sides."""
        if not isinstance(other, Sketch):
            raise TypeError(f"expected a ThetaSketch, not {type(other).__name__}")
        self._require_fit(other)
        self._flush()
        other = other.copy()
        other._flush()
        result = self._blank()
        result._confidence = max(self._confidence, other._confidence)
        result._families = self._families | other._families
        return result, self._operand(), other._operand()

    def _operand(self) -> Operand:
        return Operand(self._sample, self._known)

    def _set_sample(self, keys: U64, theta: int) -> None:
        # Each key counts once, so that in a union of two a count of 2 marks the keys they share.
        self._sample = Sample(keys, np.ones(len(keys), np.int64), theta).cut(self._capacity)

    def _settings(self) -> dict[str, Any]:
        return {"capacity": self._capacity, "confidence": self._confidence}

    def _clear(self) -> None:
        self._sample, self._known = Sample(), NOTHING

    def _absorb(self, values: Values, weights: I64) -> None:
        grown = self._sample.plus(values.hashes(self._seed)[0] >> u64(1), UNWEIGHTED)
        if len(grown.keys) > len(self._sample.keys):
            self._set_sample(grown.keys, grown.theta)
        if self._known != NOTHING:
            most = min(self._known.most + len(values), UNLIMITED)
            self._known = KnownSize(self._known.least, most).worth_keeping(self._sample)

    def _merge(self, other: Self) -> None:
        self._capacity = min(self._capacity, other._capacity)
        self._confidence = max(self._confidence, other._confidence)
        either = self._sample.union(other._sample)
        known = known_size.of_union(self._operand(), other._operand())
        self._set_sample(either.keys, either.theta)
        if self._sample.theta < either.theta:  # The superset's keys were judged at the higher theta.
            known = KnownSize(known.least, known.most)
        self._known = known.worth_keeping(self._sample)

    def _promise(self) -> CostAndAccuracy:
        within = hash_sample.accuracy(self._capacity, self._confidence)
        return CostAndAccuracy(16 * self._capacity, f"exact up to {self._capacity:,} values, then {within}")

    def _estimate(self) -> Estimate:
        return self._known.estimate(self._sample, self._confidence)

    def _write(self) -> bytes:
        return self._known.pack() + hash_sample.pack_theta(self._sample) + self._sample.keys.tobytes()

    def _read(self, reader: byte_format.Reader) -> None:
        # The copy looks ahead, so that the reader stays at the sample if there is no mark.
        if copy.copy(reader).number() == known_size.MARK:
            reader.number()
            self._known = known_size.read(reader)
        theta, size = hash_sample.read_theta(reader, self._capacity)
        self._set_sample(reader.ascending_words(size), theta)
        self._known = known_size.checked(self._known, hash_sample.checked(self._sample, size))

    def _state_bytes(self) -> int:
        return 16 * len(self._sample.keys)


def _is_empty(sample: Sample) -> bool:
    """Whether the set is certainly empty. A sample with no keys but a lower theta may have missed some."""
    return sample.theta == EVERYTHING and not len(sample.keys)
