"""How many different values were there, in a sketch that BigQuery can merge with its own?

HyperLogLog++ (Heule, Nunkesser and Hall, "HyperLogLog in Practice: Algorithmic Engineering of a State of The
Art Cardinality Estimation Algorithm", 2013), with the hash and the two forms of BigQuery's HLL_COUNT
functions. The estimate from registers is the maximum-likelihood one, where BigQuery corrects a raw one by
tables of bias.

Guarantee: up to about 0.75 * 2^precision values, a standard error of at most 1 / sqrt(2^(precision + 6)), or
of 2^-13 if that is more: 0.07% by default. Beyond that, 1.04 / sqrt(2^precision): 0.6% by default. Two values
can share an entry, so only the answer for no values is marked exact.
Size: one to three bytes a value, and at most 2^precision bytes.
Merge grade: identical. Different precisions merge at the lower. Integers and text do not merge.
"""

import math
from typing import Any, Self

import numpy as np

from beamsketch._kernels.jit import I64, U8, U64, MutU8
from beamsketch._values import encoding
from beamsketch._values.column import Values
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import CostAndAccuracy, Sketch, register
from beamsketch.sketches.bodies import Bodies
from beamsketch.sketches.estimate import Estimate
from beamsketch.sketches.hll_count import bigquery_format, hyperloglog, states
from beamsketch.sketches.hll_count.fingerprint2011 import hash_entries
from beamsketch.sketches.hll_count.hyperloglog import DENSE, MAX_PRECISION, MIN_PRECISION, SPARSE
from beamsketch.sketches.hll_count.states import INT64, NO_TYPE, STRING

_NO_GAPS: U8 = np.empty(0, np.uint8)
_CHUNK_ROWS = 1 << 15
_TYPE_OF_CLASS = {int: INT64, str: STRING, bytes: STRING}
_TYPE_OF_TAG = {encoding.BOOL: INT64, encoding.INT: INT64, encoding.TEXT: STRING, encoding.BYTES: STRING}


