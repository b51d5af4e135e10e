"""How many different values were there?

UltraLogLog with the maximum-likelihood estimate (Ertl, "UltraLogLog: A Practical and More Space-Efficient
Alternative to HyperLogLog for Approximate Distinct Counting", 2024).

Guarantee: exact up to 2^precision / 16 values (1,024 by default). Beyond that, a standard error of at most
0.8 / sqrt(2^precision), at any size and after any merging: 0.6% by default.
Size: 8 bytes a value while exact, then 2^precision bytes, or a little over half of that when stored.
Merge grade: identical. Different precisions merge at the lower.
"""

import math
from typing import Any, Self

import numpy as np

from beamsketch._kernels.jit import I64, U64, MutU8
from beamsketch._values.column import Values
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import CostAndAccuracy, Sketch, register
from beamsketch.sketches.distinct import datasketches_hll, ultraloglog
from beamsketch.sketches.estimate import Estimate, exactly
from beamsketch.sketches.exact_counts import NO_COUNTS, NO_KEYS, tally
from beamsketch.sketches.parameter_checks import z_score

MIN_PRECISION, MAX_PRECISION = 4, 24
_EXACT, _REGISTERS, _REGISTERS_WITHOUT_HISTORY = range(3)
# At 8 bytes a value, the exact form ends when it takes half as much memory as the registers would.
_EXACT_LIMIT = [min(max(2**precision // 16, 8), 2**16) for precision in range(MAX_PRECISION + 1)]

# Both are keyed by whether the m registers have their history bits: UltraLogLog's do, HyperLogLog's do not.
# `_ERROR` is the standard error times sqrt(m), rounded up from 0.761 and 1.037 to cover small m.
# `_BIAS` is the relative bias of the maximum-likelihood estimate times m.
_ERROR = {True: 0.8, False: 1.1}
_BIAS = {True: 0.48, False: 1.01}


@register
class DistinctCount(Sketch[Estimate]):
    """The number of different values.

    Give `precision` (4 to 24, default 14), or the relative `error` to stay within at `confidence`.
    A weight only adds to `count`.
    """

    kind = "distinct"
    merge_grade = "identical"
    _title = "Different values of {column}"
    _question = "How many different values?"
    _weight_power = 0
    _alternatives = ("precision", "error")
    _may_differ = ("precision", "confidence")

    def __init__(
        self,
        precision: int | None = None,
        *,
        error: float | None = None,
        confidence: float = 0.95,
        seed: int = DEFAULT_SEED,
    ) -> None:
        self._confidence = parameter_checks.confidence(confidence)
        if error is not None:
            if precision is not None:
                raise ValueError("give precision or error, not both")
            registers = (
                z_score(self._confidence) * _ERROR[True] / parameter_checks.real("error", error, 0.001, 0.5)
            ) ** 2
            precision = max(math.ceil(math.log2(registers)), MIN_PRECISION)
        precision = 14 if precision is None else precision
        self._precision = parameter_checks.whole("precision", precision, MIN_PRECISION, MAX_PRECISION)
        super().__init__(seed)

    @property
    def precision(self) -> int:
        return self._precision

    def to_datasketches(self) -> bytes:
        """An Apache DataSketches HLL sketch of the same values, at a precision of at most 21, their limit.

        A union with their own sketches counts integers and text once. But they skip the empty string, and
        they hash 1.0 apart from 1.
        """
        if self._seed != datasketches_hll.SEED:
            raise ValueError(f"DataSketches HLL needs the seed {datasketches_hll.SEED}, not {self._seed}")
        self._flush()
        precision = min(self._precision, datasketches_hll.MAX_PRECISION)
        if self._registers is None:
            # The low 32 bits of a token, its rank and slot, are what DataSketches calls a coupon.
            return datasketches_hll.coupon_bytes(precision, self._tokens.astype(np.uint32))
        ranks = (self._registers >> 2).reshape(-1, 1 << precision).max(axis=0)
        return datasketches_hll.rank_bytes(ranks, self._estimate().value)

    @classmethod
    def from_datasketches(cls, data: bytes | bytearray | memoryview, *, confidence: float = 0.95) -> Self:
        """Reads HLL_4, HLL_6 or HLL_8, in any mode, compact or not. Raises ValueError for anything else.

        Their bytes hold no number of rows, so `count` starts at 0. Unless the sketch is empty the answer is
        never exact, and their registers bring a standard error of 1.1 / sqrt(2^precision) to any merge.
        """
        hll = datasketches_hll.read(bytes(memoryview(data)))
        sketch = cls(hll.precision, confidence=confidence, seed=datasketches_hll.SEED)
        if hll.ranks is not None:
            sketch._registers, sketch._has_history = hll.ranks * np.uint8(4), False
        elif len(hll.coupons):
            # Coupons lack the upper half of a token, so in the exact form a value would count twice.
            sketch._insert(hll.coupons.astype(np.uint64))
        return sketch

    def _settings(self) -> dict[str, Any]:
        return {"precision": self._precision, "confidence": self._confidence}

    def _clear(self) -> None:
        # While exact, a token per value: 32 bits of its hash, its rank in 6 bits, and 26 bits of slot.
        self._tokens = NO_KEYS
        # Then, per slot: the highest rank seen times 4, plus a bit for each of the two ranks below it.
        self._registers: MutU8 | None = None
        # Those two are the history bits. Registers read from a HyperLogLog lack them, and keep them zero.
        self._has_history = True

    def _absorb(self, values: Values, weights: I64) -> None:
        h1, h2 = values.hashes(self._seed)
        if self._registers is None:
            self._absorb_tokens(ultraloglog.tokens_of(h1, h2))
        else:
            ultraloglog.insert_hashes(self._registers, h1, h2, ultraloglog.after_rank())
            self._forget_partial_history()

    def _absorb_tokens(self, tokens: U64) -> None:
        if self._registers is None:
            limit = _EXACT_LIMIT[self._precision]
            union, _ = tally(self._tokens, NO_COUNTS, tokens, NO_COUNTS, limit)
            if len(union) <= limit:
                self._tokens = union
                return
        self._insert(tokens)

    def _insert(self, tokens: U64) -> None:
        ultraloglog.insert_tokens(self._to_registers(), tokens, ultraloglog.after_rank())
        self._forget_partial_history()

    def _to_registers(self) -> MutU8:
        """Ends exact counting, and folds the registers if the precision has been lowered."""
        size = 1 << self._precision
        if self._registers is None or len(self._registers) != size:
            registers = np.zeros(size, np.uint8)
            if self._registers is None:
                ultraloglog.insert_tokens(registers, self._tokens, ultraloglog.after_rank())
            else:
                ultraloglog.fold(registers, self._registers)
            self._tokens, self._registers = NO_KEYS, registers
        return self._registers

    def _forget_partial_history(self) -> None:
        if not self._has_history and self._registers is not None:
            self._registers &= 0xFC

    def _merge(self, other: Self) -> None:
        self._precision = min(self._precision, other._precision)
        self._confidence = max(self._confidence, other._confidence)
        self._has_history &= other._has_history
        if other._registers is None:
            self._absorb_tokens(other._tokens)
        elif self._registers is None and self._precision == other._precision:
            tokens, self._tokens, self._registers = self._tokens, NO_KEYS, other._registers.copy()
            if len(tokens):
                self._insert(tokens)
        else:
            ultraloglog.fold(self._to_registers(), other._registers)
            self._forget_partial_history()

    def _promise(self) -> CostAndAccuracy:
        error = parameter_checks.z_score(self._confidence) * _ERROR[True] / math.sqrt(1 << self._precision)
        beyond = parameter_checks.within(error, self._confidence)
        return CostAndAccuracy(
            1 << self._precision, f"exact up to {_EXACT_LIMIT[self._precision]:,} values, then {beyond}"
        )

    def _estimate(self) -> Estimate:
        if self._registers is None:
            return exactly(len(self._tokens))
        size = len(self._registers)
        per_slot, ranks_seen = ultraloglog.most_likely_load(self._registers, self._has_history)
        value = max(size * per_slot / (1 + _BIAS[self._has_history] / size), ranks_seen)
        # The logarithm of the estimate is much closer to normal than the estimate is.
        spread = math.exp(z_score(self._confidence) * _ERROR[self._has_history] / math.sqrt(size))
        return Estimate(
            round(value), max(math.floor(value / spread), ranks_seen), math.ceil(value * spread), False
        )

    def _exact_limit(self) -> int:
        return _EXACT_LIMIT[self._precision]

    def _estimate_from_counts(self, counts: dict[Any, int]) -> Estimate:
        return exactly(len(counts))

    def _write(self) -> bytes:
        if self._registers is None:
            return byte_format.pack_numbers(_EXACT, len(self._tokens)) + np.sort(self._tokens).tobytes()
        form = _REGISTERS if self._has_history else _REGISTERS_WITHOUT_HISTORY
        return byte_format.pack_numbers(form) + self._registers.tobytes()

    def _read(self, reader: byte_format.Reader) -> None:
        form = reader.number(_REGISTERS_WITHOUT_HISTORY)
        if form == _EXACT:
            self._tokens = reader.ascending_words(reader.number(_EXACT_LIMIT[self._precision]))
        else:
            self._registers = reader.array(np.uint8, 1 << self._precision).copy()
            self._has_history = form == _REGISTERS
            self._forget_partial_history()

    def _state_bytes(self) -> int:
        return self._tokens.nbytes if self._registers is None else len(self._registers)
