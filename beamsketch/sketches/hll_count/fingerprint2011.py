"""Fingerprint2011, the 64-bit hash by Geoff Pike that BigQuery's sketches use, over columns.

It is not the FarmHash of BigQuery's FARM_FINGERPRINT. A value is first reduced to a digest, by one of three
routines that its length chooses. The digest is then mixed with the value's first and last eight bytes.
"""

import numpy as np

from beamsketch._kernels.intrinsics import load_word, prefetch
from beamsketch._kernels.jit import I64, U8, U64, MutU64, Word, inline, kernel, u64
from beamsketch._values.column import Entries
from beamsketch._values.murmur import DEFAULT_SEED, avalanche

# The four primes of the algorithm. The last is also the multiplier of MurmurHash64A.
_K0, _K1, _K2 = u64(0xA5B85C5E198ED849), u64(0x8D58AC26AFE12E47), u64(0xC47B6E9E3A970ED3)
_M = u64(0xC6A4A7935BD1E995)
_MURMUR_SEED = _K0 ^ _K1 ^ _K2
_BLOCK = 512
_AHEAD = 4096  # The processor's own read-ahead stops at the end of each page.


def hash_entries(entries: Entries, seed: int) -> U64:
    """The hash of each payload, whatever its tag. An integer's payload is its eight little-endian bytes.

    The algorithm has no seed. So any seed but the default scrambles its result, one to one.
    """
    hashes = np.empty(len(entries), np.uint64)
    if entries.is_words:
        _hash_words(entries.data.view(np.uint64), hashes)
    else:
        _hash_payloads(entries.offsets, entries.data, hashes)
    if seed != DEFAULT_SEED:
        _scramble(hashes, seed)
    return hashes


@kernel
def _hash_words(words: U64, hashes: MutU64) -> None:
    for i in range(len(words)):
        digest = _murmur_end(_murmur_word(_murmur_start(8), words[i]))
        hashes[i] = _with_ends(digest, words[i], _K0)


@kernel
def _hash_payloads(offsets: I64, data: U8, hashes: MutU64) -> None:
    """The last step has a loop of its own, which has no branches and so does several values at once."""
    firsts, lasts = np.empty(_BLOCK, np.uint64), np.empty(_BLOCK, np.uint64)
    for block in range(0, len(hashes), _BLOCK):
        digests, edges = hashes[block : block + _BLOCK], offsets[block:]
        for i in range(len(digests)):
            start, end = edges[i], edges[i + 1]
            prefetch(data, start + _AHEAD)
            if end - start < 8:
                firsts[i] = lasts[i] = _K0
                digests[i] = _digest_under_8(data, start, end - start)
                continue
            firsts[i], lasts[i] = load_word(data, start), load_word(data, end - 8) if end - start > 8 else _K0
            if end - start <= 32:
                digests[i] = _digest_8_to_32(data, start, end)
            elif end - start <= 64:
                digests[i] = _digest_33_to_64(data, start, end)
            else:
                digests[i] = _digest_over_64(data, start, end)
        for i in range(len(digests)):
            digests[i] = _with_ends(digests[i], firsts[i], lasts[i])


@kernel
def _scramble(hashes: MutU64, seed: int) -> None:
    for i in range(len(hashes)):
        hashes[i] = avalanche(hashes[i] + u64(seed) * _M)


@inline
def _with_ends(digest: Word, first: Word, last: Word) -> Word:
    """The hash is never 0 or 1: those two wrap round to the two largest words."""
    mixed = _mix_pair(digest + last, first)
    return mixed | ~u64(1) if mixed < u64(2) else mixed  # With a subtraction, LLVM uses no vectors.


# Up to 32 bytes, the digest is MurmurHash64A.


@inline
def _digest_under_8(data: U8, start: int, size: int) -> Word:
    word = u64(0)
    if start + 8 <= len(data):
        word = load_word(data, start) & (u64(1) << u64(8 * size)) - u64(1)
    else:
        for i in range(size):
            word |= u64(data[start + i]) << u64(8 * i)
    state = _murmur_start(size)
    return _murmur_end((state ^ word) * _M if size else state)


