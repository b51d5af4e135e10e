"""MurmurHash3 x64 128 over columns.

Integers, text and floats hash exactly as in Apache DataSketches, but for the lowest two bits of h2, which no
register depends on. Those say which of the three it was, so that eight letters never equal the integer with
the same bytes. Every other type hashes under a seed of its own.
"""

import numpy as np

from beamsketch._kernels.intrinsics import load_word, prefetch
from beamsketch._kernels.jit import I64, U8, U64, MutU64, Word, inline, kernel, signed, u64
from beamsketch._values.encoding import INT

DEFAULT_SEED = 9001
Hashes = tuple[U64, U64]

_BLOCK = 512
_AHEAD = 4096  # The processor's own read-ahead stops at the end of each page.
_C1 = u64(0x87C37B91114253D5)
_C2 = u64(0x4CF5AD432745937F)


def hash_column(tags: U8, offsets: I64 | None, data: U8, seed: int) -> Hashes:
    """(h1, h2) of each payload. Without offsets, every payload is an eight-byte word."""
    if seed <= 8:
        # Where the seed equals the length of a short input, Murmur's two halves collapse into 2x and 3x.
        seed ^= 0x9E3779B9
    h1, h2 = np.empty((2, len(tags)), np.uint64)
    if offsets is None:
        _hash_words(tags, data.view(np.uint64), seed, h1, h2)
    else:
        _hash_payloads(tags, offsets, data, seed, h1, h2)
    return h1, h2


@kernel
def _hash_words(tags: U8, words: U64, seed: int, out1: MutU64, out2: MutU64) -> None:
    for i in range(len(words)):
        start, mark = _seed_and_mark(tags[i], seed)
        h1, h2 = _finish(start ^ _scramble1(words[i]), start, u64(8))
        out1[i] = h1
        out2[i] = h2 ^ mark


@kernel
def _hash_payloads(tags: U8, offsets: I64, data: U8, seed: int, out1: MutU64, out2: MutU64) -> None:
    """Only the middle loop follows offsets.

    The others have no branches, so they do several values at once.
    """
    low, high = np.empty(_BLOCK, np.uint64), np.empty(_BLOCK, np.uint64)
    for first in range(0, len(tags), _BLOCK):
        sorts, ends = tags[first : first + _BLOCK], offsets[first:]
        state1, state2 = out1[first:], out2[first:]
        for i in range(len(sorts)):
            state1[i] = state2[i] = _seed_and_mark(sorts[i], seed)[0]
        for i in range(len(sorts)):
            at, end = ends[i], ends[i + 1]
            prefetch(data, at + _AHEAD)
            while end - at >= 16:
                h1, h2 = state1[i] ^ _scramble1(load_word(data, at)), state2[i]
                state1[i] = h1 = (_rotate(h1, 27) + h2) * u64(5) + u64(0x52DCE729)
                h2 ^= _scramble2(load_word(data, at + 8))
                state2[i] = (_rotate(h2, 31) + h1) * u64(5) + u64(0x38495AB5)
                at += 16
            low[i], high[i] = _two_words(data, at)
        for i in range(len(sorts)):
            length = u64(ends[i + 1] - ends[i])
            tail1, tail2 = _first_bytes(low[i], high[i], length & u64(15))
            h1, h2 = _finish(state1[i] ^ _scramble1(tail1), state2[i] ^ _scramble2(tail2), length)
            state1[i], state2[i] = h1, h2 ^ _seed_and_mark(sorts[i], seed)[1]


@inline
def _seed_and_mark(tag: Word, seed: int) -> tuple[Word, Word]:
    sort = max(signed(tag), INT) - INT  # 0 for integers and booleans, 1 for text, 2 for floats.
    return u64(seed ^ (sort << 24 if sort > 2 else 0)), u64(min(sort, 3))


@inline
def _first_bytes(low: Word, high: Word, size: Word) -> tuple[Word, Word]:
    """Two words with all but their first `size` bytes, fewer than 16, set to zero."""
    mask = (u64(1) << u64(8) * (size & u64(7))) - u64(1)
    return (low & mask, u64(0)) if size < u64(8) else (low, high & mask)


@inline
def _two_words(data: U8, at: int) -> tuple[Word, Word]:
    """The sixteen bytes from `at` on, with zeros past the end of the data."""
    if at + 16 <= len(data):
        return load_word(data, at), load_word(data, at + 8)
    low = high = u64(0)
    for i in range(len(data) - at):
        if i < 8:
            low |= u64(data[at + i]) << u64(8 * i)
        else:
            high |= u64(data[at + i]) << u64(8 * i - 64)
    return low, high


@inline
def _rotate(word: Word, bits: int) -> Word:
    return (word << u64(bits)) | (word >> u64(64 - bits))


@inline
def _scramble1(word: Word) -> Word:
    return _rotate(word * _C1, 31) * _C2


@inline
def _scramble2(word: Word) -> Word:
    return _rotate(word * _C2, 33) * _C1


@inline
def avalanche(word: Word) -> Word:
    """Murmur's last step: a one-to-one map in which every bit that goes in reaches every bit out."""
    word = (word ^ (word >> u64(33))) * u64(0xFF51AFD7ED558CCD)
    word = (word ^ (word >> u64(33))) * u64(0xC4CEB9FE1A85EC53)
    return word ^ (word >> u64(33))


@inline
def _finish(h1: Word, h2: Word, length: Word) -> tuple[Word, Word]:
    h1, h2 = h1 ^ length, h2 ^ length
    h1 += h2
    h2 += h1
    h1, h2 = avalanche(h1), avalanche(h2)
    return h1 + h2, h1 + h2 + h2
