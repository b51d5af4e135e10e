"""Reads values as ids: whole numbers from -2^63 to 2^64 - 1, or text that spells one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamsketch._kernels.intrinsics import load_word
from beamsketch._kernels.jit import I64, U8, U64, MutU8, MutU64, kernel, u64
from beamsketch._values.column import Values
from beamsketch._values.encoding import INT, TEXT, UINT
from beamsketch.sketches.missing.prime_field import PRIME, WRAP

LEAST_ID, GREATEST_ID = -(2**63), 2**64 - 1
_ZERO, _MINUS = b"0-"


class Ids(NamedTuple):
    """Ids need 65 bits, so each is a word and a sign. Its value is the word, minus 2^64 if it is negative."""

    words: U64
    negative: NDArray[np.bool_]

    @classmethod
    def of(cls, values: Values) -> "Ids":
        entries = values.compact()
        if entries.is_words and entries.tags.max() <= INT:
            return cls(entries.data.view(np.uint64), entries.data.view(np.int64) < 0)
        words, negative = np.empty(len(entries), np.uint64), np.empty(len(entries), np.uint8)
        if (bad := _parse(entries.tags, entries.offsets, entries.data, words, negative)) >= 0:
            (value,) = entries.slice(bad, bad + 1).decode()
            raise ValueError(f"an id must be a whole number of at most 64 bits, not {value!r:.60}")
        return cls(words, negative.view(np.bool_))

    def at_least(self, bound: int) -> NDArray[np.bool_]:
        above = self.words >= u64(bound % 2**64)
        return above | ~self.negative if bound < 0 else above & ~self.negative

    def extremes(self) -> tuple[int, int]:
        below_zero = int(np.count_nonzero(self.negative))
        if not below_zero:
            return int(self.words.min()), int(self.words.max())
        least = int(self.words[self.negative].min()) - 2**64
        if below_zero == len(self.words):
            return least, int(self.words.max()) - 2**64
        return least, int(self.words[~self.negative].max())

    def residues(self) -> U64:
        if self.words.max() < 2**63:
            return self.words
        return np.where(self.negative, self.words - WRAP, self.words % u64(PRIME))


@kernel
def _parse(tags: U8, offsets: I64, data: U8, words: MutU64, negative: MutU8) -> int:
    """Fills `words` and `negative`. Gives the first row that is not an id, or -1."""
    for i in range(len(tags)):
        start, stop = offsets[i], offsets[i + 1]
        if (tags[i] <= INT or tags[i] == UINT) and stop - start == 8:
            words[i] = load_word(data, start)
            negative[i] = tags[i] != UINT and words[i] >= u64(2**63)
            continue
        signs = 1 if stop > start and data[start] == _MINUS else 0
        if tags[i] != TEXT or stop - start == signs:
            return i
        number = u64(0)
        for at in range(start + signs, stop):
            digit = u64(data[at]) - u64(_ZERO)
            if digit > u64(9) or number > (~u64(0) - digit) // u64(10):
                return i
            number = number * u64(10) + digit
        if signs and number > u64(2**63):
            return i
        words[i], negative[i] = u64(0) - number if signs else number, signs == 1 and number != 0
    return -1