@inline
def _digest_8_to_32(data: U8, start: int, end: int) -> Word:
    state, at = _murmur_start(end - start), start
    while at + 8 <= end:
        state = _murmur_word(state, load_word(data, at))
        at += 8
    # The bytes that are left over are the top of the last eight.
    left_over = load_word(data, end - 8) >> u64(64 - 8 * (end - at) & 63)
    return _murmur_end((state ^ left_over) * _M if at < end else state)


@inline
def _murmur_start(size: int) -> Word:
    return _MURMUR_SEED ^ u64(size) * _M


@inline
def _murmur_word(state: Word, word: Word) -> Word:
    return (state ^ _fold(word * _M) * _M) * _M


@inline
def _murmur_end(state: Word) -> Word:
    return _fold(_fold(state) * _M)


# From 33 to 64 bytes, the first 32 and the last 32 each give a sum and a mixture, which are then crossed.


@inline
def _digest_33_to_64(data: U8, start: int, end: int) -> Word:
    opening = load_word(data, start) + (u64(end - start) + load_word(data, end - 16)) * _K0
    front_sum, front_mixture = _sum_and_mixture(opening, data, start)
    opening = load_word(data, start + 16) + load_word(data, end - 32)
    back_sum, back_mixture = _sum_and_mixture(opening, data, end - 32)
    crossed = _fold((front_sum + back_mixture) * _K2 + (back_sum + front_mixture) * _K0)
    return _fold(crossed * _K0 + front_mixture) * _K2


@inline
def _sum_and_mixture(opening: Word, data: U8, at: int) -> tuple[Word, Word]:
    """Of the four words from `at`, with `opening` in place of the first."""
    two = opening + load_word(data, at + 8)
    three, fourth = two + load_word(data, at + 16), load_word(data, at + 24)
    mixture = _right(opening, 37) + _right(two, 7) + _right(three, 31) + _right(opening + fourth, 52)
    return three + fourth, mixture


# Beyond 64 bytes, seven words of state start from the last 64 bytes, and then take in blocks of 64.


@inline
def _digest_over_64(data: U8, start: int, end: int) -> Word:
    size, near_end = u64(end - start), load_word(data, end - 16) ^ _K1
    low, high = _pair_from_32(data, end - 64, size, near_end), _pair_from_32(data, end - 32, size * _K1, _K0)
    carried = (load_word(data, end - 56) ^ _K0) + _fold(low[1]) * _K1
    left, right = _right(carried + load_word(data, start), 39) * _K1, _right(near_end, 33) * _K1
    for block in range(start, end - 64, 64):  # The last block, whole or not, was among the last 64 bytes.
        left, right, carried = (
            _right(carried ^ high[0], 33),
            _right(right + low[1] + load_word(data, block + 48), 42) * _K1 ^ low[0],
            _right(left + right + low[0] + load_word(data, block + 16), 37) * _K1 ^ high[1],
        )
        low, high = (
            _pair_from_32(data, block, low[1] * _K1, carried + high[0]),
            _pair_from_32(data, block + 32, left + high[1], right),
        )
    sums, mixtures = _mix_pair(low[0], high[0]), _mix_pair(low[1], high[1])
    return _mix_pair(sums + _fold(right) * _K1 + carried, mixtures + left)


@inline
def _pair_from_32(data: U8, at: int, sum_seed: Word, mixture_seed: Word) -> tuple[Word, Word]:
    """A sum and a mixture of the four words from `at`."""
    one, fourth = sum_seed + load_word(data, at), load_word(data, at + 24)
    three = one + load_word(data, at + 8) + load_word(data, at + 16)
    return three + fourth, one + _right(three, 23) + _right(mixture_seed + one + fourth, 51)


@inline
def _mix_pair(twice: Word, once: Word) -> Word:
    """Two words to one, in two rounds. The first word enters both."""
    return _fold((twice ^ _fold((twice ^ once) * _M)) * _M) * _M


@inline
def _fold(word: Word) -> Word:
    """Brings the high bits, which a product mixes best, down to the low ones."""
    return word ^ word >> u64(47)


@inline
def _right(word: Word, bits: int) -> Word:
    """Rotates."""
    return word >> u64(bits) | word << u64(64 - bits)
