"""About how many values were there, from a register of O(log log n) bits?

The counter of Morris, "Counting Large Numbers of Events in Small Registers" (1978), in the floating-point
form of Csűrös (2010): the register is an exponent above a short mantissa.

Adding a batch or another counter rounds the exact sum to one of the two nearest numbers that the register
can stand for, at random and so that the mean is the sum.

Guarantee: exact below 2^bits (2,048 by default). Beyond that unbiased, after any merging and also where
shards share a seed, and within `error` at `confidence`.
Size: a register of bits + 6 bits at most, and the 8 bytes of its random generator. Like every sketch it also
keeps `count`, which the estimate does not read: `Count` is the better tool wherever 64 bits can be spared.
Merge grade: bounded.
"""

import hashlib
import math
import struct
from typing import Any, Self

from beamsketch._kernels.jit import I64
from beamsketch._values.column import Values
from beamsketch._values.murmur import DEFAULT_SEED
from beamsketch.sketches import byte_format, parameter_checks
from beamsketch.sketches.base import CostAndAccuracy, Sketch, register
from beamsketch.sketches.estimate import Estimate, exactly


@register
class MorrisCounter(Sketch[Estimate]):
    """The total weight, within the relative `error` (0.001 to 0.5) at `confidence`."""

    kind = "approx_count"
    merge_grade = "bounded"
    _weight_power = 1
    _title = "Approximate number of {values}{weighted}"
    _question = "About how many values, from a register of a few bits?"

    def __init__(self, error: float = 0.05, *, confidence: float = 0.95, seed: int = DEFAULT_SEED) -> None:
        self._error = parameter_checks.real("error", error, 0.001, 0.5)
        self._confidence = parameter_checks.confidence(confidence)
        # Counting one by one has a relative variance below 2^-bits / 2. Merging shards that all made the
        # same errors can add as much again.
        self._bits = max(
            math.ceil(2 * math.log2(parameter_checks.z_score(self._confidence) / self._error)), 4
        )
        super().__init__(seed)

    def _settings(self) -> dict[str, Any]:
        return {"error": self._error, "confidence": self._confidence}

    def _clear(self) -> None:
        self._register = self._random_state = 0

    def _absorb(self, values: Values, weights: I64) -> None:
        # With a value mixed in, shards that share a seed but not their data round independently.
        salt = int(values.slice(0, 1).fingerprints(self._seed)[0])
        self._grow(int(weights.sum()) if len(weights) else len(values), salt)

    def _merge(self, other: Self) -> None:
        if not self._register:
            self._register, self._random_state = other._register, other._random_state
        elif other._register:
            self._grow(other._value(), other._random_state)

    def _value(self) -> int:
        exponent, mantissa = divmod(self._register, 1 << self._bits)
        return (((1 << self._bits) + mantissa) << exponent) - (1 << self._bits)

    def _grow(self, amount: int, salt: int) -> None:
        digest = hashlib.blake2b(struct.pack("<3Q", self._seed, self._random_state, salt), digest_size=8)
        self._random_state = int.from_bytes(digest.digest(), "little")
        shifted = self._value() + amount + (1 << self._bits)
        exponent = shifted.bit_length() - self._bits - 1
        # Adding random low bits before the shift rounds up with a probability equal to the fraction that is
        # cut off. If the mantissa overflows, the carry raises the exponent.
        rounded = (shifted + self._random_state % (1 << exponent)) >> exponent
        self._register = ((exponent - 1) << self._bits) + rounded

    def _promise(self) -> CostAndAccuracy:
        return CostAndAccuracy(self._state_bytes(), parameter_checks.within(self._error, self._confidence))

    def _estimate(self) -> Estimate:
        value, exact_below = self._value(), 1 << self._bits
        if value < exact_below:
            return exactly(value)
        lower = max(math.floor(value / (1 + self._error)), exact_below)
        return Estimate(value, lower, math.ceil(value / (1 - self._error)), False)

    def _write(self) -> bytes:
        return byte_format.pack_numbers(self._register, self._random_state)

    def _read(self, reader: byte_format.Reader) -> None:
        self._register, self._random_state = reader.number(64 << self._bits), reader.number()

    def _state_bytes(self) -> int:
        return 12  # 4 bytes of register and 8 of generator.