@register
class HllCount(Sketch[Estimate]):
    """The number of different values, as a sketch that BigQuery's HLL_COUNT functions can read.

    It takes integers that fit INT64, or else text and bytes, and never both. Text equals its UTF-8 bytes, and
    "7" is not 7. `precision` is 10 to 24. A weight only adds to `count`.
    """

    kind = "hll_count"
    merge_grade = "identical"
    _title = "Different values of {column}"
    _question = (
        "How many different values, in BigQuery's format? Text stays STRING, unless --type makes it int."
    )
    _columns = ("value",)
    _weight_power = 0
    _may_differ = ("precision", "confidence")
    _batched_types = (str, int, bytes, type(None))  # `add` buffers only those of the sketch's own type.

    def __init__(
        self,
        precision: int = hyperloglog.DEFAULT_PRECISION,
        *,
        confidence: float = 0.95,
        seed: int = DEFAULT_SEED,
    ) -> None:
        self._precision = parameter_checks.whole("precision", precision, MIN_PRECISION, MAX_PRECISION)
        self._confidence = parameter_checks.confidence(confidence)
        super().__init__(seed)

    @property
    def precision(self) -> int:
        return self._precision

    def add(self, value: Any, weight: int = 1) -> None:
        """Counts one value, `weight` times."""
        if value is None or _TYPE_OF_CLASS.get(type(value)) == self._value_type:
            super().add(value, weight)
        else:
            self.update([value], [weight])

    def to_bigquery(self) -> bytes:
        """What HLL_COUNT.INIT would give for the same values.

        A sketch of no values gives no bytes, as in Beam for Java. BigQuery wants NULL in their place.
        """
        if self._seed != DEFAULT_SEED:
            raise ValueError(
                f"BigQuery's hash has no seed, so it cannot read a sketch with the seed {self._seed}"
            )
        self._flush()
        return bigquery_format.from_bodies(self._as_bodies(), self._precision).data.tobytes()

    @classmethod
    def from_bigquery(cls, data: bytes | bytearray | memoryview | None, *, confidence: float = 0.95) -> Self:
        """Reads a sketch of BigQuery's HLL_COUNT functions. Raises ValueError for anything else.

        `count` is the number of values that it was given. None, or no bytes, is an empty sketch.
        """
        cell = _one_body(b"" if data is None else bytes(memoryview(data)))
        (fault,), (precision,) = bigquery_format.inspect(cell)
        if fault:
            raise ValueError(bigquery_format.FAULTS[fault])
        sketch = cls(int(precision) or hyperloglog.DEFAULT_PRECISION, confidence=confidence)
        body = bigquery_format.to_bodies(cell, np.zeros(1, np.int64), sketch._precision).data
        reader = byte_format.Reader(body.tobytes())
        sketch._added, *_ = (reader.number() for _ in range(4))
        sketch._read(reader)
        return sketch

    def _settings(self) -> dict[str, Any]:
        return {"precision": self._precision, "confidence": self._confidence}

    def _clear(self) -> None:
        self._value_type = NO_TYPE
        # While it is sparse, the number of entries and the gaps between them, which are never changed.
        self._size, self._gaps = 0, _NO_GAPS
        self._registers: MutU8 | None = None

    def _check(self, values: Values, weights: I64) -> None:
        _joint_type(self._value_type, _type_of(values))

    def _absorb_in_chunks(self, values: Values, weights: I64) -> None:
        self._absorb(values, weights)

    def _absorb(self, values: Values, weights: I64) -> None:
        entries, picks = values.entries, values.picks
        self._value_type = _TYPE_OF_TAG[entries.tags[0 if picks is None else picks[0]]]
        of_dictionary = None if picks is None else hash_entries(entries, self._seed)
        start = 0
        while start < len(values):
            # Each chunk rewrites the sparse entries, so it must be several times as long as they are.
            stop = start + max(_CHUNK_ROWS, 8 * self._size)
            if picks is None or of_dictionary is None:
                self._insert(hash_entries(entries.slice(start, stop), self._seed))
            else:
                self._insert(of_dictionary.take(picks[start:stop]))
            start = stop

    def _insert(self, hashes: U64) -> None:
        precision = self._precision
        if self._registers is None:
            most = hyperloglog.most_entries_of(precision)
            out = np.empty(hyperloglog.GAP_BYTES * min(self._size + len(hashes), most), np.uint8)
            bitmap = hyperloglog.new_bitmap(precision)
            size, end = hyperloglog.add_to_gaps(self._gaps, hashes, precision, *bitmap, out)
            if size <= most:
                self._size, self._gaps = size, out[:end].copy()
                return
        hyperloglog.insert_hashes(self._to_registers(), precision, hashes)

    def _to_registers(self) -> MutU8:
        if self._registers is None:
            registers = np.zeros(1 << self._precision, np.uint8)
            hyperloglog.insert_hashes(registers, self._precision, self._as_hashes())
            self._size, self._gaps, self._registers = 0, _NO_GAPS, registers
        return self._registers

    def _as_hashes(self) -> U64:
        """Hashes that would give this state, here and at any lower precision."""
        if self._registers is not None:
            return hyperloglog.hashes_of_registers(self._registers, self._precision)
        hashes = np.empty(self._size, np.uint64)
        hyperloglog.write_hashes_of_gaps(self._gaps, self._precision, hashes)
        return hashes

    def _merge(self, other: Self) -> None:
        self._value_type = _joint_type(self._value_type, other._value_type)
        self._confidence = max(self._confidence, other._confidence)
        if other._precision < self._precision:
            hashes, was_dense = self._as_hashes(), self._registers is not None
            self._precision, self._size, self._gaps = other._precision, 0, _NO_GAPS
            self._registers = np.zeros(1 << self._precision, np.uint8) if was_dense else None
            self._insert(hashes)
        is_alike = self._precision == other._precision
        if other._registers is None:
            if is_alike and self._registers is None and not self._size:
                self._size, self._gaps = other._size, other._gaps
            elif other._size:
                self._insert(other._as_hashes())
        elif is_alike:
            np.maximum(self._to_registers(), other._registers, out=self._registers)
        else:
            hyperloglog.insert_hashes(self._to_registers(), self._precision, other._as_hashes())

    def _promise(self) -> CostAndAccuracy:
        error = parameter_checks.z_score(self._confidence) * states.ERROR / math.sqrt(1 << self._precision)
        return CostAndAccuracy(1 << self._precision, parameter_checks.within(error, self._confidence))

    def _estimate(self) -> Estimate:
        (value,), (lower,), (upper,) = states.estimates(self._as_bodies(), self._precision, self._confidence)
        return Estimate(int(value), int(lower), int(upper), bool(upper == 0))

    def _write(self) -> bytes:
        if self._registers is None:
            return byte_format.pack_numbers(self._value_type, SPARSE, self._size) + self._gaps.tobytes()
        return byte_format.pack_numbers(self._value_type, DENSE) + self._registers.tobytes()

    def _read(self, reader: byte_format.Reader) -> None:
        self._value_type = reader.number(states.MAX_TYPE)
        if reader.number(DENSE) == DENSE:
            self._registers = reader.array(np.uint8, 1 << self._precision).copy()
        else:
            self._size = reader.number(hyperloglog.most_entries_of(self._precision))
            self._gaps = reader.array(np.uint8, -1)  # All that is left.
        if not states.count_sound(*self._as_bodies(), self._precision):
            raise byte_format.damaged("no values could have made its registers or its sparse entries")

    def _as_bodies(self) -> Bodies:
        """For the kernels that serve a table of states too. Of the totals, they read only the first."""
        return _one_body(byte_format.pack_numbers(self._added, 0, 0, 0) + self._write())

    def _state_bytes(self) -> int:
        return len(self._gaps if self._registers is None else self._registers)


def _one_body(body: bytes) -> Bodies:
    return Bodies(np.frombuffer(body, np.uint8), np.array([0, len(body)]))


def _joint_type(one: int, other: int) -> int:
    if one != other and NO_TYPE not in (one, other):
        raise states.clash(one, other)
    return one or other


def _type_of(values: Values) -> int:
    """Of one or more values, none missing. Raises for those that no one sketch of BigQuery's could hold."""
    tags = values.entries.tags
    tag = int(tags.max())
    if tags.min() == tag and tag in _TYPE_OF_TAG:
        return _TYPE_OF_TAG[tag]
    joint = NO_TYPE
    tags = tags if values.picks is None else tags.take(values.picks)
    for tag in [int(tags[0])] if tags.min() == tags.max() else np.unique(tags).tolist():
        if tag not in _TYPE_OF_TAG:
            (value,) = values.take(np.flatnonzero(tags == tag)[:1]).compact().decode()
            raise ValueError(
                f"BigQuery's sketches hold integers that fit INT64, text or bytes, not {value!r:.80}"
            )
        joint = _joint_type(joint, _TYPE_OF_TAG[tag])
    return joint
